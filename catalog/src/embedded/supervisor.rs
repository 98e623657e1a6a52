//! Keeping a member running in the directory: one that is damaged or has lost its place gives way to a new one.

use std::{io, path::Path, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_daemon::job::Periodic;
use regrow_proto::{blocking, v1::MemberDescription};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    discovery::{self, Rejoin, Verdict},
    member::Member,
    peers::{Peers, SURVEY_EVERY, Survey},
    raft::{LogId, MemberId, Wire},
    storage::{self, Fault, Home, Remains},
    upkeep,
};
use crate::{Error, Result};

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// For a member whose disk hangs.
const STOP_DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) enum Phase {
    Running(Arc<Member>),
    /// It waits for a leader to be refilled from. With what is wrong.
    Damaged(String, Remains),
    /// One member gives way to another.
    Changing,
    Removed,
    /// With the coordinator's last words.
    Failed(String),
}

/// An operator's request to take over, with where the outcome goes.
type TakeOver = oneshot::Sender<Result<()>>;

pub(super) struct Supervisor {
    home: Arc<Home>,
    peers: Arc<Peers>,
    phase: Mutex<Phase>,
    /// What it was waiting for when it last looked at its peers.
    obstacle: Mutex<String>,
    take_overs: mpsc::Sender<TakeOver>,
    closing: CancellationToken,
    task: TaskTracker,
}

impl Supervisor {
    /// A new directory gets an empty member, or with `may_found_alone` a group of its own. The error says what to do.
    pub async fn start(dir: &Path, peers: Peers, may_found_alone: bool) -> Result<Arc<Self>, String> {
        // The directory's own refusals say what to do.
        let explain = |error: io::Error| match error.raw_os_error() {
            Some(_) => Fault::from(error).advice(),
            None => error.to_string(),
        };
        let dir = dir.to_owned();
        let home = blocking(move || Home::open(&dir)).await.map_err(explain)?;
        Self::start_in(Arc::new(home), Arc::new(peers), may_found_alone).await.map_err(Fault::advice)
    }

    async fn start_in(home: Arc<Home>, peers: Arc<Peers>, may_found_alone: bool) -> Result<Arc<Self>, Fault> {
        let (take_overs, requests) = mpsc::channel(1);
        let supervisor = Arc::new(Self {
            home,
            peers,
            phase: Mutex::new(Phase::Changing),
            obstacle: Mutex::new("it is looking for the catalog's other members".into()),
            take_overs,
            closing: CancellationToken::new(),
            task: TaskTracker::new(),
        });
        let home = supervisor.home.clone();
        let phase = match blocking(move || home.load()).await.map_err(Fault::from) {
            Ok(has_member) => {
                supervisor
                    .on_disk(move |home, address| storage::prepare(home, has_member, !may_found_alone, address))
                    .await?;
                supervisor.open_or_salvage().await?
            }
            Err(fault @ Fault::Damage(_)) => {
                let home = supervisor.home.clone();
                // The other disks of a server may have members too.
                let is_alone = supervisor.peers.listed.is_empty() && supervisor.peers.site().is_none();
                let remains = blocking(move || home.guess_record(is_alone).map(|()| Remains::find(&home))).await?;
                supervisor.after_fault(fault, remains).await?
            }
            Err(fault) => return Err(fault),
        };
        *supervisor.phase.lock() = phase;
        supervisor.task.spawn(supervisor.clone().run(requests));
        supervisor.task.close();
        Ok(supervisor)
    }

    pub fn phase(&self) -> Phase {
        self.phase.lock().clone()
    }

    pub fn member(&self) -> Option<Arc<Member>> {
        match &*self.phase.lock() {
            Phase::Running(member) => Some(member.clone()),
            _ => None,
        }
    }

