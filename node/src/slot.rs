//! Where requests find their node, whose store is not open at all times.

use std::{collections::BTreeMap, sync::Arc};

use bytesize::ByteSize;
use parking_lot::RwLock;
use regrow_proto::{id::NodeId, v1::StoreState};
use regrow_store::{Opening, Progress};
use tonic::Status;

use crate::{Node, jobs::hang, node::Lasting};

/// The nodes behind one port, by their ids.
#[derive(Default)]
pub(crate) struct Slots(RwLock<BTreeMap<NodeId, Arc<Slot>>>);

impl From<Arc<Slot>> for Slots {
    fn from(only: Arc<Slot>) -> Self {
        Self(RwLock::new([(only.lasting.identity.node(), only)].into()))
    }
}

impl Slots {
    /// Refuses with the slot that has the same node already.
    pub fn add(&self, slot: Arc<Slot>) -> Result<(), Arc<Slot>> {
        let held = self.0.write().entry(slot.lasting.identity.node()).or_insert_with(|| slot.clone()).clone();
        if Arc::ptr_eq(&held, &slot) { Ok(()) } else { Err(held) }
    }

    pub fn remove(&self, node: NodeId) {
        self.0.write().remove(&node);
    }

    pub fn all(&self) -> Vec<Arc<Slot>> {
        self.0.read().values().cloned().collect()
    }

    /// Refuses a request that is meant for a node which had this address before.
    pub fn slot(&self, addressee: u64) -> Result<Arc<Slot>, Status> {
        let (slots, addressee) = (self.0.read(), NodeId(addressee));
        slots.get(&addressee).cloned().ok_or_else(|| {
            Status::failed_precondition(match slots.keys().next() {
                Some(only) if slots.len() == 1 => format!("this is node {only}, not {addressee}"),
                _ => format!("no disk of this server is node {addressee}"),
            })
        })
    }

    pub fn node(&self, addressee: u64) -> Result<Arc<Node>, Status> {
        self.slot(addressee)?.node()
    }
}

pub(crate) struct Slot {
    pub lasting: Lasting,
    state: RwLock<State>,
}

#[derive(Clone)]
pub(crate) enum State {
    Closed(Closed),
    Open(Arc<Node>),
}

#[derive(Clone)]
pub(crate) struct Closed {
    /// As in [`Node::process`], of the node that is to come.
    pub process: u64,
    /// The latest attempt.
    pub opening: Arc<Opening>,
    /// Why the attempt before it has failed.
    pub failure: Option<String>,
}

impl Closed {
    pub fn new() -> Self {
        Self { process: rand::random::<u64>().max(1), opening: Arc::default(), failure: None }
    }

    /// What to tell the coordinator. An ordinary opening is over before there is anything to say.
    pub fn report(&self, lasting: &Lasting) -> Option<(StoreState, String)> {
        let at_work = self.opening.progress().map(|progress| match progress {
            Progress::ReadingOldRecords { records } => {
                (StoreState::Converting, format!("it is converting its store, and has read {records} records"))
            }
            Progress::MovingShards { left_bytes } => (
                StoreState::Converting,
                format!("it is converting its store, and has {} left to move", ByteSize(left_bytes)),
            ),
            Progress::ReadingVolumes { left: None } => (StoreState::Indexing, "it is listing its volumes".into()),
            Progress::ReadingVolumes { left: Some(left) } => {
                (StoreState::Indexing, format!("it is building its index, and has {left} volumes left to read"))
            }
        });
        let closed = |why: String| (StoreState::Closed, why);
        let failed = || self.failure.as_ref().map(|failure| closed(format!("it cannot open its store: {failure}")));
        hang(&self.opening.watchdog, &lasting.config).map(closed).or(at_work).or_else(failed)
    }
}

impl Slot {
    pub fn new(lasting: Lasting) -> Self {
        Self { lasting, state: RwLock::new(State::Closed(Closed::new())) }
    }

    pub fn state(&self) -> State {
        self.state.read().clone()
    }

    pub fn set(&self, state: State) {
        *self.state.write() = state;
    }

    pub fn node(&self) -> Result<Arc<Node>, Status> {
        match self.state() {
            State::Open(node) => Ok(node),
            State::Closed(_) => Err(Status::unavailable("the node is opening its store")),
        }
    }

    pub fn process(&self) -> u64 {
        match self.state() {
            State::Open(node) => node.process,
            State::Closed(closed) => closed.process,
        }
    }
}
