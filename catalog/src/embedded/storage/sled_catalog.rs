//! The catalog of formats 1 and 2, in sled. It is only read, to be converted.

use std::{fs, io, path::Path};

use regrow_disk::{
    checksum::{self, Checksum},
    database::{Database, without_panicking},
    directory,
    record::decode,
};

use super::state::Records;

const DATABASE: &str = "sled";
/// Where a damaged database lies that an earlier release had begun to copy, to `sled`.
const BEING_SALVAGED: &str = "sled-salvaging";
/// Where one with a hole stays.
const DAMAGED: &str = "sled-damaged";
/// The checksum of all other records. A catalog of format 1 has none.
const CHECKSUM: &[u8] = b"m/checksum";
const SEGMENT_SIZE: usize = 16 << 20;
const CACHE_CAPACITY: u64 = 8 << 20;

pub struct SledCatalog {
    name: &'static str,
    database: Database,
    /// Some records are missing or outdated, as sled leaves them when it skips a damaged part of its log.
    pub has_hole: bool,
}

/// Whether a folder of this name has such a catalog.
pub fn is_one(name: &str) -> bool {
    [DAMAGED, BEING_SALVAGED, DATABASE].contains(&name)
}

impl SledCatalog {
    /// Opens the catalog in a coordinator's directory, if it has one, and reads all of it to check it.
    pub fn open(dir: &Path) -> io::Result<Option<Self>> {
        let names = directory::names(dir)?;
        let Some(name) = [DAMAGED, BEING_SALVAGED, DATABASE].into_iter().find(|name| names.contains(&(*name).into()))
        else {
            return Ok(None);
        };
        let database = Database::open(&dir.join(name), SEGMENT_SIZE, CACHE_CAPACITY)?;
        let mut found = Checksum::default();
        checksum::scan(database.sled(), |key, value| {
            if key != CHECKSUM {
                found.add(key, value);
            }
            Ok(())
        })?;
        let stored = database.sled().get(CHECKSUM)?;
        let has_hole = stored.is_some_and(|stored| decode(&stored).map(Checksum).ok() != Some(found));
        Ok(Some(Self { name, database, has_hole }))
    }

    pub fn records(&self) -> Records {
        let mut all = self.database.sled().iter();
        let records = std::iter::from_fn(move || match without_panicking(|| all.next()) {
            Ok(record) => record.map(|record| record.map_err(io::Error::from)),
            Err(error) => Some(Err(error)),
        });
        let records = records.filter(|record| !matches!(record, Ok((key, _)) if key == CHECKSUM));
        Box::new(records.map(|record| record.map(|(key, value)| (key[..].into(), value[..].into()))))
    }

    /// Closes it. One with a hole gets a name that [`remove`] spares.
    pub fn close(self, dir: &Path) -> io::Result<()> {
        drop(self.database);
        if self.has_hole {
            fs::rename(dir.join(self.name), dir.join(DAMAGED))?;
        }
        directory::sync(dir)
    }
}

/// Removes what is left of a catalog that has been converted.
pub fn remove(dir: &Path) -> io::Result<()> {
    [BEING_SALVAGED, DATABASE].iter().try_for_each(|name| directory::remove_if_present(&dir.join(name)))
}
