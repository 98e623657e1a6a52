//! The form in which entries lie in a volume.
//!
//! An entry is one or more consecutive chunks. A chunk is the volume's marker (8 bytes), the
//! length and the CRC-32C of its head (4 bytes each), the head, and then up to 128 KiB of the
//! entry's bytes in blocks. sled puts bytes of its own between chunks, and never inside one.

use regrow_disk::record::{Unreadable, decode, encode};
use regrow_proto::check::crc32;

use super::blocks::{BLOCK_LEN, CRC_LEN};
use crate::record::Entry;

pub const CHUNK_LEN: usize = 128 << 10;
pub const PREFIX_LEN: usize = 16;
/// Well above the details of the widest code.
const MAX_HEAD_LEN: usize = 1 << 20;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ChunkHead {
    /// Counts the chunks of the volume.
    #[prost(uint64, tag = 1)]
    pub number: u64,
    /// Of the blocks that follow, with their CRCs.
    #[prost(uint32, tag = 2)]
    pub blocks_len: u32,
    /// In the first chunk of an entry only.
    #[prost(message, optional, tag = 3)]
    pub entry: Option<Entry>,
}

/// How many chunks an entry of `len` bytes has.
pub fn count(len: usize) -> usize {
    len.div_ceil(CHUNK_LEN).max(1)
}

/// How many of an entry's `len` bytes are in one of its chunks.
pub fn data_len(len: usize, chunk: usize) -> usize {
    len.saturating_sub(chunk * CHUNK_LEN).min(CHUNK_LEN)
}

/// What `len` bytes take as blocks.
pub fn stored_len(len: usize) -> usize {
    len + len.div_ceil(BLOCK_LEN) * CRC_LEN
}

impl ChunkHead {
    /// Appends the prefix and the head.
    pub fn write(&self, marker: u64, out: &mut Vec<u8>) {
        let head = encode(self);
        out.extend_from_slice(&marker.to_be_bytes());
        out.extend_from_slice(&(head.len() as u32).to_be_bytes());
        out.extend_from_slice(&crc32(&head).to_be_bytes());
        out.extend_from_slice(&head);
    }

    /// The length of the prefix and the head that `bytes` begin with, if they can be that.
    pub fn len_with_prefix(bytes: &[u8]) -> Option<usize> {
        let len = u32::from_be_bytes(*bytes.get(8..)?.first_chunk()?) as usize;
        (len <= MAX_HEAD_LEN).then_some(PREFIX_LEN + len)
    }

    /// Reads the prefix and the head that `bytes` begin with.
    pub fn read(bytes: &[u8]) -> Result<Self, Unreadable> {
        let head =
            Self::len_with_prefix(bytes).and_then(|len| bytes.get(PREFIX_LEN..len)).ok_or(Unreadable::Damaged)?;
        if bytes[12..PREFIX_LEN] != crc32(head).to_be_bytes() {
            return Err(Unreadable::Damaged);
        }
        decode(head)
    }
}
