//! A file that shards are read from.

use std::{fs::File, io, os::unix::fs::FileExt, path::PathBuf};

/// After a read shorter than this, the kernel is not to read ahead. It would take two short reads
/// in a row for the start of a scan, and fetch several times what they ask for.
const SHORT_READ_LEN: usize = 64 << 10;

/// It is opened by the first read, and again by the first after a pause.
pub(super) struct LazyFile {
    path: PathBuf,
    open: Option<OpenFile>,
}

struct OpenFile {
    file: File,
    read_ahead: ReadAhead,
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

    pub fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let open = match &mut self.open {
            Some(open) => open,
            None => self.open.insert(OpenFile { file: File::open(&self.path)?, read_ahead: ReadAhead::On }),
        };
        let wanted = if buffer.len() < SHORT_READ_LEN { ReadAhead::Off } else { ReadAhead::On };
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
