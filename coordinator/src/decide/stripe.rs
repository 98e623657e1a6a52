//! What to do next about one stripe, given what the catalog says and what the nodes have shown.

use std::cell::LazyCell;

use std::collections::BTreeMap;

use rand::Rng;
use regrow_codec::Code;
use regrow_proto::{codes, id::NodeId, v1};

use super::{
    member::{Liveness, Member},
    placement::{Choice, PlacementGroup},
    racks::Layout,
    rebuild::{Rebuild, Sources},
    spread::Spread,
    view::View,
};

/// One of a stripe's shards on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShardLocation {
    pub index: usize,
    pub node: NodeId,
}

/// A shard's way from one node to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub from: NodeId,
    pub to: NodeId,
}

/// A copy of a shard that its stripe does not need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SurplusCopy {
    pub location: ShardLocation,
    /// The serial that it had when it was seen.
    pub serial: u64,
}

/// What each node that was asked, and answered, has of a stripe.
pub(crate) type Seen = BTreeMap<NodeId, Vec<v1::Holding>>;

/// One stripe, and all that is known about it.
pub(crate) struct Case<'a> {
    pub view: &'a View,
    pub code: &'a Code,
    pub stripe: &'a v1::Stripe,
    /// A node that is up and not in here is taken to have what the catalog says.
    pub seen: &'a Seen,
    /// Nodes that have just failed this stripe. They are used only if there are no others.
    pub shunned: &'a [NodeId],
    /// A move that would even out the nodes.
    pub relocate: Option<Move>,
    /// A commit waits for the stripe to have its write quorum, and cannot wait for suspect nodes.
    pub blocks_commit: bool,
    /// Over how many choices of a further node the stripes on its nodes are spread.
    pub successors: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    /// The shards that can be read now.
    pub live: Vec<ShardLocation>,
    pub rebuild: Option<Rebuild>,
    /// Copies that the stripe does not need, as the recorded one has just been seen intact.
    /// A damaged or unreadable copy is among them only if the stripe is whole.
    pub surplus: Vec<SurplusCopy>,
    /// It is whole, but spread worse than the cluster allows.
    pub misplaced: bool,
    /// Something is left to do that cannot be done until a node returns, is added or has room.
    pub waiting: bool,
}

/// A copy on a node that the catalog does not name for it.
struct UnrecordedCopy<'a> {
    location: ShardLocation,
    holding: &'a v1::Holding,
}

