//! The leader's side of placing members: it keeps what the servers offer, and carries out the plan.

use std::{collections::BTreeMap, time::Duration};

use regrow_proto::{
    limits::{MAX_NODES, MAX_SERVER_DISKS, MAX_SERVER_NOTICES, at_most},
    v1::{CatalogCommand, MemberSite, OfferRequest, OfferResponse, offer_request::Disk},
};
use tokio::time::Instant;

use super::{
    member::Member,
    membership::check_can_do_without,
    placement::{self, Candidate, Incumbent, Plan},
    raft::MemberId,
    status::Progress,
};
use crate::{Error, Result};

/// Several times the pause between a server's offers.
const OFFER_LIFE: Duration = Duration::from_secs(3);
/// An offer may be older than a member that has just joined, so the plan has to call for a dismissal this long.
const CONFIRM_DISMISSAL_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Offers {
    /// By the servers' addresses.
    latest: BTreeMap<String, (Instant, OfferRequest)>,
    /// As of the last look.
    plan: Plan,
    /// Since when the plan has called for each dismissal.
    dismissals: BTreeMap<MemberId, Instant>,
}

impl Offers {
    fn disks_at(&self, address: &str) -> Option<&[Disk]> {
        self.latest.get(address).filter(|(when, _)| when.elapsed() < OFFER_LIFE).map(|(_, offer)| &offer.disks[..])
    }

    /// What the servers say of the copies that they cannot use.
    pub fn notices(&self) -> Vec<String> {
        let of_server = |(address, (_, offer)): (&String, &(Instant, OfferRequest))| {
            offer.notices.iter().map(|notice| format!("the server at {address} {notice}")).collect::<Vec<_>>()
        };
        self.latest.iter().flat_map(of_server).take(MAX_SERVER_NOTICES).collect()
    }

    fn candidates(&self, members: &[Progress], lost_after: Duration) -> Vec<Candidate> {
        let of_member = |member: &Progress| {
            let has_it = |disk: &&Disk| disk.member == member.id || (disk.opening && disk.site == member.site);
            let offered = self.disks_at(&member.address).map(|disks| disks.iter().find(has_it));
            let is_lost = !member.is_heard && (offered == Some(None) || member.silence > lost_after);
            let Progress { id, is_voter, is_heard, .. } = *member;
            Candidate {
                address: member.address.clone(),
                site: member.site.clone(),
                member: Some(Incumbent { id, is_voter, is_heard, is_up: member.is_up(), is_lost }),
                is_unfit: offered.flatten().is_some_and(|disk| disk.unfit),
            }
        };
        let mut candidates: Vec<Candidate> = members.iter().map(of_member).collect();
        let is_vacant = |disk: &&Disk| members.iter().all(|member| member.id != disk.member);
        for address in self.latest.keys() {
            // One whose member is about to join comes first, so that no other is recruited for the same need.
            let mut vacant: Vec<&Disk> = self.disks_at(address).unwrap_or_default().iter().filter(is_vacant).collect();
            vacant.sort_by_key(|disk| disk.member == 0 && !disk.opening);
            candidates.extend(vacant.into_iter().map(|disk| Candidate {
                address: address.clone(),
                site: Some(disk.site.clone().unwrap_or_default()),
                member: None,
                is_unfit: disk.unfit,
            }));
        }
        candidates
    }
}

impl Member {
    pub fn take_offer(&self, offer: OfferRequest) -> Result<OfferResponse> {
        let OfferRequest { group, address, disks, .. } = &offer;
        if ![0, self.group()].contains(group) {
            return Err(Error::Refused("the leader has another catalog".into()));
        }
        at_most("disks", disks.len(), MAX_SERVER_DISKS + 1)?;
        let mut offers = self.offers.lock();
        at_most("servers", offers.latest.len(), MAX_NODES)?;
        let here = offers.plan.recruit.iter().filter(|wanted| wanted.address == *address);
        let wanted_disks = here.filter_map(|wanted| Some(wanted.site.as_ref()?.disk.clone())).collect();
        offers.latest.insert(address.clone(), (Instant::now(), offer));
        drop(offers);
        Ok(OfferResponse { wanted_disks, addresses: self.addresses() })
    }

    fn plan(&self, members: &[Progress]) -> Plan {
        let staying: Vec<Progress> = members.iter().filter(|member| !self.was_removed(member.id)).cloned().collect();
        let candidates = self.offers.lock().candidates(&staying, self.peers.lost_after());
        placement::plan(&candidates)
    }

    /// Whether the members are where they should be, as far as the servers have yet said.
    pub fn are_well_placed(&self, members: &[Progress]) -> bool {
        let has_offered = |member: &Progress| self.offers.lock().disks_at(&member.address).is_some();
        let Plan { recruit, dismiss } = self.plan(members);
        let mut of_servers = members.iter().filter(|member| member.site.is_some());
        let knows_own_site = self.peers.site().is_none() || members.iter().any(|member| member.site.is_some());
        let is_removing = members.iter().any(|member| self.was_removed(member.id));
        knows_own_site && !is_removing && of_servers.all(has_offered) && recruit.is_empty() && dismiss.is_empty()
    }

    /// The next write that placing the members calls for, if any.
    pub fn next_placement_command(&self) -> Option<CatalogCommand> {
        self.offers.lock().latest.retain(|_, (when, _)| when.elapsed() < OFFER_LIFE);
        let members = self.progress();
        let sites = self.unrecorded_sites(&members);
        if !sites.is_empty() {
            return Some(CatalogCommand { sites, ..CatalogCommand::default() });
        }
        let plan = self.plan(&members);
        let is_removing = members.iter().any(|member| self.was_removed(member.id));
        let mut offers = self.offers.lock();
        let since = |id: &MemberId| (*id, offers.dismissals.get(id).copied().unwrap_or_else(Instant::now));
        offers.dismissals = plan.dismiss.iter().map(since).collect();
        let next = plan.dismiss.first().copied().filter(|id| offers.dismissals[id].elapsed() > CONFIRM_DISMISSAL_FOR);
        offers.plan = plan;
        let dismissed = members.iter().find(|member| Some(member.id) == next && !is_removing)?;
        check_can_do_without(dismissed, &members).ok()?;
        tracing::info!(member = dismissed.name(), "the catalog no longer needs one of its members");
        Some(CatalogCommand { removed: Some(dismissed.id), ..CatalogCommand::default() })
    }

    /// Of the members that have been founded, moved or handed to a server since they last said where they are.
    fn unrecorded_sites(&self, members: &[Progress]) -> BTreeMap<MemberId, MemberSite> {
        let offers = self.offers.lock();
        let survey = self.peers.last_survey();
        let stated = |member: &Progress| {
            let offered =
                offers.disks_at(&member.address).and_then(|disks| disks.iter().find(|disk| disk.member == member.id));
            let surveyed = || survey.descriptions().find(|peer| peer.member == member.id).map(|peer| peer.site.clone());
            let own = (member.id == self.id).then(|| self.peers.site().cloned());
            own.or_else(|| offered.map(|disk| disk.site.clone())).or_else(surveyed)
        };
        let changed = |member: &Progress| Some((member.id, stated(member).filter(|site| *site != member.site)?));
        members.iter().filter_map(changed).map(|(id, site)| (id, site.unwrap_or_default())).collect()
    }
}
