//! One node, as the coordinator sees it.

use std::{fmt, sync::Arc};

use regrow_proto::{
    id::NodeId,
    v1::{FileSystem, HeartbeatRequest, LogPlace, ServerReport, StoreState, Upkeep},
};

use super::{
    absence::Absence,
    reach::{Failure, Pings},
};
use crate::catalog::records::NodeRecord;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Liveness {
    /// It serves shards.
    Up,
    /// It does not, and is expected back. Its shards are not rebuilt yet.
    Suspect,
    Lost,
}

impl Liveness {
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Suspect => "suspect",
            Self::Lost => "lost",
        }
    }
}

/// How things stand with a node's heartbeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contact {
    /// None has come in this term.
    Unheard,
    Heard,
    Silent,
    /// Its last one said that it was stopping.
    Left,
    /// An empty directory has started in its place.
    Displaced,
}

/// Why a node is not up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Silent,
    Stopped,
    Displaced,
    /// In the node's own words.
    Trouble(String),
    /// It is converting its store or building its index, which it has come so far with.
    Opening(String),
    Unreachable {
        url: String,
        cause: Failure,
    },
    CutOff {
        url: String,
    },
    Looping {
        setbacks: u32,
    },
}

impl Reason {
    /// Whether a node serves shards, even if it is not trusted to go on, or is getting its store ready to.
    pub(super) fn is_at_work(reason: Option<&Self>) -> bool {
        matches!(reason, None | Some(Self::Looping { .. } | Self::Opening(_)))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => f.write_str("it sends no heartbeats"),
            Self::Stopped => f.write_str("it was stopped"),
            Self::Displaced => f.write_str("an empty directory has started at its address"),
            Self::Trouble(trouble) | Self::Opening(trouble) => f.write_str(trouble),
            Self::Unreachable { url, cause } => write!(f, "it sends heartbeats but does not answer at {url} ({cause})"),
            Self::CutOff { url } => write!(f, "it sends heartbeats but does not answer other nodes at {url}"),
            Self::Looping { setbacks } => write!(f, "it has failed or restarted {setbacks} times in a row"),
        }
    }
}

/// One name in two zones is two hosts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HostName {
    pub zone: String,
    pub host: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub record: Arc<NodeRecord>,
    pub liveness: Liveness,
    /// `None` if and only if it is up.
    pub reason: Option<Reason>,
    pub contact: Contact,
    /// Its last heartbeat, or the start of the term, plus any time for which the coordinator was frozen since.
    pub heard_ms: u64,
    /// When its last heartbeat arrived; 0 before the first of the term.
    pub last_heartbeat_ms: u64,
    /// The time that its host's clock showed in that heartbeat.
    pub(super) clock_ms: Option<u64>,
    /// The name of that clock, if other hosts may read it too.
    pub(super) shared_clock: Option<Arc<str>>,
    /// That of the other nodes of its host, if it names none itself.
    pub(super) adopted_zone: Option<String>,
    pub file_system: Option<FileSystem>,
    /// `None` unless it has been heard, and runs in a server.
    pub server: Option<Arc<ServerReport>>,
    pub absence: Absence,
    /// It is up, but slow to answer, and may be about to turn out hung.
    pub lagging: bool,
    /// It is suspect, and about to count as lost or to be forgotten.
    pub is_nearly_lost: bool,
    /// Its host has just got an empty disk, and may be about to get more.
    pub is_on_growing_host: bool,
    /// The cluster that it belonged to when it sent its last heartbeat; 0 for none.
    pub cluster: u64,
    /// Its last heartbeat showed a shard, a bucket, an S3 key or a deletion.
    pub has_stored_something: bool,
    pub shards: u64,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub index_had_hole: bool,
    /// `None` until it has been heard.
    pub upkeep: Option<Upkeep>,
    /// Likewise.
    pub store: Option<StoreState>,
    /// The term has yet to hear its mark, which only an open store can tell. That is waited for until `lost_after`,
    /// and longer while over a third of the nodes are opening theirs.
    pub owes_its_mark: bool,
    pub failing_jobs: Vec<String>,
    /// That of its program. Empty until it has been heard.
    pub version: Arc<str>,
    pub faults: u64,
    /// Its shards have to be checked once it is up.
    pub(super) needs_audit: bool,
    /// They have to be checked now, and the roster has yet to take note of that.
    pub(super) is_arriving: bool,
    /// This and the next four are from its last heartbeat.
    pub(super) process: u64,
    pub(super) incarnation: u64,
    pub(super) log_end: Option<LogPlace>,
    pub(super) trouble: String,
    pub(super) disk_wait_ms: u64,
    pub(super) pings: Pings,
    /// `None` while a ping is on its way.
    pub(super) next_ping_ms: Option<u64>,
    pub(super) cut_off: bool,
}

