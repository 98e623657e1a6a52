//! Whether a whole stripe is spread over the zones and hosts as well as the cluster allows.
//!
//! A stripe is spread as well as can be exactly if no single shard could move to a less crowded place.
//! A shard of a rack moves only to its home, or as long as it cannot get there.

use std::cmp::Reverse;

use regrow_codec::route::Site;
use regrow_proto::id::NodeId;

use super::{
    member::{HostName, Member},
    placement::{Choice, PlacementGroup},
    racks::Layout,
    stripe::Move,
    topology::Crowding,
    view::View,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spread {
    Even,
    /// The shard of this node has a less crowded place to go to.
    Improvable(NodeId),
    /// The shard of this node can go to the home of its rack, which would at least make repairs cheaper.
    Astray {
        from: NodeId,
        home: Site,
        is_crowded: bool,
    },
    /// The stripe needs a zone or a host that it could need less, but the nodes that would help are full or away.
    Blocked,
}

impl Spread {
    pub fn is_misplaced(self) -> bool {
        !matches!(self, Self::Even | Self::Astray { is_crowded: false, .. })
    }

    pub fn has_move(self) -> bool {
        matches!(self, Self::Improvable(_) | Self::Astray { .. })
    }
}

/// A zone or a host whose loss would make a stripe unreadable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FailureDomain {
    Zone(String),
    Host(HostName),
}

impl View {
    /// For a whole stripe of which any `k` shards are enough.
    pub fn spread_of(&self, layout: &Layout, k: usize, shard_len: u64) -> Spread {
        let holders = &layout.holders();
        if layout.rack_size == 1 {
            return self.spread_by_moving(holders, holders, k, shard_len);
        }
        let topology = self.topology();
        if topology.zones().count() == 1 && self.are_racks_whole(layout) {
            return Spread::Even;
        }
        let group = PlacementGroup::of_successor(holders.iter().copied(), 0);
        let choice = Choice { avoid: &[], shard_len, group };
        let occupancy = topology.occupancy(holders);
        let shard = |(node, home): (&Option<NodeId>, Option<Site>)| Some(((*node)?, topology.site((*node)?)?, home));
        let shards = layout.nodes.iter().zip(self.homes(layout, choice)).filter_map(shard);
        let strays: Vec<_> = shards.filter(|&(_, site, home)| Some(site) != home).collect();
        let can_go_home = |&(node, site, home): &(NodeId, Site, Option<Site>)| {
            Some((node, site, home.filter(|&home| self.choose_at(home, holders, choice).is_some())?))
        };
        // The emptiest home first, so that none is left with more shards than the stripe can lose.
        let order = |&(_, site, home): &(NodeId, Site, Site)| {
            (occupancy.crowding(home).on_host, Reverse(occupancy.crowding(site)))
        };
        let Some((from, site, home)) = strays.iter().filter_map(can_go_home).min_by_key(order) else {
            return self.spread_by_moving(holders, &Vec::from_iter(strays.iter().map(|stray| stray.0)), k, shard_len);
        };
        let is_on_a_full_host = |&(_, site, _): &(NodeId, Site, _)| occupancy.crowding(site).on_host > layout.rack_size;
        let evens_zones = occupancy.in_zone(home.zone) + 1 < occupancy.in_zone(site.zone);
        Spread::Astray { from, home, is_crowded: evens_zones || strays.iter().any(is_on_a_full_host) }
    }

