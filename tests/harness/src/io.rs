//! A daemon's input and output, as the kernel sees it.

use std::fs::{self, File};

use rustix::fs::{Advice, fadvise};

use super::Daemon;

impl Daemon {
    /// One of the kernel's counts, such as `read_bytes`.
    pub fn io_count(&self, name: &str) -> u64 {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        counts.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap().parse().unwrap()
    }

    /// Takes a node's volumes out of the page cache.
    pub fn drop_cached_volumes(&self) {
        for file in self.volume_files().into_iter().flat_map(File::open) {
            file.sync_data().unwrap();
            fadvise(file, 0, None, Advice::DontNeed).unwrap();
        }
    }
}
