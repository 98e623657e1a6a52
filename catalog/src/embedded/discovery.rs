//! Finding a member's place: founding a group, joining one, or seeing that it has to begin again.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use regrow_proto::v1::{JoinRequest, MemberDescription, join_response::Outcome, replication_client::ReplicationClient};
use regrow_transport::connect::within;

use super::{
    member::Member,
    membership::voters_among,
    peers::{Peers, Survey, is_foreign},
    raft::{MemberId, Membership},
    storage::{Fate, MemberRecord},
};
use crate::keys;

pub(super) const ELECTING: &str = "the catalog's members are electing a leader";
const JOIN_DEADLINE: Duration = Duration::from_secs(7);

/// What a look at the peers calls for.
pub(super) enum Verdict {
    /// It is a member of a group that has a leader.
    Settled,
    /// It has to look again soon. With what it is waiting for.
    Waiting(String),
    /// It has to begin again, empty.
    Rejoin(Rejoin),
    Removed,
    /// With the coordinator's last words.
    Unusable(String),
}

/// Where the others reach a member, set against what its group has for it.
pub(super) enum OwnAddress {
    Recorded(String),
    /// It has moved there, or is no member yet.
    New(String),
    /// Nobody reaches it at the recorded one, and it knows of no other.
    Unreachable(String),
    Unknown,
}

pub(super) struct Rejoin {
    /// Of the group that it joins.
    pub known: MemberRecord,
    pub fate: Fate,
    /// For the log.
    pub reason: String,
}

fn rejoin((address, peer): (&String, &MemberDescription), fate: Fate, reason: &str) -> Verdict {
    let others = peer.addresses.values().chain([address]).cloned().collect();
    let known =
        MemberRecord { group: peer.group, others, superseded: peer.superseded.clone(), ..MemberRecord::default() };
    Verdict::Rejoin(Rejoin { known, fate, reason: reason.into() })
}

pub(super) fn superseded(survey: &Survey, group: u64) -> Option<Verdict> {
    let successor = survey.all().find(|(_, peer)| peer.superseded.contains(&group))?;
    Some(rejoin(successor, Fate::SetAside, "another member has taken over the catalog"))
}

/// The leader of a group; or with 0, of the only group that the peers have.
pub(super) fn leader_of(survey: &Survey, group: u64) -> Option<(&String, &MemberDescription)> {
    let is_current = |group: &u64| *group != 0 && superseded(survey, *group).is_none();
    let groups: BTreeSet<u64> = survey.descriptions().map(|peer| peer.group).filter(is_current).collect();
    let group = if group == 0 && groups.len() == 1 { *groups.first()? } else { group };
    survey.of_group(group).find(|(_, peer)| peer.leads)
}

/// Whether most of these voters run, going by a survey. That leaves out the member that has made it, if it is one.
fn has_majority<'a>(survey: &Survey, voters: impl IntoIterator<Item = &'a MemberId>, own: Option<MemberId>) -> bool {
    let runs =
        |voter: MemberId| own == Some(voter) || survey.descriptions().any(|peer| peer.running && peer.member == voter);
    let (running, others): (Vec<_>, Vec<_>) = voters.into_iter().partition::<Vec<&MemberId>, _>(|voter| runs(**voter));
    running.len() > others.len()
}

/// Why there is no leader to follow, and what to do.
pub(super) fn without_leader(survey: &Survey, group: u64) -> String {
    let groups = survey.descriptions().map(|peer| peer.group).chain([group]).filter(|&group| group != 0);
    if group == 0 && groups.collect::<BTreeSet<_>>().len() > 1 {
        return "its peers have different catalogs: stop those that have the wrong one, and move their directories aside"
            .into();
    }
    if survey.not_foreign_to(group).any(|(_, peer)| has_majority(survey, &peer.voters, None)) {
        return ELECTING.into();
    }
    let foreign = survey.all().find(|(_, peer)| is_foreign(peer, group));
    let foreign = foreign.map(|(address, _)| format!(", {address} has another catalog")).unwrap_or_default();
    let silent = survey.and_the_silent();
    format!(
        "the catalog has no leader{foreign}{silent}. It needs a majority of its members. If that is gone for good, run \
         `regrow catalog take-over` with the address of a survivor"
    )
}

/// Turns a member away if another process has its id, at an address that passes the test.
pub(super) fn check_is_unique(
    survey: &Survey,
    id: MemberId,
    has_better_claim: impl Fn(&String) -> bool,
) -> Option<Verdict> {
    let (address, _) = survey.all().find(|(address, peer)| peer.member == id && has_better_claim(address))?;
    Some(Verdict::Unusable(format!(
        "this member of the catalog is running already at {address}, so this directory is a copy of that one's: stop \
         the other first, or empty this directory to have it join as a new member"
    )))
}

