//! The state as Raft's state machine. A snapshot that arrives replaces it with another.

use std::{io, ops::Range, sync::Arc};

use futures::{Stream, TryStreamExt};
use openraft::{
    RaftSnapshotBuilder,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::SnapshotOf,
};
use parking_lot::RwLock;
use regrow_daemon::threads::DiskThreads;
use regrow_proto::v1::AppliedState;

use super::{Faults, Home, Incoming, Snapshot, State, snapshot::Pages, state::Records};
use crate::{
    backend::Key,
    embedded::raft::{LogId, MemberId, SnapshotMeta, StoredMembership, Types, snapshot_meta},
};

/// Checkpoints come long before this. If they fall behind, as when the log is replayed, entries wait for one.
const MOST_PENDING_BYTES: usize = 32 << 20;
/// A read of up to this many records touches a block or two.
const SHORT_READ: usize = 8;

/// The allocator keeps some megabytes for each thread that has done this work, so it stays on a few.
struct Threads {
    applying: DiskThreads,
    reading: DiskThreads,
    /// One each for a checkpoint, a compaction, a scrub and a snapshot.
    upkeep: DiskThreads,
}

/// Its clones share the state.
#[derive(Clone)]
pub struct Store {
    member: MemberId,
    state: Arc<RwLock<Arc<State>>>,
    home: Arc<Home>,
    faults: Faults,
    threads: Arc<Threads>,
}

fn outgoing(view: (AppliedState, Records)) -> SnapshotOf<Types, Snapshot> {
    openraft::Snapshot { meta: snapshot_meta(&view.0), snapshot: Snapshot::Outgoing(Pages::new(view)) }
}

impl Store {
    pub fn new(home: Arc<Home>, state: Arc<State>, faults: Faults) -> Self {
        let threads = Arc::new(Threads {
            applying: DiskThreads::new(1),
            reading: DiskThreads::new(3),
            upkeep: DiskThreads::new(4),
        });
        Self { member: home.record().id, state: Arc::new(RwLock::new(state)), home, faults, threads }
    }

    pub fn state(&self) -> Arc<State> {
        self.state.read().clone()
    }

    /// Runs work that may wait for the disk, and reports its failure.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&State) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let state = self.state();
        self.faults.check(self.threads.upkeep.run(move || work(&state)).await)
    }

    pub async fn range(&self, keys: Range<Key>, limit: usize) -> io::Result<Vec<(Key, Vec<u8>)>> {
        let state = self.state();
        let read = {
            let state = state.clone();
            move || state.range(keys, limit)
        };
        let in_place = if limit <= SHORT_READ { state.quick_reads.try_run(read) } else { Err(read) };
        self.faults.check(match in_place {
            Ok(page) => page,
            Err(read) => self.threads.reading.run(read).await,
        })
    }

    /// Begins to store a snapshot.
    pub async fn receive(&self) -> io::Result<Incoming> {
        let number = rand::random();
        let dir = self.home.replica(self.member).state(number);
        self.on_disk(move |_| Incoming::create(&dir, number)).await
    }
}

impl RaftStateMachine<Types> for Store {
    type SnapshotData = Snapshot;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let meta = self.state().applied(snapshot_meta);
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let entries: Vec<_> = entries.try_collect().await?;
        let state = self.state();
        let apply = move || {
            for (entry, responder) in entries {
                state.apply(&entry)?;
                responder.into_iter().for_each(|responder| responder.send(()));
                if state.pending_bytes() > MOST_PENDING_BYTES {
                    state.checkpoint().map(drop)?;
                }
            }
            Ok(())
        };
        self.faults.check(self.threads.applying.run(apply).await)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, snapshot: Snapshot) -> io::Result<()> {
        let incoming = match snapshot {
            Snapshot::Received(incoming) => *incoming,
            Snapshot::Outgoing(pages) => {
                let mut incoming = self.receive().await?;
                self.on_disk(move |_| incoming.add_all(pages).map(|()| incoming)).await?
            }
        };
        let store = self.clone();
        self.on_disk(move |replaced| {
            let number = incoming.number;
            // If the record fails to be saved, it may name either.
            let state = incoming.keep();
            store.home.update(store.member, |record| record.state = number)?;
            *store.state.write() = Arc::new(state);
            replaced.set_wanted(false);
            Ok(())
        })
        .await
    }

    /// The state as it is, which may be past the last checkpoint. So a member that is refilled has less to catch up on.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Snapshot>>> {
        self.on_disk(|state| Ok(state.last_applied().map(|_| outgoing(state.view())))).await
    }
}

impl RaftSnapshotBuilder<Types> for Store {
    type SnapshotData = Snapshot;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Snapshot>> {
        self.on_disk(|state| state.checkpoint().map(outgoing)).await
    }
}
