//! The leader's changes to its group: admitting, promoting, replacing and removing members.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use openraft::ChangeMembers;
use regrow_proto::{
    blocking,
    refusal::describe,
    v1::{CatalogCommand, JoinRequest, join_response::Outcome},
};
use tokio::time::timeout;

use super::{
    discovery::OwnAddress,
    member::Member,
    peers::{MAX_MEMBERS, is_wildcard},
    raft::MemberId,
    status::{Progress, may_fail},
    storage::MemberRecord,
};
use crate::{Error, Result};

/// More would make each write wait for more disks, and add little.
pub(super) const MAX_VOTERS: usize = 5;
const CHANGE_DEADLINE: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(200);

#[derive(Debug, PartialEq)]
pub(super) enum Change {
    /// Any voter that is not among these leaves the group.
    Voters(BTreeSet<MemberId>),
    DropLearner(MemberId),
}

/// How many of so many members vote. An even number survives no more failures than one fewer, and has more to fail.
pub(super) fn voters_among(members: usize) -> usize {
    members.min(MAX_VOTERS).div_ceil(2) * 2 - 1
}

/// The next step towards a group without the members that were removed or have lost their copies, and with all the
/// voters that it can use.
pub(super) fn next_change(members: &[Progress], removed: &[MemberId]) -> Option<Change> {
    let staying = || members.iter().filter(|member| !removed.contains(&member.id));
    let learners = || staying().filter(|member| !member.is_voter);
    // An empty directory in a silent member's place is that member's disk, wiped or replaced.
    let successor = |old: &Progress| learners().find(|new| new.shares_place_with(old) && new.is_heard && !old.is_heard);
    let voters: BTreeSet<MemberId> = members.iter().filter(|member| member.is_voter).map(|voter| voter.id).collect();
    let replace = |old: MemberId, new: Option<MemberId>| {
        Change::Voters(voters.iter().copied().filter(|&voter| voter != old).chain(new).collect())
    };
    // One that shares its place is about to succeed the other.
    let has_own_place =
        |one: &Progress| members.iter().all(|other| other.id == one.id || !other.shares_place_with(one));
    let mut ready = learners().filter(|learner| learner.is_up() && has_own_place(learner)).map(|learner| learner.id);

    for member in members {
        let is_removed = removed.contains(&member.id);
        match successor(member) {
            next if !member.is_voter && (is_removed || next.is_some()) => return Some(Change::DropLearner(member.id)),
            Some(next) if next.is_up() => return Some(replace(member.id, Some(next.id))),
            _ if is_removed && (voters.len() > 1 || ready.clone().next().is_some()) => {
                return Some(replace(member.id, ready.next()));
            }
            _ => {}
        }
    }
    let wanted = voters_among((voters.len() + ready.clone().count()).max(1));
    (wanted > voters.len()).then(|| Change::Voters(voters.iter().copied().chain(ready).take(wanted).collect()))
}

impl Member {
    async fn change(&self, change: ChangeMembers<MemberId, String>) -> Result<()> {
        match timeout(CHANGE_DEADLINE, self.raft.change_membership(change, false)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(Error::Unavailable(format!("the catalog's members cannot change now: {error}"))),
            Err(_) => Err(Error::Unavailable("no majority has stored the change of the catalog's members".into())),
        }
    }

    /// Makes the next change that is due, if this member leads. Returns how long to rest.
    pub async fn reconcile(self: Arc<Self>) -> Result<Duration> {
        // It must be known that others have copies before any of them has a vote.
        self.update_record().await?;
        let (is_leader, is_joint) =
            self.metrics(|metrics| (metrics.state.is_leader(), metrics.membership_config.get_joint_config().len() > 1));
        if !is_leader {
            return Ok(LOOK_EVERY);
        }
        let removed = self.store.state().applied(|applied| applied.removed.clone());
        let change = match (next_change(&self.progress(), &removed), self.own_address()) {
            // Its predecessor has left a change half made.
            _ if is_joint => ChangeMembers::AddVoterIds(BTreeSet::new()),
            (Some(Change::Voters(voters)), _) => ChangeMembers::ReplaceAllVoters(voters),
            (Some(Change::DropLearner(id)), _) => ChangeMembers::RemoveNodes([id].into()),
            (None, OwnAddress::New(address)) if self.leads() => ChangeMembers::SetNodes([(self.id, address)].into()),
            (None, _) => return self.place_members().await,
        };
        self.change(change).await?;
        let (voters, members) = (self.voters().len(), self.addresses().len());
        if members > 1 || voters != members {
            tracing::info!(voters, members, "the catalog's members have changed");
        }
        Ok(Duration::ZERO)
    }

