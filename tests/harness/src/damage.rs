//! Damaging what daemons have on disk.

use std::{
    fs,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use regrow_proto::v1::{self, node_client::NodeClient};

use super::{Cluster, Daemon};

/// Enough random bytes to find a shard by.
pub const NEEDLE_LEN: usize = 32;

pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(dir).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path()).collect()
}

pub fn copy_dir(from: &Path, to: &Path) {
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

/// Flips a bit wherever a file holds the needle, and says whether it did. A daemon may be using the file.
pub fn flip_in_file(path: &Path, needle: &[u8]) -> bool {
    let Ok(bytes) = fs::read(path) else { return false };
    let places: Vec<_> = memchr::memmem::find_iter(&bytes, needle).collect();
    for &at in &places {
        fs::File::options().write(true).open(path).unwrap().write_all_at(&[bytes[at] ^ 1], at as u64).unwrap();
    }
    !places.is_empty()
}

/// Opens the database of a daemon that has stopped.
pub fn open_sled(dir: &Path) -> sled::Db {
    let conf = String::from_utf8_lossy(&fs::read(dir.join("conf")).unwrap()).into_owned();
    let segment_size = conf.lines().find_map(|line| line.strip_prefix("segment_size: ")).unwrap().parse().unwrap();
    sled::Config::new().path(dir).segment_size(segment_size).flush_every_ms(None).open().unwrap()
}

impl Daemon {
    /// The files that hold a node's entries, the oldest first.
    pub fn volume_files(&self) -> Vec<PathBuf> {
        files_under(&self.dir.join("volumes")).into_iter().filter(|file| file.ends_with("db")).collect()
    }

    /// The files in which a node has its index.
    pub fn index_tables(&self) -> Vec<PathBuf> {
        files_under(&self.dir.join("index/tree/tables"))
    }

    /// Bytes of disk that its directory takes.
    pub fn disk_bytes(&self) -> u64 {
        let entries = walkdir::WalkDir::new(&self.dir).into_iter().flatten();
        entries.filter_map(|entry| entry.metadata().ok()).map(|metadata| metadata.blocks() * 512).sum()
    }

    /// Starts it after a test has had its database open. sled's own threads let go of the lock a
    /// moment after it is dropped.
    pub async fn start_after_tampering(&mut self) {
        super::until("the daemon starts", async || self.try_start().await).await;
    }

    /// Kills it, and starts it again at the same address with an empty directory.
    pub async fn wipe(&mut self) {
        self.kill().await;
        fs::remove_dir_all(&self.dir).unwrap();
        self.start().await;
    }
}

impl Cluster {
    /// The node that has a shard of one of an object's stripes, and the shard as that node serves it.
    pub async fn shard(&self, key: &str, stripe: usize, index: usize) -> (usize, Vec<u8>) {
        let layout = self.stripes("b", key).await.swap_remove(stripe);
        let number = self.nodes.iter().position(|node| node.id == layout.nodes[index]).unwrap();
        let node = &self.nodes[number];
        let stripe = hex::decode(layout.id).unwrap();
        let named = |holding: &v1::Holding| holding.stripe == stripe && holding.index as usize == index;
        let v1::Holding { stripe, index, digest, .. } = node.inventory().await.into_iter().find(named).unwrap();
        let request = v1::ReadShardRequest {
            node: node.number(),
            shard: Some(v1::ShardName { stripe, index, digest }),
            ranges: vec![v1::ByteRange { offset: 0, len: layout.shard_len as u32 }],
        };
        let mut frames = NodeClient::new(node.channel()).read_shard(request).await.unwrap().into_inner();
        let mut shard = Vec::new();
        while let Some(frame) = frames.message().await.unwrap() {
            shard.extend(frame.data);
        }
        (number, shard)
    }

    /// Flips the first bit of a shard on its node's disk, and returns the node.
    pub async fn flip_bit(&self, key: &str, stripe: usize, index: usize) -> usize {
        let (number, shard) = self.shard(key, stripe, index).await;
        let node = &self.nodes[number];
        let files = [files_under(&node.dir.join("spill")), node.volume_files()].concat();
        let flipped = files.iter().filter(|file| flip_in_file(file, &shard[..NEEDLE_LEN])).count();
        assert!(flipped > 0, "the shard is not on its node's disk");
        number
    }
}
