//! What the kernel says of the disk under a directory.

use std::{
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
};

use regrow_disk::database::{drop_cached_pages, is_full};

const PROBE_LEN: usize = 4 << 10;

/// Some of each of the two things that a file system can run out of. Every file and folder takes one inode.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Amount {
    pub bytes: u64,
    pub inodes: u64,
}

pub(crate) fn available(dir: &Path) -> io::Result<Amount> {
    let disk = rustix::fs::statvfs(dir)?;
    // A file system that makes inodes as it needs them says that it has none in all.
    Ok(Amount {
        bytes: disk.f_bavail * disk.f_frsize,
        inodes: if disk.f_files == 0 { u64::MAX } else { disk.f_favail },
    })
}

pub(crate) fn total_bytes(dir: &Path) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(dir)?;
    Ok(disk.f_blocks * disk.f_frsize)
}

/// Whether the kernel takes the disk for one that seeks. Only Linux says.
pub(crate) fn is_rotational(dir: &Path) -> io::Result<bool> {
    let device = rustix::fs::stat(dir)?.st_dev;
    let folder = format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    // A partition's folder lies in that of its disk.
    let flag =
        ["queue", "../queue"].iter().find_map(|queue| std::fs::read(format!("{folder}/{queue}/rotational")).ok());
    Ok(flag.is_some_and(|flag| flag.starts_with(b"1")))
}

/// Whether the disk answers at all. A full one does.
pub(crate) fn works(dir: &Path) -> bool {
    write_and_read_back(dir).err().is_none_or(|error| is_full(&error))
}

/// Writes, syncs and reads back a nameless file.
pub(crate) fn write_and_read_back(dir: &Path) -> io::Result<()> {
    let written = [rand::random::<u8>(); PROBE_LEN];
    let mut file = tempfile::tempfile_in(dir)?;
    file.write_all(&written)?;
    file.sync_data()?;
    drop_cached_pages(&file);
    let mut read = [0; PROBE_LEN];
    file.read_exact_at(&mut read, 0)?;
    if read == written { Ok(()) } else { Err(io::Error::other("it gives back other bytes than it was given")) }
}
