//! Nodes that hold digests in place of shards.

use std::{collections::BTreeMap, time::Duration};

use regrow_proto::{
    codes,
    id::{StripeId, UploadId},
    v1,
};
use tokio::time::Instant;
use tonic::Status;

const CAPACITY: u64 = 1 << 40;
const DISK_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a node takes to see that its disk fails.
const SELF_CHECK: Duration = Duration::from_secs(2);

pub fn digest(stripe: StripeId, index: u32) -> Vec<u8> {
    regrow_proto::check::digest(&[&stripe.to_vec()[..], &index.to_be_bytes()].concat())
}

#[derive(Clone)]
pub struct Shard {
    pub info: v1::StripeInfo,
    len: u64,
    pub serial: u64,
    pub damaged_at: Option<Instant>,
    /// Its last read failed. The bytes are as good as before.
    pub unreadable: bool,
    /// It has no bytes, and stays only for its retired label.
    pub is_stub: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Serving,
    Stopped,
    /// Its disk is gone for good.
    Destroyed,
    /// Its disk never answers. Heartbeats and pings go on.
    Hung,
    /// Its disk answers with errors.
    Failing,
    /// Nobody can call it. Its own calls get through.
    Deaf,
    /// Its heartbeats are lost. Calls to it get through.
    Mute,
    /// Only the coordinator can call it.
    CutFromPeers,
}

pub struct Node {
    pub state: State,
    /// When it entered its state.
    pub since: Instant,
    /// What its heartbeats say, but for what follows from the other fields.
    pub beat: v1::HeartbeatRequest,
    pub capacity: u64,
    /// How far its clock is ahead of the real time.
    pub clock_skew_ms: i64,
    pub shards: BTreeMap<(StripeId, u32), Shard>,
    pub labels: BTreeMap<UploadId, v1::Label>,
    pub bucket_pages: BTreeMap<u32, v1::BucketPage>,
    pub deletion_marks: v1::DeletionMarks,
    /// Counts the shards that were stored, and stands for the length of its log.
    serial: u64,
    /// The process that opened its store last.
    process_on_disk: u64,
}

/// A copy of a node's disk.
#[derive(Clone)]
pub struct Snapshot {
    labels: BTreeMap<UploadId, v1::Label>,
    bucket_pages: BTreeMap<u32, v1::BucketPage>,
    mark: Option<v1::Mark>,
    deletion_marks: v1::DeletionMarks,
    shards: BTreeMap<(StripeId, u32), Shard>,
    serial: u64,
    process_on_disk: u64,
}

impl Node {
    pub fn new(beat: v1::HeartbeatRequest) -> Self {
        Self {
            state: State::Serving,
            since: Instant::now(),
            beat: v1::HeartbeatRequest { process: 1, incarnation: 1, ..beat },
            capacity: CAPACITY,
            clock_skew_ms: 0,
            shards: BTreeMap::new(),
            labels: BTreeMap::new(),
            bucket_pages: BTreeMap::new(),
            deletion_marks: v1::DeletionMarks::default(),
            serial: 0,
            process_on_disk: 1,
        }
    }

    /// Leaving `Stopped` starts a new process. Nothing brings a destroyed node back.
    pub fn enter(&mut self, state: State) {
        if self.state == State::Stopped {
            let previous_process = std::mem::replace(&mut self.process_on_disk, self.beat.process + 1);
            let is_intact = self.shards.values().all(|shard| shard.damaged_at.is_none() && !shard.unreadable);
            self.beat.resumed = is_intact.then(|| v1::Resumption { previous_process, log_end: Some(self.log_end()) });
            self.beat.process += 1;
            self.beat.incarnation = self.beat.process;
        }
        if self.state != State::Destroyed {
            self.state = state;
            self.since = Instant::now();
        }
    }

