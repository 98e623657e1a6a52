//! The old layout: the one sled database in which format 1 kept everything.
//!
//! It is never written, as even a deletion would make its file grow. Its shards and labels get
//! records in the index like any others, and the vacuum converts it by moving them to volumes.

use std::{io, path::Path};

use regrow_disk::{
    checksum,
    database::{Database, without_panicking},
    record::{Unreadable, decode},
};
use regrow_proto::{
    check,
    id::UploadId,
    v1::{Label, StripeInfo},
};

use crate::{
    error::{Error, Result},
    failure::{ReadFailure, read_sled},
    key::{Key, ShardKey},
    pieces::{self, Origin, PieceReader, PiecesInSled},
    record::{Details, Place, Record, Soundness, Summary},
    volume::{OLD_LAYOUT, old_layout_dir},
};

const SEGMENT_SIZE: usize = 2 << 20;
const CACHE_CAPACITY: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum BodyPlace {
    Inline = 0,
    Pieces = 1,
    File = 2,
}

/// A value of the tree `shards`.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ShardRecord {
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

pub(crate) struct OldLayout {
    database: Database,
    shards: sled::Tree,
    pieces: sled::Tree,
    /// Under an upload's id and one byte of chunk number. Chunk 0 is a `Label`, and the others are the rest of its body.
    labels: sled::Tree,
}

impl OldLayout {
    /// Opens the old database, if the directory has one.
    pub fn open(node_dir: &Path) -> Result<Option<Self>> {
        let dir = old_layout_dir(node_dir);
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
    pub(crate) fn node_state(&self, name: &str) -> Result<Option<sled::IVec>> {
        Ok(without_panicking(|| self.database.sled().get(name))??)
    }

    /// Shows `visit` a record for each shard and label.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Key, Record) -> Result<()>) -> Result<()> {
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

    pub(crate) fn details(&self, key: ShardKey) -> Result<Details, ReadFailure> {
        let shard = self.shard(key)?;
        let file_crcs = if shard.place() == BodyPlace::File { shard.crcs } else { Vec::new() };
        Ok(Details { info: shard.info, file_crcs })
    }

    /// A reader for a label, or for a shard that has no spill file.
    pub(crate) fn reader(&self, key: Key) -> Result<PieceReader, ReadFailure> {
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
                    BodyPlace::Pieces => Origin::Sled(PiecesInSled::new(self.pieces.clone(), shard.first_piece)),
                    BodyPlace::Inline | BodyPlace::File => Origin::Memory(shard.inline),
                };
                Ok(PieceReader::new(origin, shard.len as usize, shard.crcs))
            }
        }
    }

    fn shard(&self, key: ShardKey) -> Result<ShardRecord, ReadFailure> {
        let shard = read_sled(|| self.shards.get(key.to_vec()))?.and_then(|value| decode(&value).ok());
        shard.ok_or_else(|| ReadFailure::WrongBytes("its record is damaged".into()))
    }

    fn label(&self, upload: UploadId) -> Result<Label, ReadFailure> {
        let chunks: Vec<_> = read_sled(|| self.labels.scan_prefix(upload.0).values().collect())?;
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
