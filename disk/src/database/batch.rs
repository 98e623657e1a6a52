//! Keeping a batch atomic when a read fails in the middle of it.

use std::{collections::BTreeMap, io};

use super::Database;

/// For the attempts that get only as far as splitting a page.
const SPARE_ATTEMPTS: usize = 16;

impl Database {
    /// Sets or removes these keys in the default tree. After an error, either all or none of them have changed.
    ///
    /// Between the changes of a batch, sled moves unrelated pages out of old segments. If it cannot read one, it
    /// stops and keeps the changes so far. So this finishes the batch before it gives the error.
    pub fn apply_batch(&self, changes: &BTreeMap<Vec<u8>, Option<Vec<u8>>>) -> io::Result<()> {
        let attempt = || {
            let mut batch = sled::Batch::default();
            for (key, value) in changes {
                match value {
                    Some(value) => batch.insert(&key[..], &value[..]),
                    None => batch.remove(&key[..]),
                }
            }
            self.sled().apply_batch(batch)
        };
        let Err(error) = attempt() else { return Ok(()) };
        // Each attempt gets at least one step further, unless sled has failed to write and so stores nothing more.
        if (0..changes.len() + SPARE_ATTEMPTS).any(|_| attempt().is_ok()) {
            self.sync()?;
        }
        Err(error.into())
    }
}

#[cfg(test)]
mod tests {
    use std::{fs::File, os::unix::fs::FileExt};

    use super::*;

    const SEGMENT_SIZE: usize = 64 << 10;

    #[test]
    fn a_batch_is_whole_although_the_pages_that_sled_wants_to_move_cannot_be_read() {
        let scratch = tempfile::tempdir().unwrap();
        let open = || Database::open_without_cleaning(scratch.path(), SEGMENT_SIZE, 1 << 30).unwrap();
        let database = open();
        for key in 0..5000u32 {
            database.sled().insert(key.to_be_bytes(), vec![0; 50]).unwrap();
        }
        drop(database);
        let file = File::options().write(true).open(scratch.path().join("db")).unwrap();
        // sled's threads let go of the lock a moment after it is dropped.
        file.lock().and_then(|()| file.unlock()).unwrap();

        let database = open();
        let keys = || (0..5000u32).filter(|key| key % 200 < 150).map(|key| key.to_be_bytes().to_vec());
        let set_to = |byte| keys().map(|key| (key, Some(vec![byte; 50]))).collect();
        // The old segments then have only pages that are not in memory, and so few that sled wants them moved.
        database.apply_batch(&set_to(1)).unwrap();
        database.sync().unwrap();
        file.write_all_at(&vec![0; database.file_len().unwrap() as usize], 0).unwrap();
        assert!(database.apply_batch(&set_to(2)).is_err());
        assert!(keys().all(|key| database.sled().get(key).unwrap().unwrap() == vec![2; 50]));
    }
}
