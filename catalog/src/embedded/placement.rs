//! Choosing the disks of the servers that hold the catalog's members. Nothing here does any I/O.

use std::collections::BTreeSet;

use regrow_proto::v1::MemberSite;

use super::{membership::MAX_VOTERS, raft::MemberId};

const USUAL_MEMBERS: usize = 3;

/// How many members the servers on this many hosts keep, if they have the disks.
pub fn wanted_members(hosts: usize) -> usize {
    if hosts >= MAX_VOTERS { MAX_VOTERS } else { USUAL_MEMBERS }
}

/// A member, or a disk that could have one.
#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub address: String,
    /// `None` for a coordinator of its own. Only an operator adds or removes that.
    pub site: Option<MemberSite>,
    /// `None` for a vacant disk.
    pub member: Option<Incumbent>,
    /// Its disk has trouble, or its node is being drained.
    pub is_unfit: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Incumbent {
    pub id: MemberId,
    pub is_voter: bool,
    pub is_heard: bool,
    pub is_up: bool,
    /// Its disk has lost it, or it has been away for too long.
    pub is_lost: bool,
}

/// What is to change.
#[derive(Debug, Default)]
pub(super) struct Plan {
    /// The vacant disks that are to get a member.
    pub recruit: Vec<Candidate>,
    /// The members that the group can do without by now, the least useful first.
    pub dismiss: Vec<MemberId>,
}

impl Candidate {
    fn host(&self) -> (&str, &str) {
        self.site.as_ref().map_or(("", &self.address), |site| (&site.zone, &site.host))
    }

    /// What speaks against it beside those that are chosen, the weightiest first.
    fn drawbacks(&self, chosen: &[&Self]) -> impl Ord + use<> {
        let beside = |is_shared: &dyn Fn(&Self) -> bool| chosen.iter().filter(|other| is_shared(other)).count();
        let is_silent_learner = self.member.is_some_and(|member| !member.is_voter && !member.is_heard);
        (
            self.is_unfit || is_silent_learner,
            beside(&|other| other.host() == self.host()),
            beside(&|other| other.address == self.address),
            beside(&|other| other.host().0 == self.host().0),
            !self.site.as_ref().is_some_and(|site| site.dedicated),
            self.member.is_none(),
            self.member.is_some_and(|member| !member.is_voter),
            self.member.is_some_and(|member| !member.is_heard),
        )
    }
}

