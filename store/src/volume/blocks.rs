//! An entry's bytes as blocks, each followed by its checksum.
//!
//! Blocks are small, and their checksums lie beside them, so that a read of any range fetches
//! little more than that range.

use std::{ops::Range, path::PathBuf};

use regrow_proto::check::crc32;

use super::chunk::{self, CHUNK_LEN, ChunkHead};
use crate::{
    failure::ReadFailure,
    file::LazyFile,
    record::{Entry, Record, Summary},
};

pub const BLOCK_LEN: usize = 512;
pub const CRC_LEN: usize = 4;

/// Ties checksums to one entry's contents and to their position, so that a block which the disk
/// gives back in the wrong place fails its check.
#[derive(Clone, Copy)]
pub(crate) struct Salt(u32);

impl Salt {
    pub fn of(summary: &Summary) -> Self {
        Self(summary.digest.first_chunk().map_or(0, |start| u32::from_be_bytes(*start)))
    }

    fn checksum(self, number: usize, block: &[u8]) -> [u8; CRC_LEN] {
        (crc32(block) ^ self.0.wrapping_add(number as u32)).to_be_bytes()
    }
}

/// Appends the blocks for `data`, which begins at `start` in its entry.
pub(super) fn write(salt: Salt, start: usize, data: &[u8], out: &mut Vec<u8>) {
    for (number, block) in (start / BLOCK_LEN..).zip(data.chunks(BLOCK_LEN)) {
        out.extend_from_slice(block);
        out.extend_from_slice(&salt.checksum(number, block));
    }
}

/// Cuts a range of an entry where its chunks end.
fn by_chunk(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let within = move |chunk: usize| range.start.max(chunk * CHUNK_LEN)..range.end.min((chunk + 1) * CHUNK_LEN);
    (range.start / CHUNK_LEN..range.end.div_ceil(CHUNK_LEN)).map(within).filter(|part| !part.is_empty())
}

/// Where some blocks of one chunk lie in the volume's file.
struct Extent {
    offset: u64,
    len: usize,
}

impl Extent {
    /// Of the blocks that hold a range within one chunk, if the entry reaches that far.
    fn of(record: &Record, range: &Range<usize>) -> Option<Self> {
        let len = record.summary.len as usize;
        let chunk_offset = record.chunks.get(range.start / CHUNK_LEN).filter(|_| range.end <= len)?;
        let blocks = range.start - range.start % BLOCK_LEN..range.end.next_multiple_of(BLOCK_LEN).min(len);
        let offset = record.place.offset + chunk_offset + chunk::stored_len(blocks.start % CHUNK_LEN) as u64;
        Some(Self { offset, len: chunk::stored_len(blocks.len()) })
    }
}

/// Reads one entry from its volume's file.
pub(crate) struct BlockReader {
    file: LazyFile,
    /// What the last read fetched.
    fetched: Vec<u8>,
    pub bytes_read: u64,
}

impl BlockReader {
    pub fn new(path: PathBuf) -> Self {
        Self { file: LazyFile::new(path), fetched: Vec::new(), bytes_read: 0 }
    }

    /// Gives up the descriptor and the buffer until the next read.
    pub fn pause(&mut self) {
        self.file.pause();
        self.fetched = Vec::new();
    }

    pub fn entry(&mut self, record: &Record) -> Result<Entry, ReadFailure> {
        let head_len = record.chunks.first().copied().unwrap_or(0);
        let head = ChunkHead::read(self.fetch(record.place.offset, head_len as usize)?).ok();
        let entry = head.and_then(|head| head.entry).filter(|entry| entry.summary.as_ref() == Some(&record.summary));
        entry.ok_or_else(|| ReadFailure::WrongBytes("its entry does not match its checksum".into()))
    }

    pub fn prefetch(&mut self, record: &Record, range: Range<usize>) {
        for extent in by_chunk(range).flat_map(|range| Extent::of(record, &range)) {
            self.file.prefetch(extent.offset, extent.len);
        }
    }

    /// Appends checked bytes to `out`.
    pub fn read(&mut self, record: &Record, range: Range<usize>, out: &mut Vec<u8>) -> Result<(), ReadFailure> {
        by_chunk(range).try_for_each(|range| self.read_within_chunk(record, range, out))
    }

    fn read_within_chunk(
        &mut self,
        record: &Record,
        range: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<(), ReadFailure> {
        let extent = Extent::of(record, &range).ok_or_else(|| ReadFailure::WrongBytes("its entry is short".into()))?;
        let salt = Salt::of(&record.summary);
        let fetched = self.fetch(extent.offset, extent.len)?;
        for (number, stored) in (range.start / BLOCK_LEN..).zip(fetched.chunks(BLOCK_LEN + CRC_LEN)) {
            let (block, checksum) = stored.split_at(stored.len() - CRC_LEN);
            if checksum != salt.checksum(number, block) {
                return Err(ReadFailure::WrongBytes(format!("block {number} does not match its checksum")));
            }
            let start = number * BLOCK_LEN;
            out.extend_from_slice(&block[range.start.saturating_sub(start)..block.len().min(range.end - start)]);
        }
        Ok(())
    }

    fn fetch(&mut self, offset: u64, len: usize) -> Result<&[u8], ReadFailure> {
        self.fetched.resize(len, 0);
        self.file.read_exact_at(&mut self.fetched, offset)?;
        self.bytes_read += len as u64;
        Ok(&self.fetched)
    }
}
