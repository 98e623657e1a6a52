//! What to do next about one stripe, given what the catalog says and what the nodes have shown.

use std::collections::BTreeMap;

use rand::{Rng, seq::SliceRandom};
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::NodeId,
    v1::{self, order::Method},
};

use super::{
    member::{Liveness, Member},
    placement::PlacementGroup,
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

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Rebuild {
    pub method: Method,
    /// Best first.
    pub sources: Vec<ShardLocation>,
    /// The first is the newcomer.
    pub targets: Vec<ShardLocation>,
}

impl Rebuild {
    pub fn newcomer(&self) -> NodeId {
        self.targets[0].node
    }

    /// The sources that will send something, if none of them fails.
    pub fn senders(&self, code: &Code) -> &[ShardLocation] {
        let count = match self.method {
            Method::Regenerate => code.d(),
            Method::Widen => code.d() + 1,
            Method::Reconstruct => code.k(),
            _ => self.sources.len(),
        };
        &self.sources[..count]
    }

    /// The nodes that it cannot do without.
    pub fn participants(&self, code: &Code) -> impl Iterator<Item = NodeId> {
        self.senders(code).iter().chain(&self.targets).map(|location| location.node)
    }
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
        // The nodes whose shards stay where they are.
        let holders: Vec<NodeId> = staying.iter().map(|location| location.node).collect();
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
            .or_else(|| self.restore(&missing, &live, holders.clone(), rng))
            .or_else(|| self.drain(&live, &holders, rng));
        let spread =
            if is_whole { self.view.spread_of(&holders, self.code.k(), self.shard_len()) } else { Spread::Even };
        if rebuild.is_none() && is_whole {
            rebuild = self.spread(spread, &holders, rng).or_else(|| self.even_out(&holders));
        }
        let misplaced = spread.is_misplaced();
        let is_draining = holders.iter().any(|&node| self.view.is_draining(node));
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
        Some(Rebuild { method: Method::Adopt, sources: Vec::new(), targets: vec![copy.location] })
    }

    /// A node for one more shard. Those that the catalog names for one cannot take another.
    fn pick(&self, holders: &[NodeId], rng: &mut impl Rng) -> Option<NodeId> {
        let ruled_out: Vec<NodeId> = self.stripe.holders().collect();
        let group = self.placement_group(rng);
        let untried = self.view.choose(holders, &[&ruled_out[..], self.shunned].concat(), self.shard_len(), group);
        untried.or_else(|| self.view.choose(holders, &ruled_out, self.shard_len(), group))
    }

    fn placement_group(&self, rng: &mut impl Rng) -> PlacementGroup {
        PlacementGroup::for_group_of(self.stripe.holders(), self.successors, rng)
    }

    fn restore(
        &self,
        missing: &[usize],
        live: &[ShardLocation],
        holders: Vec<NodeId>,
        rng: &mut impl Rng,
    ) -> Option<Rebuild> {
        if missing.is_empty() || live.len() < self.code.k() {
            return None;
        }
        // Shards that widening has yet to make come after those that were lost.
        let lost: Vec<usize> = missing.iter().copied().filter(|&index| self.was_ever_made(index)).collect();
        let is_widening = lost.is_empty();
        let mut targets = self.targets(if is_widening { &missing[..1] } else { &lost }, holders, rng);
        let lacks_helpers = is_widening && live.len() <= self.code.d();
        if targets.is_empty() || lacks_helpers {
            return None;
        }
        let method = if is_widening { Method::Widen } else { self.cheapest_method(live, targets.len()) };
        let mut sources = live.to_vec();
        if method != Method::Reconstruct {
            // Spread the load over the helpers that do equally well. Reconstruction is cheapest from the first.
            sources.shuffle(rng);
            sources.sort_by_key(|location| self.code.is_costly_helper(location.index, targets[0].index));
            targets.truncate(1);
        }
        sources.sort_by_key(|location| self.shunned.contains(&location.node));
        Some(Rebuild { method, sources, targets })
    }

    /// A node for each of these shards, as far as there are any.
    fn targets(&self, indices: &[usize], mut holders: Vec<NodeId>, rng: &mut impl Rng) -> Vec<ShardLocation> {
        let mut targets = Vec::new();
        for &index in indices {
            // A node that is up and has lost or damaged its shard gets it back.
            let home = self.stripe.holder(index).filter(|&node| self.view.takes(node, self.shard_len()));
            let untried_home = home.filter(|node| !self.shunned.contains(node));
            if let Some(node) = untried_home.or_else(|| self.pick(&holders, rng)).or(home) {
                holders.push(node);
                targets.push(ShardLocation { index, node });
            }
        }
        targets
    }

    /// How to rebuild this many lost shards.
    fn cheapest_method(&self, live: &[ShardLocation], shards: usize) -> Method {
        let code = self.code;
        let trusted = live.iter().filter(|location| !self.shunned.contains(&location.node)).count();
        let needs_shunned_nodes_anyway = trusted < code.k();
        let helpers = if needs_shunned_nodes_anyway { live.len() } else { trusted };
        let regenerating_symbols = shards * code.d() * code.beta();
        let reconstructing_symbols = code.message_symbols() + (shards - 1) * code.alpha();
        if helpers >= code.d() && regenerating_symbols <= reconstructing_symbols {
            Method::Regenerate
        } else {
            Method::Reconstruct
        }
    }

    fn drain(&self, live: &[ShardLocation], holders: &[NodeId], rng: &mut impl Rng) -> Option<Rebuild> {
        let source = live.iter().find(|location| self.view.is_draining(location.node))?;
        let others: Vec<NodeId> = holders.iter().copied().filter(|&node| node != source.node).collect();
        Some(copy(source.index, Move { from: source.node, to: self.pick(&others, rng)? }))
    }

    /// Moves a shard of a whole stripe to the least crowded place that has a node for it.
    fn spread(&self, spread: Spread, holders: &[NodeId], rng: &mut impl Rng) -> Option<Rebuild> {
        let Spread::Improvable(from) = spread else { return None };
        let index = holders.iter().position(|&node| node == from)?;
        let others: Vec<NodeId> = holders.iter().copied().filter(|&node| node != from).collect();
        let is_of_no_use = |member: &&Member| !self.view.improves_spread(holders, Move { from, to: member.id() });
        let ruled_out: Vec<NodeId> = self.view.open().filter(is_of_no_use).map(Member::id).collect();
        Some(copy(
            index,
            Move { from, to: self.view.choose(&others, &ruled_out, self.shard_len(), self.placement_group(rng))? },
        ))
    }

    /// Makes the move that was proposed for a whole stripe, if it still can be made.
    fn even_out(&self, holders: &[NodeId]) -> Option<Rebuild> {
        let proposed = self.relocate?;
        let index = holders.iter().position(|&node| node == proposed.from)?;
        may_move(self.view, holders, proposed, self.shard_len()).then(|| copy(index, proposed))
    }
}

/// Whether a shard can make a move without spreading its stripe worse.
pub(crate) fn may_move(view: &View, holders: &[NodeId], proposed: Move, shard_len: u64) -> bool {
    let can_take_it = view.takes(proposed.to, shard_len) && !holders.contains(&proposed.to);
    can_take_it && view.keeps_spread(holders, proposed)
}

fn copy(index: usize, Move { from, to }: Move) -> Rebuild {
    Rebuild {
        method: Method::Copy,
        sources: vec![ShardLocation { index, node: from }],
        targets: vec![ShardLocation { index, node: to }],
    }
}

fn has_index(locations: &[ShardLocation], index: usize) -> bool {
    locations.iter().any(|location| location.index == index)
}
