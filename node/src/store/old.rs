//! The old layout: the one sled database in which format 1 kept everything.
//!
//! It is never written, as even a deletion would make its file grow. Its shards and labels get
//! records in the index like any others, and the vacuum converts it by moving them to volumes.

use std::{
    io,
    path::{Path, PathBuf},
};

use regrow_daemon::{
    checksum,
    database::{Database, without_panicking},
    record::{Unreadable, decode},
};
use regrow_proto::{
    check,
    id::UploadId,
    v1::{Label, StripeInfo},
};

use super::{
    Error, Key, Result, ShardKey,
    failure::ReadFailure,
    pieces::{self, Origin, PIECE_LEN, PieceReader},
    record::{Details, Place, Record, Soundness, Summary},
    volume::OLD_LAYOUT,
};

const SEGMENT_SIZE: usize = 2 << 20;
const CACHE_CAPACITY: u64 = 8 << 20;
/// Pieces on one of sled's pages, which it reads whole.
const PAGE_PIECES: u64 = 9;
/// sled evicts from each of its 256 cache shards only at every 64th access to that shard, whatever
/// its capacity. A page that is read once would so stay with 63 others, and random reads would fill
/// gigabytes. Touching each page this often leaves about two to a shard.
const TOUCHES: usize = 32;

pub(super) fn dir(node_dir: &Path) -> PathBuf {
    node_dir.join("sled")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(super) enum BodyPlace {
    Inline = 0,
    Pieces = 1,
    File = 2,
}

/// A value of the tree `shards`.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct ShardRecord {
    #[prost(message, required, tag = 1)]
    pub info: StripeInfo,
    #[prost(uint64, tag = 2)]
    pub serial: u64,
    /// The number of its spill file, if it has one.
    #[prost(uint64, tag = 3)]
    pub body: u64,
    #[prost(enumeration = "BodyPlace", tag = 4)]
    pub place: i32,
    #[prost(uint32, tag = 5)]
    pub len: u32,
    /// The CRC-32C of each piece.
    #[prost(fixed32, repeated, tag = 6)]
    pub crcs: Vec<u32>,
    #[prost(bytes, tag = 7)]
    pub inline: Vec<u8>,
    #[prost(bool, tag = 8)]
    pub damaged: bool,
    /// The key of the first of its pieces, which are consecutive.
    #[prost(uint64, tag = 9)]
    pub first_piece: u64,
}

pub(super) struct OldLayout {
    database: Database,
    shards: sled::Tree,
    pieces: sled::Tree,
    /// Under an upload's id and one byte of chunk number. Chunk 0 is a `Label`, and the others are the rest of its body.
    labels: sled::Tree,
}

impl OldLayout {
    /// Opens the old database, if the directory has one.
    pub fn open(node_dir: &Path) -> Result<Option<Self>> {
        let dir = dir(node_dir);
        if !dir.try_exists()? {
            return Ok(None);
        }
        let database = Database::open_without_cleaning(&dir, SEGMENT_SIZE, CACHE_CAPACITY)?;
        let open_tree = |name| Ok::<_, Error>(without_panicking(|| database.sled().open_tree(name))??);
        let shards = open_tree("shards")?;
        let pieces = open_tree("pieces")?;
        let labels = open_tree("labels")?;
        Ok(Some(Self { database, shards, pieces, labels }))
    }

    /// One of the node's own small records, in its stored form.
    pub(super) fn note(&self, name: &str) -> Result<Option<sled::IVec>> {
        Ok(without_panicking(|| self.database.sled().get(name))??)
    }

    /// Shows `visit` a record for each shard and label.
    pub(super) fn for_each(&self, mut visit: impl FnMut(Key, Record) -> Result<()>) -> Result<()> {
        // The errors of `visit` travel through the scan, and say nothing against the old database.
        let unlistable =
            |cause: io::Error| cause.downcast::<Error>().unwrap_or_else(|cause| Error::Unlistable(cause.to_string()));
        let mut visit_shard = |key: &[u8], value: &[u8]| {
            let key = ShardKey::parse(key)?;
            visit(Key::Shard(key), shard_record(key, value)?)
        };
        checksum::scan(&self.shards, |key, value| visit_shard(key, value).map_err(io::Error::other))
            .map_err(unlistable)?;

        let mut visit_label = |upload: &[u8]| {
            let upload = UploadId::parse(upload).map_err(|_| Unreadable::Damaged)?;
            // One that cannot be read counts as none, and so is sent again.
            let Ok(label) = self.label(upload) else { return Ok(()) };
            let key = Key::Label(upload);
            visit(key, Record { summary: Summary::of_label(&label), place: place_of(key), ..Record::default() })
        };
        let visit_first_chunk = |key: &[u8], _: &[u8]| match key.split_last() {
            Some((0, upload)) => visit_label(upload).map_err(io::Error::other),
            _ => Ok(()),
        };
        checksum::scan(&self.labels, visit_first_chunk).map_err(unlistable)
    }