/// The version of the program that sent a heartbeat.
pub(super) fn version_of(beat: &HeartbeatRequest) -> &str {
    const MAX_LEN: usize = 64;
    &beat.version[..beat.version.floor_char_boundary(MAX_LEN)]
}

impl Member {
    pub(super) fn new(record: NodeRecord, now_ms: u64) -> Self {
        Self {
            liveness: if record.lost { Liveness::Lost } else { Liveness::Suspect },
            record: Arc::new(record),
            reason: Some(Reason::Silent),
            contact: Contact::Unheard,
            heard_ms: now_ms,
            last_heartbeat_ms: 0,
            clock_ms: None,
            shared_clock: None,
            adopted_zone: None,
            file_system: None,
            server: None,
            absence: Absence::default(),
            lagging: false,
            is_nearly_lost: false,
            is_on_growing_host: false,
            cluster: 0,
            has_stored_something: false,
            shards: 0,
            stored_bytes: 0,
            free_bytes: 0,
            index_had_hole: false,
            upkeep: None,
            store: None,
            owes_its_mark: true,
            failing_jobs: Vec::new(),
            version: Arc::default(),
            faults: 0,
            needs_audit: true,
            is_arriving: false,
            process: 0,
            log_end: None,
            incarnation: 0,
            trouble: String::new(),
            disk_wait_ms: 0,
            pings: Pings::default(),
            next_ping_ms: Some(now_ms),
            cut_off: false,
        }
    }

    pub fn id(&self) -> NodeId {
        NodeId(self.record.id)
    }

    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    /// Whether shards can stay on it. A suspect node is expected back.
    pub fn is_lasting(&self) -> bool {
        self.liveness != Liveness::Lost && !self.record.draining
    }

    /// One that has yet to call this term may have.
    pub fn may_have_room_for(&self, shard_len: u64) -> bool {
        self.contact == Contact::Unheard || self.free_bytes > shard_len
    }

    /// A node that has named no host counts as one of its own.
    pub fn host(&self) -> HostName {
        let host = if self.record.host.is_empty() { self.id().to_string() } else { self.record.host.clone() };
        HostName { zone: self.adopted_zone.as_ref().unwrap_or(&self.record.zone).clone(), host }
    }

    /// Its address, and its disk there. Only one node at a time can have those.
    pub fn place(&self) -> (&str, &str) {
        (&self.record.peer_url, &self.record.disk)
    }

    /// Whether it is converting its store or building its index.
    pub fn is_opening(&self) -> bool {
        matches!(self.reason, Some(Reason::Opening(_)))
    }

    /// Whether it is not up although its heartbeats arrive.
    pub fn is_ailing(&self) -> bool {
        self.contact == Contact::Heard && !self.is_up()
    }

    pub fn reaches_no_peer(&self) -> bool {
        self.pings.reaches_nobody()
    }

    pub fn name(&self) -> String {
        if self.record.name.is_empty() { self.id().to_string() } else { self.record.name.clone() }
    }

    /// What keeps it from serving shards at this moment, if anything.
    pub(super) fn fault(&self) -> Option<Reason> {
        let url = || self.record.peer_url.clone();
        match self.contact {
            Contact::Displaced => Some(Reason::Displaced),
            Contact::Heard if matches!(self.store, Some(StoreState::Converting | StoreState::Indexing)) => {
                Some(Reason::Opening(self.trouble.clone()))
            }
            Contact::Heard | Contact::Left if !self.trouble.is_empty() => Some(Reason::Trouble(self.trouble.clone())),
            Contact::Left => Some(Reason::Stopped),
            Contact::Unheard | Contact::Silent => Some(Reason::Silent),
            Contact::Heard => match self.pings.unreachable() {
                Some(cause) => Some(Reason::Unreachable { url: url(), cause: cause.clone() }),
                None => self.cut_off.then(|| Reason::CutOff { url: url() }),
            },
        }
    }

    /// Whether its clock stood still when it was last judged.
    pub(super) fn was_at_work(&self) -> bool {
        Reason::is_at_work(self.reason.as_ref())
    }

    pub(super) fn set(&mut self, liveness: Liveness) {
        self.liveness = liveness;
        let lost = liveness == Liveness::Lost;
        // Its shards are rebuilt elsewhere meanwhile, and only an audit finds the copies that it keeps.
        self.needs_audit |= lost;
        if self.record.lost != lost {
            let record = Arc::make_mut(&mut self.record);
            record.lost = lost;
            record.lost_at = None;
        }
    }
}
