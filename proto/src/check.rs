//! The checksums of the protocol and the stored formats.

use crc_fast::CrcAlgorithm;

/// Bytes in a shard's digest.
pub const DIGEST_LEN: usize = 16;

/// CRC-32C, for stored pieces and frames.
pub fn crc32(data: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, data) as u32
}

/// CRC-64/NVME, for a stripe's user bytes, which may come in runs.
pub fn crc64(runs: &[impl AsRef<[u8]>]) -> u64 {
    let mut digest = crc_fast::Digest::new(CrcAlgorithm::Crc64Nvme);
    runs.iter().for_each(|run| digest.update(run.as_ref()));
    digest.finalize()
}

/// A shard's digest: the start of its BLAKE3 hash.
pub fn digest(shard: &[u8]) -> Vec<u8> {
    finish_digest(blake3::Hasher::new().update(shard))
}

/// The digest of the shard that a hasher has taken in.
pub fn finish_digest(hasher: &blake3::Hasher) -> Vec<u8> {
    hasher.finalize().as_bytes()[..DIGEST_LEN].to_vec()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_algorithms_give_their_published_check_values() {
        assert_eq!(super::crc32(b"123456789"), 0xe306_9283);
        assert_eq!(super::crc64(&["1234", "56789"]), 0xae8b_1486_0a79_9888);
        assert_eq!(hex::encode(super::digest(b"")), "af1349b9f5f9a1a6a0404dea36dcc949");
    }
}
