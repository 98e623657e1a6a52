//! Keeping each rack of a stripe on a host of its own.
//!
//! A *rack* is a run of shards whose repair is cheap only while they share a host. That host is the rack's *home*.
//! Homes are not stored. They follow from where the shards are, in such a way that a move to one changes none.

use std::cmp::Reverse;

use regrow_codec::route::Site;
use regrow_proto::{id::NodeId, v1};

use super::{placement::Choice, topology::Host, view::View};

/// The node of each shard of a stripe, where it has one.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub nodes: Vec<Option<NodeId>>,
    /// With 1, no shards belong together, and none has a home.
    pub rack_size: usize,
    /// The rack that has this node is on its way to that node's host, although it may have more shards on another.
    pub moving_to: Option<NodeId>,
}

impl Layout {
    pub fn new(nodes: impl IntoIterator<Item = Option<NodeId>>, rack_size: usize) -> Self {
        Self { nodes: nodes.into_iter().collect(), rack_size, moving_to: None }
    }

    pub fn of(stripe: &v1::Stripe, rack_size: usize) -> Self {
        Self::new((0..stripe.nodes.len()).map(|index| stripe.holder(index)), rack_size)
    }

    pub fn holders(&self) -> Vec<NodeId> {
        self.nodes.iter().flatten().copied().collect()
    }

    pub fn index_of(&self, node: NodeId) -> Option<usize> {
        self.nodes.iter().position(|&holder| holder == Some(node))
    }

    pub fn without(&self, index: usize) -> Self {
        let mut rest = self.clone();
        rest.nodes[index] = None;
        rest
    }
}

/// What a host can do for a rack.
struct Offer {
    site: Site,
    /// How many shards of one could stay on it.
    capacity: usize,
    /// How many it has, or would take now.
    ready: usize,
    /// That of its best node in the placement group.
    rank: u64,
}

struct Rack {
    /// Where its shards are.
    sites: Vec<Site>,
    /// Breaks ties in the same way whatever the order of the racks.
    first_node: Option<NodeId>,
    /// The position of its home among the offers.
    home: Option<usize>,
    is_moving: bool,
}

impl Rack {
    fn shards_at(&self, site: Site) -> usize {
        self.sites.iter().filter(|&&own| own == site).count()
    }

    fn most_on_one_host(&self) -> usize {
        self.sites.iter().map(|&site| self.shards_at(site)).max().unwrap_or(0)
    }
}

struct Matching {
    offers: Vec<Offer>,
    racks: Vec<Rack>,
}

impl Matching {
    fn homes_in(&self, zone: usize) -> usize {
        self.racks.iter().filter(|rack| rack.home.is_some_and(|home| self.offers[home].site.zone == zone)).count()
    }

    /// Each rack with each host that is no rack's home, by their positions.
    fn free_pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let free = (0..self.offers.len()).filter(|&offer| self.racks.iter().all(|rack| rack.home != Some(offer)));
        free.flat_map(|offer| (0..self.racks.len()).map(move |rack| (rack, offer)))
    }

    /// Higher is better: a host that can take the whole rack, and then one that has most of it already.
    fn merit(&self, &(rack, offer): &(usize, usize)) -> impl Ord + use<> {
        let (rack, offer) = (&self.racks[rack], &self.offers[offer]);
        let of_the_host = (offer.ready, Reverse(self.homes_in(offer.site.zone)), Reverse(offer.rank));
        (offer.capacity, rack.shards_at(offer.site), of_the_host, Reverse((rack.most_on_one_host(), rack.first_node)))
    }

    fn give_homes(&mut self) {
        while let Some((rack, offer)) =
            self.free_pairs().filter(|&(rack, _)| self.racks[rack].home.is_none()).max_by_key(|pair| self.merit(pair))
        {
            self.racks[rack].home = Some(offer);
        }
    }

    /// How many racks the zone that this rack would leave has, if the move would even out the zones.
    fn relief(&self, &(rack, offer): &(usize, usize)) -> Option<usize> {
        let (rack, offer) = (&self.racks[rack], &self.offers[offer]);
        let home = &self.offers[rack.home.filter(|_| !rack.is_moving)?];
        let crowding = self.homes_in(home.site.zone);
        (offer.capacity >= home.capacity && self.homes_in(offer.site.zone) + 1 < crowding).then_some(crowding)
    }

    fn even_out_zones(&mut self) {
        loop {
            let shards_there = |&(rack, offer): &(usize, usize)| self.racks[rack].shards_at(self.offers[offer].site);
            let moves = self.free_pairs().filter(|pair| self.relief(pair).is_some());
            let best = moves.max_by_key(|pair| (shards_there(pair), self.relief(pair), self.merit(pair)));
            let Some((rack, offer)) = best else { return };
            self.racks[rack].home = Some(offer);
        }
    }
}

