//! Damaging what daemons have on disk.

use std::{
    fs,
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

/// Flips a bit wherever `bytes` hold the needle, and says whether they did.
fn flip(bytes: &mut [u8], needle: &[u8]) -> bool {
    let mut found = false;
    for at in 0..(bytes.len() + 1).saturating_sub(needle.len()) {
        if bytes[at] == needle[0] && bytes[at..].starts_with(needle) {
            bytes[at] ^= 1;
            found = true;
        }
    }
    found
}

pub fn flip_in_file(path: &Path, needle: &[u8]) -> bool {
    let mut bytes = fs::read(path).unwrap();
    flip(&mut bytes, needle) && fs::write(path, bytes).is_ok()
}

/// Opens the database of a daemon that has stopped.
pub fn open_sled(dir: &Path) -> sled::Db {
    let conf = String::from_utf8_lossy(&fs::read(dir.join("conf")).unwrap()).into_owned();
    let segment_size = conf.lines().find_map(|line| line.strip_prefix("segment_size: ")).unwrap().parse().unwrap();
    sled::Config::new().path(dir).segment_size(segment_size).flush_every_ms(None).open().unwrap()
}

/// Changes values through sled, so that only the node's own checksums can tell.
fn flip_in_sled(dir: &Path, needle: &[u8]) -> bool {
    let db = open_sled(dir);
    let mut found = false;
    for tree in db.tree_names().into_iter().map(|name| db.open_tree(name).unwrap()) {
        for (key, mut value) in tree.iter().map(|entry| entry.map(|(key, value)| (key, value.to_vec())).unwrap()) {
            if flip(&mut value, needle) {
                tree.insert(key, value).unwrap();
                found = true;
            }
        }
    }
    db.flush().unwrap();
    found
}

impl Daemon {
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
        let (node, stripe) = (&self.nodes[number], hex::decode(layout.id).unwrap());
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
    pub async fn flip_bit(&mut self, key: &str, stripe: usize, index: usize) -> usize {
        let (number, shard) = self.shard(key, stripe, index).await;
        let (node, needle) = (&mut self.nodes[number], &shard[..NEEDLE_LEN]);
        if !files_under(&node.dir.join("spill")).iter().any(|file| flip_in_file(file, needle)) {
            node.stop().await;
            assert!(flip_in_sled(&node.dir.join("sled"), needle), "the shard is not on its node's disk");
            node.start_after_tampering().await;
            self.until_node_is(number, "up").await;
        }
        number
    }
}