/// For a member that does not run, as its copy is damaged.
pub(super) fn for_damaged(survey: &Survey, record: &MemberRecord, group: u64, cause: &str) -> Verdict {
    let reason = format!("its copy of the catalog is damaged: {cause}");
    // Without its record, it cannot tell that the peers have the same catalog.
    let fate = if group == 0 { Fate::SetAside } else { Fate::Outdated };
    let refill = || leader_of(survey, group).filter(|(_, leader)| leader.member != record.id);
    superseded(survey, group).or_else(|| Some(rejoin(refill()?, fate, &reason))).unwrap_or_else(|| {
        Verdict::Waiting(format!("{reason}. It waits to be refilled, but {}", without_leader(survey, group)))
    })
}

impl Member {
    /// Whether there is no need to look at the peers soon.
    pub fn is_settled(&self) -> bool {
        let is_in_place = || matches!(self.own_address(), OwnAddress::Recorded(_));
        self.leads() || (self.other_leader().is_some() && is_in_place() && !self.was_removed(self.id))
    }

    pub fn own_address(&self) -> OwnAddress {
        let recorded = self.recorded_address(self.id);
        match (self.peers.own_address(recorded.as_ref()), recorded) {
            (Some(own), recorded) if Some(&own) != recorded.as_ref() => OwnAddress::New(own),
            (_, Some(recorded)) if self.peers.is_unreachable(&recorded) => OwnAddress::Unreachable(recorded),
            (_, Some(recorded)) => OwnAddress::Recorded(recorded),
            (_, None) => OwnAddress::Unknown,
        }
    }

    /// Whether it and those that have answered are enough to elect a leader.
    pub fn has_majority_in(&self, survey: &Survey) -> bool {
        // While the voters change, that takes a majority of the old ones and of the new.
        let sets = self.metrics(|metrics| metrics.membership_config.get_joint_config().clone());
        !sets.is_empty() && sets.iter().all(|voters| has_majority(survey, voters, Some(self.id)))
    }

    pub fn stop_if_rolled_back(&self, survey: &Survey) {
        let floor = survey.of_group(self.group()).filter_map(|(_, peer)| peer.floors.get(&self.id)).max();
        self.stop_if_below(floor.copied().unwrap_or(0));
    }

    pub async fn find_place(&self, survey: &Survey) -> Verdict {
        let recorded = self.recorded_address(self.id);
        self.stop_if_rolled_back(survey);
        let twin = check_is_unique(survey, self.id, |address| Some(address) == recorded.as_ref());
        if let Some(verdict) = twin.or_else(|| superseded(survey, self.group())) {
            return verdict;
        }
        if let Some(verdict) = self.answer_claim(survey).await {
            return verdict;
        }
        if let OwnAddress::Unreachable(address) = self.own_address() {
            // It could go on leading, as that needs only its own calls, but no client would find it.
            self.hand_over().await;
            return Verdict::Waiting(format!(
                "the others cannot reach it at {address}: if it has moved, give its new address in --peers or --advertise, and otherwise check --listen and the firewall"
            ));
        }
        if self.is_settled() {
            return Verdict::Settled;
        }
        let group = self.group();
        if let Some(leader) = leader_of(survey, group) {
            return self.join(leader).await;
        }
        // A leader that is removed first passes the lead on.
        if self.was_removed(self.id)
            && !self.voters().contains(&self.id)
            && !self.metrics(|metrics| metrics.state.is_leader())
        {
            return Verdict::Removed;
        }
        if self.has_majority_in(survey) {
            return Verdict::Waiting(ELECTING.into());
        }
        // It has heard of a group whose founder was lost before anything was stored.
        let has_nothing = self.last().is_none_or(|last| last.index == 0);
        if let Some(leader) =
            leader_of(survey, 0).filter(|(_, leader)| has_nothing && leader.addresses.contains_key(&self.id))
        {
            return rejoin(leader, Fate::Outdated, "its peers have founded the catalog anew");
        }
        let is_all_empty = group == 0 && survey.descriptions().all(|peer| peer.empty);
        Verdict::Waiting(if is_all_empty { self.found(survey).await } else { without_leader(survey, group) })
    }

