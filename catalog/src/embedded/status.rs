//! How far each member has got, as the leader sees it, and what the operator should do about that.

use std::{collections::BTreeSet, time::Duration};

use openraft::{Instant as _, LogIdOptionExt};
use regrow_proto::{
    report,
    v1::{CatalogStatus, MemberSite},
};

use super::{member::Member, membership::next_change, raft::MemberId};

/// Ten heartbeats.
const AWAY_AFTER: Duration = Duration::from_secs(1);
/// A member is behind if it lacks an entry that was committed this long ago.
pub(super) const BEHIND_AFTER: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default)]
pub(super) struct Progress {
    pub id: MemberId,
    pub address: String,
    /// `None` unless it is known to be in a server.
    pub site: Option<MemberSite>,
    pub is_voter: bool,
    /// It has answered the leader lately.
    pub is_heard: bool,
    pub is_caught_up: bool,
    /// The committed entries that it is not known to have.
    pub lag: u64,
    /// Since it has last answered, or since this member became the leader.
    pub silence: Duration,
}

impl Progress {
    pub fn is_up(&self) -> bool {
        self.is_heard && self.is_caught_up
    }

    pub fn name(&self) -> String {
        self.site.as_ref().map_or_else(|| self.address.clone(), |site| format!("{} in {}", self.address, site.disk))
    }

    /// Whether the two have one directory, or one has been given that of the other.
    pub fn shares_place_with(&self, other: &Self) -> bool {
        let are_on_one_disk = self.site.iter().zip(&other.site).all(|(own, other)| own.disk == other.disk);
        self.address == other.address && are_on_one_disk
    }

    fn host(&self) -> &str {
        self.site.as_ref().map_or(&self.address, |site| &site.host)
    }
}

/// How many more voters may fail before no majority is up; `None` if none is.
pub(super) fn may_fail<'a>(members: impl Iterator<Item = &'a Progress> + Clone) -> Option<usize> {
    let voters = members.filter(|member| member.is_voter);
    voters.clone().filter(|voter| voter.is_up()).count().checked_sub(voters.count() / 2 + 1)
}

fn critical_hosts(members: &[Progress]) -> Vec<String> {
    let voters = || members.iter().filter(|member| member.is_voter);
    let up_without = |host: &str| voters().filter(|voter| voter.is_up() && voter.host() != host).count();
    let hosts: BTreeSet<&str> = voters().map(Progress::host).collect();
    hosts.into_iter().filter(|host| 2 * up_without(host) <= voters().count()).map(Into::into).collect()
}

impl Member {
    /// Of each member, in the order of their addresses. Only a leader knows it.
    pub fn progress(&self) -> Vec<Progress> {
        let caught_up = self.caught_up.lock().clone();
        let floors = self.floors();
        let sites = self.store.state().applied(|applied| applied.sites.clone());
        let has_led_for = self.leading_since.lock().map_or(Duration::ZERO, |since| since.elapsed());
        let mut members: Vec<Progress> = self.metrics(|metrics| {
            let progress = |(&id, address): (&MemberId, &String)| {
                let answered = metrics.heartbeat.as_ref().and_then(|all| *all.get(&id)?);
                let silence = answered.map(|sent| sent.into_inner().elapsed());
                let silence = if id == self.id { Some(Duration::ZERO) } else { silence };
                let lag = metrics.local_committed.next_index().saturating_sub(floors.get(&id).copied().unwrap_or(0));
                Progress {
                    id,
                    address: address.clone(),
                    site: sites.get(&id).filter(|site| !site.disk.is_empty()).cloned(),
                    is_voter: metrics.membership_config.voter_ids().any(|voter| voter == id),
                    is_heard: silence.is_some_and(|silence| silence < AWAY_AFTER),
                    is_caught_up: lag == 0 || caught_up.get(&id).is_some_and(|when| when.elapsed() < BEHIND_AFTER),
                    lag,
                    silence: silence.unwrap_or(has_led_for),
                }
            };
            metrics.membership_config.nodes().map(progress).collect()
        });
        members.sort_by_cached_key(|member| (member.address.clone(), member.name()));
        members
    }

