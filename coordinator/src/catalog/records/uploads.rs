//! The records of uploads, and the labels that nodes keep of them.

use std::ops::Range;

use regrow_codec::Code;
use regrow_proto::{
    amendment_order, codes,
    id::{StripeId, UploadId},
    v1::{self, Attributes, Mark, Summary},
};

use super::{BucketRecord, Stamp};

/// Orders the uploads of a key. A recoded copy comes after its original, and before whatever was put after that.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version {
    put: (u64, u64),
    recoded: (u64, u64),
}

impl Version {
    /// It comes after every real one.
    pub const LAST: Self = Self { put: (u64::MAX, u64::MAX), recoded: (u64::MAX, u64::MAX) };

    pub fn of(summary: &Summary) -> Self {
        Self { put: summary.version.unwrap_or_default().order(), recoded: summary.recoded.unwrap_or_default().order() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum State {
    /// Being written.
    Open = 0,
    /// Its key's current object.
    Committed = 1,
    /// Deleted, replaced or aborted. Readers may still be using it.
    Retired = 2,
    /// Its shards are being deleted. The record stays until every node is known to have none, as
    /// it is the only thing that allows deleting them.
    Collected = 3,
    /// A recovery has found enough of its shards, and has not published it. It waits for the operator.
    Undecided = 4,
    /// A recovery has found too few of its shards. It waits for more nodes.
    Incomplete = 5,
}

impl State {
    /// Whether a recovery has kept it without making it an object. Its shards are neither repaired nor collected.
    pub fn is_withheld(self) -> bool {
        matches!(self, Self::Undecided | Self::Incomplete)
    }

    pub fn is_garbage(self) -> bool {
        matches!(self, Self::Retired | Self::Collected)
    }
}

/// One attempt to write a key, and the owner of all the stripes that it wrote.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct UploadRecord {
    #[prost(string, tag = 1)]
    pub bucket: String,
    /// Empty while it is the upload of a spare ticket.
    #[prost(string, tag = 2)]
    pub key: String,
    #[prost(uint64, tag = 3)]
    pub bucket_created_ms: u64,
    #[prost(bytes, tag = 4)]
    pub code: Vec<u8>,
    #[prost(uint32, tag = 5)]
    pub stripe_len: u32,
    #[prost(enumeration = "State", tag = 6)]
    pub state: i32,
    /// The date at which it entered its state, or last began a part. Nothing is deleted on its word alone.
    #[prost(uint64, tag = 7)]
    pub touched_ms: u64,
    #[prost(bool, tag = 8)]
    pub multipart: bool,
    /// Part serials below this have been handed out.
    #[prost(uint32, tag = 9)]
    pub next_part: u32,
    #[prost(message, optional, tag = 10)]
    pub attributes: Option<Attributes>,
    /// Present if it was ever committed.
    #[prost(message, optional, tag = 11)]
    pub summary: Option<Summary>,
    /// The serials of the parts that make up the object, in order.
    #[prost(uint32, repeated, tag = 12)]
    pub parts: Vec<u32>,
    #[prost(uint64, repeated, tag = 13)]
    pub part_sizes: Vec<u64>,
    /// When it was last touched or held, by the cluster's stopwatch.
    #[prost(uint64, tag = 14)]
    pub used_ms: u64,
    /// It is stored as whole copies for being small, and not because its writer chose that code.
    #[prost(bool, tag = 15)]
    pub in_copies: bool,
    /// The stamp of the last change of its attributes, if there has been one since its commit.
    #[prost(message, optional, tag = 16)]
    pub amended: Option<Mark>,
    /// When it was last widened, if ever. A recoded copy takes this over.
    #[prost(message, optional, tag = 17)]
    pub widened: Option<Stamp>,
    /// The checksums of its parts, as its writer has joined them. Empty if it gave none.
    #[prost(bytes, tag = 18)]
    pub part_checksums: Vec<u8>,
    /// The profile `auto` has chosen its code.
    #[prost(bool, tag = 19)]
    pub is_auto: bool,
    /// When it was deleted or replaced, if it was ever committed.
    #[prost(message, optional, tag = 50)]
    pub retired: Option<Stamp>,
    /// It may have been deleted before it was withheld. Its label then proves nothing: a live one not that the object
    /// still exists, and a retired one not that the key's earlier versions are gone.
    #[prost(bool, tag = 51)]
    pub in_doubt: bool,
    /// When `in_doubt` last changed, so that the nodes take its label again.
    #[prost(message, optional, tag = 52)]
    pub judged: Option<Stamp>,
    /// While it is in doubt, the nodes whose live labels a recovery has weighed. Any other may yet be a witness.
    #[prost(fixed64, repeated, tag = 53)]
    pub doubted_on: Vec<u64>,
    /// Only the catalog's record of the time can tell whether the object's date is too early.
    #[prost(bool, tag = 54)]
    pub date_is_unconfirmed: bool,
}

impl UploadRecord {
    /// An open upload that has begun no part.
    pub fn new(bucket: &BucketRecord, key: String, code: &Code) -> Self {
        Self {
            bucket: bucket.name.clone(),
            key,
            bucket_created_ms: bucket.created_ms,
            code: code.description().to_vec(),
            stripe_len: codes::stripe_len(code) as u32,
            ..Self::default()
        }
    }

    /// Whether it was begun for a spare ticket, and still has to be given its key.
    pub fn is_spare(&self) -> bool {
        self.state() == State::Open && self.key.is_empty()
    }

    /// Whether it was ever committed, in a code of which one shard gives the whole stripe.
    pub fn was_an_object_in_copies(&self) -> bool {
        self.summary.is_some() && codes::from_description(&self.code).is_ok_and(|code| code.k() == 1)
    }

    /// When its label last changed, if it has since the commit.
    pub fn relabelled(&self) -> Option<Mark> {
        self.amended.into_iter().chain(self.judged.map(Mark::from)).max_by_key(|stamp| stamp.order())
    }

    /// The stamp of the last event that this record has seen, short of its retirement.
    pub fn changed(&self) -> Stamp {
        let summary = self.summary.as_ref();
        let committed = summary.and_then(|summary| summary.recoded.or(summary.version));
        Stamp::of(committed).max(Stamp::of(self.relabelled()))
    }

    /// Whether its stripes of this part are to be kept whole.
    pub fn wants(&self, part: u32) -> bool {
        self.state() == State::Open || (self.state() == State::Committed && self.parts.contains(&part))
    }

    /// The object's first stripe, whose nodes keep its label.
    pub fn first_stripe(&self, id: UploadId) -> Option<StripeId> {
        self.parts.first().map(|&part| id.stripe(part, 0))
    }

    /// Whether the node with this shard has to be sent the object's label, as it has none or an outdated one.
    pub fn label_is_missing_from(&self, holding: &v1::Holding) -> bool {
        !holding.labelled || amendment_order(holding.label_amended) < amendment_order(self.relabelled())
    }

    /// The least for an upload that was never committed.
    pub fn version(&self) -> Version {
        self.summary.as_ref().map(Version::of).unwrap_or_default()
    }

    /// Stripes in a part of this size. An empty part has one.
    pub fn stripe_count(&self, size: u64) -> u64 {
        size.div_ceil(self.stripe_len.max(1).into()).max(1)
    }

    /// User bytes in one stripe of a part of this size, if the part has that stripe.
    pub fn data_len(&self, part_size: u64, index: u32) -> Option<u64> {
        let stripe_len = u64::from(self.stripe_len);
        let index = u64::from(index);
        (index < self.stripe_count(part_size)).then(|| stripe_len.min(part_size - index * stripe_len))
    }

    /// Stripes in all the parts of the object.
    pub fn total_stripes(&self) -> u64 {
        self.part_sizes.iter().map(|&size| self.stripe_count(size)).sum()
    }

    /// Bytes in the object.
    pub fn size(&self) -> u64 {
        self.part_sizes.iter().sum()
    }

    /// The object's parts, in order.
    pub fn spans(&self) -> impl Iterator<Item = Span> + Send {
        self.parts.iter().zip(&self.part_sizes).scan(0, |start, (&part, size)| {
            *start += size;
            Some(Span { part, bytes: *start - size..*start })
        })
    }

    pub fn object(&self) -> v1::Object {
        v1::Object {
            summary: self.summary.clone(),
            attributes: self.attributes.clone(),
            code: self.code.clone(),
            part_sizes: self.part_sizes.clone(),
            in_copies: self.in_copies,
            part_checksums: self.part_checksums.clone(),
        }
    }

    /// The record without what only readers need.
    pub fn stripped(&self) -> Self {
        Self { attributes: None, parts: Vec::new(), part_sizes: Vec::new(), part_checksums: Vec::new(), ..self.clone() }
    }
}

/// Where one part lies in its object.
pub(crate) struct Span {
    /// Its serial.
    pub part: u32,
    pub bytes: Range<u64>,
}

/// An entry by which the uploads that a recovery has withheld are listed.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct WithheldRecord {
    #[prost(string, tag = 1)]
    pub bucket: String,
    #[prost(string, tag = 2)]
    pub key: String,
    #[prost(message, required, tag = 3)]
    pub summary: Summary,
    /// As in the upload's record.
    #[prost(enumeration = "State", tag = 4)]
    pub state: i32,
}

impl WithheldRecord {
    pub fn of(upload: &UploadRecord) -> Self {
        let summary = upload.summary.clone().unwrap_or_default();
        Self { bucket: upload.bucket.clone(), key: upload.key.clone(), summary, state: upload.state }
    }

    pub fn version(&self) -> Version {
        Version::of(&self.summary)
    }
}

/// The body of a label.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct LabelRecord {
    #[prost(message, required, tag = 1)]
    pub upload: UploadRecord,
    /// Absent from a retired label.
    #[prost(message, optional, tag = 2)]
    pub bucket: Option<BucketRecord>,
}
