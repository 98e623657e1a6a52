//! Stopping sled before it erases what it has failed to read.
//!
//! sled 0.34.7 opens a database by replaying its log. It takes a read that fails for the end of the log, overwrites
//! all that follows, and reports success. The result may even be a consistent older state, so no later check can tell.
//!
//! The failure shows only in sled's debug messages. Those come on the opening thread, and before its first write. So
//! the guard listens to them, and unwinds out of sled when one shows that a read has failed. That needs no copy of
//! the files, and leaves nothing to undo after a crash.

use std::{
    collections::BTreeMap,
    fmt,
    fs::File,
    io,
    os::unix::fs::FileExt,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
};

use tracing::{Dispatch, Event, Level, Metadata, Subscriber, dispatcher, field::Field, subscriber::Interest};
use tracing_log::{LogTracer, NormalizeEvent, log};
use tracing_subscriber::{Layer, layer::Context, prelude::*};

use crate::directory;

/// How the messages begin that give the error of a failed read.
const FAILED_READS: [&str; 2] = ["unable to load new segment: ", "failed to read blob: "];
/// How the message begins that lists the segments to replay. sled leaves out, without a word, any segment whose
/// header it could not read.
const SEGMENT_LIST: &str = "ordering before clearing tears: ";
const SEGMENT_HEADER_LEN: usize = 20;

/// sled has not seen the log as it is, although the files can be read now.
#[derive(Debug, thiserror::Error)]
#[error("a read of a segment's header, or of the list of snapshots, has failed")]
pub(super) struct MissedSegment;

/// Opens a database. If a read fails during the replay, this gives the error and leaves the files as they were.
pub(super) fn open(config: &sled::Config) -> io::Result<sled::Db> {
    let dir = config.get_path();
    let has_a_log = dir.join("db").try_exists()?;
    if !has_a_log {
        return Ok(config.open()?);
    }
    // sled logs through the `log` crate.
    let _or_the_program_has_done_so = LogTracer::init();
    log::set_max_level(log::max_level().max(log::LevelFilter::Debug));

    let guard = Dispatch::new(tracing_subscriber::registry().with(ReplayGuard {
        dir,
        segment_size: config.segment_size as u64,
        usual_log: dispatcher::get_default(Dispatch::clone),
        has_checked_segments: AtomicBool::new(false),
    }));
    let db = match catch_unwind(AssertUnwindSafe(|| dispatcher::with_default(&guard, || config.open()))) {
        Ok(opened) => opened?,
        Err(payload) => return Err(*payload.downcast::<io::Error>().unwrap_or_else(|panic| resume_unwind(panic))),
    };
    let has_listened =
        guard.downcast_ref::<ReplayGuard>().is_some_and(|guard| guard.has_checked_segments.load(Ordering::Relaxed));
    if has_listened { Ok(db) } else { Err(io::Error::other("sled's debug messages do not reach the replay guard")) }
}

/// The operating system's error in a text that has it in `Debug` form, as sled's messages and panics do, or in `Display` form.
pub(super) fn os_error_in(text: &str) -> Option<io::Error> {
    let (_, rest) = text.split_once("Os { code: ").or_else(|| text.split_once("(os error "))?;
    let (code, _) = rest.split_once([',', ')'])?;
    code.parse().ok().map(io::Error::from_raw_os_error)
}

struct ReplayGuard {
    dir: PathBuf,
    segment_size: u64,
    /// Still gets the messages that it wants.
    usual_log: Dispatch,
    has_checked_segments: AtomicBool,
}

impl ReplayGuard {
    fn check(&self, message: &str) -> io::Result<()> {
        if let Some(listed) = message.strip_prefix(SEGMENT_LIST) {
            self.has_checked_segments.store(true, Ordering::Relaxed);
            let on_disk = segments_to_replay(&self.dir, self.segment_size)?;
            if !listed.starts_with(&format!("{on_disk:?}")) {
                return Err(io::Error::other(MissedSegment));
            }
        }
        // The same messages also tell of the log's real end, and of wrong bytes.
        let cause = FAILED_READS.iter().find_map(|start| message.strip_prefix(start));
        cause.and_then(os_error_in).map_or(Ok(()), Err)
    }
}

impl<S: Subscriber> Layer<S> for ReplayGuard {
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        // This concerns only `tracing`'s own macros, which sled does not use.
        Interest::never()
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= Level::DEBUG
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.normalized_metadata().is_some_and(|metadata| self.usual_log.enabled(&metadata)) {
            self.usual_log.event(event);
        }
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message"
                && let Err(error) = self.check(&format!("{value:?}"))
            {
                resume_unwind(Box::new(error));
            }
        });
    }
}

