//! Finding the entries in a volume's file.
//!
//! This knows nothing of sled's format. It looks for the volume's marker, and steps over the
//! blocks. Damage therefore hides only the entries whose heads it touches.

use std::{fs::File, io, os::unix::fs::FileExt};

use memchr::memmem::Finder;
use regrow_disk::record::Unreadable;

use super::{
    Name,
    chunk::{self, ChunkHead, PREFIX_LEN},
};
use crate::{
    error::Result,
    record::{Entry, Place, Record, Summary},
};

/// What one read fetches, so that little more than the heads is read, or so that the reads are few.
const SHORT_WINDOW_LEN: usize = 4 << 10;
const LONG_WINDOW_LEN: usize = 1 << 20;

/// An entry, and where it lies.
pub(crate) struct Found {
    pub entry: Entry,
    pub place: Place,
    marker: u64,
    /// As in [`Record::chunks`].
    pub chunks: Vec<u64>,
}

impl Found {
    /// The record that would point to it, still without a serial. Only an entry that stores something has one.
    pub fn record(&self) -> Option<Record> {
        let summary = self.entry.summary.clone()?;
        Some(Record {
            summary,
            place: self.place,
            chunks: self.chunks.clone(),
            marker: self.marker,
            ..Record::default()
        })
    }

    fn is_complete(&self) -> bool {
        self.chunks.len() == chunk::count(self.entry.summary.as_ref().map_or(0, Summary::len_in_volume))
    }
}

struct Chunk {
    head: ChunkHead,
    offset: u64,
    blocks_offset: u64,
}

pub(crate) struct Scanner {
    file: File,
    name: Name,
    marker: Finder<'static>,
    /// Where the search goes on.
    offset: u64,
    /// The number that the next chunk should have. Should sled ever write a value again, the second copy has less.
    /// `None` if it has begun in the middle of the volume, and has found no chunk yet.
    next_number: Option<u64>,
    has_met_a_gap: bool,
    /// Where the last entry that it has found begins.
    last_entry: u64,
    window: Vec<u8>,
    window_offset: u64,
    window_len: usize,
}

impl Scanner {
    pub fn new(file: File, name: Name, offset: u64) -> Self {
        let marker = Finder::new(&name.marker.to_be_bytes()).into_owned();
        Self {
            file,
            name,
            marker,
            offset,
            next_number: (offset == 0).then_some(0),
            has_met_a_gap: false,
            last_entry: 0,
            window: Vec::new(),
            window_offset: 0,
            window_len: SHORT_WINDOW_LEN,
        }
    }

    /// Has it read the whole file, in few requests to the disk.
    pub fn with_long_reads(self) -> Self {
        Self { window_len: LONG_WINDOW_LEN, ..self }
    }

    /// Whether damage has hidden a chunk before the last one that it has found.
    pub fn has_met_a_gap(&self) -> bool {
        self.has_met_a_gap
    }

    /// Makes it see what has been written to the file since its last read.
    pub fn refresh(&mut self) {
        self.window.clear();
    }

    /// Whether it has found every entry from the start of the volume up to the one at this offset.
    pub fn has_found_all_up_to(&self, offset: u64) -> bool {
        !self.has_met_a_gap && self.last_entry >= offset
    }

    /// The next entry that has all its chunks.
    pub fn next_entry(&mut self) -> Result<Option<Found>> {
        let mut unfinished: Option<Found> = None;
        while let Some(Chunk { head, offset, blocks_offset }) = self.next_chunk()? {
            let expected = self.next_number.unwrap_or(head.number);
            if head.number < expected {
                continue;
            }
            if head.number > expected {
                self.has_met_a_gap = true;
                unfinished = None;
            }
            if let Some(entry) = head.entry {
                let place = Place { volume: self.name.number, offset };
                unfinished = Some(Found { entry, place, marker: self.name.marker, chunks: Vec::new() });
            }
            self.next_number = Some(head.number + 1);
            if let Some(found) = &mut unfinished {
                found.chunks.push(blocks_offset - found.place.offset);
                if found.is_complete() {
                    self.last_entry = found.place.offset;
                    return Ok(unfinished);
                }
            }
        }
        Ok(None)
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        while let Some(offset) = self.next_marker()? {
            let len = ChunkHead::len_with_prefix(self.bytes_at(offset, PREFIX_LEN)?).unwrap_or(PREFIX_LEN);
            match ChunkHead::read(self.bytes_at(offset, len)?) {
                Ok(head) => {
                    let blocks_offset = offset + len as u64;
                    self.offset = blocks_offset + u64::from(head.blocks_len);
                    return Ok(Some(Chunk { head, offset, blocks_offset }));
                }
                Err(Unreadable::Damaged) => self.offset = offset + 1,
                Err(newer) => return Err(newer.into()),
            }
        }
        Ok(None)
    }

    fn next_marker(&mut self) -> io::Result<Option<u64>> {
        loop {
            let available = self.bytes_at(self.offset, PREFIX_LEN)?.len();
            if available < PREFIX_LEN {
                return Ok(None);
            }
            if let Some(distance) = self.marker.find(&self.window[self.window.len() - available..]) {
                return Ok(Some(self.offset + distance as u64));
            }
            // The window may end in the middle of a marker.
            self.offset += (available - self.marker.needle().len() + 1) as u64;
        }
    }

    /// The window from `offset` on. It has at least `len` bytes, unless the file ends before that.
    fn bytes_at(&mut self, offset: u64, len: usize) -> io::Result<&[u8]> {
        let window_end = self.window_offset + self.window.len() as u64;
        if offset < self.window_offset || offset + len as u64 > window_end {
            self.load(offset, len.max(self.window_len)).inspect_err(|_| self.window.clear())?;
        }
        Ok(&self.window[(offset - self.window_offset) as usize..])
    }

    fn load(&mut self, offset: u64, len: usize) -> io::Result<()> {
        self.window_offset = offset;
        self.window.resize(len, 0);
        let mut filled = 0;
        while filled < len {
            match self.file.read_at(&mut self.window[filled..], offset + filled as u64)? {
                0 => break,
                read => filled += read,
            }
        }
        self.window.truncate(filled);
        Ok(())
    }
}
