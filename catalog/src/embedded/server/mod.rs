//! A server's members. It offers its disks to the leader, and keeps a member on those that are asked for.

mod disk;
mod own_group;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{
    limits::MAX_SERVER_NOTICES,
    v1::{MemberDescription, OfferRequest, OfferResponse, replication_client::ReplicationClient},
};
use regrow_transport::connect::within;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    disk::{Disk, Start, State},
    own_group::own_group,
};
use super::{
    discovery,
    member::Member,
    peers::{Peers, Survey},
    supervisor::Supervisor,
};
use crate::{Caller, Error, InServer, Result};

const OFFER_EVERY: Duration = Duration::from_millis(250);
const OFFER_DEADLINE: Duration = Duration::from_millis(700);
/// How long a start waits for the disks' members to open. It goes on without those that take longer.
const OPENING_PATIENCE: Duration = Duration::from_secs(5);
const STOP_DEADLINE: Duration = Duration::from_secs(6);
const FOREIGN: &str = "it is another cluster's. Move that folder aside, and restart the server";

pub(super) struct Server {
    config: InServer,
    /// For its own calls. Each member has its own.
    peers: Peers,
    address: String,
    /// In the order in which they are offered.
    disks: Mutex<Vec<Arc<Disk>>>,
    /// Where its last offer was taken. `None` if it has not been.
    leader: Mutex<Option<String>>,
    /// The groups of its members when it last looked for foreign ones among them.
    checked_groups: Mutex<BTreeSet<u64>>,
    closing: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    /// Fails only if it has no peers, and none of its members will open.
    pub async fn start(config: InServer, caller: Caller) -> Result<Arc<Self>> {
        let peers = Peers::new(&config.peers, caller)?.in_server(config.lost_after);
        let server = Arc::new(Self {
            address: peers.own_name(),
            peers,
            config,
            disks: Mutex::default(),
            leader: Mutex::default(),
            checked_groups: Mutex::default(),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        server.follow_disks();
        server.until_open().await;
        if server.peers.listed.is_empty() {
            server.found_if_new(&Survey::default());
            server.until_open().await;
            if let Some(failure) = server.failures().next().filter(|_| server.supervisors().is_empty()) {
                server.begin_to_close();
                return Err(Error::Refused(failure));
            }
        }
        server.tasks.spawn(server.closing.clone().run_until_cancelled_owned(server.clone().run()));
        Ok(server)
    }

    async fn until_open(&self) {
        let began = Instant::now();
        while self.disks().iter().any(|disk| matches!(disk.state(), State::Opening))
            && began.elapsed() < OPENING_PATIENCE
        {
            sleep(Duration::from_millis(5)).await;
        }
    }

    fn disks(&self) -> Vec<Arc<Disk>> {
        self.disks.lock().clone()
    }

    pub fn supervisors(&self) -> Vec<Arc<Supervisor>> {
        self.disks().iter().filter_map(|disk| disk.supervisor()).collect()
    }

    /// Those of its members, apart from any that a take-over has superseded.
    fn groups(&self) -> BTreeSet<u64> {
        let members: Vec<_> = self.supervisors().iter().map(|supervisor| supervisor.describe()).collect();
        let is_current = |group: &u64| *group != 0 && members.iter().all(|member| !member.superseded.contains(group));
        members.iter().map(|member| member.group).filter(is_current).collect()
    }

    /// No member may lead before, as a disk from another cluster may have brought one along.
    pub fn has_checked_its_group(&self) -> bool {
        let groups = self.groups();
        groups.len() <= 1 && (self.peers.listed.is_empty() || groups == *self.checked_groups.lock())
    }

    pub fn leader_address(&self) -> Option<String> {
        let by_a_member = self.members().filter(|member| member.is_settled()).find_map(|member| member.other_leader());
        by_a_member.or_else(|| self.leader.lock().clone())
    }

    fn members(&self) -> impl Iterator<Item = Arc<Member>> {
        self.supervisors().into_iter().filter_map(|supervisor| supervisor.member())
    }

    fn failures(&self) -> impl Iterator<Item = String> {
        self.disks()
            .into_iter()
            .filter_map(|disk| Some(format!("cannot use the catalog in {}: {}", disk.dir.display(), disk.failure()?)))
    }

    pub fn why_standing_by(&self) -> String {
        if let Some(leader) = self.leader_address().filter(|leader| *leader != self.address) {
            return format!("it stands by while {leader} leads");
        }
        let by_member = self.supervisors().first().map(|supervisor| supervisor.why_standing_by());
        by_member.or_else(|| self.failures().next()).unwrap_or_else(|| {
            let survey = self.peers.last_survey();
            if has_a_group(&survey) {
                return discovery::without_leader(&survey, 0);
            }
            let silent = survey.and_the_silent();
            if self.config.disks.borrow().may_found {
                return format!("it is looking for the catalog at its peers{silent}");
            }
            format!(
                "it finds no catalog on its disks or at its peers{silent}. It begins none by itself, as its disks belong to \
                 a cluster or are mostly out of use. Mount those that are missing, or give the --peers or the --dir that \
                 lead to the catalog. If every copy is gone for good, run `regrow catalog take-over {}` and then `regrow recover`",
                self.address
            )
        })
    }

    /// It is `empty` only if it is about to start a member with which to found a group.
    pub fn describe_without_member(&self) -> MemberDescription {
        let is_new = self.config.disks.borrow().may_found && self.peers.told_addresses().is_empty();
        MemberDescription {
            empty: is_new && self.failures().next().is_none(),
            process: self.peers.process,
            peers: self.peers.listed.clone(),
            addresses: self.peers.told_addresses(),
            silent: self.peers.silent_addresses(),
            ..MemberDescription::default()
        }
    }

    pub fn begin_to_close(&self) {
        self.closing.cancel();
    }

    /// A member that leads passes that on first, while the server's other members can still vote.
    pub async fn close(&self) {
        for member in self.members() {
            member.hand_over_from_this_server().await;
        }
        self.begin_to_close();
        self.tasks.close();
        let _or_a_disk_hangs = timeout(STOP_DEADLINE, self.tasks.wait()).await;
    }

    async fn run(self: Arc<Self>) {
        loop {
            self.follow_disks();
            if !self.has_checked_its_group() {
                self.leave_out_foreign_disks().await;
            }
            let leader = self.find_leader().await;
            let answer = async { self.offer_to(leader.as_ref()?).await }.await;
            *self.leader.lock() = leader.filter(|_| answer.is_some());
            if let Some(answer) = answer {
                self.disks().iter().for_each(|disk| disk.take_in(&answer));
                self.peers.note_told_addresses(answer.addresses);
            }
            sleep(OFFER_EVERY).await;
        }
    }

    /// Closes the members of the disks that have gone, and opens those of the disks that have come.
    fn follow_disks(&self) {
        let usable = self.config.disks.borrow().usable.clone();
        let mut disks = self.disks.lock();
        let mut former = std::mem::take(&mut *disks);
        for given in usable {
            let known = former.iter().position(|disk| disk.is_the_same_as(&given)).map(|at| former.remove(at));
            let disk = known.unwrap_or_else(|| {
                let disk = Arc::new(Disk::new(&given, self.closing.child_token()));
                self.tasks.spawn(disk.clone().keep(self.peers.for_member_at(given.site.clone())));
                disk
            });
            disk.set_fitness(given.is_fit);
            disks.push(disk);
        }
        former.iter().for_each(|gone| gone.close("its disk has gone"));
    }

    async fn survey(&self) -> Survey {
        self.peers.survey([]).await
    }

    async fn leave_out_foreign_disks(&self) {
        let mut own = self.groups();
        let kept = own_group(&self.survey().await, &own, &self.address, &self.peers.listed);
        for disk in self.disks() {
            let group = disk.supervisor().map(|supervisor| supervisor.group());
            if group != kept && group.is_some_and(|group| own.contains(&group)) {
                tracing::error!(dir = ?disk.dir, cause = FOREIGN, "this copy of the catalog is not in use");
                disk.close(FOREIGN);
            }
        }
        own.retain(|&group| Some(group) == kept);
        *self.checked_groups.lock() = own;
    }

    async fn find_leader(&self) -> Option<String> {
        if self.members().any(|member| member.leads()) {
            return Some(self.address.clone());
        }
        if let known @ Some(_) = self.leader_address() {
            return known;
        }
        let survey = self.survey().await;
        self.found_if_new(&survey);
        let group = self.groups().first().copied().unwrap_or(0);
        discovery::leader_of(&survey, group).map(|(address, _)| address.clone())
    }

    /// At an operator's command, if no copy of the catalog can be found. The other servers then join the new one.
    pub async fn begin_anew(&self) -> Result<()> {
        if let Some((address, _)) = self.survey().await.all().find(|(_, peer)| peer.last.is_some()) {
            return Err(Error::Refused(format!(
                "this server has no copy of the catalog, and {address} has: take over with that"
            )));
        }
        if let Some(failure) = self.failures().next() {
            return Err(Error::Refused(format!("this server {failure}")));
        }
        let vacant = self.disks().into_iter().find(|disk| matches!(disk.state(), State::Vacant) && disk.is_fit());
        vacant.ok_or_else(|| Error::Refused("this server has no disk for a catalog".into()))?.start(Start::Alone);
        tracing::warn!("an operator has had this server begin an empty catalog");
        self.until_open().await;
        self.failures().next().map_or(Ok(()), |failure| Err(Error::Refused(format!("this server {failure}"))))
    }

    /// Starts the member with which it takes part in founding a group, if no group is known of.
    fn found_if_new(&self, survey: &Survey) {
        let disks = self.disks();
        let is_new = self.config.disks.borrow().may_found
            && disks.iter().all(|disk| matches!(disk.state(), State::Vacant))
            && self.peers.told_addresses().is_empty()
            && !has_a_group(survey);
        let Some(disk) = disks.iter().find(|disk| is_new && disk.is_fit()) else { return };
        if self.peers.listed.is_empty() {
            disk.start(Start::Alone);
        } else if self.peers.own_listed_address().is_some() {
            disk.start(Start::Empty);
        }
    }

    async fn offer_to(&self, leader: &str) -> Option<OfferResponse> {
        let request = OfferRequest {
            group: self.groups().first().copied().unwrap_or(0),
            address: self.address.clone(),
            disks: self.disks().iter().filter_map(|disk| disk.offer()).collect(),
            notices: self.failures().take(MAX_SERVER_NOTICES).collect(),
        };
        let mut client = ReplicationClient::new(self.peers.channel(leader).ok()?);
        Some(within(OFFER_DEADLINE, client.offer(self.peers.request(request))).await.ok()?.into_inner())
    }
}

fn has_a_group(survey: &Survey) -> bool {
    survey.descriptions().any(|peer| peer.group != 0 || !peer.addresses.is_empty())
}
