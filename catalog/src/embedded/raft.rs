//! The types that openraft is used with, its timing, and their forms on the wire and on the disk.

use std::{fmt, io, time::Duration};

use bytes::Bytes;
use openraft::{EntryPayload, SnapshotPolicy, type_config::alias};
use prost::Message;
use regrow_proto::v1;

/// Drawn at random for each copy of the catalog, so that one which was lost never votes again.
pub type MemberId = u64;

openraft::declare_raft_types!(pub Types: D = Command, R = (), NodeId = MemberId, Node = String);

pub type Raft = openraft::Raft<Types, super::storage::Store>;
pub type Metrics = openraft::RaftMetrics<Types>;
pub type LeaderId = alias::LeaderIdOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Entry = alias::EntryOf<Types>;
pub type Membership = alias::MembershipOf<Types>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;

const HEARTBEAT_MS: u64 = 100;
/// After a leader's call, a member grants no vote for this long. It stands itself after half as long again, or more.
const PROMISE_MS: u64 = 600;
/// For how long a call that a majority has answered lets the leader serve. The rest of their promise allows for clocks
/// that run at different rates.
pub const LEASE: Duration = Duration::from_millis(PROMISE_MS * 9 / 10);

pub fn config() -> openraft::Config {
    openraft::Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: PROMISE_MS / 2,
        election_timeout_max: PROMISE_MS,
        enable_pre_vote: Some(true),
        // A leader that is heard and hears nobody falls silent for a while, so that the others can elect another.
        quorum_loss_probe_interval: Some(3 * PROMISE_MS),
        // The floors catch the loss of a committed entry first. That of any other must not stop the leader.
        allow_log_reversion: Some(true),
        backoff: Some("50ms 100ms ...400ms".into()),
        // `upkeep` decides both.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Default::default()
    }
}

/// An encoded [`v1::CatalogCommand`]. Raft copies it often, and only the state machine looks into it.
#[derive(Clone)]
pub struct Command(Bytes);

impl Command {
    pub fn decode(&self) -> io::Result<v1::CatalogCommand> {
        Ok(v1::CatalogCommand::decode(&self.0[..])?)
    }
}

impl From<&v1::CatalogCommand> for Command {
    fn from(command: &v1::CatalogCommand) -> Self {
        Self(command.encode_to_vec().into())
    }
}

/// Records hold secrets, so a log shows only the length.
impl fmt::Display for Command {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a command of {} bytes", self.0.len())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// A type of openraft that has a message in the protocol.
pub trait Wire<M>: Sized {
    fn to_wire(&self) -> M;
    fn from_wire(message: M) -> Self;
}

impl<M, T: Wire<M>> Wire<Option<M>> for Option<T> {
    fn to_wire(&self) -> Option<M> {
        self.as_ref().map(T::to_wire)
    }

    fn from_wire(message: Option<M>) -> Self {
        message.map(T::from_wire)
    }
}

impl Wire<v1::RaftVote> for Vote {
    fn to_wire(&self) -> v1::RaftVote {
        v1::RaftVote { term: self.leader_id.term, member: self.leader_id.node_id, committed: self.committed }
    }

    fn from_wire(vote: v1::RaftVote) -> Self {
        Self { leader_id: LeaderId { term: vote.term, node_id: vote.member }, committed: vote.committed }
    }
}

impl Wire<v1::RaftLogId> for LogId {
    fn to_wire(&self) -> v1::RaftLogId {
        v1::RaftLogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }

    fn from_wire(id: v1::RaftLogId) -> Self {
        Self::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
    }
}

impl Wire<v1::RaftMembership> for Membership {
    fn to_wire(&self) -> v1::RaftMembership {
        let sets = self.get_joint_config().iter();
        v1::RaftMembership {
            voters: sets.map(|set| v1::raft_membership::Voters { members: set.iter().copied().collect() }).collect(),
            addresses: self.nodes().map(|(id, address)| (*id, address.clone())).collect(),
        }
    }

    fn from_wire(membership: v1::RaftMembership) -> Self {
        let voters = membership.voters.into_iter().map(|set| set.members.into_iter().collect());
        // It fails only for a voter without an address, which no member writes.
        Self::new(voters.collect(), membership.addresses).unwrap_or_default()
    }
}

impl Wire<v1::RaftEntry> for Entry {
    fn to_wire(&self) -> v1::RaftEntry {
        let mut entry = v1::RaftEntry { id: Some(self.log_id.to_wire()), ..Default::default() };
        match &self.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(command) => entry.command = Some(command.0.clone()),
            EntryPayload::Membership(membership) => entry.membership = Some(membership.to_wire()),
        }
        entry
    }

    fn from_wire(entry: v1::RaftEntry) -> Self {
        let payload = match (entry.command, entry.membership) {
            (Some(command), _) => EntryPayload::Normal(Command(command)),
            (None, Some(membership)) => EntryPayload::Membership(Membership::from_wire(membership)),
            (None, None) => EntryPayload::Blank,
        };
        Self { log_id: LogId::from_wire(entry.id.unwrap_or_default()), payload }
    }
}

pub fn snapshot_meta(applied: &v1::AppliedState) -> SnapshotMeta {
    let membership = Option::<Membership>::from_wire(applied.membership.clone()).unwrap_or_default();
    SnapshotMeta {
        last_log_id: Wire::from_wire(applied.last),
        last_membership: StoredMembership::new(Wire::from_wire(applied.membership_id), membership),
    }
}
