//! Reading a shard that is checked in pieces of 16 KiB: one in a spill file, or in the old layout.

use std::ops::Range;

use regrow_proto::check::crc32;

use crate::{
    failure::{ReadFailure, read_sled},
    file::LazyFile,
};

pub(crate) const PIECE_LEN: usize = 16 << 10;
/// Pieces on one of sled's pages, which it reads whole.
const PAGE_PIECES: u64 = 9;
/// sled evicts from each of its 256 cache shards only at every 64th access to that shard, whatever
/// its capacity. A page that is read once would so stay with 63 others, and random reads would fill
/// gigabytes. Touching each page this often leaves about two to a shard.
const TOUCHES: usize = 32;

pub(crate) fn crcs(shard: &[u8]) -> Vec<u32> {
    shard.chunks(PIECE_LEN).map(crc32).collect()
}

/// Where the pieces come from.
pub(crate) enum Origin {
    /// All of them, already fetched.
    Memory(Vec<u8>),
    File(LazyFile),
    Sled(PiecesInSled),
}

pub(crate) struct PieceReader {
    origin: Origin,
    len: usize,
    crcs: Vec<u32>,
    /// The number of the piece in `piece`, which has been checked.
    loaded: Option<usize>,
    piece: Vec<u8>,
    pub bytes_read: u64,
}

impl PieceReader {
    pub fn new(origin: Origin, len: usize, crcs: Vec<u32>) -> Self {
        Self { origin, len, crcs, loaded: None, piece: Vec::new(), bytes_read: 0 }
    }

    /// Gives up the descriptor until the next read.
    pub fn pause(&mut self) {
        if let Origin::File(file) = &mut self.origin {
            file.pause();
        }
    }

    pub fn prefetch(&mut self, range: Range<usize>) {
        if let Origin::File(file) = &mut self.origin {
            let start = range.start - range.start % PIECE_LEN;
            file.prefetch(start as u64, range.end.next_multiple_of(PIECE_LEN).min(self.len).saturating_sub(start));
        }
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
        match &mut self.origin {
            Origin::Memory(bytes) => out.extend_from_slice(bytes.get(wanted.clone()).unwrap_or_default()),
            Origin::File(file) => {
                out.resize(from + wanted.len(), 0);
                file.read_exact_at(&mut out[from..], wanted.start as u64)?;
                self.bytes_read += wanted.len() as u64;
            }
            Origin::Sled(pieces) => {
                for number in numbers.clone() {
                    self.bytes_read += pieces.read(number, out)?;
                }
            }
        }
        if out.len() - from != wanted.len() {
            return Err(ReadFailure::WrongBytes("a piece is short".into()));
        }
        for (number, piece) in numbers.zip(out[from..].chunks(PIECE_LEN)) {
            if self.crcs.get(number) != Some(&crc32(piece)) {
                return Err(ReadFailure::WrongBytes(format!("piece {number} does not match its checksum")));
            }
        }
        Ok(())
    }
}

/// One shard's pieces in the old database.
pub(crate) struct PiecesInSled {
    tree: sled::Tree,
    first: u64,
    /// The page that the last piece was on.
    page: Option<u64>,
}

impl PiecesInSled {
    pub fn new(tree: sled::Tree, first: u64) -> Self {
        Self { tree, first, page: None }
    }

    /// Appends a piece to `out`. Returns the bytes that sled reads for it, unless it has them in its cache.
    pub fn read(&mut self, number: usize, out: &mut Vec<u8>) -> Result<u64, ReadFailure> {
        let key = self.first + number as u64;
        let is_on_a_new_page = self.page.replace(key / PAGE_PIECES) != Some(key / PAGE_PIECES);
        if is_on_a_new_page {
            read_sled(|| (0..TOUCHES).try_for_each(|_| self.tree.contains_key(key.to_be_bytes()).map(drop)))?;
        }
        let piece = read_sled(|| self.tree.get(key.to_be_bytes()))?;
        out.extend_from_slice(&piece.ok_or_else(|| ReadFailure::WrongBytes("a piece is missing".into()))?);
        Ok(if is_on_a_new_page { PAGE_PIECES * PIECE_LEN as u64 } else { 0 })
    }
}