    pub fn why_standing_by(&self) -> String {
        match self.phase() {
            Phase::Removed if self.peers.site().is_none() => {
                "an operator has removed it from the catalog's members: stop it, or empty its directory to \
                               have it join as a new member"
                    .into()
            }
            Phase::Running(member) if let Some(leader) = member.other_leader().filter(|_| member.is_settled()) => {
                format!("it stands by while {leader} leads")
            }
            _ => self.obstacle.lock().clone(),
        }
    }

    pub fn leader_address(&self) -> Option<String> {
        let surveyed = || {
            let survey = self.peers.last_survey();
            survey.of_group(self.group()).find(|(_, peer)| peer.leads).map(|(address, _)| address.clone())
        };
        match self.member() {
            Some(member) if member.is_settled() => member.other_leader(),
            _ => surveyed(),
        }
    }

    pub fn member_id(&self) -> MemberId {
        self.home.record().id
    }

    /// Only for a member that its group has removed, once it is closed.
    pub async fn delete_member(&self) -> Result<(), String> {
        self.on_disk(|home, _| home.delete_member()).await.map_err(Fault::advice)
    }

    pub fn group(&self) -> u64 {
        self.member().map_or_else(|| self.home.group(), |member| member.group())
    }

    pub fn describe(&self) -> MemberDescription {
        let record = self.home.record();
        let known = MemberDescription {
            member: record.id,
            process: self.peers.process,
            group: self.group(),
            peers: self.peers.listed.clone(),
            superseded: record.superseded,
            silent: self.peers.silent_addresses(),
            site: self.peers.site().cloned(),
            ..MemberDescription::default()
        };
        match self.phase() {
            Phase::Running(member) => MemberDescription {
                empty: known.group == 0,
                running: true,
                leads: member.leads(),
                last: member.last().to_wire(),
                addresses: member.addresses(),
                voters: member.voters(),
                floors: member.floors(),
                ..known
            },
            Phase::Damaged(_, remains) => MemberDescription { last: remains.last.to_wire(), ..known },
            // A member that starts empty may list only this one, and has to find the others.
            Phase::Removed => {
                let survey = self.peers.last_survey();
                let leader = survey.of_group(known.group).find(|(_, peer)| peer.leads);
                MemberDescription {
                    addresses: leader.map(|(_, leader)| leader.addresses.clone()).unwrap_or_default(),
                    ..known
                }
            }
            Phase::Changing | Phase::Failed(_) => known,
        }
    }

    /// Makes this coordinator the only member of a new group, with what it has. It goes on if the caller hangs up.
    pub async fn take_over(&self) -> Result<()> {
        let busy = || Error::Refused("this coordinator is stopping, or is taking over already".into());
        let (done, outcome) = oneshot::channel();
        self.take_overs.try_send(done).map_err(|_| busy())?;
        outcome.await.map_err(|_| busy())?
    }

    pub fn begin_to_close(&self) {
        self.closing.cancel();
    }

    pub async fn close(&self) {
        self.begin_to_close();
        let _or_its_disk_hangs = timeout(STOP_DEADLINE, self.task.wait()).await;
    }

    async fn on_disk(&self, work: impl FnOnce(&Home, &str) -> io::Result<()> + Send + 'static) -> Result<(), Fault> {
        let (home, address) = (self.home.clone(), self.peers.own_name());
        Ok(blocking(move || work(&home, &address)).await?)
    }

    async fn open(&self) -> Result<Phase, Fault> {
        Member::open(self.home.clone(), self.peers.clone()).await.map(Phase::Running).map_err(|(fault, _)| fault)
    }

    async fn open_or_salvage(&self) -> Result<Phase, Fault> {
        match Member::open(self.home.clone(), self.peers.clone()).await {
            Ok(member) => Ok(Phase::Running(member)),
            Err((fault, remains)) => self.after_fault(fault, remains).await,
        }
    }

