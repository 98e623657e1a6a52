//! The *old database*: the one sled database in which format 1 kept everything. It is only ever read.

use std::{
    io,
    path::{Path, PathBuf},
};

use prost::Message;
use regrow_disk::{
    database::Database,
    record::{Unreadable, decode},
};
use regrow_proto::{
    check,
    id::UploadId,
    v1::{Label, StripeInfo},
};

use super::old_sled;
use crate::{
    error::{Error, Result, read_or_find_damage},
    key::{Key, ShardKey},
    pieces::PIECE_LEN,
    record::{Details, Place, Record, Soundness, Summary, Whole},
    volume::{List, read_list},
};

/// The number under which it counts as a volume. The offset of a shard or a label in that is the CRC-64 of its key.
pub(super) const VOLUME: u64 = 0;
const SEGMENT_SIZE: usize = 2 << 20;
/// Pieces on one of sled's pages, which it reads whole.
const PAGE_PIECES: u64 = 9;
/// sled evicts from each of its 256 cache shards only at every 64th access to that shard, whatever
/// its capacity. A page that is read once would so stay with 63 others, and reading them all would fill
/// gigabytes. Touching each page this often leaves about two to a shard.
const TOUCHES: usize = 32;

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

pub(super) struct OldDatabase {
    dir: PathBuf,
    database: Database,
    shards: sled::Tree,
    pieces: sled::Tree,
    /// Under an upload's id and one byte of chunk number. Chunk 0 is a `Label`, and the others are the rest of its body.
    labels: sled::Tree,
}

pub(super) fn folder(node_dir: &Path) -> PathBuf {
    node_dir.join("sled")
}

/// Refuses if the directory has only a link to it, and that leads nowhere.
pub(super) fn exists(node_dir: &Path) -> io::Result<bool> {
    let folder = folder(node_dir);
    let is_in_reach = folder.try_exists()?;
    if !is_in_reach && let Ok(target) = folder.read_link() {
        let why = format!("its shards are still in {}, which is out of reach", target.display());
        return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
    }
    Ok(is_in_reach)
}

impl OldDatabase {
    pub fn open(node_dir: &Path) -> Result<Self> {
        let dir = folder(node_dir);
        let database = old_sled::open(&dir, SEGMENT_SIZE)?;
        let open_tree = |name| old_sled::read(|| database.sled().open_tree(name));
        let shards = open_tree("shards")?;
        let pieces = open_tree("pieces")?;
        let labels = open_tree("labels")?;
        Ok(Self { dir, database, shards, pieces, labels })
    }

    /// One of the node's own small records.
    pub fn node_state<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        Ok(old_sled::read(|| self.database.sled().get(name))?.as_deref().map(decode).transpose()?)
    }

    /// Shows `visit` a record for each shard and label, apart from those that format 2 has listed as ended.
    pub fn for_each(&self, mut visit: impl FnMut(Key, Record) -> Result<()>) -> Result<()> {
        let ended = read_list(&self.dir, List::Ended)?;
        let mut visit_if_live = |key: Key, record| {
            let place = Place { volume: VOLUME, offset: check::crc64(&[key.to_vec()]) };
            if ended.contains(&place.offset) { Ok(()) } else { visit(key, Record { place, ..record }) }
        };
        old_sled::scan(&self.shards, |key, value| {
            let key = ShardKey::parse(key)?;
            visit_if_live(Key::Shard(key), shard_record(key, value)?)
        })?;
        old_sled::scan(&self.labels, |key, _| {
            let Some((0, upload)) = key.split_last() else { return Ok(()) };
            let upload = UploadId::parse(upload).map_err(|_| Unreadable::Damaged)?;
            // One that cannot be read counts as none, and so is sent again.
            let Ok(label) = read_or_find_damage(&self.dir, || self.label(upload))? else { return Ok(()) };
            visit_if_live(Key::Label(upload), Record { summary: Summary::of_label(&label), ..Record::default() })
        })
    }

    /// All that it has of a shard or a label, checked against the digest. The bytes of a spill file stay where they are.
    pub fn read(&self, key: Key, summary: &Summary) -> Result<Whole> {
        let whole = match key {
            Key::Label(upload) => Whole { details: None, bytes: self.label(upload)?.body },
            Key::Shard(key) => {
                let shard = self.shard(key)?;
                let (bytes, file_crcs) = match shard.place() {
                    BodyPlace::Inline => (shard.inline, Vec::new()),
                    BodyPlace::Pieces => (self.pieces_of(&shard)?, Vec::new()),
                    BodyPlace::File => (Vec::new(), shard.crcs),
                };
                Whole { details: Some(Details { info: shard.info, file_crcs }), bytes }
            }
        };
        if summary.file.is_none() && check::digest(&whole.bytes) != summary.digest {
            return Err(Error::Damaged);
        }
        Ok(whole)
    }

    fn pieces_of(&self, shard: &ShardRecord) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for number in (shard.first_piece..).take((shard.len as usize).div_ceil(PIECE_LEN)) {
            let key = number.to_be_bytes();
            if bytes.is_empty() || number.is_multiple_of(PAGE_PIECES) {
                old_sled::read(|| (0..TOUCHES).try_for_each(|_| self.pieces.contains_key(key).map(drop)))?;
            }
            let piece = old_sled::read(|| self.pieces.get(key))?;
            bytes.extend_from_slice(&piece.ok_or(Error::Damaged)?);
        }
        Ok(bytes)
    }

    fn shard(&self, key: ShardKey) -> Result<ShardRecord> {
        let shard = old_sled::read(|| self.shards.get(key.to_vec()))?.and_then(|value| decode(&value).ok());
        shard.ok_or(Error::Damaged)
    }

    fn label(&self, upload: UploadId) -> Result<Label> {
        let chunks: Vec<_> = old_sled::read(|| self.labels.scan_prefix(upload.0).values().collect())?;
        let head = chunks.first().and_then(|value| decode::<Label>(value).ok());
        let mut label = head.ok_or(Error::Damaged)?;
        // A retired label is only a head. Any further chunks are left from the live one.
        if !label.retired {
            for chunk in &chunks[1..] {
                label.body.extend_from_slice(chunk);
            }
        }
        Ok(label)
    }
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
    Ok(Record { summary, serial: shard.serial, soundness: soundness.into(), ..Record::default() })
}