    pub(super) fn details(&self, key: ShardKey) -> Result<Details, ReadFailure> {
        let shard = self.shard(key)?;
        let file_crcs = if shard.place() == BodyPlace::File { shard.crcs } else { Vec::new() };
        Ok(Details { info: shard.info, file_crcs })
    }

    /// A reader for a label, or for a shard that has no spill file.
    pub(super) fn reader(&self, key: Key) -> Result<PieceReader, ReadFailure> {
        match key {
            Key::Label(upload) => {
                let body = self.label(upload)?.body;
                let len = body.len();
                let crcs = pieces::crcs(&body);
                Ok(PieceReader::new(Origin::Memory(body), len, crcs))
            }
            Key::Shard(key) => {
                let shard = self.shard(key)?;
                let origin = match shard.place() {
                    BodyPlace::Pieces => {
                        Origin::Sled(PiecesInSled { tree: self.pieces.clone(), first: shard.first_piece, page: None })
                    }
                    BodyPlace::Inline | BodyPlace::File => Origin::Memory(shard.inline),
                };
                Ok(PieceReader::new(origin, shard.len as usize, shard.crcs))
            }
        }
    }

    fn shard(&self, key: ShardKey) -> Result<ShardRecord, ReadFailure> {
        let shard = read(|| self.shards.get(key.to_vec()))?.and_then(|value| decode(&value).ok());
        shard.ok_or_else(|| ReadFailure::WrongBytes("its record is damaged".into()))
    }

    fn label(&self, upload: UploadId) -> Result<Label, ReadFailure> {
        let chunks: Vec<_> = read(|| self.labels.scan_prefix(upload.0).values().collect())?;
        let head = chunks.first().and_then(|value| decode::<Label>(value).ok());
        let mut label = head.ok_or_else(|| ReadFailure::WrongBytes("its record is damaged".into()))?;
        // A retired label is only a head. Any further chunks are left from the live one.
        if !label.retired {
            for chunk in &chunks[1..] {
                label.body.extend_from_slice(chunk);
            }
        }
        Ok(label)
    }
}

fn read<T>(from_sled: impl FnOnce() -> sled::Result<T>) -> Result<T, ReadFailure> {
    Ok(without_panicking(from_sled).map_err(|error| ReadFailure::WrongBytes(error.to_string()))??)
}

fn place_of(key: Key) -> Place {
    Place { volume: OLD_LAYOUT, offset: check::crc64(&[key.to_vec()]) }
}

/// A record that cannot be read stands for a damaged shard, which repair then replaces.
fn shard_record(key: ShardKey, value: &[u8]) -> Result<Record> {
    let shard = match decode(value) {
        Err(Unreadable::Damaged) => ShardRecord { damaged: true, ..ShardRecord::default() },
        other => other?,
    };
    let summary = Summary {
        digest: shard.info.digests.get(key.index as usize).cloned().unwrap_or_default(),
        len: shard.len,
        data_len: shard.info.data_len,
        file: (shard.place() == BodyPlace::File).then_some(shard.body),
        retired: false,
        amended: None,
        is_stub: false,
    };
    let soundness = if shard.damaged { Soundness::Damaged } else { Soundness::Sound };
    let place = place_of(Key::Shard(key));
    Ok(Record { summary, place, chunks: Vec::new(), serial: shard.serial, soundness: soundness.into() })
}

/// One shard's pieces in the old database.
pub(super) struct PiecesInSled {
    tree: sled::Tree,
    first: u64,
    /// The page that the last piece was on.
    page: Option<u64>,
}

impl PiecesInSled {
    /// Appends a piece to `out`. Returns the bytes that sled reads for it, unless it has them in its cache.
    pub fn read(&mut self, number: usize, out: &mut Vec<u8>) -> Result<u64, ReadFailure> {
        let key = self.first + number as u64;
        let is_on_a_new_page = self.page.replace(key / PAGE_PIECES) != Some(key / PAGE_PIECES);
        if is_on_a_new_page {
            read(|| (0..TOUCHES).try_for_each(|_| self.tree.contains_key(key.to_be_bytes()).map(drop)))?;
        }
        let piece = read(|| self.tree.get(key.to_be_bytes()))?;
        out.extend_from_slice(&piece.ok_or_else(|| ReadFailure::WrongBytes("a piece is missing".into()))?);
        Ok(if is_on_a_new_page { PAGE_PIECES * PIECE_LEN as u64 } else { 0 })
    }
}
