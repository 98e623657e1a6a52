//! A store's settings.

use std::path::PathBuf;

/// The least `volume_size`. Below it, a volume's folders and small files would take a noticeable share.
pub const MIN_VOLUME_SIZE: u64 = 1 << 20;
/// The greatest `volume_size`. sled keeps the volume that is being written in memory.
pub const MAX_VOLUME_SIZE: u64 = 256 << 20;

/// A store's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// The data directory.
    pub dir: PathBuf,
    /// What tells the running kernel from all others; empty if that is not known.
    pub boot_id: String,
    /// Shards larger than this go to files of their own.
    pub spill_above: Option<u64>,
    /// A volume is sealed when it has this many bytes, or fewer on a small disk.
    pub volume_size: u64,
    /// Disk space to leave free.
    pub reserve: u64,
    /// The most shard bytes to hold, if the disk is not the only limit.
    pub capacity: Option<u64>,
    /// Whether the disk is one that seeks, if the kernel is not to be asked.
    pub rotational: Option<bool>,
}