    /// Gives up a catalog that has nothing worth keeping, if a group that works has this address among its members.
    async fn answer_claim(&self, survey: &Survey) -> Option<Verdict> {
        let group = self.claimed_by.lock().take().filter(|group| !self.home.record().superseded.contains(group))?;
        let leader = survey.of_group(group).find(|(_, peer)| peer.leads)?;
        // After a kill, the last writes show only once it leads again. The other group will call again.
        if !self.leads() || self.store.state().last_applied() != self.last() {
            return None;
        }
        for table in [keys::UPLOADS, keys::S3_KEYS] {
            if !self.store.range(keys::under(table), 1).await.ok()?.is_empty() {
                *self.refused_claim.lock() = Some(group);
                return None;
            }
        }
        Some(rejoin(leader, Fate::SetAside, "its own catalog has no object, and another has a member here"))
    }

    async fn join(&self, leader @ (leader_address, _): (&String, &MemberDescription)) -> Verdict {
        let (OwnAddress::Recorded(address) | OwnAddress::New(address)) = self.own_address() else {
            return Verdict::Waiting(
                "it is none of its peers, and listens on every interface: say where the others reach it with --advertise"
                    .into(),
            );
        };
        let has_entries = self.last().is_some();
        let request = JoinRequest {
            group: self.group(),
            member: self.id,
            address,
            has_entries,
            leader_address: leader_address.clone(),
        };
        let answer = async {
            let mut client = ReplicationClient::new(self.peers.connect(leader_address)?);
            within(JOIN_DEADLINE, client.join(self.peers.request(request))).await
        };
        match answer.await.map(|answer| answer.into_inner().outcome()) {
            Ok(Outcome::Admitted) => Verdict::Waiting(format!("it waits to hear from the leader, {leader_address}")),
            Ok(Outcome::Replaced) => rejoin(leader, Fate::Outdated, "another member has taken its place"),
            Ok(Outcome::Removed) => Verdict::Removed,
            Err(status) => Verdict::Waiting(format!("it cannot join {leader_address}: {}", status.message())),
        }
    }

    /// Founds the group if that falls to this member. Returns what it waits for then.
    async fn found(&self, survey: &Survey) -> String {
        match founding_members(&self.peers, self.id, survey) {
            Ok(members) => {
                tracing::info!("all peers are empty, so this one founds the catalog");
                let _or_another_has = self.raft.initialize(members).await;
                "the catalog is being founded".into()
            }
            Err(obstacle) => obstacle,
        }
    }
}

/// The first of the peers founds the group, once each of them has said that it is empty and has the same list.
fn founding_members(peers: &Peers, own_id: u64, survey: &Survey) -> Result<Membership, String> {
    let own_address = peers.own_listed_address();
    if peers.listed.iter().any(|address| survey.silent.contains_key(address)) {
        return Err(format!(
            "it is empty, and a catalog is founded only once all peers have answered that they are too. These do not \
             answer: {}",
            survey.describe_silence()
        ));
    }
    if let Some((address, peer)) = survey.all().find(|(_, peer)| peer.peers != peers.listed) {
        return Err(format!(
            "its --peers are [{}], and those of {address} are [{}]: give all of them the same list, which names them all",
            peers.listed.join(", "),
            peer.peers.join(", ")
        ));
    }
    if let Some((address, _)) = survey.all().find(|(address, peer)| peer.member == 0 && peers.listed.contains(address))
    {
        return Err(format!("it waits for {address} to start its member of the catalog"));
    }
    match peers.listed.first() {
        Some(first) if Some(first) == own_address.as_ref() => {}
        first => return Err(format!("it waits for {} to found the catalog", first.map_or("a peer", String::as_str))),
    }
    let id_at = |address: &String| survey.at(address).map_or(own_id, |peer| peer.member);
    let mut members: Vec<(u64, String)> = Vec::new();
    for address in &peers.listed {
        if let Some((_, other)) = members.iter().find(|(id, _)| *id == id_at(address)) {
            return Err(format!("--peers names one coordinator twice, as {other} and {address}"));
        }
        members.push((id_at(address), address.clone()));
    }
    let voters = members.iter().take(voters_among(members.len())).map(|(id, _)| *id).collect();
    Membership::new(vec![voters], members.into_iter().collect::<BTreeMap<_, _>>()).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_without_a_copy_speaks_of_an_election_only_if_most_voters_run() {
        // Member 4 is a learner.
        for (running, is_electing) in [(&[1, 2][..], true), (&[1, 4], false), (&[1], false)] {
            let describe = |&member: &MemberId| {
                let addresses = (1..=4).map(|member| (member, member.to_string())).collect();
                let voters = vec![1, 2, 3];
                (
                    member.to_string(),
                    MemberDescription { member, group: 1, running: true, addresses, voters, ..Default::default() },
                )
            };
            let mut survey = Survey::default();
            survey.answers.extend(running.iter().map(describe));
            assert_eq!(without_leader(&survey, 0) == ELECTING, is_electing, "{running:?}");
        }
    }
}
