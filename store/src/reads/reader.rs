//! Reading a shard or a label from wherever its record says that it is.

use std::ops::Range;

use super::Reads;
use crate::{
    failure::ReadFailure,
    file::LazyFile,
    key::Key,
    pieces::PieceReader,
    record::{Details, Record},
    volume::blocks::BlockReader,
    watchdog::Access,
};

/// A hard disk reads about this much in the time of one seek.
const SEEK_BYTES: usize = 1 << 20;

/// A read of one shard or label. It checks every byte that it gives.
pub struct Reader {
    pub(crate) key: Key,
    pub(crate) record: Record,
    /// `None` until the first read.
    source: Option<Source>,
    /// By all but the present source.
    bytes_read_elsewhere: u64,
}

enum Source {
    Blocks(BlockReader),
    Pieces(PieceReader),
}

impl Reader {
    pub(crate) fn new(key: Key, record: Record) -> Self {
        Self { key, record, source: None, bytes_read_elsewhere: 0 }
    }

    /// What it reads.
    pub fn key(&self) -> Key {
        self.key
    }

    /// Bytes in the shard or the label.
    #[allow(clippy::len_without_is_empty, reason = "it is no collection")]
    pub fn len(&self) -> usize {
        self.record.summary.len as usize
    }

    /// What it has fetched from files so far, checksums and all.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read_elsewhere
            + match &self.source {
                Some(Source::Blocks(blocks)) => blocks.bytes_read,
                Some(Source::Pieces(pieces)) => pieces.bytes_read,
                None => 0,
            }
    }

    /// Closes its file until the next read, so that a slow receiver holds no descriptor, and keeps
    /// no removed volume on the disk.
    pub fn pause(&mut self) {
        match &mut self.source {
            Some(Source::Blocks(blocks)) => blocks.pause(),
            Some(Source::Pieces(pieces)) => pieces.pause(),
            None => {}
        }
    }

    /// Goes on with the same bytes in another place.
    pub(crate) fn follow(&mut self, record: Record) {
        self.bytes_read_elsewhere = self.bytes_read();
        self.source = None;
        self.record = record;
    }
}

/// Joins ascending ranges that are at most `longest_gap` apart.
fn bridged(ranges: &[Range<usize>], longest_gap: usize) -> impl Iterator<Item = Range<usize>> {
    let runs = ranges.chunk_by(move |earlier, later| later.start <= earlier.end + longest_gap);
    runs.map(|run| run[0].start..run[run.len() - 1].end)
}

impl Reads {
    /// Has the disk fetch these ranges all at once, and nothing beyond them while they are read. A
    /// hard disk reads across the gaps. What goes wrong is left for those reads to find.
    pub fn prefetch(&self, reader: &mut Reader, ranges: &[Range<usize>]) {
        let _timed = self.watchdog.time(Access::Read);
        if reader.source.is_none() {
            reader.source = self.source(reader).ok();
        }
        let longest_gap = if self.is_rotational { SEEK_BYTES } else { 0 };
        for range in bridged(ranges, longest_gap) {
            match &mut reader.source {
                Some(Source::Blocks(blocks)) => blocks.prefetch(&reader.record, range),
                Some(Source::Pieces(pieces)) => pieces.prefetch(range),
                None => {}
            }
        }
    }

    /// Appends checked bytes to `out`, from the place that the reader knows of.
    pub(crate) fn read_in_place(
        &self,
        reader: &mut Reader,
        range: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<(), ReadFailure> {
        let source = match reader.source.take() {
            Some(source) => source,
            None => self.source(reader)?,
        };
        match reader.source.insert(source) {
            Source::Blocks(blocks) => blocks.read(&reader.record, range, out),
            Source::Pieces(pieces) => pieces.read(range, out),
        }
    }

    /// A shard's details, from the place that the reader knows of. A label has none.
    pub(crate) fn details_in_place(&self, reader: &mut Reader) -> Result<Option<Details>, ReadFailure> {
        let mut blocks = self.block_reader(&reader.record);
        let entry = blocks.entry(&reader.record)?;
        reader.bytes_read_elsewhere += blocks.bytes_read;
        Ok(entry.details)
    }

    fn source(&self, reader: &mut Reader) -> Result<Source, ReadFailure> {
        let Some(file) = reader.record.summary.file else {
            return Ok(Source::Blocks(self.block_reader(&reader.record)));
        };
        let crcs = self.details_in_place(reader)?.unwrap_or_default().file_crcs;
        Ok(Source::Pieces(PieceReader::new(LazyFile::new(self.spill.path(file)), reader.len(), crcs)))
    }

    fn block_reader(&self, record: &Record) -> BlockReader {
        BlockReader::new(self.volumes.file(record.volume()))
    }
}

#[test]
fn only_short_gaps_are_bridged() {
    assert_eq!(bridged(&[0..2, 4..6, 9..10], 2).collect::<Vec<_>>(), [0..6, 9..10]);
}