    async fn after_fault(&self, fault: Fault, remains: Remains) -> Result<Phase, Fault> {
        let (Fault::Damage(cause) | Fault::RolledBack(cause)) = &fault else { return Err(fault) };
        let remains = Remains { is_damaged: remains.is_damaged || matches!(fault, Fault::Damage(_)), ..remains };
        // Its record may be from before the group had other members.
        let is_alone = self.home.record().is_alone
            && matches!(fault, Fault::Damage(_))
            && self.survey().await.of_group(self.group()).next().is_none();
        if !is_alone {
            tracing::error!(cause, "this copy of the catalog is damaged, and is to be refilled from the others");
            return Ok(Phase::Damaged(cause.clone(), remains));
        }
        tracing::error!(cause, "the catalog is damaged; what can be read of it is being copied");
        match self.on_disk(move |home, address| storage::salvage(home, &remains, address)).await {
            Ok(()) => self.open().await,
            Err(Fault::Damage(_)) => Err(fault),
            Err(other) => Err(other),
        }
    }

    async fn run(self: Arc<Self>, mut take_overs: mpsc::Receiver<TakeOver>) {
        loop {
            let phase = self.phase();
            let mut watch = Box::pin(self.watch(&phase));
            let next = loop {
                tokio::select! {
                    () = self.closing.cancelled() => return self.stop_in_good_order().await,
                    ending = &mut watch => break self.end(ending).await,
                    Some(done) = take_overs.recv() => match self.check_may_take_over().await {
                        Ok(()) => break self.become_only_member(done).await,
                        Err(refusal) => drop(done.send(Err(refusal))),
                    },
                }
            };
            *self.phase.lock() = next.unwrap_or_else(|fault| Phase::Failed(fault.advice()));
        }
    }

    /// Returns when the phase is over: with a verdict that ends it, or a fault.
    async fn watch(&self, phase: &Phase) -> Result<Verdict, Fault> {
        match phase {
            Phase::Running(member) => tokio::select! {
                biased;
                fault = member.failure() => Err(fault),
                verdict = self.take_part(member) => Ok(verdict),
            },
            Phase::Damaged(cause, _) => loop {
                match discovery::for_damaged(&self.survey().await, &self.home.record(), self.group(), cause) {
                    Verdict::Waiting(obstacle) => *self.obstacle.lock() = obstacle,
                    verdict => return Ok(verdict),
                }
                sleep(LOOK_EVERY).await;
            },
            // Clients and nodes may still list it, and are told where the leader is.
            Phase::Removed => loop {
                self.survey().await;
                sleep(SURVEY_EVERY / 6).await;
            },
            Phase::Changing | Phase::Failed(_) => std::future::pending().await,
        }
    }

    async fn survey(&self) -> Survey {
        let mut members = self.member().map(|member| member.addresses()).unwrap_or_default();
        let record = self.home.record();
        if record.is_alone {
            members.remove(&record.id);
        }
        self.peers.survey(members.into_values().chain(record.others)).await
    }

    async fn take_part(&self, member: &Arc<Member>) -> Verdict {
        // Before it votes.
        let survey = self.survey().await;
        let twin = discovery::check_is_unique(&survey, member.id, |_| true);
        if let Some(verdict) = twin.or_else(|| discovery::superseded(&survey, member.group())) {
            return verdict;
        }
        member.stop_if_rolled_back(&survey);
        if member.faults.first().is_some() {
            return std::future::pending().await;
        }
        member.raft.run();
        if self.home.record().is_alone {
            let _or_it_has_stopped = member.raft.trigger().elect(false).await;
        }
        upkeep::start(member);
        let leader = member.clone();
        // A change that fails is simply tried again, by whoever leads then.
        let step = move || {
            let reconciled = leader.clone().reconcile();
            async move { reconciled.await.or(Ok::<_, Error>(LOOK_EVERY)) }
        };
        member.jobs.start(Periodic { name: "catalog membership", first_rest: Duration::ZERO, step });
        loop {
            let surveyed = Instant::now();
            match member.find_place(&self.survey().await).await {
                Verdict::Settled => {}
                Verdict::Waiting(obstacle) => *self.obstacle.lock() = obstacle,
                verdict => return verdict,
            }
            sleep(LOOK_EVERY).await;
            while member.is_settled() && member.claimed_by.lock().is_none() && surveyed.elapsed() < SURVEY_EVERY {
                *self.obstacle.lock() = discovery::ELECTING.into();
                sleep(LOOK_EVERY).await;
            }
        }
    }