    /// What moving the shard of any one of the `movable` holders could do.
    fn spread_by_moving(&self, holders: &[NodeId], movable: &[NodeId], k: usize, shard_len: u64) -> Spread {
        let topology = self.topology();
        let occupancy = topology.occupancy(holders);
        let parity = holders.len().saturating_sub(k);
        let mut shards: Vec<(NodeId, Site)> =
            movable.iter().filter_map(|&node| Some((node, topology.site(node)?))).collect();
        shards.sort_by_key(|&(_, site)| Reverse(occupancy.crowding(site)));

        let mut spread = Spread::Even;
        for (holder, site) in shards {
            let others = occupancy.without(site);
            let now = others.crowding(site);
            let may_be_better = |zone: usize| Crowding { in_zone: others.in_zone(zone), on_host: 0 } < now;
            let hosts = topology.zones().enumerate().filter(|&(zone, _)| may_be_better(zone)).flat_map(|(_, all)| all);
            for host in hosts.filter(|host| others.crowding(host.site) < now) {
                let then = others.crowding(host.site);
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
        let from = topology.site(from)?;
        let others = topology.occupancy(holders).without(from);
        Some((others.crowding(from), others.crowding(topology.site(to)?)))
    }

    pub fn improves_spread(&self, holders: &[NodeId], proposed: Move) -> bool {
        let crowding = self.crowding_around(holders, proposed);
        crowding.is_some_and(|(before, after)| self.is_known_to_be_better(proposed.to, before, after))
    }

    /// The moves that a whole stripe has to make if it makes this one, so as not to be spread worse: that of a shard,
    /// or those of its whole rack. `None` if it cannot. Of several nodes that could take a shard, the one in most `need` does.
    pub fn moves_with<Need: Ord>(
        &self,
        layout: &Layout,
        proposed: Move,
        shard_len: u64,
        need: impl Fn(NodeId) -> Need,
    ) -> Option<Vec<Move>> {
        let holders = &layout.holders();
        let index = layout.index_of(proposed.from)?;
        if !self.takes(proposed.to, shard_len) || holders.contains(&proposed.to) {
            return None;
        }
        let topology = self.topology();
        let (from, to) = (topology.site(proposed.from)?, topology.site(proposed.to)?);
        if layout.rack_size == 1 || from == to {
            return self.keeps_spread(holders, proposed).then(|| vec![proposed]);
        }
        let occupancy = topology.occupancy(holders);
        let keeps_zones =
            from.zone == to.zone || occupancy.in_zone(to.zone) + layout.rack_size <= occupancy.in_zone(from.zone);
        let rack = layout.nodes.chunks(layout.rack_size).nth(index / layout.rack_size)?;
        let givers = rack.iter().flatten().copied().filter(|&node| node != proposed.from);
        let mut takers = topology.hosts()[to.host].nodes.clone();
        takers.retain(|&node| node != proposed.to && self.takes(node, shard_len));
        takers.sort_by_key(|&node| Reverse(need(node)));
        let moves: Vec<Move> =
            [proposed].into_iter().chain(givers.zip(takers).map(|(from, to)| Move { from, to })).collect();
        if keeps_zones && occupancy.crowding(to).on_host == 0 && moves.len() == layout.rack_size {
            return Some(moves);
        }
        let is_alone = occupancy.crowding(from).on_host == 1;
        (is_alone && self.keeps_spread(holders, proposed) && self.is_at_rest_after(layout, proposed, shard_len))
            .then(|| vec![proposed])
    }

    fn is_at_rest_after(&self, layout: &Layout, Move { from, to }: Move, shard_len: u64) -> bool {
        let moved = layout.nodes.iter().map(|&node| if node == Some(from) { Some(to) } else { node });
        // Whether there is a move does not depend on k.
        !self.spread_of(&Layout::new(moved, layout.rack_size), 1, shard_len).has_move()
    }

    fn keeps_spread(&self, holders: &[NodeId], proposed: Move) -> bool {
        self.crowding_around(holders, proposed).is_some_and(|(before, after)| after <= before)
    }

    /// The zones and hosts without which a stripe could have fewer than k shards. Of its `live` nodes, `sound`
    /// have their shard.
    pub fn vital_domains(&self, live: &[NodeId], sound: usize, k: usize) -> Vec<FailureDomain> {
        let topology = self.topology();
        let mut sites: Vec<Site> = live.iter().filter_map(|&node| topology.site(node)).collect();
        sites.sort_unstable();
        let is_vital = |shards: &&[Site]| sound.saturating_sub(shards.len()) < k;
        let name = |shards: &[Site]| &topology.hosts()[shards[0].host].name;
        let zones = sites.chunk_by(|a, b| a.zone == b.zone).filter(is_vital);
        let hosts = sites.chunk_by(|a, b| a == b).filter(is_vital);
        let zones = zones.map(|shards| FailureDomain::Zone(name(shards).zone.clone()));
        zones.chain(hosts.map(|shards| FailureDomain::Host(name(shards).clone()))).collect()
    }
}

/// Whether a move takes a shard out of a zone or off a host that has more than the stripe can lose.
fn relieves_a_vital_domain(before: Crowding, after: Crowding, parity: usize) -> bool {
    let relieves = |before: usize, after: usize| before >= parity && after < before;
    relieves(before.in_zone, after.in_zone) || relieves(before.on_host, after.on_host)
}
