//! Whether a whole stripe is spread over the zones and hosts as well as the cluster allows.
//!
//! A stripe is spread as well as can be exactly if no single shard could move to a less crowded place.

use std::cmp::Reverse;

use regrow_proto::id::NodeId;

use super::{
    member::{HostName, Member},
    stripe::Move,
    topology::{Crowding, Location},
    view::View,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spread {
    Even,
    /// The shard of this node has a less crowded place to go to.
    Improvable(NodeId),
    /// The stripe needs a zone or a host that it could need less, but the nodes that would help are full or away.
    Blocked,
}

impl Spread {
    pub fn is_misplaced(self) -> bool {
        self != Self::Even
    }
}

/// A zone or a host whose loss would make a stripe unreadable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FailureDomain {
    Zone(String),
    Host(HostName),
}

impl View {
    /// `holders` are all the nodes of a stripe of which any `k` shards are enough.
    pub fn spread_of(&self, holders: &[NodeId], k: usize, shard_len: u64) -> Spread {
        let topology = self.topology();
        let occupancy = topology.occupancy(holders);
        let parity = holders.len().saturating_sub(k);
        let mut shards: Vec<(NodeId, Location)> =
            holders.iter().filter_map(|&node| Some((node, topology.location(node)?))).collect();
        shards.sort_by_key(|&(_, location)| Reverse(occupancy.crowding(location)));

        let mut spread = Spread::Even;
        for (holder, location) in shards {
            let others = occupancy.without(location);
            let now = others.crowding(location);
            let may_be_better = |zone: usize| Crowding { in_zone: others.in_zone(zone), on_host: 0 } < now;
            let hosts = topology.zones().enumerate().filter(|&(zone, _)| may_be_better(zone)).flat_map(|(_, all)| all);
            for host in hosts.filter(|host| others.crowding(host.location) < now) {
                let then = others.crowding(host.location);
                let is_spare = |&node: &NodeId| !holders.contains(&node) && self.is_known_to_be_better(node, now, then);
                let mut spare = host.nodes.iter().copied().filter(is_spare);
                if spare.clone().any(|node| self.takes(node, shard_len)) {
                    return Spread::Improvable(holder);
                }
                let would_help = relieves_a_vital_domain(now, then, parity);
                if would_help && spare.any(|node| self.get(node).is_some_and(Member::is_lasting)) {
                    spread = Spread::Blocked;
                }
            }
        }
        spread
    }

    /// A node from a catalog of format 1 or 2 may be on any host of its zone, until it has named its own.
    fn is_known_to_be_better(&self, node: NodeId, before: Crowding, after: Crowding) -> bool {
        let has_named_its_host = self.get(node).is_some_and(|member| !member.record.host.is_empty());
        after.in_zone < before.in_zone || (after < before && has_named_its_host)
    }

    /// How crowded a shard is before a move, and after it. `None` if either node is unknown.
    fn crowding_around(&self, holders: &[NodeId], Move { from, to }: Move) -> Option<(Crowding, Crowding)> {
        let topology = self.topology();
        let from = topology.location(from)?;
        let others = topology.occupancy(holders).without(from);
        Some((others.crowding(from), others.crowding(topology.location(to)?)))
    }

    pub fn improves_spread(&self, holders: &[NodeId], proposed: Move) -> bool {
        let crowding = self.crowding_around(holders, proposed);
        crowding.is_some_and(|(before, after)| self.is_known_to_be_better(proposed.to, before, after))
    }

    pub fn keeps_spread(&self, holders: &[NodeId], proposed: Move) -> bool {
        self.crowding_around(holders, proposed).is_some_and(|(before, after)| after <= before)
    }

    /// The zones and hosts without which a stripe could have fewer than k shards. Of its `live` nodes, `sound`
    /// have their shard.
    pub fn vital_domains(&self, live: &[NodeId], sound: usize, k: usize) -> Vec<FailureDomain> {
        let topology = self.topology();
        let mut locations: Vec<Location> = live.iter().filter_map(|&node| topology.location(node)).collect();
        locations.sort_unstable();
        let is_vital = |shards: &&[Location]| sound.saturating_sub(shards.len()) < k;
        let name = |shards: &[Location]| &topology.hosts()[shards[0].host].name;
        let zones = locations.chunk_by(|a, b| a.zone == b.zone).filter(is_vital);
        let hosts = locations.chunk_by(|a, b| a == b).filter(is_vital);
        let zones = zones.map(|shards| FailureDomain::Zone(name(shards).zone.clone()));
        zones.chain(hosts.map(|shards| FailureDomain::Host(name(shards).clone()))).collect()
    }
}

/// Whether a move takes a shard out of a zone or off a host that has more than the stripe can lose.
fn relieves_a_vital_domain(before: Crowding, after: Crowding, parity: usize) -> bool {
    let relieves = |before: usize, after: usize| before >= parity && after < before;
    relieves(before.in_zone, after.in_zone) || relieves(before.on_host, after.on_host)
}
