//! Reading a shard or a label from wherever its record says that it is.

use std::{io, ops::Range};

use super::Reads;
use crate::{
    failure::ReadFailure,
    file::LazyFile,
    key::Key,
    pieces::{Origin, PieceReader},
    record::{Details, Record},
    volume::{OLD_LAYOUT, blocks::BlockReader},
    watchdog::Access,
};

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

    /// User bytes in the shard's stripe.
    pub fn data_len(&self) -> usize {
        self.record.summary.data_len as usize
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

fn is_gone(what: &str) -> ReadFailure {
    ReadFailure::Failed(io::Error::new(io::ErrorKind::NotFound, format!("{what} is missing")))
}

impl Reads {
    /// Has the disk fetch these ranges all at once, and nothing beyond them while they are read. What
    /// goes wrong is left for those reads to find.
    pub fn prefetch(&self, reader: &mut Reader, ranges: &[Range<usize>]) {
        let _timed = self.watchdog.time(Access::Read);
        if reader.source.is_none() {
            reader.source = self.source(reader).ok();
        }
        for range in ranges {
            match &mut reader.source {
                Some(Source::Blocks(blocks)) => blocks.prefetch(&reader.record, range.clone()),
                Some(Source::Pieces(pieces)) => pieces.prefetch(range.clone()),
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
        match reader.key {
            _ if reader.record.place.volume != OLD_LAYOUT => {
                let mut blocks = self.block_reader(&reader.record)?;
                let entry = blocks.entry(&reader.record)?;
                reader.bytes_read_elsewhere += blocks.bytes_read;
                Ok(entry.details)
            }
            Key::Shard(key) => self.old_layout().ok_or_else(|| is_gone("the old database"))?.details(key).map(Some),
            Key::Label(_) => Ok(None),
        }
    }

    fn source(&self, reader: &mut Reader) -> Result<Source, ReadFailure> {
        if let Some(file) = reader.record.summary.file {
            let crcs = self.details_in_place(reader)?.unwrap_or_default().file_crcs;
            let origin = Origin::File(LazyFile::new(self.spill.path(file)));
            Ok(Source::Pieces(PieceReader::new(origin, reader.len(), crcs)))
        } else if reader.record.place.volume == OLD_LAYOUT {
            self.old_layout().ok_or_else(|| is_gone("the old database"))?.reader(reader.key).map(Source::Pieces)
        } else {
            self.block_reader(&reader.record).map(Source::Blocks)
        }
    }

    fn block_reader(&self, record: &Record) -> Result<BlockReader, ReadFailure> {
        let account = self.index.ledger.account(record.place.volume).ok_or_else(|| is_gone("its volume"))?;
        Ok(BlockReader::new(self.volumes.file(account.name)))
    }
}