    /// Stops the member that runs, if one does, and returns what is left of it.
    async fn stop(&self) -> Result<Remains, Fault> {
        let phase = std::mem::replace(&mut *self.phase.lock(), Phase::Changing);
        *self.obstacle.lock() = "it is making a new copy of the catalog".into();
        let hangs = |_| Fault::from(io::Error::from(rustix::io::Errno::TIMEDOUT));
        match phase {
            Phase::Running(member) => timeout(STOP_DEADLINE, member.stop()).await.map_err(hangs),
            Phase::Damaged(_, remains) => Ok(remains),
            _ => Ok(Remains::default()),
        }
    }

    /// Its last checkpoint lets the next start replay nothing.
    async fn stop_in_good_order(&self) {
        if let Some(member) = self.member() {
            member.hand_over_from_this_server().await;
            if self.stop().await.is_ok() && member.faults.first().is_none() {
                let _or_the_log_has_it = member.store.on_disk(|state| state.checkpoint().map(drop)).await;
            }
        }
    }

    async fn end(&self, ending: Result<Verdict, Fault>) -> Result<Phase, Fault> {
        let remains = self.stop().await;
        match ending {
            Err(fault @ Fault::Stopped(_)) => Err(fault),
            Err(fault) => self.after_fault(fault, remains?).await,
            Ok(Verdict::Rejoin(Rejoin { known, fate, reason })) => {
                tracing::warn!(reason, "this coordinator joins the catalog again, as a new and empty member");
                drop(remains?);
                self.on_disk(move |home, _| storage::start_empty(home, known, fate)).await?;
                self.open().await
            }
            Ok(Verdict::Removed) => Ok(Phase::Removed),
            Ok(Verdict::Unusable(why)) => Ok(Phase::Failed(why)),
            Ok(Verdict::Settled | Verdict::Waiting(_)) => self.open().await,
        }
    }

    async fn check_may_take_over(&self) -> Result<()> {
        let survey = self.survey().await;
        let own = self.describe();
        let refuse = |why: String| Err(Error::Refused(why));
        let has_leader = own.leads || survey.not_foreign_to(own.group).any(|(_, peer)| peer.leads);
        if has_leader || self.member().is_some_and(|member| member.has_majority_in(&survey)) {
            return refuse(
                "the catalog has a leader, or enough members to elect one, so there is nothing to take over".into(),
            );
        }
        let last = |peer: &MemberDescription| Option::<LogId>::from_wire(peer.last);
        let is_candidate = |peer: &MemberDescription| peer.running && last(peer).is_some() && last(peer) > last(&own);
        if let Some((address, _)) =
            survey.not_foreign_to(own.group).filter(|(_, peer)| is_candidate(peer)).max_by_key(|(_, peer)| last(peer))
        {
            return refuse(format!("the member at {address} has a later copy of the catalog: take over with that one"));
        }
        if own.last.is_none() {
            return refuse(
                "this coordinator has no copy of the catalog. If none has, start them all empty and run `regrow recover`"
                    .into(),
            );
        }
        Ok(())
    }

    async fn become_only_member(&self, done: TakeOver) -> Result<Phase, Fault> {
        tracing::warn!("an operator has made this coordinator the catalog's only member");
        let group = self.group();
        let remains = self.stop().await?;
        let taken = self.on_disk(move |home, address| storage::take_over(home, &remains, group, address)).await;
        let phase = match &taken {
            Ok(()) => self.open().await,
            Err(fault) => Err(fault.clone()),
        };
        let _or_the_caller_has_gone =
            done.send(phase.as_ref().map(drop).map_err(|fault| Error::Refused(fault.clone().advice())));
        phase
    }
}