/// The offsets of the segments that the latest snapshot does not wholly cover, by their log sequence numbers.
fn segments_to_replay(dir: &Path, segment_size: u64) -> io::Result<BTreeMap<u64, u64>> {
    let snapshot_lsn = |name: &String| u64::from_str_radix(name.strip_prefix("snap.")?, 16).ok();
    let covered = directory::names(dir)?.iter().filter_map(snapshot_lsn).max().unwrap_or(0);
    let first_lsn = covered - covered % segment_size;

    let file = File::open(dir.join("db"))?;
    let end_of_headers = (file.metadata()?.len() + 1).saturating_sub(SEGMENT_HEADER_LEN as u64);
    let mut segments = BTreeMap::new();
    for offset in (0..end_of_headers).step_by(segment_size as usize) {
        let mut header = [0; SEGMENT_HEADER_LEN];
        file.read_exact_at(&mut header, offset)?;
        segments.extend(lsn_in(&header).filter(|&lsn| lsn >= first_lsn).map(|lsn| (lsn, offset)));
    }
    Ok(segments)
}

/// A valid header is the inverted CRC-32 of the rest (4), the segment's log sequence number with all but its sign
/// inverted (8), and one more such number (8).
fn lsn_in(header: &[u8; SEGMENT_HEADER_LEN]) -> Option<u64> {
    let (crc, rest) = header.split_first_chunk()?;
    let lsn = i64::from_le_bytes(*rest.first_chunk()?) ^ i64::MAX;
    u64::try_from(lsn).ok().filter(|_| !u32::from_le_bytes(*crc) == crc32fast::hash(rest))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::database::{Database, is_damage};

    const SEGMENT_SIZE: usize = 4096;

    /// The files of a database of several segments and a blob, as a crash leaves them.
    fn crashed_database() -> tempfile::TempDir {
        let [live, crashed] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let database = Database::open(live.path(), SEGMENT_SIZE, 1 << 20).unwrap();
        database.sled().open_tree("large").unwrap().insert("blob", vec![7; SEGMENT_SIZE]).unwrap();
        for key in 0..200u8 {
            database.sled().insert([key], &[key; 20]).unwrap();
        }
        database.sync().unwrap();
        fs::create_dir(crashed.path().join("blobs")).unwrap();
        let blobs = directory::names(&live.path().join("blobs")).unwrap();
        for name in blobs.iter().map(|blob| format!("blobs/{blob}")).chain(["conf".into(), "db".into()]) {
            fs::copy(live.path().join(&name), crashed.path().join(&name)).unwrap();
        }
        crashed
    }

    #[test]
    fn a_blob_that_cannot_be_read_costs_none_of_the_log_after_it() {
        let crashed = crashed_database();
        let dir = crashed.path();
        let log = fs::read(dir.join("db")).unwrap();
        let blob = dir.join("blobs").join(&directory::names(&dir.join("blobs")).unwrap()[0]);
        fs::rename(&blob, dir.join("aside")).unwrap();
        fs::create_dir(&blob).unwrap();

        let error = Database::open(dir, SEGMENT_SIZE, 1 << 20).unwrap_err();
        assert!(error.kind() == io::ErrorKind::IsADirectory && !is_damage(&error), "{error}");
        assert!(fs::read(dir.join("db")).unwrap() == log);

        fs::remove_dir(&blob).unwrap();
        fs::rename(dir.join("aside"), &blob).unwrap();
        // sled's threads let go of the lock a moment after it has stopped.
        File::open(dir.join("db")).unwrap().lock().unwrap();
        assert_eq!(Database::open(dir, SEGMENT_SIZE, 1 << 20).unwrap().sled().len(), 200);
    }

    #[test]
    fn a_list_that_lacks_a_segment_is_refused() {
        let crashed = crashed_database();
        let guard = ReplayGuard {
            dir: crashed.path().into(),
            segment_size: SEGMENT_SIZE as u64,
            usual_log: Dispatch::none(),
            has_checked_segments: AtomicBool::new(false),
        };
        let mut segments = segments_to_replay(&guard.dir, guard.segment_size).unwrap();
        assert!(segments.len() > 1, "{segments:?}");
        guard.check(&format!("{SEGMENT_LIST}{segments:?}")).unwrap();
        segments.pop_last();
        assert!(!is_damage(&guard.check(&format!("{SEGMENT_LIST}{segments:?}")).unwrap_err()));
    }
}
