//! Seeing a hole in the catalog's database, and saving what is left of it.

use std::{fs, io, mem, path::Path};

use regrow_daemon::wall_clock_ms;
use regrow_disk::{
    checksum::{self, Checksum},
    database::Database,
    directory,
    record::{decode, encode},
};

use super::{CACHE_CAPACITY, SEGMENT_SIZE};
use crate::catalog::{
    backend::{Changes, MAX_CHANGES},
    keys,
    records::ClusterRecord,
};

const DATABASE: &str = "sled";
/// Where a damaged database lies until all its records have been copied.
const BEING_SALVAGED: &str = "sled-salvaging";

/// Opens the database in a coordinator's directory, and reads all of it to check it.
pub(super) fn open(dir: &Path) -> io::Result<(Database, Checksum)> {
    undo_unfinished_salvage(dir)?;
    let database = open_database(dir)?;
    let mut found = Checksum::default();
    each_record(&database, |key, value| {
        found.replace(key, None, Some(value));
        Ok(())
    })?;
    // A catalog of format 1 has no checksum yet, and gets one with its first write.
    let stored = database.sled().get(keys::CHECKSUM)?;
    if stored.is_none_or(|stored| decode(&stored).is_ok_and(|expected| Checksum(expected) == found)) {
        return Ok((database, found));
    }
    salvage(dir, &database)
}

/// Makes the changes, and stores the checksum that results, in one atomic write.
pub(super) fn write(database: &Database, checksum: &mut Checksum, mut changes: Changes) -> io::Result<()> {
    for (key, value) in &changes {
        checksum.replace(key, database.sled().get(key)?.as_deref(), value.as_deref());
    }
    changes.insert(keys::CHECKSUM.to_vec(), Some(encode(&checksum.0)));
    database.apply_batch(&changes)
}

fn open_database(dir: &Path) -> io::Result<Database> {
    Database::open(&dir.join(DATABASE), SEGMENT_SIZE, CACHE_CAPACITY)
}

fn each_record(database: &Database, mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
    checksum::scan(database.sled(), |key, value| if key == keys::CHECKSUM { Ok(()) } else { visit(key, value) })
}

/// Sets the database aside, and copies its records into a new one that awaits recovery. sled's own
/// pages may contradict each other after a hole, so the old one cannot be trusted to take writes.
///
/// After a crash or an error at any point, the next start begins this again.
fn salvage(dir: &Path, damaged: &Database) -> io::Result<(Database, Checksum)> {
    let cluster = damaged.sled().get(keys::CLUSTER)?.and_then(|record| decode::<ClusterRecord>(&record).ok());
    let mut cluster = cluster.ok_or_else(|| io::Error::other("it has a hole, and the cluster's own record is gone"))?;
    cluster.needs_recovery = "this catalog is damaged: some of its records are missing or outdated".into();

    fs::rename(dir.join(DATABASE), dir.join(BEING_SALVAGED))?;
    directory::sync(dir)?;

    let database = open_database(dir)?;
    let mut checksum = Checksum::default();
    let mut changes = Changes::from([(keys::CLUSTER.to_vec(), Some(encode(&cluster)))]);
    each_record(damaged, |key, value| {
        if key != keys::CLUSTER {
            changes.insert(key.to_vec(), Some(value.to_vec()));
        }
        if changes.len() < MAX_CHANGES { Ok(()) } else { write(&database, &mut checksum, mem::take(&mut changes)) }
    })?;
    write(&database, &mut checksum, changes)?;
    database.sync()?;

    let aside = dir.join(format!("sled-damaged-{}", wall_clock_ms()));
    fs::rename(dir.join(BEING_SALVAGED), &aside)?;
    directory::sync(dir)?;
    tracing::error!(kept_in = %aside.display(), "{}; run `regrow recover`", cluster.needs_recovery);
    Ok((database, checksum))
}

/// Puts the damaged database back in place of a copy that may have only some of its records.
fn undo_unfinished_salvage(dir: &Path) -> io::Result<()> {
    if !dir.join(BEING_SALVAGED).try_exists()? {
        return Ok(());
    }
    directory::remove_if_present(&dir.join(DATABASE))?;
    fs::rename(dir.join(BEING_SALVAGED), dir.join(DATABASE))?;
    directory::sync(dir)
}