    fn log_end(&self) -> v1::LogPlace {
        v1::LogPlace { volume: 1, offset: self.serial }
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            labels: self.labels.clone(),
            bucket_pages: self.bucket_pages.clone(),
            mark: self.beat.mark,
            deletion_marks: self.deletion_marks.clone(),
            shards: self.shards.clone(),
            serial: self.serial,
            process_on_disk: self.process_on_disk,
        }
    }

    /// Restarts it on an earlier copy of its disk.
    pub fn restart_from(&mut self, snapshot: Snapshot) {
        self.enter(State::Stopped);
        self.labels = snapshot.labels;
        self.bucket_pages = snapshot.bucket_pages;
        self.beat.mark = snapshot.mark;
        self.deletion_marks = snapshot.deletion_marks;
        self.shards = snapshot.shards;
        self.serial = snapshot.serial;
        self.process_on_disk = snapshot.process_on_disk;
        self.enter(State::Serving);
    }

    pub fn is_destroyed(&self) -> bool {
        self.state == State::Destroyed
    }

    pub fn answers_the_coordinator(&self) -> bool {
        !matches!(self.state, State::Stopped | State::Destroyed | State::Deaf)
    }

    pub fn answers_peers(&self) -> bool {
        self.answers_the_coordinator() && self.state != State::CutFromPeers
    }

    /// Whether clients and peers can read and write its shards.
    pub fn serves(&self) -> bool {
        matches!(self.state, State::Serving | State::Mute)
    }

    /// Its next heartbeat, if that reaches the coordinator.
    pub fn heartbeat(&self) -> Option<v1::HeartbeatRequest> {
        let time = self.since.elapsed();
        let trouble = match self.state {
            State::Stopped | State::Destroyed | State::Mute => return None,
            State::Hung if time > DISK_TIMEOUT => "its disk hangs",
            State::Failing if time > SELF_CHECK => "its disk fails",
            _ => "",
        };
        let shards = self.shards.values().filter(|shard| !shard.is_stub).count() as u64;
        let stored_bytes = self.shards.values().filter(|shard| !shard.is_stub).map(|shard| shard.len).sum();
        Some(v1::HeartbeatRequest {
            shards,
            deletion_marks: Some(self.deletion_marks.clone()),
            stored_bytes,
            free_bytes: self.capacity.saturating_sub(stored_bytes),
            trouble: trouble.into(),
            log_end: Some(self.log_end()),
            serving_ms: time.as_millis() as u64,
            disk_wait_ms: if self.state == State::Hung { time.as_millis() as u64 } else { 0 },
            buckets_hash: self.bucket_pages.values().fold(0, |hash, page| hash ^ page.hash),
            ..self.beat.clone()
        })
    }

    pub fn store(&mut self, info: &v1::StripeInfo, index: u32) {
        self.serial += 1;
        let len = codes::from_description(&info.code).unwrap().geometry(info.data_len as usize).shard_len as u64;
        let shard =
            Shard { info: info.clone(), len, serial: self.serial, damaged_at: None, unreadable: false, is_stub: false };
        self.shards.insert((StripeId::parse(&info.id).unwrap(), index), shard);
    }

    /// Damages a shard, and has the node find that out.
    pub fn damage(&mut self, stripe: StripeId, index: u32) {
        self.shards.get_mut(&(stripe, index)).unwrap().damaged_at.get_or_insert_with(Instant::now);
        self.beat.suspicions.push(v1::Suspicion {
            stripe: stripe.to_vec(),
            index,
            damaged: true,
            ..Default::default()
        });
    }

    /// Has a read of a shard fail.
    pub fn fail_to_read(&mut self, stripe: StripeId, index: u32) {
        self.shards.get_mut(&(stripe, index)).unwrap().unreadable = true;
        let read_error = "too many open files".into();
        self.beat.suspicions.push(v1::Suspicion { stripe: stripe.to_vec(), index, damaged: false, read_error });
    }

    /// Whether the shard's bytes are on its disk, whether or not they can be read now.
    pub fn has(&self, stripe: StripeId, index: u32) -> bool {
        let has_bytes = |shard: &Shard| shard.damaged_at.is_none() && !shard.is_stub;
        !self.is_destroyed() && self.shards.get(&(stripe, index)).is_some_and(has_bytes)
    }

    pub fn raise_mark(&mut self, mark: v1::Mark) {
        self.beat.mark = self.beat.mark.into_iter().chain([mark]).max_by_key(|mark| mark.order());
    }

    pub fn raise_deletion_marks(&mut self, given: Option<&v1::DeletionMarks>) {
        if let Some(given) = given {
            self.deletion_marks = self.deletion_marks.raised_by(given);
        }
    }

    pub fn fence(&mut self, term: u64) -> Result<(), Status> {
        self.raise_mark(v1::Mark { term, revision: 0 });
        if self.beat.mark.is_some_and(|mark| mark.term > term) {
            Err(Status::failed_precondition("deposed"))
        } else {
            Ok(())
        }
    }

    pub fn holding(&self, (&(stripe, index), shard): (&(StripeId, u32), &Shard), detail: bool) -> v1::Holding {
        let label = self.labels.get(&stripe.upload);
        v1::Holding {
            stripe: stripe.to_vec(),
            index,
            digest: digest(stripe, index),
            serial: shard.serial,
            damaged: shard.damaged_at.is_some(),
            unreadable: shard.unreadable,
            labelled: label.is_some(),
            label_amended: label.and_then(|label| label.amended),
            label_retired: label.is_some_and(|label| label.retired),
            stub: shard.is_stub,
            info: (detail && !shard.is_stub).then(|| shard.info.clone()),
            label: label.filter(|_| detail).cloned(),
        }
    }

    pub fn has_shard_of(&self, upload: UploadId) -> bool {
        self.shards.range((upload.stripe(0, 0), 0)..).next().is_some_and(|((stripe, _), _)| stripe.upload == upload)
    }
}

pub type Nodes = BTreeMap<u64, Node>;