/// Spreads the members over hosts, then zones, then disks, and moves none without a gain. Of equal candidates the first wins.
pub(super) fn plan(candidates: &[Candidate]) -> Plan {
    let is_eligible = |one: &&Candidate| one.member.map_or(!one.is_unfit, |member| !member.is_lost);
    let (mut chosen, others): (Vec<_>, Vec<_>) = candidates.iter().partition(|one| one.site.is_none());
    let mut open: Vec<&Candidate> = others.iter().copied().filter(is_eligible).collect();
    let hosts: BTreeSet<_> = chosen.iter().chain(&open).filter(|one| !one.is_unfit).map(|one| one.host()).collect();
    while chosen.len() < wanted_members(hosts.len())
        && let Some(best) = (0..open.len()).min_by_key(|&at| open[at].drawbacks(&chosen))
    {
        chosen.push(open.remove(best));
    }

    let newcomers = || chosen.iter().filter(|one| one.member.is_none_or(|member| !member.is_voter));
    let has_successor = newcomers().any(|one| one.member.is_some_and(|member| member.is_up));
    // A voter that nothing replaces may yet return, and is then worth more than a smaller group.
    let may_lose_a_voter = chosen.len() >= USUAL_MEMBERS && (has_successor || newcomers().next().is_none());
    let is_chosen = |id: MemberId| chosen.iter().any(|one| one.member.is_some_and(|member| member.id == id));
    let surplus = others.iter().filter_map(|one| one.member).filter(|member| !is_chosen(member.id));
    let mut dismiss: Vec<Incumbent> = surplus.filter(|member| !member.is_voter || may_lose_a_voter).collect();
    dismiss.sort_by_key(|member| (member.is_voter, member.is_up));
    Plan {
        recruit: chosen.iter().filter(|one| one.member.is_none()).map(|&one| one.clone()).collect(),
        dismiss: dismiss.iter().map(|member| member.id).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a host's letter, a disk's digit and marks: `V` voter, `L` learner, `-` away, `~` behind, `x` lost,
    /// `!` unfit, `*` dedicated, `c` a coordinator of its own, `z` in a second zone. Returns what is recruited and dismissed.
    fn planned(text: &str) -> String {
        let words: Vec<&str> = text.split(' ').collect();
        let candidate = |(id, word): (MemberId, &&str)| {
            let has = |mark: char| word[2..].contains(mark);
            let site = MemberSite {
                zone: if has('z') { "z" } else { "" }.into(),
                host: word[..1].into(),
                disk: word[..2].into(),
                dedicated: has('*'),
            };
            let is_heard = !has('-') && !has('x');
            let member =
                Incumbent { id, is_voter: has('V'), is_heard, is_up: is_heard && !has('~'), is_lost: has('x') };
            Candidate {
                address: word[..1].into(),
                site: (!has('c')).then_some(site),
                member: (has('V') || has('L')).then_some(member),
                is_unfit: has('!'),
            }
        };
        let Plan { recruit, dismiss } = plan(&(0..).zip(&words).map(candidate).collect::<Vec<_>>());
        let recruited = recruit.into_iter().map(|one| format!("+{}", one.site.unwrap().disk));
        let dismissed = dismiss.into_iter().map(|id| format!("-{}", &words[id as usize][..2]));
        recruited.chain(dismissed).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn members_spread_over_hosts_and_zones_and_fill_up_with_disks() {
        for (cluster, expected) in [
            ("a1V", ""),
            ("a1V a2", "+a2"),
            ("a1V a2 a3 a4", "+a2 +a3"),
            ("a1V a2V a3V b1 b2", "+b1"),
            ("a1V a2V a3V b1L b2", "-a3"),
            ("a1V a2V a3V b1L~ b2", ""),
            ("a1V b1V c1V a2 d1", ""),
            ("a1V b1V c1V d1L", "-d1"),
            ("a1V b1V c1V d1 e1 f1", "+d1 +e1"),
            ("a1V b1V c1V d1z", "+d1"),
            ("a1V b1V c1V c2*", "+c2"),
            ("a1Vc b1 b2 c1", "+b1 +c1"),
            ("a1Vc b1Vc c1Vc d1", ""),
        ] {
            assert_eq!(planned(cluster), expected, "{cluster}");
        }
    }

    #[test]
    fn a_voter_goes_only_once_it_is_lost_or_unfit_and_another_is_ready() {
        for (cluster, expected) in [
            ("a1V b1V c1V- a2 d1", ""),
            ("a1V b1V c1Vx a2 d1", "+d1"),
            ("a1V b1V c1Vx a2", "+a2"),
            ("a1V b1V c1Vx a2 c2", "+c2"),
            ("a1V b1V c1Vx c2L", "-c1"),
            ("a1V b1V c1Vx", ""),
            ("a1V b1V c1Vx a2!", ""),
            ("a1V b1V c1V! c2! d1", "+d1"),
            ("a1V b1V c1V!", ""),
            ("a1V b1V c1Vx d1L- e1", "+e1 -d1"),
            ("a1V b1L-", ""),
            ("a1V b1V c1V d1V e1Vx", "-e1 -d1"),
            ("a1V- b1V c1V d1V e1Vx", "-a1 -e1"),
            ("a1V b1V c1Vcx d1", ""),
        ] {
            assert_eq!(planned(cluster), expected, "{cluster}");
        }
    }
}