    pub fn status(&self) -> CatalogStatus {
        let members = self.progress();
        let is_changing = self.metrics(|metrics| {
            let config = &metrics.membership_config;
            config.get_joint_config().len() > 1 || *config != metrics.committed_membership_config
        });
        let is_settled = !is_changing && next_change(&members, &[]).is_none() && self.are_well_placed(&members);
        let offered_notices = self.offers.lock().notices();
        let report = |member: &Progress| {
            let role = if member.is_voter { "voter" } else { "learner" };
            let state = if member.is_heard { "behind" } else { "away" };
            report!(CatalogMember {
                id: format!("{:016x}", member.id),
                address: member.address.clone(),
                role: if member.id == self.id { "leader" } else { role }.into(),
                state: if member.is_up() { "up" } else { state }.into(),
                lag: member.lag,
                silent_ms: member.silence.as_millis() as u64,
                host: member.site.as_ref().map(|site| site.host.clone()).unwrap_or_default(),
                disk: member.site.as_ref().map(|site| site.disk.clone()).unwrap_or_default(),
            })
        };
        report!(CatalogStatus {
            members: members.iter().map(report).collect(),
            may_fail: may_fail(members.iter()).unwrap_or(0) as u32,
            critical_hosts: critical_hosts(&members),
            whole: is_settled && members.iter().all(Progress::is_up),
            notices: members
                .iter()
                .filter_map(|member| absence(member, &members))
                .chain(self.set_up_notices(&members))
                .chain(offered_notices)
                .collect(),
        })
    }

    /// What would go wrong one day with the members as they were started.
    fn set_up_notices(&self, members: &[Progress]) -> Vec<String> {
        let survey = self.peers.last_survey();
        let mut notices = Vec::new();
        let names_no_other = |listed: &[String], own: &String| listed.iter().all(|peer| peer == own);
        let without_peers = survey
            .of_group(self.group())
            .filter(|(address, peer)| peer.running && names_no_other(&peer.peers, address));
        let itself = self.recorded_address(self.id).filter(|own| names_no_other(&self.peers.listed, own));
        let has_several_processes = members.iter().any(|member| member.address != members[0].address);
        let addresses: BTreeSet<String> = without_peers.map(|(address, _)| address.clone()).chain(itself).collect();
        for address in addresses.into_iter().filter(|_| has_several_processes) {
            let is_server = members.iter().any(|member| member.address == address && member.site.is_some());
            let (process, loss) =
                if is_server { ("server", "its disks") } else { ("coordinator", "its directory while no other leads") };
            notices.push(format!(
                "the {process} at {address} was started without --peers that name another, and would begin a new catalog if \
                 it lost {loss}: give it the same list as the others"
            ));
        }
        let record = self.home.record();
        for address in &self.peers.listed {
            let is_member = members.iter().any(|member| member.address == *address);
            let is_foreign = |group: u64| ![0, self.group()].contains(&group) && !record.superseded.contains(&group);
            if survey.at(address).is_some_and(|peer| is_foreign(peer.group)) {
                notices.push(format!(
                    "the coordinator at {address} has another catalog. If this one has your objects, stop that \
                     coordinator, move its directory aside, and start it again to have it join"
                ));
            } else if let Some(cause) = survey.silent.get(address).filter(|_| !is_member) {
                notices.push(format!(
                    "--peers names {address}, which is no member of the catalog and does not answer ({cause}): start \
                     it, or take it off the list"
                ));
            }
        }
        let claimant = self.refused_claim.lock().and_then(|group| survey.of_group(group).find(|(_, peer)| peer.leads));
        if let Some((address, _)) = claimant {
            notices.push(format!(
                "another catalog, which {address} leads, has a member at this coordinator's address. If that one has \
                 your objects, stop this coordinator, move its directory aside, and start it again to have it join"
            ));
        }
        if members.len() == 2 {
            notices.push("the catalog has two members, and needs a third to go on without any one".into());
        }
        notices
    }
}

fn absence(member: &Progress, all: &[Progress]) -> Option<String> {
    let (Progress { id, lag, .. }, address) = (member, member.name());
    let is_being_replaced = all.iter().any(|other| other.shares_place_with(member) && other.is_heard);
    if member.is_up() || (is_being_replaced && !member.is_heard) {
        return None;
    }
    if member.is_heard {
        return Some(format!("the catalog's member at {address} is catching up, and lacks {lag} writes"));
    }
    if member.site.is_some() {
        return Some(format!(
            "the catalog's member at {address} does not answer. Another takes its place once it counts as lost, if a \
             disk is free for that. `regrow catalog remove {id:016x}` gives it up at once"
        ));
    }
    Some(format!(
        "the catalog's member at {address} does not answer: read its log and start it, with an empty directory if it \
         has lost its own. If it is gone for good, run `regrow catalog remove {id:016x}`"
    ))
}
