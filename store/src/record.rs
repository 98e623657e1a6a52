//! What the store writes: entries in volumes, and records in the index.

use std::{fmt, ops::Range};

use regrow_proto::{
    check,
    v1::{DeletionMarks, Label, Mark, ScrubProgress, StripeInfo},
};

/// The names of the node's own small records.
pub(crate) const MARK: &str = "mark";
pub(crate) const SCRUB: &str = "scrub";
/// Present from when the index has been rebuilt until every shard has been checked.
pub(crate) const HOLE: &str = "hole";
pub(crate) const DELETION_MARKS: &str = "deletions";
/// Which process opened the store last. Absent once entries may have been lost since.
pub(crate) const PROCESS: &str = "process";

/// What a volume's folder is named after.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Name {
    /// Counts up.
    #[prost(uint64, tag = 1)]
    pub number: u64,
    /// Begins each chunk. No client can know it, so no shard's bytes can pass for a chunk.
    #[prost(fixed64, tag = 2)]
    pub marker: u64,
}

impl Name {
    pub fn random(number: u64) -> Self {
        Self { number, marker: rand::random() }
    }

    /// Each name follows from the one before, so that a start finds the newest volumes without listing them all.
    pub fn successor(self) -> Self {
        let digest = check::digest(&self.marker.to_be_bytes());
        Self { number: self.number + 1, marker: u64::from_be_bytes(*digest.first_chunk().expect("a digest is longer")) }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (number, marker) = text.split_once('-')?;
        let name =
            Self { number: u64::from_str_radix(number, 16).ok()?, marker: u64::from_str_radix(marker, 16).ok()? };
        (name.number < u64::MAX / 2 && name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:016x}", self.number, self.marker)
    }
}

/// Where an entry begins. Places sort in the order in which they were written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Place {
    #[prost(uint64, tag = 1)]
    pub volume: u64,
    /// In the volume's file.
    #[prost(uint64, tag = 2)]
    pub offset: u64,
}

impl Place {
    /// All places in one volume.
    pub fn all_in(volume: u64) -> Range<Self> {
        Self { volume, offset: 0 }..Self { volume: volume + 1, offset: 0 }
    }

    /// The first place after this one.
    pub fn next(self) -> Self {
        Self { offset: self.offset.saturating_add(1), ..self }
    }
}

/// One change to the store. It stores, deletes or adopts something, or raises the mark or the deletion marks.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Entry {
    /// Empty for marks.
    #[prost(bytes, tag = 1)]
    pub key: Vec<u8>,
    /// What the key holds from now on; absent for a deletion and for an adoption.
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
    /// The shard stays as it is, and gets a new serial.
    #[prost(bool, tag = 7)]
    pub is_adoption: bool,
    #[prost(message, optional, tag = 8)]
    pub deletion_marks: Option<DeletionMarks>,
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

/// All that is stored of a shard or a label.
pub(crate) struct Whole {
    pub details: Option<Details>,
    pub bytes: Vec<u8>,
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
    /// How far from its place the blocks of each chunk begin.
    #[prost(uint64, repeated, tag = 3)]
    pub chunks: Vec<u64>,
    /// Changes each time the shard is stored or adopted.
    #[prost(fixed64, tag = 4)]
    pub serial: u64,
    #[prost(enumeration = "Soundness", tag = 5)]
    pub soundness: i32,
    /// That of its volume, so that a read needs no other row.
    #[prost(fixed64, tag = 6)]
    pub marker: u64,
}

impl Record {
    pub fn volume(&self) -> Name {
        Name { number: self.place.volume, marker: self.marker }
    }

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
    /// It is not throttled, as an operator asked for it or the index was rebuilt.
    #[prost(bool, tag = 3)]
    pub on_demand: bool,
    /// When the last scrub ended, or the node was made.
    #[prost(uint64, tag = 4)]
    pub finished_ms: u64,
    /// The entries from here to before `end` have yet to be checked.
    #[prost(message, required, tag = 5)]
    pub(crate) next: Place,
    #[prost(message, required, tag = 6)]
    pub(crate) end: Place,
}
