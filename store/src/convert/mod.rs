//! Turning a directory of an earlier format into one of today's, before the store is opened. Nothing else knows those formats.
//!
//! The steps are: a survey, which changes nothing; a new index, from the old one or from scratch; and moving what is
//! live in the old database to volumes. Each can be cut short at any point, and is then taken up again.

pub(crate) mod format1;
pub(crate) mod format2;
mod import;
mod old_sled;
mod relocation;
mod survey;

use std::{io, sync::Arc};

use regrow_disk::directory;

pub use self::relocation::begin_relocation;
use self::{
    format1::OldDatabase,
    import::Import,
    survey::{Source, Survey, Work},
};
use crate::{
    config::Config,
    error::{Error, Result, read_or_find_damage},
    fence::Fence,
    index::{self, Index, Status},
    key::Key,
    log::{Change, Log},
    opening::{Opening, Progress},
    record::{MARK, Record, Soundness},
    replay, space,
    volume::Volumes,
    watchdog::Access,
};

/// What is moved with one sync.
const STEP_BYTES: u64 = 8 << 20;
const STEP_ENTRIES: usize = 1024;

/// Converts the store of a directory whose identity file names `format`, if there is anything to convert.
/// `upgrade` must make earlier releases refuse the directory. It is called before the first change that would mislead them.
pub fn convert(
    config: &Config,
    format: u32,
    upgrade: impl FnOnce() -> io::Result<()>,
    opening: &Opening,
) -> Result<()> {
    let dir = &config.dir;
    relocation::finish(dir, opening)?;
    let survey = match Survey::of(dir, format, opening) {
        Err(error) if error.is_disk_full() => return Work::at_most(dir)?.check_room(config, 0).and(Err(error)),
        other => other?,
    };
    let Some(Survey { source, old_database, work }) = survey else { return Ok(upgrade()?) };
    if !matches!(source, Source::Begun(_)) {
        // An attempt that was cut short may have left a draft, whose room this one needs.
        directory::remove_if_present(&index::tree_folder(dir))?;
    }
    work.check_room(config, 0)?;
    tracing::info!("converting the store of an earlier release");
    if format == 1 {
        directory::remove_if_present(&index::folder(dir))?;
    }
    upgrade()?;

    let volumes = Arc::new(Volumes::open(dir)?);
    let index = Arc::new(new_index(config, &volumes, source, old_database.as_ref(), opening)?);
    let conversion = Conversion { config, index: index.clone(), volumes, opening };
    conversion.finish(old_database).or_else(|error| index.discard_if_damaged().and(Err(error)))?;
    tracing::info!("the store is converted");
    Ok(())
}

fn new_index(
    config: &Config,
    volumes: &Volumes,
    source: Source,
    old: Option<&OldDatabase>,
    opening: &Opening,
) -> Result<Index> {
    match source {
        Source::Begun(index) => Ok(*index),
        Source::OldIndex(old) => {
            let index = Index::create(&config.dir)?;
            Import::new(&index, opening).old_index(&old, volumes).map(|()| index)
        }
        Source::Rebuild { cause } => {
            let index = replay::draft_index(&config.dir, volumes, cause)?;
            old.map_or(Ok(()), |old| Import::new(&index, opening).old_database(old)).map(|()| index)
        }
    }
}

struct Conversion<'a> {
    config: &'a Config,
    index: Arc<Index>,
    volumes: Arc<Volumes>,
    opening: &'a Opening,
}

impl Conversion<'_> {
    fn finish(&self, old_database: Option<OldDatabase>) -> Result<()> {
        let dir = &self.config.dir;
        replay::catch_up(&self.index, &self.volumes, self.opening)?;
        // Before anything is written that the old index would not know of.
        format2::generations(dir)?.iter().rev().try_for_each(|folder| directory::remove_if_present(folder))?;
        directory::sync(&index::folder(dir))?;
        if format1::exists(dir)? {
            self.move_to_volumes(old_database)?;
            self.retire_old_database()?;
        }
        Ok(())
    }

    fn move_to_volumes(&self, old: Option<OldDatabase>) -> Result<()> {
        let fence = Arc::new(Fence::new(self.index.node_state(MARK)?.unwrap_or_default()));
        let watchdog = self.opening.watchdog.clone();
        let log = Log::new(
            self.volumes.clone(),
            self.index.clone(),
            fence.clone(),
            watchdog,
            space::volume_size(self.config)?,
        );
        // The mark has to be in a volume, even if nothing else is.
        log.commit(vec![Change::mark(fence.mark())])?;
        // In the order of the keys, which is near that of the old file.
        let mut last = None;
        loop {
            let left_bytes = self.index.account(format1::VOLUME)?.map_or(0, |account| account.live_bytes);
            self.opening.report(Progress::MovingShards { left_bytes })?;
            let mut entries = Vec::new();
            let mut bytes = 0;
            let before = last;
            for entry in self.index.records_after(last).take(STEP_ENTRIES) {
                let (key, record) = entry?;
                last = Some(key);
                if record.place.volume == format1::VOLUME {
                    bytes += record.span();
                    entries.push((key, record));
                }
                if bytes >= STEP_BYTES {
                    break;
                }
            }
            if last == before {
                return Ok(());
            }
            self.move_some(old.as_ref(), &log, entries)?;
            self.index.compact_if_due()?;
        }
    }

    /// One that fails its check stays behind, and counts as damaged.
    fn move_some(&self, old: Option<&OldDatabase>, log: &Log, entries: Vec<(Key, Record)>) -> Result<()> {
        let mut changes = Vec::new();
        let mut unsound = Vec::new();
        for (key, record) in entries {
            let _timed = self.opening.watchdog.time(Access::Read);
            let read = || old.ok_or(Error::Damaged)?.read(key, &record.summary);
            match read_or_find_damage(&format1::folder(&self.config.dir), read)? {
                Ok(whole) => {
                    changes.push(Change::copy(key, &record, whole));
                    // Nothing has read its spill file.
                    unsound
                        .extend(record.summary.file.filter(|_| !record.is_sound()).map(|_| (key, record.soundness())));
                }
                Err(cause) => {
                    tracing::warn!(shard = %key, %cause, "a shard is damaged, and cannot be converted");
                    unsound.push((key, Soundness::Damaged));
                }
            }
        }
        log.commit(changes)?;
        self.index.transact(|index| {
            unsound.iter().try_for_each(|&(key, soundness)| {
                index
                    .update(key, |record| record.map(|record| Record { soundness: soundness.into(), ..record }))
                    .map(drop)
            })
        })
    }

    /// From now on it is a volume like any other. If it has damaged shards, the vacuum removes it once they are repaired.
    fn retire_old_database(&self) -> Result<()> {
        let Some(account) = self.index.account(format1::VOLUME)? else { return Ok(()) };
        let is_empty = account.live_entries == 0;
        self.index.transact(|index| {
            index.change_account(format1::VOLUME, |account| {
                account.is_sealed = true;
                account.has_bad_bytes = !is_empty;
                account.set_status(if is_empty { Status::Obsolete } else { Status::InUse });
            })
        })?;
        self.index.flush()?;
        Ok(self.volumes.take_over(&format1::folder(&self.config.dir), account.name)?)
    }
}
