//! Telling a server's own catalog from one that a disk has brought along from another cluster.

use std::collections::BTreeSet;

use regrow_proto::v1::MemberDescription;

use crate::embedded::peers::Survey;

/// Which group a server belongs to: that of most of its peers, or else that of a directory which the operator has named
/// for the catalog, or else the one of its own that has the most members.
pub(super) fn own_group(survey: &Survey, own: &BTreeSet<u64>, address: &str, listed: &[String]) -> Option<u64> {
    // After a take-over or a founding that was cut short, a member leaves its group by itself.
    let is_akin = |peer: &MemberDescription| {
        survey.all().filter(|(at, _)| *at == address).any(|(_, member)| {
            member.superseded.contains(&peer.group)
                || peer.superseded.contains(&member.group)
                || peer.addresses.contains_key(&member.member)
        })
    };
    let of_other_peers = || listed.iter().filter(|peer| *peer != address).filter_map(|peer| survey.at(peer));
    let has_most_peers =
        |group: u64| group != 0 && 2 * of_other_peers().filter(|peer| peer.group == group).count() > listed.len();
    let of_most_peers =
        of_other_peers().find(|peer| has_most_peers(peer.group) && (own.contains(&peer.group) || !is_akin(peer)));
    let is_named = |group: u64| {
        survey
            .of_group(group)
            .any(|(at, member)| at == address && member.site.as_ref().is_some_and(|site| site.dedicated))
    };
    let largest = || own.iter().copied().max_by_key(|&group| (is_named(group), survey.of_group(group).count()));
    of_most_peers.map(|peer| peer.group).or_else(largest)
}
