//! The catalog's records. Objects, stripes and parts are stored as the protocol's own messages.

use std::{collections::BTreeMap, ops::Range};

use regrow_codec::Code;
use regrow_proto::{
    amendment_order, codes,
    id::{StripeId, UploadId},
    v1::{self, Attributes, Mark, Summary},
};

/// Orders events, such as commits, across all terms. Unlike a mark, it says nothing of what is stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Stamp {
    #[prost(uint64, tag = 1)]
    pub term: u64,
    /// Counts the stamps of the term.
    #[prost(uint64, tag = 2)]
    pub serial: u64,
}

impl Stamp {
    /// The id of an upload that is begun at this stamp.
    pub fn upload_id(self) -> UploadId {
        UploadId::new(self.term, self.serial)
    }

    /// The stamp in a field of a message, or the earliest if there is none.
    pub fn of(field: Option<Mark>) -> Self {
        let Mark { term, revision } = field.unwrap_or_default();
        Self { term, serial: revision }
    }
}

/// The protocol has one message for both.
impl From<Stamp> for Mark {
    fn from(stamp: Stamp) -> Self {
        Self { term: stamp.term, revision: stamp.serial }
    }
}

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

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ClusterRecord {
    #[prost(fixed64, tag = 1)]
    pub id: u64,
    /// The latest terms, oldest first, each with the last revision that this catalog has of it.
    #[prost(message, repeated, tag = 2)]
    pub terms: Vec<Mark>,
    /// Marks of earlier terms prove nothing: they were recovered from, or have left `terms`.
    #[prost(uint64, tag = 3)]
    pub forgiven_before: u64,
    /// Why the catalog cannot be trusted until it is recovered; empty if it can.
    #[prost(string, tag = 4)]
    pub distrust: String,
    /// An import has begun and not ended.
    #[prost(bool, tag = 5)]
    pub importing: bool,
    /// The catalog was once lost, outdated or damaged, so it may lack objects from the terms before this.
    #[prost(uint64, tag = 6)]
    pub incomplete_before: u64,
    /// Only in an export.
    #[prost(message, optional, tag = 7)]
    pub exported_clocks: Option<ExportedClocks>,
    /// Deletions before this term have no stamps, and the nodes' deletion marks do not cover them. It is 0 if there
    /// were none, and absent only until a term has opened the catalog.
    #[prost(uint64, optional, tag = 50)]
    pub deletions_stamped_from: Option<u64>,
    /// It has never had a bucket or an S3 key, so it may be an empty catalog that awaits another cluster's recovery.
    #[prost(bool, tag = 51)]
    pub unused: bool,
    /// The id that it had while it was unused, if it has become another cluster's catalog since.
    #[prost(fixed64, tag = 52)]
    pub abandoned_id: u64,
    /// The date of the last recovery of a catalog that had lost records.
    #[prost(uint64, tag = 53)]
    pub recovered_ms: u64,
}

impl ClusterRecord {
    pub fn new(id: u64) -> Self {
        Self { id, deletions_stamped_from: Some(0), unused: true, ..Self::default() }
    }

    /// Whether this catalog's history, which has come as far as `latest`, reaches the mark. If
    /// not, it is an old copy.
    pub fn knows(&self, mark: Mark, latest: Mark) -> bool {
        let covers = |known: &Mark| known.term == mark.term && known.revision >= mark.revision;
        let proves_nothing = mark.term == 0 || mark.term < self.forgiven_before;
        proves_nothing || covers(&latest) || self.terms.iter().any(covers)
    }
}

/// What one term hands to the next, so that frequent elections do not put off repair and
/// collection for ever.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ClocksRecord {
    /// The term that wrote it. It is of use to the very next term only.
    #[prost(uint64, tag = 1)]
    pub term: u64,
    #[prost(uint64, tag = 2)]
    pub stopwatch_ms: u64,
    /// The stopwatch's first reading. Every upload counts as used at that time.
    #[prost(uint64, tag = 3)]
    pub stopwatch_origin_ms: u64,
    #[prost(message, repeated, tag = 4)]
    pub absences: Vec<AbsenceRecord>,
    /// The upload that the survey under way has reached, where the next term takes it up.
    #[prost(bytes, tag = 5)]
    pub survey_position: Vec<u8>,
}

/// The cluster's own record of the time of day. `decide/timekeeping.rs` explains it.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct TimeRecord {
    #[prost(uint64, tag = 1)]
    pub trusted_ms: u64,
    #[prost(uint64, tag = 2)]
    pub candidate_ms: u64,
    #[prost(uint64, tag = 3)]
    pub candidate_age_ms: u64,
    #[prost(message, repeated, tag = 4)]
    pub backdated: Vec<BackdatedPeriod>,
    /// The dates since the trusted time was set back, and by how much it was.
    #[prost(message, optional, tag = 5)]
    pub set_back: Option<BackdatedPeriod>,
    /// The first of the latest dates, if no majority has confirmed them.
    #[prost(uint64, optional, tag = 6)]
    pub unconfirmed_since_ms: Option<u64>,
}

impl TimeRecord {
    pub fn starting_at(time_ms: u64) -> Self {
        Self { trusted_ms: time_ms, candidate_ms: time_ms, ..Self::default() }
    }
}

