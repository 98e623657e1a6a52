//! Spill files: one plain file for each shard above `spill_above`.
//!
//! A file is durable before the entry that points to it, and is removed after the entry that ends
//! it. A crash in between leaves a stray.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use parking_lot::Mutex;
use regrow_disk::directory;
use walkdir::WalkDir;

use crate::folders::create_beside_the_volumes;

/// A folder holds the files of 4,096 consecutive numbers.
const FOLDER_BITS: u32 = 12;

pub(crate) struct Spill {
    dir: PathBuf,
    numbers: Mutex<Numbers>,
    /// Held while a folder is made, so that nobody finds it there before it is durable.
    making_folder: Mutex<()>,
}

struct Numbers {
    next: u64,
    /// Files that the index is about to point to.
    pending: BTreeSet<u64>,
}

/// A new file, which is not taken for a stray until this is dropped.
pub(crate) struct PendingFile<'a> {
    spill: &'a Spill,
    pub number: u64,
}

impl Drop for PendingFile<'_> {
    fn drop(&mut self) {
        self.spill.numbers.lock().pending.remove(&self.number);
    }
}

impl Spill {
    /// Numbers begin above any that a record points to. They also begin at the time of day, so
    /// that a restart does not give out those of deleted files again.
    pub fn new(node_dir: &Path, highest_in_use: u64) -> Self {
        let now_ms = UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
        let numbers = Numbers { next: now_ms.max(highest_in_use + 1), pending: BTreeSet::new() };
        Self { dir: node_dir.join("spill"), numbers: Mutex::new(numbers), making_folder: Mutex::new(()) }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    fn folder(&self, number: u64) -> PathBuf {
        self.dir.join(format!("{:x}", number >> FOLDER_BITS))
    }

    pub fn path(&self, number: u64) -> PathBuf {
        self.dir.join(relative_path(number))
    }

    /// Writes a new file durably.
    pub fn write(&self, shard: &[u8]) -> io::Result<PendingFile<'_>> {
        let (pending, mut file) = self.create()?;
        let written = file.write_all(shard).and_then(|()| file.sync_data());
        if let Err(error) = written.and_then(|()| directory::sync(&self.folder(pending.number))) {
            let _or_it_is_a_stray = self.remove(pending.number);
            return Err(error);
        }
        Ok(pending)
    }

    fn create(&self) -> io::Result<(PendingFile<'_>, File)> {
        loop {
            let pending = self.next_number();
            let _one_at_a_time = self.making_folder.lock();
            create_beside_the_volumes(&self.dir)?;
            directory::create_durably(&self.folder(pending.number))?;
            match File::create_new(self.path(pending.number)) {
                Err(stray) if stray.kind() == io::ErrorKind::AlreadyExists => {}
                created => return Ok((pending, created?)),
            }
        }
    }

    fn next_number(&self) -> PendingFile<'_> {
        let mut numbers = self.numbers.lock();
        let number = numbers.next;
        numbers.next += 1;
        numbers.pending.insert(number);
        PendingFile { spill: self, number }
    }

    /// Removes a file, and its folder if that is now empty.
    pub fn remove(&self, number: u64) -> io::Result<()> {
        directory::if_present(fs::remove_file(self.path(number)))?;
        let _not_between_its_making_and_its_first_file = self.making_folder.lock();
        let _unless_it_has_files = fs::remove_dir(self.folder(number));
        Ok(())
    }

    /// Goes through the folders. It gives each file's number, and `None` for anything else.
    pub fn walk(&self) -> impl Iterator<Item = io::Result<Option<u64>>> + use<> {
        WalkDir::new(&self.dir).max_depth(2).into_iter().map(|entry| {
            let entry = directory::if_present(entry.map_err(io::Error::from))?;
            Ok(entry.filter(|entry| entry.depth() == 2).and_then(|entry| number_of(entry.path())))
        })
    }

    /// Whether no write is under way for a file. If so, its number is not given out afterwards.
    pub fn is_settled(&self, number: u64) -> bool {
        let mut numbers = self.numbers.lock();
        numbers.next = numbers.next.max(number + 1);
        !numbers.pending.contains(&number)
    }
}

fn relative_path(number: u64) -> PathBuf {
    format!("{:x}/{:03x}", number >> FOLDER_BITS, number % (1 << FOLDER_BITS)).into()
}

fn number_of(path: &Path) -> Option<u64> {
    let digits = [path.parent()?.file_name()?.to_str()?, path.file_name()?.to_str()?].concat();
    u64::from_str_radix(&digits, 16)
        .ok()
        .filter(|&number| number < u64::MAX / 2 && path.ends_with(relative_path(number)))
}