impl View {
    /// The home of each shard. It has none if no shards belong together, or the hosts are too few.
    pub(super) fn homes(&self, layout: &Layout, choice: Choice) -> Vec<Option<Site>> {
        if layout.rack_size == 1 {
            return vec![None; layout.nodes.len()];
        }
        let topology = self.topology();
        let offers = topology.hosts().iter().map(|host| self.offer(host, layout, choice));
        let offers: Vec<Offer> = offers.filter(|offer| offer.capacity > 0).collect();
        let rack = |nodes: &[Option<NodeId>]| {
            let destination =
                layout.moving_to.filter(|&node| nodes.contains(&Some(node))).and_then(|node| topology.site(node));
            let home =
                offers.iter().position(|offer| Some(offer.site) == destination && offer.capacity == layout.rack_size);
            let sites = nodes.iter().flatten().filter_map(|&node| topology.site(node)).collect();
            Rack { sites, first_node: nodes.iter().flatten().copied().min(), home, is_moving: home.is_some() }
        };
        let mut matching = Matching { racks: layout.nodes.chunks(layout.rack_size).map(rack).collect(), offers };
        matching.give_homes();
        matching.even_out_zones();
        let home = |index: usize| matching.racks[index / layout.rack_size].home.map(|home| matching.offers[home].site);
        (0..layout.nodes.len()).map(home).collect()
    }

    fn offer(&self, host: &Host, layout: &Layout, Choice { avoid, shard_len, group }: Choice) -> Offer {
        let (mut capacity, mut ready, mut rank) = (0, 0, f64::INFINITY);
        for member in host.nodes.iter().filter_map(|&node| self.get(node)).filter(|member| member.is_lasting()) {
            let is_holder = layout.index_of(member.id()).is_some();
            capacity += usize::from(is_holder || member.may_have_room_for(shard_len));
            ready += usize::from(is_holder || (self.takes(member.id(), shard_len) && !avoid.contains(&member.id())));
            rank = rank.min(group.rank_of(member));
        }
        // The bits of positive numbers are in their order.
        Offer {
            site: host.site,
            capacity: capacity.min(layout.rack_size),
            ready: ready.min(layout.rack_size),
            rank: rank.abs().to_bits(),
        }
    }

    /// Sorts the nodes that could swap their shards without parting any rack: those of one host, and those that are
    /// alone on theirs. A set of nodes is then divided into racks in few ways, each of which the index counts apart.
    pub(super) fn sort_alike_nodes(&self, layout: &mut Layout) {
        let occupancy = self.topology().occupancy(&layout.holders());
        let shared_host = |node: NodeId| Some(self.site_of(node)).filter(|&site| occupancy.crowding(site).on_host > 1);
        let mut indices: Vec<usize> = (0..layout.nodes.len()).filter(|&index| layout.nodes[index].is_some()).collect();
        indices.sort_by_key(|&index| layout.nodes[index].map(shared_host));
        let mut nodes = layout.holders();
        nodes.sort_by_key(|&node| (shared_host(node), node));
        indices.into_iter().zip(nodes).for_each(|(index, node)| layout.nodes[index] = Some(node));
    }

    /// Whether each rack of a whole stripe is on one host that has no other.
    pub(super) fn are_racks_whole(&self, layout: &Layout) -> bool {
        let site = |node: &Option<NodeId>| self.topology().site((*node)?);
        let mut sites: Vec<_> = layout.nodes.iter().map(site).collect();
        let are_together = sites.chunks(layout.rack_size).all(|rack| rack.iter().all(|site| *site == rack[0]));
        sites.sort_unstable();
        sites.dedup();
        are_together && sites.len() * layout.rack_size == layout.nodes.len()
    }
}