/// Dates that were given out by a clock which was behind, or may have been.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct BackdatedPeriod {
    #[prost(uint64, tag = 1)]
    pub first_ms: u64,
    #[prost(uint64, tag = 2)]
    pub last_ms: u64,
    /// How far it was behind.
    #[prost(uint64, tag = 3)]
    pub by_ms: u64,
    /// It stands for several periods, so each of its dates may have been given as late as `last_ms` plus `by_ms`.
    #[prost(bool, tag = 4)]
    pub is_merged: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ExportedClocks {
    #[prost(message, required, tag = 1)]
    pub time: TimeRecord,
    #[prost(uint64, tag = 2)]
    pub stopwatch_ms: u64,
}

/// What a change was answered with.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ReceiptRecord {
    /// By the cluster's stopwatch.
    #[prost(uint64, tag = 1)]
    pub issued_ms: u64,
    /// The response, unless the change was refused.
    #[prost(bytes, tag = 2)]
    pub answer: Vec<u8>,
    #[prost(message, optional, tag = 3)]
    pub refusal: Option<RefusalRecord>,
    /// The upload whose label the change has outdated; empty if there is none.
    #[prost(bytes, tag = 4)]
    pub upload: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct RefusalRecord {
    /// A gRPC status code.
    #[prost(int32, tag = 1)]
    pub code: i32,
    #[prost(string, tag = 2)]
    pub message: String,
    #[prost(message, required, tag = 3)]
    pub detail: v1::Refusal,
}

/// A node that is not up, or has not been up for long.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct AbsenceRecord {
    #[prost(fixed64, tag = 1)]
    pub node: u64,
    #[prost(uint64, tag = 2)]
    pub absent_ms: u64,
    #[prost(uint32, tag = 3)]
    pub setbacks: u32,
    /// Its peers could not reach it.
    #[prost(bool, tag = 4)]
    pub cut_off: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct NodeRecord {
    #[prost(fixed64, tag = 1)]
    pub id: u64,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, tag = 3)]
    pub zone: String,
    #[prost(string, tag = 4)]
    pub peer_url: String,
    #[prost(string, tag = 5)]
    pub client_url: String,
    #[prost(bool, tag = 6)]
    pub draining: bool,
    /// Stored, so that a restart does not make repair wait out the timeout again.
    #[prost(bool, tag = 7)]
    pub lost: bool,
    /// The record stays, so that the node cannot come back with shards that nobody tracks.
    #[prost(bool, tag = 8)]
    pub forgotten: bool,
    /// While it is lost: it has no shard of any upload that was begun after this stamp.
    #[prost(message, optional, tag = 9)]
    pub lost_at: Option<Stamp>,
    /// Empty in a record of format 1 or 2, until the node has sent its next heartbeat.
    #[prost(string, tag = 10)]
    pub host: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct BucketRecord {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(bytes, tag = 2)]
    pub code: Vec<u8>,
    /// Also tells it from an earlier bucket of the same name.
    #[prost(uint64, tag = 3)]
    pub created_ms: u64,
    /// How often its code has been replaced by one that is not just wider.
    #[prost(uint64, tag = 4)]
    pub recodings: u64,
    /// The last change of each setting that was ever put, by the number of its `SettingKind`.
    #[prost(btree_map = "int32, message", tag = 5)]
    pub settings: BTreeMap<i32, SettingChange>,
    /// When it was last widened as a whole, if ever.
    #[prost(message, optional, tag = 6)]
    pub widened: Option<Stamp>,
    /// The catalog's mark just before it was made, which orders the buckets of a name whatever the clock said.
    /// Those of formats 1 and 2 have none.
    #[prost(message, optional, tag = 50)]
    pub made_after: Option<Mark>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct SettingChange {
    #[prost(message, required, tag = 1)]
    pub stamp: Stamp,
    /// False if that change removed the setting.
    #[prost(bool, tag = 2)]
    pub is_set: bool,
}

impl BucketRecord {
    pub fn without_settings(&self) -> Self {
        Self { settings: BTreeMap::new(), ..self.clone() }
    }

    /// When a setting was put, if it is set.
    pub fn setting_stamp(&self, kind: v1::SettingKind) -> Option<Stamp> {
        self.settings.get(&kind.into()).filter(|change| change.is_set).map(|change| change.stamp)
    }
}

/// It counts only while its bucket's record has the same stamp for it. The nodes keep that record, so
/// a recovery never leaves an outdated setting in force.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct SettingRecord {
    #[prost(message, required, tag = 1)]
    pub stamp: Stamp,
    #[prost(message, required, tag = 2)]
    pub setting: v1::Setting,
}

/// An S3 key.
#[derive(Clone, PartialEq, prost::Message)]
#[prost(skip_debug)]
pub(crate) struct KeyRecord {
    #[prost(message, required, tag = 1)]
    pub key: v1::Key,
    #[prost(string, tag = 2)]
    pub secret: String,
    /// The catalog's mark just before it was made. A later bucket page that lacks it shows that it was removed.
    #[prost(message, required, tag = 3)]
    pub made_after: Mark,
}

/// What the nodes know of an S3 key.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ListedKey {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub access_key: String,
}

/// The body of a page of the list of buckets that nodes keep.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct BucketPageRecord {
    #[prost(message, repeated, tag = 1)]
    pub buckets: Vec<BucketRecord>,
    /// The S3 keys whose names fall on this page.
    #[prost(message, repeated, tag = 2)]
    pub keys: Vec<ListedKey>,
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
    /// When it was last widened by its key, if ever. A recoded copy takes this over.
    #[prost(message, optional, tag = 17)]
    pub widened: Option<Stamp>,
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
        }
    }

    /// The record without what only readers need.
    pub fn stripped(&self) -> Self {
        Self { attributes: None, parts: Vec::new(), part_sizes: Vec::new(), ..self.clone() }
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