    /// Records a site or dismisses a member, if that is due. Returns how long to rest.
    async fn place_members(&self) -> Result<Duration> {
        let Some(command) = self.leads().then(|| self.next_placement_command()).flatten() else {
            return Ok(LOOK_EVERY);
        };
        self.execute(command).await.map(|()| Duration::ZERO)
    }

    async fn execute(&self, command: CatalogCommand) -> Result<()> {
        let executed = async { self.propose(self.lease().ok_or_else(Error::not_leading)?, command).await?.await };
        let late = |_| Error::Unavailable("no majority has stored the change of the catalog's members".into());
        timeout(CHANGE_DEADLINE, executed).await.map_err(late)?
    }

    /// Keeps what it knows of its group outside the replica, for when that is damaged or its log is gone.
    async fn update_record(&self) -> Result<()> {
        let mut members = self.addresses();
        if members.remove(&self.id).is_none() {
            return Ok(());
        }
        let stored = self.home.record();
        let survey = self.peers.last_survey();
        let heard_of = survey.of_group(self.group()).map(|(_, peer)| &peer.superseded);
        let superseded = heard_of.chain([&stored.superseded]).max_by_key(|groups| groups.len()).cloned();
        let known = MemberRecord {
            group: self.group(),
            is_alone: members.is_empty(),
            others: members.into_values().collect(),
            superseded: superseded.unwrap_or_default(),
            ..stored
        };
        if known == stored {
            return Ok(());
        }
        let (home, id) = (self.home.clone(), self.id);
        let saved = blocking(move || home.update(id, |record| *record = MemberRecord { state: record.state, ..known }));
        self.faults.check(saved.await).map_err(|error| Error::Unavailable(error.to_string()))
    }

    /// Admits a member as a learner, or records its new address.
    pub async fn admit(&self, request: JoinRequest) -> Result<Outcome> {
        let JoinRequest { group, member, address, has_entries, leader_address } = request;
        if !self.leads() {
            return Err(Error::not_leading());
        }
        if ![0, self.group()].contains(&group) {
            return Err(Error::Refused("the leader has another catalog".into()));
        }
        let recorded = self.recorded_address(member);
        match &recorded {
            // Until it has left the membership, the change that takes it out may need its vote.
            None if self.was_removed(member) => return Ok(Outcome::Removed),
            None if has_entries => return Ok(Outcome::Replaced),
            None if self.addresses().len() >= MAX_MEMBERS => {
                return Err(Error::Refused(format!("the catalog has {MAX_MEMBERS} members, which is the limit")));
            }
            Some(recorded) if *recorded == address => return Ok(Outcome::Admitted),
            _ => {}
        }
        let found = self.peers.describe(&address).await.map_err(|status| describe(&status));
        let found =
            found.and_then(|all| all.into_iter().find(|one| one.member == member).ok_or("another one answers".into()));
        let found = found.map_err(|cause| {
            Error::Refused(format!(
                "the leader cannot reach it at {address} ({cause}): check --advertise and the network"
            ))
        })?;
        // Before it is a member, or it could pass for the successor of another at its address.
        if let Some(site) = found.site {
            self.execute(CatalogCommand { sites: [(member, site)].into(), ..CatalogCommand::default() }).await?;
        }
        let has_no_address = self.recorded_address(self.id).is_some_and(|own| is_wildcard(&own));
        let own = has_no_address.then_some((self.id, leader_address));
        self.change(ChangeMembers::SetNodes([(member, address.clone())].into_iter().chain(own).collect())).await?;
        tracing::info!(address, "a member of the catalog has {}", if recorded.is_some() { "moved" } else { "joined" });
        Ok(Outcome::Admitted)
    }

    /// Takes the member that an operator has named out of the group, and waits until it is gone.
    pub async fn remove(&self, name: &str) -> Result<()> {
        let members = self.progress();
        let named = find(&members, name)?;
        let staying: Vec<Progress> = members.iter().filter(|member| !self.was_removed(member.id)).cloned().collect();
        check_can_do_without(named, &staying)?;
        let removed = async {
            self.execute(CatalogCommand { removed: Some(named.id), ..CatalogCommand::default() }).await?;
            self.until(|member| member.recorded_address(named.id).is_none()).await;
            Ok(())
        };
        let late = || Error::Unavailable("the removal has yet to be stored by a majority".into());
        timeout(2 * CHANGE_DEADLINE, removed).await.map_err(|_| late())?
    }
}

