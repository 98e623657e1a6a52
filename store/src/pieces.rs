//! Reading a spill file, which is checked in pieces of 16 KiB.

use std::ops::Range;

use regrow_proto::check::crc32;

use crate::{failure::ReadFailure, file::LazyFile};

pub(crate) const PIECE_LEN: usize = 16 << 10;

pub(crate) fn crcs(shard: &[u8]) -> Vec<u32> {
    shard.chunks(PIECE_LEN).map(crc32).collect()
}

pub(crate) struct PieceReader {
    file: LazyFile,
    len: usize,
    crcs: Vec<u32>,
    /// The number of the piece in `piece`, which has been checked.
    loaded: Option<usize>,
    piece: Vec<u8>,
    pub bytes_read: u64,
}

impl PieceReader {
    pub fn new(file: LazyFile, len: usize, crcs: Vec<u32>) -> Self {
        Self { file, len, crcs, loaded: None, piece: Vec::new(), bytes_read: 0 }
    }

    /// Gives up the descriptor until the next read.
    pub fn pause(&mut self) {
        self.file.pause();
    }

    pub fn prefetch(&mut self, range: Range<usize>) {
        let start = range.start - range.start % PIECE_LEN;
        self.file.prefetch(start as u64, range.end.next_multiple_of(PIECE_LEN).min(self.len).saturating_sub(start));
    }

    /// Appends checked bytes to `out`.
    pub fn read(&mut self, mut range: Range<usize>, out: &mut Vec<u8>) -> Result<(), ReadFailure> {
        while !range.is_empty() {
            let number = range.start / PIECE_LEN;
            let skip = range.start % PIECE_LEN;
            if skip == 0 && range.len() >= PIECE_LEN {
                let whole_pieces = range.len() / PIECE_LEN;
                self.fetch(number..number + whole_pieces, out)?;
                range.start += whole_pieces * PIECE_LEN;
            } else {
                let take = range.len().min(PIECE_LEN - skip);
                let short = || ReadFailure::WrongBytes("a piece is short".into());
                out.extend_from_slice(self.piece(number)?.get(skip..skip + take).ok_or_else(short)?);
                range.start += take;
            }
        }
        Ok(())
    }

    fn piece(&mut self, number: usize) -> Result<&[u8], ReadFailure> {
        if self.loaded.take() != Some(number) {
            let mut piece = std::mem::take(&mut self.piece);
            piece.clear();
            self.fetch(number..number + 1, &mut piece)?;
            self.piece = piece;
        }
        self.loaded = Some(number);
        Ok(&self.piece)
    }

    /// Appends whole pieces to `out`, and checks them there.
    fn fetch(&mut self, numbers: Range<usize>, out: &mut Vec<u8>) -> Result<(), ReadFailure> {
        let wanted = self.len.min(numbers.start * PIECE_LEN)..self.len.min(numbers.end * PIECE_LEN);
        let from = out.len();
        out.resize(from + wanted.len(), 0);
        self.file.read_exact_at(&mut out[from..], wanted.start as u64)?;
        self.bytes_read += wanted.len() as u64;
        for (number, piece) in numbers.zip(out[from..].chunks(PIECE_LEN)) {
            if self.crcs.get(number) != Some(&crc32(piece)) {
                return Err(ReadFailure::WrongBytes(format!("piece {number} does not match its checksum")));
            }
        }
        Ok(())
    }
}