impl Case<'_> {
    pub fn decide(&self, rng: &mut impl Rng) -> Verdict {
        let is_live =
            |location: &ShardLocation| self.view.is_up(location.node) && self.seen_intact(*location) != Some(false);
        let live: Vec<ShardLocation> = self.recorded().filter(is_live).collect();
        let is_whole = live.len() == self.code.n();
        let waits_for_suspects = !self.blocks_commit || live.len() >= codes::write_quorum(self.code);
        let is_awaited =
            |location: &ShardLocation| waits_for_suspects && self.view.liveness(location.node) == Liveness::Suspect;
        let staying: Vec<ShardLocation> =
            self.recorded().filter(|location| live.contains(location) || is_awaited(location)).collect();
        let mut layout = Layout {
            moving_to: self.relocate.map(|proposed| proposed.to),
            ..Layout::new(vec![None; self.code.n()], self.code.rack_size())
        };
        staying.iter().for_each(|location| layout.nodes[location.index] = Some(location.node));
        let missing: Vec<usize> = (0..self.code.n()).filter(|&index| !has_index(&staying, index)).collect();

        let is_surplus = |copy: &UnrecordedCopy| {
            let is_replaced = live
                .iter()
                .any(|&location| location.index == copy.location.index && self.seen_intact(location) == Some(true));
            is_replaced && (is_whole || copy.holding.is_sound())
        };
        let surplus = self.unrecorded_copies().filter(is_surplus);
        let surplus =
            surplus.map(|copy| SurplusCopy { location: copy.location, serial: copy.holding.serial }).collect();

        let mut rebuild = self
            .adopt(&live)
            .or_else(|| self.restore(&missing, &live, &layout, rng))
            .or_else(|| self.drain(&live, &layout, rng));
        let spread =
            if is_whole { self.view.spread_of(&layout, self.code.k(), self.shard_len()) } else { Spread::Even };
        if rebuild.is_none() && is_whole {
            rebuild = self.spread(spread, &layout, rng).or_else(|| self.even_out(&layout));
        }
        let misplaced = spread.is_misplaced();
        let is_draining = staying.iter().any(|location| self.view.is_draining(location.node));
        let waiting = rebuild.is_none() && (!is_whole || is_draining || misplaced);
        Verdict { live, rebuild, surplus, misplaced, waiting }
    }

    /// The shards that the catalog names a node for.
    fn recorded(&self) -> impl Iterator<Item = ShardLocation> {
        (0..self.code.n()).filter_map(|index| Some(ShardLocation { index, node: self.stripe.holder(index)? }))
    }

    /// A shard that widening has yet to make has no digest.
    fn was_ever_made(&self, index: usize) -> bool {
        self.stripe.digests.get(index).is_some_and(|digest| !digest.is_empty())
    }

    fn shard_len(&self) -> u64 {
        self.code.geometry(self.stripe.data_len as usize).shard_len as u64
    }

    /// Whether the node was seen to have the shard intact; `None` if it was not seen.
    fn seen_intact(&self, location: ShardLocation) -> Option<bool> {
        let holdings = self.seen.get(&location.node)?;
        Some(holdings.iter().any(|holding| holding.index as usize == location.index && self.stripe.is_intact(holding)))
    }

    fn unrecorded_copies(&self) -> impl Iterator<Item = UnrecordedCopy<'_>> {
        let copies = self.seen.iter().flat_map(|(&node, holdings)| {
            let location_of = move |holding: &v1::Holding| ShardLocation { index: holding.index as usize, node };
            holdings.iter().map(move |holding| UnrecordedCopy { location: location_of(holding), holding })
        });
        copies.filter(|UnrecordedCopy { location, .. }| {
            self.stripe.holder(location.index) != Some(location.node) && self.view.is_up(location.node)
        })
    }

    /// A shard that some node has after all costs no traffic, so it does not wait for a suspect holder.
    fn adopt(&self, live: &[ShardLocation]) -> Option<Rebuild> {
        let is_usable = |copy: &UnrecordedCopy| {
            let has_another_shard = self.stripe.holders().any(|node| node == copy.location.node);
            !has_index(live, copy.location.index) && self.stripe.is_intact(copy.holding) && !has_another_shard
        };
        let copy = self.unrecorded_copies().find(is_usable)?;
        Some(Rebuild::adopting(copy.location))
    }

    fn placement_group(&self, rng: &mut impl Rng) -> PlacementGroup {
        PlacementGroup::for_group_of(self.stripe.holders(), self.successors, rng)
    }

    /// `layout` has the shards that stay where they are.
    fn restore(
        &self,
        missing: &[usize],
        live: &[ShardLocation],
        layout: &Layout,
        rng: &mut impl Rng,
    ) -> Option<Rebuild> {
        if missing.is_empty() || live.len() < self.code.k() {
            return None;
        }
        // Shards that widening has yet to make come after those that were lost.
        let lost: Vec<usize> = missing.iter().copied().filter(|&index| self.was_ever_made(index)).collect();
        let is_widening = lost.is_empty();
        let targets = self.targets(if is_widening { missing } else { &lost }, layout.clone(), rng);
        if targets.is_empty() || (!is_widening && self.awaits_rest_of_a_host(live, layout, &targets)) {
            return None;
        }
        let sources = Sources::new(self.view, self.code, self.stripe.data_len, live, self.shunned);
        if is_widening { sources.widening(&targets, rng) } else { sources.cheapest_rebuild(&targets, rng) }
    }

    /// Whether more shards can be rebuilt in a moment, from one reading of the stripe: as the other disks of a dead
    /// host are about to be lost, or those of a new host to arrive.
    fn awaits_rest_of_a_host(&self, live: &[ShardLocation], layout: &Layout, targets: &[ShardLocation]) -> bool {
        if self.blocks_commit {
            return false;
        }
        let topology = self.view.topology();
        let former_site = |index: usize| topology.site(self.stripe.holder(index)?);
        let is_left_out =
            |&index: &usize| self.was_ever_made(index) && !has_index(live, index) && !has_index(targets, index);
        let left_out: Vec<usize> = (0..self.code.n()).filter(is_left_out).collect();
        let is_about_to_follow = |&index: &usize| {
            let is_nearly_lost = self
                .stripe
                .holder(index)
                .and_then(|node| self.view.get(node))
                .is_some_and(|member| member.is_nearly_lost);
            // A node that has been forgotten has no site.
            let was_beside =
                |target: &ShardLocation| former_site(target.index).is_none_or(|site| Some(site) == former_site(index));
            is_nearly_lost && targets.iter().any(was_beside)
        };
        let occupancy = LazyCell::new(|| {
            let nodes = layout.holders().into_iter().chain(targets.iter().map(|target| target.node));
            topology.occupancy(&Vec::from_iter(nodes))
        });
        let shards_beside = |node: NodeId| occupancy.crowding(self.view.site_of(node)).on_host;
        let lacks_a_node = left_out.iter().any(|&index| layout.nodes[index].is_none());
        let could_take_more = |member: &Member| {
            let would_move_there = |target: &ShardLocation| shards_beside(member.id()) + 1 < shards_beside(target.node);
            lacks_a_node || (targets.len() > 1 && targets.iter().any(would_move_there))
        };
        left_out.iter().any(is_about_to_follow)
            || self.view.members().filter(|member| member.is_on_growing_host).any(could_take_more)
    }

    /// A node for each of these shards, as far as there are any. One that the catalog names for a shard cannot take another.
    fn targets(&self, indices: &[usize], mut layout: Layout, rng: &mut impl Rng) -> Vec<ShardLocation> {
        let group = self.placement_group(rng);
        let former = |index: usize| self.stripe.holder(index);
        // A node that is up and has lost or damaged its shard gets it back.
        let own_node = |index: usize| former(index).filter(|&node| self.view.takes(node, self.shard_len()));
        for &index in indices {
            layout.nodes[index] = own_node(index).filter(|node| !self.shunned.contains(node));
        }
        let ruled_out: Vec<NodeId> = self.stripe.holders().collect();
        for avoid in [&[&ruled_out[..], self.shunned].concat(), &ruled_out] {
            self.view.fill(&mut layout, indices, former, Choice { avoid, shard_len: self.shard_len(), group });
        }
        let target = |&index: &usize| Some(ShardLocation { index, node: layout.nodes[index].or(own_node(index))? });
        indices.iter().filter_map(target).collect()
    }

    fn drain(&self, live: &[ShardLocation], layout: &Layout, rng: &mut impl Rng) -> Option<Rebuild> {
        let source = *live.iter().find(|location| self.view.is_draining(location.node))?;
        Some(Rebuild::copying(source, self.targets(&[source.index], layout.without(source.index), rng).pop()?.node))
    }

    /// Moves a shard of a whole stripe to the home of its rack, or to the least crowded place that has a node for it.
    fn spread(&self, spread: Spread, layout: &Layout, rng: &mut impl Rng) -> Option<Rebuild> {
        let (Spread::Improvable(from) | Spread::Astray { from, .. }) = spread else { return None };
        let index = layout.index_of(from)?;
        let holders = layout.holders();
        let choice = Choice { avoid: &[], shard_len: self.shard_len(), group: self.placement_group(rng) };
        let to = if let Spread::Astray { home, .. } = spread {
            self.view.choose_at(home, &holders, choice)
        } else {
            let is_of_no_use = |member: &&Member| !self.view.improves_spread(&holders, Move { from, to: member.id() });
            let avoid: Vec<NodeId> = self.view.open().filter(is_of_no_use).map(Member::id).collect();
            self.view.choose(&layout.without(index).holders(), Choice { avoid: &avoid, ..choice })
        };
        Some(Rebuild::copying(ShardLocation { index, node: from }, to?))
    }

    /// Makes the move that was proposed for a whole stripe, if it still can be made. The rest of its rack then follows.
    fn even_out(&self, layout: &Layout) -> Option<Rebuild> {
        let proposed = self.relocate?;
        self.view.moves_with(layout, proposed, self.shard_len(), |_| ())?;
        Some(Rebuild::copying(
            ShardLocation { index: layout.index_of(proposed.from)?, node: proposed.from },
            proposed.to,
        ))
    }
}

fn has_index(locations: &[ShardLocation], index: usize) -> bool {
    locations.iter().any(|location| location.index == index)
}
