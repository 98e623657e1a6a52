//! A member that takes part in its group.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use openraft::{
    Instant as _, LogIdOptionExt, ServerState, async_runtime::WatchReceiver, impls::ProgressResponder,
    type_config::alias::WatchReceiverOf,
};
use parking_lot::Mutex;
use regrow_daemon::job::Jobs;
use regrow_proto::{blocking, v1};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    network::Network,
    offers::Offers,
    peers::Peers,
    raft::{self, LEASE, LeaderId, LogId, MemberId, Metrics, Raft, Types},
    status::Progress,
    storage::{Fault, Faults, Home, Log, Remains, State, Store},
};
use crate::{Error, Result};

/// A follower that has not heard from its leader for this long looks for another.
const LEADER_SILENCE: Duration = Duration::from_secs(1);
const HAND_OVER_DEADLINE: Duration = Duration::from_secs(1);

pub(super) struct Member {
    pub id: MemberId,
    pub raft: Raft,
    pub log: Log,
    pub store: Store,
    pub home: Arc<Home>,
    pub peers: Arc<Peers>,
    pub faults: Faults,
    /// They stop with the member.
    pub jobs: Jobs,
    /// Ends the lead that was given out last. It is locked while a write is handed to Raft.
    pub lead: tokio::sync::Mutex<CancellationToken>,
    /// While it leads: when each member was last known to have all committed entries.
    pub caught_up: Mutex<BTreeMap<MemberId, Instant>>,
    /// While it leads: the disks that the servers have for members.
    pub offers: Mutex<Offers>,
    /// When Raft has made it the leader, if it is that.
    pub leading_since: Mutex<Option<Instant>>,
    /// Another group, whose leader has called it in the belief that a member of its own is here.
    pub claimed_by: Mutex<Option<u64>>,
    /// Such a group, to which it has not given way, as its own catalog is in use.
    pub refused_claim: Mutex<Option<u64>>,
    /// The leadership that it has offered to another, who may take it at any moment.
    resigned: Mutex<Option<LeaderId>>,
    metrics: WatchReceiverOf<Types, Metrics>,
}

/// Only a build for tests can be made to.
fn skips_lease() -> bool {
    cfg!(feature = "lease-can-be-skipped") && std::env::var_os("TEST_CATALOG_SKIPS_LEASE").is_some()
}

impl Member {
    /// Opens the directory's member and replays its log. It answers no call of Raft until [`Raft::run`].
    pub async fn open(home: Arc<Home>, peers: Arc<Peers>) -> Result<Arc<Self>, (Fault, Remains)> {
        let record = home.record();
        let replica = home.replica(record.id);
        let (log_dir, state_dir) = (replica.log(), replica.state(record.state));
        let state = blocking(move || State::open(&state_dir)).await;
        let state = Arc::new(state.map_err(|error| (error.into(), Remains::default()))?);
        let remains = || Remains::damaged(Some(state.clone()));

        let faults = Faults::default();
        let log_faults = faults.clone();
        let log = blocking(move || Log::open(&log_dir, log_faults)).await.map_err(|error| (error.into(), remains()))?;
        let store = Store::new(home.clone(), state.clone(), faults.clone());
        let itself = Arc::new(OnceLock::new());
        let built = async {
            let config = Arc::new(raft::config());
            let raft = Raft::build(record.id, config, Network(itself.clone()), log.clone(), store.clone()).await;
            let raft = raft.map_err(|error| error.to_string())?;
            // Raft takes what was replayed for a checkpoint.
            store.on_disk(|state| state.checkpoint().map(drop)).await.map_err(|error| error.to_string())?;
            Ok(raft)
        };
        let raft = match built.await {
            Ok(raft) => raft,
            Err(cause) => {
                log.close().await;
                return Err((faults.first().unwrap_or(Fault::Damage(cause)), remains()));
            }
        };
        let member = Arc::new(Self {
            id: record.id,
            metrics: raft.metrics(),
            raft,
            log,
            store,
            home,
            peers,
            faults,
            jobs: Jobs::default(),
            lead: Default::default(),
            caught_up: Mutex::default(),
            offers: Mutex::default(),
            leading_since: Mutex::default(),
            claimed_by: Mutex::default(),
            refused_claim: Mutex::default(),
            resigned: Mutex::default(),
        });
        itself.get_or_init(|| Arc::downgrade(&member));
        Ok(member)
    }

