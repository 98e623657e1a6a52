//! The lists beside a volume's database, which name entries that no longer count.
//!
//! An item is an entry's offset (8 bytes) and the CRC-32C of that (4 bytes).

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use regrow_disk::directory;
use regrow_proto::check::crc32;

use super::{Name, Volumes};

const ITEM_LEN: usize = 12;

#[derive(Clone, Copy)]
pub(crate) enum List {
    /// Entries that were deleted or replaced by one in a volume that has since been removed.
    Ended,
    /// Entries that a crash cut short. They never took effect.
    Torn,
}

fn item(offset: u64) -> Vec<u8> {
    let offset = offset.to_be_bytes();
    [&offset[..], &crc32(&offset).to_be_bytes()].concat()
}

impl List {
    fn path(self, folder: &Path) -> PathBuf {
        folder.join(match self {
            Self::Ended => "ended",
            Self::Torn => "torn",
        })
    }
}

/// The offsets in one list of a volume's folder.
pub(crate) fn read_list(folder: &Path, list: List) -> io::Result<BTreeSet<u64>> {
    let bytes = directory::if_present(fs::read(list.path(folder)))?.unwrap_or_default();
    let intact_offset = |stored: &[u8]| {
        let offset = u64::from_be_bytes(*stored.first_chunk()?);
        (item(offset) == stored).then_some(offset)
    };
    Ok(bytes.chunks(ITEM_LEN).filter_map(intact_offset).collect())
}

impl Volumes {
    pub fn read_list(&self, name: Name, list: List) -> io::Result<BTreeSet<u64>> {
        read_list(&self.folder(name), list)
    }

    /// Adds to a list durably. A volume that is missing needs none.
    pub fn extend_list(&self, name: Name, list: List, offsets: &[u64]) -> io::Result<()> {
        let opened = File::options().create(true).write(true).truncate(false).open(list.path(&self.folder(name)));
        let Some(file) = directory::if_present(opened)? else { return Ok(()) };
        // A crash may have left part of an item at the end.
        let end = file.metadata()?.len() / ITEM_LEN as u64 * ITEM_LEN as u64;
        file.write_all_at(&offsets.iter().flat_map(|&offset| item(offset)).collect::<Vec<_>>(), end)?;
        file.sync_data()?;
        directory::sync(&self.folder(name))
    }
}