fn find<'a>(members: &'a [Progress], name: &str) -> Result<&'a Progress> {
    let without_scheme = |address: &str| address.rsplit("://").next().unwrap_or_default().to_owned();
    let wanted = without_scheme(&name.trim().trim_end_matches('/').to_lowercase());
    let fits = |member: &&Progress| {
        without_scheme(&member.address) == wanted
            || (wanted.len() >= 4 && format!("{:016x}", member.id).starts_with(&wanted))
    };
    match members.iter().filter(fits).collect::<Vec<_>>()[..] {
        [member] => Ok(member),
        [] => {
            Err(Error::invalid(format!("no member of the catalog has the id or address {name:?}: see `regrow status`")))
        }
        _ => Err(Error::invalid(format!("{name:?} fits several members of the catalog, so give an id"))),
    }
}

pub(super) fn check_can_do_without(named: &Progress, members: &[Progress]) -> Result<()> {
    let mut rest: Vec<Progress> = members.iter().filter(|member| member.id != named.id).cloned().collect();
    if rest.is_empty() {
        return Err(Error::Refused(format!("{} is the catalog's only member: first add another", named.address)));
    }
    if let Some(stand_in) = rest.iter_mut().find(|member| named.is_voter && !member.is_voter && member.is_up()) {
        stand_in.is_voter = true;
    }
    if may_fail(rest.iter()).is_some() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "without {}, no majority of the catalog's members would be up: first bring back or remove those that are not, \
         or add another",
        named.address
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a member: its address, `V` for a voter or `L` for a learner, and `-` if it is away or `~` if behind.
    fn group(text: &str) -> Vec<Progress> {
        let member = |(id, word): (MemberId, &str)| Progress {
            id,
            address: word[..1].into(),
            is_voter: word.contains('V'),
            is_heard: !word.contains('-'),
            is_caught_up: !word.contains(['-', '~']),
            ..Progress::default()
        };
        (0..).zip(text.split(' ')).map(member).collect()
    }

    fn voters(ids: &[MemberId]) -> Option<Change> {
        Some(Change::Voters(ids.iter().copied().collect()))
    }

    #[test]
    fn a_group_grows_to_odd_numbers_and_replaces_only_members_that_have_lost_their_copies() {
        for (members, removed, expected) in [
            ("aV bL", &[][..], None),
            ("aV bL cL~", &[], None),
            ("aV bL cL", &[], voters(&[0, 1, 2])),
            ("aV bV cV dL", &[], None),
            ("aV bV cV dL eL fL gL", &[], voters(&[0, 1, 2, 3, 4])),
            ("aV bV cV dV eV fL gL", &[], None),
            ("aV bV cV- dL", &[], None),
            ("aV bV cV- cL~", &[], None),
            ("aV bV cV- cL", &[], voters(&[0, 1, 3])),
            ("aV bV cV cL dL", &[], None),
            ("aV bV cV- cL- cL~", &[], Some(Change::DropLearner(3))),
            // Two members have swapped their addresses, and one has yet to say so.
            ("aV cV cV-", &[], None),
            ("aV bV cV-", &[2], voters(&[0, 1])),
            ("aV bV cV dL", &[0], voters(&[1, 2, 3])),
            ("aV bL", &[0], voters(&[1])),
            ("aV bL-", &[0], None),
            ("aV bL-", &[1], Some(Change::DropLearner(1))),
            ("aV bV cL", &[], voters(&[0, 1, 2])),
        ] {
            assert_eq!(next_change(&group(members), removed), expected, "{members}, without {removed:?}");
        }
    }

    #[test]
    fn no_removal_costs_the_majority() {
        for (members, is_allowed) in [
            ("aV", false),
            ("aV bL", true),
            ("aV bL~", false),
            ("aV bV cV", true),
            ("aV bV cV-", false),
            ("aV- bV cV", true),
        ] {
            let group = group(members);
            assert_eq!(check_can_do_without(&group[0], &group).is_ok(), is_allowed, "{members}");
        }
    }
}
