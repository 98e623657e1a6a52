//! What the store writes: entries in volumes, and records in the index.

use regrow_proto::{
    check,
    v1::{Label, Mark, ScrubProgress, StripeInfo},
};

/// The names of the node's own small records.
pub(crate) const MARK: &str = "mark";
pub(crate) const SCRUB: &str = "scrub";
/// Present from when the index has been rebuilt until every shard has been checked.
pub(crate) const HOLE: &str = "hole";

/// Where an entry begins. Places sort in the order in which they were written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Place {
    #[prost(uint64, tag = 1)]
    pub volume: u64,
    /// In the volume's file. In the old layout it is only a name: the CRC-64 of the key.
    #[prost(uint64, tag = 2)]
    pub offset: u64,
}

/// One change to the store. It stores something, deletes something, or raises the mark.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Entry {
    /// Empty for a mark.
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
    /// What the key holds from now on; absent for a deletion.
    #[prost(message, optional, tag = 2)]
    pub summary: Option<Summary>,
    #[prost(message, optional, tag = 3)]
    pub details: Option<Details>,
    /// The entry that this one deletes or replaces.
    #[prost(message, optional, tag = 4)]
    pub ends: Option<Place>,
    /// The vacuum wrote it, so the shard keeps its serial.
    #[prost(bool, tag = 5)]
    pub is_copy: bool,
    #[prost(message, optional, tag = 6)]
    pub mark: Option<Mark>,
}

/// What both the volume and the index say about a shard or a label.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Summary {
    #[prost(bytes, tag = 1)]
    pub digest: Vec<u8>,
    #[prost(uint32, tag = 2)]
    pub len: u32,
    /// User bytes in a shard's stripe.
    #[prost(uint32, tag = 3)]
    pub data_len: u32,
    /// The spill file that has the bytes; absent if they follow the entry in its volume.
    #[prost(uint64, optional, tag = 4)]
    pub file: Option<u64>,
    /// A label's object was deleted or replaced.
    #[prost(bool, tag = 5)]
    pub retired: bool,
    /// When a label's object was last amended, if it ever was.
    #[prost(message, optional, tag = 6)]
    pub amended: Option<Mark>,
    /// A shard has given up its bytes, and stays only to keep its retired label.
    #[prost(bool, tag = 40)]
    pub is_stub: bool,
}

impl Summary {
    pub fn of_label(label: &Label) -> Self {
        Self {
            digest: check::digest(&label.body),
            len: label.body.len() as u32,
            retired: label.retired,
            amended: label.amended,
            ..Self::default()
        }
    }

    /// Its bytes that are in the volume.
    pub fn len_in_volume(&self) -> usize {
        if self.file.is_some() { 0 } else { self.len as usize }
    }
}

/// What only the volume says about a shard, so that the index stays small.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Details {
    /// With every shard's digest, so that the catalog's record can be rebuilt from any one node.
    #[prost(message, required, tag = 1)]
    pub info: StripeInfo,
    /// The CRC-32C of each piece of a spill file.
    #[prost(fixed32, repeated, tag = 2)]
    pub file_crcs: Vec<u32>,
}

/// What the last read of a shard or a label showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum Soundness {
    Sound = 0,
    Unreadable = 1,
    Damaged = 2,
}

/// The index's record of a shard or a label.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Record {
    #[prost(message, required, tag = 1)]
    pub summary: Summary,
    #[prost(message, required, tag = 2)]
    pub place: Place,
    /// How far from its place the blocks of each chunk begin. Empty in the old layout.
    #[prost(uint64, repeated, tag = 3)]
    pub chunks: Vec<u64>,
    /// Changes each time the shard is stored or adopted.
    #[prost(fixed64, tag = 4)]
    pub serial: u64,
    #[prost(enumeration = "Soundness", tag = 5)]
    pub soundness: i32,
}

impl Record {
    pub fn is_sound(&self) -> bool {
        self.soundness() == Soundness::Sound
    }
}

/// A serial is drawn at random, so that not even a rebuilt index repeats one.
pub(crate) fn new_serial() -> u64 {
    rand::random::<u64>().max(1)
}

/// Stored, so that a restart goes on where the scrub was.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ScrubState {
    /// What the running scrub, or the last one, has found.
    #[prost(message, required, tag = 1)]
    pub progress: ScrubProgress,
    /// The last shard checked; empty at the start.
    #[prost(bytes, tag = 2)]
    pub cursor: Vec<u8>,
    /// It is not throttled, as an operator asked for it or the index was rebuilt.
    #[prost(bool, tag = 3)]
    pub on_demand: bool,
    /// When the last scrub ended, or the node was made.
    #[prost(uint64, tag = 4)]
    pub finished_ms: u64,
}