    /// Stops for good, and lets go of the log.
    pub async fn stop(&self) -> Remains {
        self.jobs.stop();
        let _has_stopped_either_way = self.raft.shutdown().await;
        self.log.close().await;
        Remains { state: Some(self.store.state()), last: self.last(), is_damaged: false }
    }

    /// Raft waits while `look` runs, so that must be quick.
    pub fn metrics<T>(&self, look: impl FnOnce(&Metrics) -> T) -> T {
        look(&self.metrics.borrow_watched())
    }

    /// Waits until Raft's state passes a test. It never returns once Raft has stopped without that.
    pub async fn until(&self, test: impl Fn(&Self) -> bool) {
        let mut metrics = self.raft.metrics();
        loop {
            drop(metrics.borrow_and_update());
            if test(self) {
                return;
            }
            if metrics.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// The last entry that it has, in its log or its state.
    pub fn last(&self) -> Option<LogId> {
        self.log.last().max(self.store.state().last_applied())
    }

    /// 0 until it has heard of one. Entries come only from a known group, so a member that has some and whose
    /// record has yet to name a group has just founded its own.
    pub fn group(&self) -> u64 {
        match self.home.group() {
            0 if self.log.last().is_some() => self.id,
            group => group,
        }
    }

    /// Of all members, with itself. Empty until it has been sent some of the log.
    pub fn addresses(&self) -> BTreeMap<MemberId, String> {
        self.metrics(|metrics| metrics.membership_config.nodes().map(|(id, address)| (*id, address.clone())).collect())
    }

    pub fn recorded_address(&self, member: MemberId) -> Option<String> {
        self.metrics(|metrics| {
            let address = metrics.membership_config.get_node(&member);
            address.or_else(|| metrics.committed_membership_config.get_node(&member)).cloned()
        })
    }

    pub fn voters(&self) -> Vec<MemberId> {
        self.metrics(|metrics| metrics.membership_config.voter_ids().collect())
    }

    pub fn was_removed(&self, member: MemberId) -> bool {
        self.store.state().applied(|applied| applied.removed.contains(&member))
    }

    /// How many entries each member is known to have stored. Only committed ones count, as no leader takes those back.
    pub fn floors(&self) -> BTreeMap<MemberId, u64> {
        let mut floors = self.store.state().applied(|applied| applied.floors.clone());
        self.metrics(|metrics| {
            for (member, stored) in metrics.replication.iter().flatten() {
                let floor = floors.entry(*member).or_default();
                *floor = stored.next_index().min(metrics.cluster_committed.next_index()).max(*floor);
            }
        });
        floors
    }

    /// Has the member stop if its log falls short of a floor that another member knows.
    pub fn stop_if_below(&self, floor: u64) {
        let has = self.last().next_index();
        if has < floor {
            let cause = format!("it has been rolled back: it has {has} entries of the log, and once had {floor}");
            self.faults.report(Fault::RolledBack(cause));
        }
    }

    /// The leadership that it believes to have, which may have passed to another unseen.
    pub fn leadership(&self) -> Option<LeaderId> {
        let leader = self.metrics(|metrics| (metrics.state == ServerState::Leader).then_some(metrics.vote.leader_id));
        // Raft passes on the lead of a member that it removes, without a word to this one.
        let is_leaving = || self.was_removed(self.id) && self.voters() != [self.id];
        leader.filter(|leader| *self.resigned.lock() != Some(*leader) && !is_leaving())
    }

    /// The leadership that it has for certain, as no other can have been elected yet.
    pub fn lease(&self) -> Option<LeaderId> {
        let leader = self.leadership()?;
        let holds = self.metrics(|metrics| {
            let is_only_voter = metrics.membership_config.voter_ids().eq([self.id]);
            let is_confirmed = metrics.last_quorum_acked.is_some_and(|sent| sent.into_inner().elapsed() < LEASE);
            metrics.vote.leader_id == leader && metrics.running_state.is_ok() && (is_only_voter || is_confirmed)
        });
        (holds || skips_lease()).then_some(leader)
    }

    pub fn leads(&self) -> bool {
        self.lease().is_some()
    }

    /// The address of the leader that it follows, if it has heard from that lately.
    pub fn other_leader(&self) -> Option<String> {
        let leader = self.metrics(|metrics| {
            let is_heard =
                metrics.last_leader_contact.is_some_and(|heard| heard.into_inner().elapsed() < LEADER_SILENCE);
            metrics.current_leader.filter(|&leader| is_heard && leader != self.id)
        })?;
        Some(self.peers.address_of(leader, &self.recorded_address(leader)?))
    }

    /// Hands a command to Raft, which takes it only within this leadership. Commands are applied in the order of these
    /// calls. Returns the wait for that, after whose failure the command may yet be applied.
    pub async fn propose(
        &self,
        leader: LeaderId,
        command: v1::CatalogCommand,
    ) -> Result<impl Future<Output = Result<()>> + use<>> {
        let command = v1::CatalogCommand { floors: self.floors(), ..command };
        let (responder, applied) = ProgressResponder::complete_only();
        let proposed = self.raft.write((&command).into()).with_leader(leader).responder(responder).await;
        proposed.map_err(|_| Error::not_leading())?;
        Ok(async move { applied.await.ok().and_then(Result::ok).map(drop).ok_or_else(Error::not_leading) })
    }

    /// Passes the leadership on to the voter that is furthest along, if it has that and there is another.
    pub async fn hand_over(&self) {
        self.hand_over_to(|other| other.id != self.id).await;
    }

    /// As `hand_over`, to a member in another process.
    pub async fn hand_over_from_this_server(&self) {
        let own = self.recorded_address(self.id);
        self.hand_over_to(|other| other.id != self.id && Some(&other.address) != own.as_ref()).await;
    }

    async fn hand_over_to(&self, may_succeed: impl Fn(&Progress) -> bool) {
        let Some(leader) = self.leadership() else { return };
        let rivals = self.progress().into_iter().filter(|other| other.is_voter && other.is_heard && may_succeed(other));
        let Some(successor) = rivals.min_by_key(|other| (other.lag, other.silence)) else { return };
        *self.resigned.lock() = Some(leader);
        tracing::info!(to = successor.address, "handing over the lead");
        let handed_over = async {
            let _or_they_elect_one = self.raft.trigger().transfer_leader(successor.id).await;
            self.until(|member| member.metrics(|metrics| metrics.vote.leader_id != leader)).await;
        };
        let _ = timeout(HAND_OVER_DEADLINE, handed_over).await;
    }

    /// Waits until the member cannot go on, and returns why.
    pub async fn failure(&self) -> Fault {
        let stopped = |member: &Self| member.metrics(|metrics| metrics.running_state.clone().err());
        tokio::select! {
            biased;
            fault = self.faults.occurred() => return fault,
            () = self.until(|member| stopped(member).is_some()) => {}
            () = self.jobs.finished() => {}
        }
        let cause = stopped(self).map_or_else(|| "a task has panicked".into(), |fatal| fatal.to_string());
        self.faults.first().unwrap_or_else(|| {
            // Raft stops when its log contradicts the leader's, as it may after a rollback that no floor has shown.
            if self.home.record().is_alone {
                Fault::Stopped(format!("the catalog has stopped: {cause}. Start the coordinator again"))
            } else {
                Fault::Damage(cause)
            }
        })
    }
}
