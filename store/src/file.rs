//! A file that shards are read from.

use std::{fs::File, io, os::unix::fs::FileExt, path::PathBuf};

/// After a read shorter than this, the kernel is not to read ahead. It would take two short reads
/// in a row for the start of a scan, and fetch several times what they ask for.
const SHORT_READ_LEN: usize = 64 << 10;
/// The kernel ignores what one piece of advice asks for beyond its window for reading ahead.
const PREFETCH_LEN: usize = 128 << 10;

/// It is opened by the first read, and again by the first after a pause.
pub(crate) struct LazyFile {
    path: PathBuf,
    open: Option<OpenFile>,
}

struct OpenFile {
    file: File,
    read_ahead: ReadAhead,
    /// The kernel has been told just what will be read, and need not guess.
    is_prefetched: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum ReadAhead {
    On,
    Off,
}

impl LazyFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, open: None }
    }

    /// Gives up the descriptor until the next read.
    pub fn pause(&mut self) {
        self.open = None;
    }

    fn open(&mut self) -> io::Result<&mut OpenFile> {
        let open = match self.open.take() {
            Some(open) => open,
            None => OpenFile { file: File::open(&self.path)?, read_ahead: ReadAhead::On, is_prefetched: false },
        };
        Ok(self.open.insert(open))
    }

    /// Starts to fetch some bytes, and does not wait for them.
    pub fn prefetch(&mut self, offset: u64, len: usize) {
        let Ok(open) = self.open() else { return };
        open.is_prefetched = true;
        for start in (0..len).step_by(PREFETCH_LEN) {
            advise_of_read(&open.file, offset.saturating_add(start as u64), PREFETCH_LEN.min(len - start));
        }
    }

    /// Has the kernel drop some bytes from its cache.
    pub fn evict(&mut self, offset: u64, len: usize) {
        if let Ok(open) = self.open() {
            advise_of_no_use(&open.file, offset, len);
        }
    }

    pub fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let open = self.open()?;
        let wanted = if open.is_prefetched || buffer.len() < SHORT_READ_LEN { ReadAhead::Off } else { ReadAhead::On };
        if open.read_ahead != wanted {
            advise(&open.file, wanted);
            open.read_ahead = wanted;
        }
        open.file.read_exact_at(buffer, offset)
    }
}

#[cfg(target_os = "linux")]
fn advise(file: &File, read_ahead: ReadAhead) {
    use rustix::fs::{Advice, fadvise};

    let advice = if read_ahead == ReadAhead::On { Advice::Normal } else { Advice::Random };
    let _only_advice = fadvise(file, 0, None, advice);
}

#[cfg(not(target_os = "linux"))]
fn advise(_: &File, _: ReadAhead) {}

#[cfg(target_os = "linux")]
fn advise_of_read(file: &File, offset: u64, len: usize) {
    use rustix::fs::{Advice, fadvise};

    let _only_advice = fadvise(file, offset, std::num::NonZeroU64::new(len as u64), Advice::WillNeed);
}

#[cfg(not(target_os = "linux"))]
fn advise_of_read(_: &File, _: u64, _: usize) {}

#[cfg(target_os = "linux")]
fn advise_of_no_use(file: &File, offset: u64, len: usize) {
    use rustix::fs::{Advice, fadvise};

    let _only_advice = fadvise(file, offset, std::num::NonZeroU64::new(len as u64), Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn advise_of_no_use(_: &File, _: u64, _: usize) {}
