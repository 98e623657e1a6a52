//! Hashing a file as the cluster hashes an object.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use regrow_client::ObjectInfo;
use regrow_proto::blocking;

/// An object's digest, with what it takes to compute that of a file in the same way.
pub struct Digest {
    hex: String,
    /// Empty for an object that was put whole.
    part_sizes: Vec<u64>,
}

impl Digest {
    pub fn of(object: &ObjectInfo) -> Self {
        Self { hex: object.digest.clone(), part_sizes: object.part_sizes.clone() }
    }

    /// Reads the file, which must have the object's size.
    pub async fn matches(self, path: &Path) -> io::Result<bool> {
        let file = File::open(path)?;
        blocking(move || Ok(self.compute(&file)?.to_hex().as_str() == self.hex)).await
    }

    fn compute(&self, file: &File) -> io::Result<blake3::Hash> {
        let hash = |len: u64| Ok::<_, io::Error>(blake3::Hasher::new().update_reader(file.take(len))?.finalize());
        if self.part_sizes.is_empty() {
            return hash(u64::MAX);
        }
        let mut of_parts = blake3::Hasher::new();
        for &size in &self.part_sizes {
            of_parts.update(hash(size)?.as_bytes());
        }
        Ok(of_parts.finalize())
    }
}
