//! Membership: which nodes are up, suspect or lost, going by their heartbeats.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use regrow_proto::{id::NodeId, v1::HeartbeatRequest};

use super::view::View;
use crate::catalog::records::NodeRecord;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Liveness {
    Up,
    /// Silent, and expected back. Its shards are not rebuilt yet.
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

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub record: Arc<NodeRecord>,
    pub liveness: Liveness,
    /// Its last heartbeat, or the start of the term.
    pub heard_ms: u64,
    /// `None` until it has been heard in this term.
    pub incarnation: Option<u64>,
    /// The incarnation that has said that it is stopping.
    left: Option<u64>,
    pub shards: u64,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub faults: u64,
}

impl Member {
    fn new(record: NodeRecord, now_ms: u64) -> Self {
        let liveness = if record.lost { Liveness::Lost } else { Liveness::Suspect };
        let record = Arc::new(record);
        Self {
            record,
            liveness,
            heard_ms: now_ms,
            incarnation: None,
            left: None,
            shards: 0,
            stored_bytes: 0,
            free_bytes: 0,
            faults: 0,
        }
    }

    pub fn id(&self) -> NodeId {
        NodeId(self.record.id)
    }

    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    pub fn name(&self) -> String {
        if self.record.name.is_empty() { self.id().to_string() } else { self.record.name.clone() }
    }

    fn set(&mut self, liveness: Liveness) {
        self.liveness = liveness;
        if self.record.lost != (liveness == Liveness::Lost) {
            Arc::make_mut(&mut self.record).lost ^= true;
        }
    }
}

/// What a heartbeat or the passing of time has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// A node is up whose shards have to be checked: it was away, has restarted, or has not been
    /// heard in this term.
    Arrived(NodeId),
    /// A node without shards is up.
    ArrivedEmpty(NodeId),
    Became(NodeId, Liveness),
    /// A full node has room again.
    HasRoom,
}

pub(crate) struct Members {
    nodes: BTreeMap<NodeId, Member>,
    forgotten: BTreeSet<NodeId>,
    suspect_after_ms: u64,
    lost_after_ms: u64,
    ticked_ms: u64,
    /// Remade after any change of liveness, and after each tick for the figures.
    view: Option<Arc<View>>,
}

/// A node with less room than this counts as full when deciding whether to look again.
const SOME_ROOM: u64 = 8 << 20;

impl Members {
    pub fn new(records: Vec<NodeRecord>, suspect_after_ms: u64, lost_after_ms: u64, now_ms: u64) -> Self {
        let (forgotten, members): (Vec<_>, Vec<_>) = records.into_iter().partition(|record| record.forgotten);
        Self {
            nodes: members.into_iter().map(|record| (NodeId(record.id), Member::new(record, now_ms))).collect(),
            forgotten: forgotten.iter().map(|record| NodeId(record.id)).collect(),
            suspect_after_ms,
            lost_after_ms,
            ticked_ms: now_ms,
            view: None,
        }
    }

    pub fn get(&self, id: NodeId) -> Option<&Member> {
        self.nodes.get(&id)
    }

    pub fn is_forgotten(&self, id: NodeId) -> bool {
        self.forgotten.contains(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn view(&mut self) -> Arc<View> {
        self.view.get_or_insert_with(|| Arc::new(View::new(self.nodes.clone()))).clone()
    }

    /// The record that the node should have after this heartbeat.
    pub fn record_after(&self, beat: &HeartbeatRequest) -> NodeRecord {
        NodeRecord {
            id: beat.node,
            name: beat.name.clone(),
            zone: beat.zone.clone(),
            peer_url: beat.peer_url.clone(),
            client_url: beat.client_url.clone(),
            draining: self.get(NodeId(beat.node)).is_some_and(|member| member.record.draining),
            lost: false,
            forgotten: false,
        }
    }

    pub fn heartbeat(&mut self, beat: &HeartbeatRequest, now_ms: u64) -> Vec<Change> {
        let (id, record) = (NodeId(beat.node), self.record_after(beat));
        let mut changes = Vec::new();
        if beat.leaving {
            let Some(member) = self.nodes.get_mut(&id).filter(|member| member.is_up()) else { return changes };
            member.set(Liveness::Suspect);
            member.left = Some(beat.incarnation);
            self.view = None;
            return vec![Change::Became(id, Liveness::Suspect)];
        }
        // The farewell may have overtaken its last heartbeat.
        if self.get(id).is_some_and(|member| member.left == Some(beat.incarnation)) {
            return changes;
        }
        let joined = !self.nodes.contains_key(&id);
        if joined {
            // A new directory at a silent node's address is that node's disk, wiped or replaced.
            for other in self.nodes.values_mut().filter(|other| other.record.peer_url == beat.peer_url) {
                if other.liveness != Liveness::Lost && beat.cluster == 0 {
                    other.set(Liveness::Lost);
                    changes.push(Change::Became(other.id(), Liveness::Lost));
                }
            }
        }
        let member = self.nodes.entry(id).or_insert_with(|| Member::new(record.clone(), now_ms));
        if !member.is_up() || member.incarnation != Some(beat.incarnation) {
            changes.push(if joined && beat.cluster == 0 { Change::ArrivedEmpty(id) } else { Change::Arrived(id) });
        } else if member.free_bytes < SOME_ROOM && beat.free_bytes >= SOME_ROOM {
            changes.push(Change::HasRoom);
        }
        if *member.record != record {
            member.record = Arc::new(record);
        }
        (member.liveness, member.heard_ms, member.incarnation) = (Liveness::Up, now_ms, Some(beat.incarnation));
        (member.shards, member.stored_bytes, member.free_bytes) = (beat.shards, beat.stored_bytes, beat.free_bytes);
        if !changes.is_empty() {
            self.view = None;
        }
        changes
    }

    /// Lets time pass. Meant to be called several times within `suspect_after`.
    pub fn tick(&mut self, now_ms: u64) -> Vec<Change> {
        // Time in which the coordinator itself was not running says nothing about the nodes.
        let gap = now_ms - std::mem::replace(&mut self.ticked_ms, now_ms);
        let unobserved = if gap > self.suspect_after_ms / 2 { gap } else { 0 };
        let mut changes = Vec::new();
        for member in self.nodes.values_mut() {
            member.heard_ms = now_ms.min(member.heard_ms + unobserved);
            let silent_ms = now_ms - member.heard_ms;
            let next = match member.liveness {
                Liveness::Up if silent_ms > self.suspect_after_ms => Liveness::Suspect,
                Liveness::Suspect if silent_ms > self.lost_after_ms => Liveness::Lost,
                _ => continue,
            };
            member.set(next);
            changes.push(Change::Became(member.id(), next));
        }
        self.view = None;
        changes
    }

    /// Takes an operator's change to a node's record.
    pub fn update(&mut self, record: &NodeRecord) {
        let id = NodeId(record.id);
        if record.forgotten {
            self.nodes.remove(&id);
            self.forgotten.insert(id);
        } else if let Some(member) = self.nodes.get_mut(&id) {
            Arc::make_mut(&mut member.record).draining = record.draining;
        }
        self.view = None;
    }

    pub fn count_fault(&mut self, id: NodeId) {
        if let Some(member) = self.nodes.get_mut(&id) {
            member.faults += 1;
        }
    }
}
