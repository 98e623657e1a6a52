//! Finding out what a conversion starts from, and how much room it takes. This changes nothing that is stored.

use std::{
    io,
    path::{Path, PathBuf},
};

use regrow_disk::directory::if_present;

use super::{
    format1::{self, OldDatabase},
    format2::{self, OldIndex},
};
use crate::{
    config::Config,
    device,
    error::{Error, Result, read_or_find_damage},
    index::{Account, Index},
    opening::{Opening, Progress},
    record::Record,
    replay::{self, Stored},
    space::{self, INODES_A_VOLUME, LEAST_INODES, SUNDRY_BYTES},
    volume::Volumes,
};

/// What a shard or a label takes in the new index, while that is compacted.
const INDEX_BYTES: u64 = 384;
/// What moving one adds to the log and the index, beyond its own bytes.
const MOVING_BYTES: u64 = 1024;
/// When sled opens a database, it fills up a segment, begins another, and writes a snapshot of up to this part of its file.
const ROOM_FOR_SEGMENTS: u64 = 16 << 20;
const SNAPSHOT_PART: u64 = 64;
/// A guess, for volumes that no index tells of.
const RECORDS_A_VOLUME: u64 = 40;

pub(super) struct Survey {
    pub source: Source,
    /// `None` if the directory has none, or if it is too damaged to open and an index knows what was in it.
    pub old_database: Option<OldDatabase>,
    pub work: Work,
}

/// Where the new index comes from.
pub(super) enum Source {
    /// An earlier attempt has made it.
    Begun(Box<Index>),
    OldIndex(OldIndex),
    /// From the old database and the volumes. `cause` is why an index that was there cannot be used.
    Rebuild {
        cause: Option<String>,
    },
}

#[derive(Default)]
pub(super) struct Work {
    records_to_import: u64,
    /// What is live in the old database.
    to_move: Account,
}

fn file_len(database: PathBuf) -> io::Result<u64> {
    Ok(if_present(database.join("db").metadata())?.map_or(0, |file| file.len()))
}

/// What sled may write when it opens the old database.
pub(super) fn room_to_open(node_dir: &Path) -> io::Result<u64> {
    Ok(ROOM_FOR_SEGMENTS + file_len(format1::folder(node_dir))? / SNAPSHOT_PART)
}

impl Work {
    /// For a disk that is so full that sled cannot even open what is on it. All of the old database is taken to be live.
    pub fn at_most(node_dir: &Path) -> Result<Self> {
        let old_index = format2::generations(node_dir)?.into_iter().next().map_or(Ok(0), file_len)?;
        let live_bytes = file_len(format1::folder(node_dir))? + room_to_open(node_dir)?;
        let to_move = Account { live_bytes, live_entries: 1, ..Account::default() };
        Ok(Self { records_to_import: old_index / INDEX_BYTES, to_move })
    }

    fn count(&mut self, record: &Record, opening: &Opening) -> Result<()> {
        self.records_to_import += 1;
        if record.place.volume == format1::VOLUME {
            self.to_move.live_entries += 1;
            self.to_move.live_bytes += record.span();
        }
        opening.report(Progress::ReadingOldRecords { records: self.records_to_import })
    }

    /// Refuses unless the disk of a store has room for this, and for so many bytes besides. A conversion may use the
    /// reserve, as it ends by freeing more than it took.
    pub fn check_room(&self, config: &Config, more_bytes: u64) -> Result<()> {
        let volume_size = space::volume_size(config)?;
        let to_move =
            if self.to_move.live_entries == 0 { 0 } else { self.to_move.room_to_copy(MOVING_BYTES) + volume_size };
        let needed = self.records_to_import * INDEX_BYTES + to_move + SUNDRY_BYTES + more_bytes;
        let free = device::available(&config.dir)?;
        match needed.saturating_sub(
            free.bytes.min(free.inodes.saturating_sub(LEAST_INODES).saturating_mul(volume_size / INODES_A_VOLUME)),
        ) {
            0 => Ok(()),
            lacking_bytes => Err(Error::NoRoomToConvert { lacking_bytes }),
        }
    }
}

impl Survey {
    /// `None` if the directory has nothing to convert.
    pub fn of(node_dir: &Path, format: u32, opening: &Opening) -> Result<Option<Self>> {
        let has_old_database = format1::exists(node_dir)?;
        if !has_old_database && format2::generations(node_dir)?.is_empty() {
            return Ok(None);
        }
        opening.report(Progress::ReadingOldRecords { records: 0 })?;
        let mut work = Work::default();
        // An index in a directory of format 1 is from an attempt that was cut short, and may be outdated.
        let source = match format {
            1 => Source::Rebuild { cause: None },
            _ => best_index(node_dir, has_old_database, &mut work, opening)?,
        };
        let is_rebuild = matches!(source, Source::Rebuild { .. });
        let open = || read_or_find_damage(&format1::folder(node_dir), || OldDatabase::open(node_dir));
        let old_database = match has_old_database.then(open).transpose()?.transpose() {
            Err(error) if !is_rebuild => {
                tracing::error!(%error, "the database of format 1 is too damaged to open");
                None
            }
            other => other?,
        };
        if is_rebuild {
            let volumes = Volumes::in_directory(node_dir).walk()?.count() as u64;
            work =
                Work { records_to_import: work.records_to_import.max(volumes * RECORDS_A_VOLUME), ..Work::default() };
        }
        if let Some(old) = old_database.as_ref().filter(|_| is_rebuild) {
            old.for_each(|_, record| work.count(&record, opening))?;
        }
        Ok(Some(Self { source, old_database, work }))
    }
}

/// An index is of use only if it knows the old database, where there is one.
fn best_index(node_dir: &Path, has_old_database: bool, work: &mut Work, opening: &Opening) -> Result<Source> {
    let volumes = Volumes::in_directory(node_dir);
    if let Stored::Usable(index) = replay::stored_index(node_dir, &volumes)? {
        let to_move = index.account(format1::VOLUME)?;
        if to_move.is_some() || !has_old_database {
            work.to_move = to_move.unwrap_or_default();
            return Ok(Source::Begun(index));
        }
    }
    let is_complete = |old: &OldIndex| !has_old_database || old.listings.contains_key(&format1::VOLUME);
    let open = || {
        *work = Work::default();
        OldIndex::open(node_dir, |record| work.count(record, opening))
    };
    Ok(match read_or_find_damage(node_dir, open)? {
        Ok(Some(old)) if is_complete(&old) && old.can_catch_up(&volumes)? => Source::OldIndex(old),
        Ok(Some(_)) => Source::Rebuild { cause: Some("it is older than the volumes".into()) },
        Ok(None) => Source::Rebuild { cause: None },
        Err(damage) => Source::Rebuild { cause: Some(damage.to_string()) },
    })
}
