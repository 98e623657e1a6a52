//! One disk of a server, with the member that it has or may get. Its faults stop nothing but that member.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use regrow_proto::{
    blocking,
    v1::{MemberSite, OfferResponse, offer_request},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    CatalogDisk,
    embedded::{
        peers::Peers,
        raft::MemberId,
        storage,
        supervisor::{Phase, Supervisor},
    },
};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// After a failure, the leader is asked to prefer other disks for this long.
const SHUN_FOR: Duration = Duration::from_secs(60);
/// Likewise while a member has taken longer than this to open and be admitted.
const ADMISSION_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) enum State {
    Opening,
    Vacant,
    Running(Arc<Supervisor>),
    /// With the cause. It is tried again after a while.
    Failed(String),
    /// With the cause. It is not tried again.
    Closed(String),
}

/// How a vacant disk gets its member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    /// As the only one of a new group.
    Alone,
    /// As one that has to find its group.
    Empty,
}

pub(super) struct Disk {
    pub dir: PathBuf,
    site: MemberSite,
    generation: u64,
    is_fit: AtomicBool,
    state: Mutex<State>,
    start: watch::Sender<Option<Start>>,
    /// While the leader's answers leave its member out of the group: that member's id if it is known, and since when.
    left_out: Mutex<Option<(Option<MemberId>, Instant)>>,
    failed_at: Mutex<Option<Instant>>,
    closing: CancellationToken,
}

impl Disk {
    pub fn new(given: &CatalogDisk, closing: CancellationToken) -> Self {
        Self {
            dir: given.dir.clone(),
            site: given.site.clone(),
            generation: given.generation,
            is_fit: AtomicBool::new(given.is_fit),
            state: Mutex::new(State::Opening),
            start: watch::Sender::new(None),
            left_out: Mutex::default(),
            failed_at: Mutex::default(),
            closing,
        }
    }

    pub fn is_the_same_as(&self, given: &CatalogDisk) -> bool {
        (&self.dir, self.generation) == (&given.dir, given.generation)
    }

    pub fn is_fit(&self) -> bool {
        self.is_fit.load(Ordering::Relaxed)
    }

    pub fn set_fitness(&self, is_fit: bool) {
        self.is_fit.store(is_fit, Ordering::Relaxed);
    }

    pub fn state(&self) -> State {
        self.state.lock().clone()
    }

    fn set(&self, state: State) {
        let mut present = self.state.lock();
        if !matches!(*present, State::Closed(_)) {
            *present = state;
        }
    }

    pub fn supervisor(&self) -> Option<Arc<Supervisor>> {
        match self.state() {
            State::Running(supervisor) => Some(supervisor),
            _ => None,
        }
    }

    pub fn close(&self, why: &str) {
        self.set(State::Closed(why.into()));
        self.closing.cancel();
    }

    /// Does nothing unless it is vacant.
    pub fn start(&self, start: Start) {
        let mut state = self.state.lock();
        if matches!(*state, State::Vacant) {
            *state = State::Opening;
            self.start.send_replace(Some(start));
        }
    }

    fn is_stalled(&self) -> bool {
        self.left_out.lock().is_some_and(|(_, since)| since.elapsed() > ADMISSION_PATIENCE)
    }

    /// Why its member is of no use, if so.
    pub fn failure(&self) -> Option<String> {
        match self.state() {
            State::Failed(why) | State::Closed(why) => Some(why),
            State::Opening if self.is_stalled() => Some("its disk is slow or hangs".into()),
            State::Running(supervisor) if self.is_stalled() => Some(supervisor.why_standing_by()),
            _ => None,
        }
    }

    /// `None` while it cannot hold a member.
    pub fn offer(&self) -> Option<offer_request::Disk> {
        let has_just_failed = self.failed_at.lock().is_some_and(|when| when.elapsed() < SHUN_FOR);
        let unfit = !self.is_fit() || has_just_failed || self.is_stalled();
        let vacant = offer_request::Disk { site: Some(self.site.clone()), unfit, ..Default::default() };
        match self.state() {
            State::Opening => Some(offer_request::Disk { opening: true, ..vacant }),
            State::Vacant => Some(vacant),
            State::Running(supervisor) => Some(offer_request::Disk { member: supervisor.member_id(), ..vacant }),
            State::Failed(_) | State::Closed(_) => None,
        }
    }

    pub fn take_in(&self, answer: &OfferResponse) {
        if answer.wanted_disks.contains(&self.site.disk) {
            self.start(Start::Empty);
        }
        let member = self.supervisor().map(|supervisor| supervisor.member_id());
        let is_left_out =
            member.map_or(matches!(self.state(), State::Opening), |id| !answer.addresses.contains_key(&id));
        let mut left_out = self.left_out.lock();
        *left_out = is_left_out.then(|| (member, left_out.map_or_else(Instant::now, |(_, since)| since)));
    }

    pub async fn keep(self: Arc<Self>, peers: Peers) {
        let mut last_failure = None;
        while !self.closing.is_cancelled() {
            let Err(why) = self.run_member(peers.renewed()).await else { continue };
            if last_failure.as_ref() != Some(&why) {
                tracing::error!(dir = ?self.dir, cause = why, "this copy of the catalog is not in use, and is tried again");
            }
            last_failure = Some(why.clone());
            *self.failed_at.lock() = Some(Instant::now());
            self.set(State::Failed(why));
            self.closing.run_until_cancelled(sleep(RETRY_AFTER)).await;
        }
    }

    /// Returns when the disk is closed, or its member has been deleted or has failed.
    async fn run_member(&self, peers: Peers) -> Result<(), String> {
        let Some(opened) = self.closing.run_until_cancelled(self.open(peers)).await else { return Ok(()) };
        let supervisor = opened?;
        self.set(State::Running(supervisor.clone()));
        let ending = self.closing.run_until_cancelled(self.until_done_with(&supervisor)).await;
        self.set(State::Opening);
        supervisor.close().await;
        if ending.transpose()?.is_some() {
            tracing::info!(dir = ?self.dir, "the catalog has no more use for this copy, which is deleted");
            supervisor.delete_member().await?;
        }
        Ok(())
    }

    async fn open(&self, peers: Peers) -> Result<Arc<Supervisor>, String> {
        let dir = self.dir.clone();
        let mut start = Start::Empty;
        if !blocking(move || storage::has_member(&dir)).await.map_err(|error| error.to_string())? {
            self.start.send_replace(None);
            self.set(State::Vacant);
            start =
                self.start.subscribe().wait_for(Option::is_some).await.ok().and_then(|start| *start).unwrap_or(start);
        }
        Supervisor::start(&self.dir, peers, start == Start::Alone).await
    }

    /// Returns once the group has removed the member, or with an error once that has failed.
    async fn until_done_with(&self, supervisor: &Supervisor) -> Result<(), String> {
        loop {
            match supervisor.phase() {
                Phase::Failed(why) => return Err(why),
                Phase::Removed if self.left_out.lock().is_some_and(|(id, _)| id == Some(supervisor.member_id())) => {
                    return Ok(());
                }
                _ => sleep(LOOK_EVERY).await,
            }
        }
    }
}
