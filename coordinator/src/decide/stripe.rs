//! What to do next about one stripe, given what the catalog says and what the nodes have shown.

use std::collections::BTreeMap;

use rand::{Rng, seq::SliceRandom};
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::NodeId,
    v1::{self, order::Method},
};

use super::{member::Liveness, view::View};

/// A shard's index, and a node.
pub(crate) type Seat = (usize, NodeId);
/// What each node that was asked, and answered, holds of a stripe.
pub(crate) type Seen = BTreeMap<NodeId, Vec<v1::Holding>>;

/// One stripe, and all that is known about it.
pub(crate) struct Case<'a> {
    pub view: &'a View,
    pub code: &'a Code,
    pub stripe: &'a v1::Stripe,
    /// A node that is up and not in here is taken to hold what the catalog says.
    pub seen: &'a Seen,
    /// Nodes that have just failed this stripe. They are used only if there are no others.
    pub shunned: &'a [NodeId],
    /// A move that would even out the nodes: from the first to the second.
    pub relocate: Option<(NodeId, NodeId)>,
    /// A commit waits for the stripe to have its write quorum, and cannot wait for suspect nodes.
    pub holds_up_commit: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Rebuild {
    pub method: Method,
    /// Best first.
    pub sources: Vec<Seat>,
    /// The first is the newcomer.
    pub targets: Vec<Seat>,
}

impl Rebuild {
    /// The sources that will send something, if none of them fails.
    pub fn senders(&self, code: &Code) -> &[Seat] {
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
        self.senders(code).iter().chain(&self.targets).map(|&(_, node)| node)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    /// The shards that can be read now.
    pub live: Vec<Seat>,
    pub rebuild: Option<Rebuild>,
    /// Copies that the stripe does not need, as the recorded one has just been seen intact. With
    /// the serial that each had. A damaged or unreadable copy is among them only if the stripe is whole.
    pub surplus: Vec<(Seat, u64)>,
    /// Something is left to do that cannot be done until a node returns or is added.
    pub waiting: bool,
}

impl Verdict {
    pub fn is_settled(&self) -> bool {
        self.rebuild.is_none() && self.surplus.is_empty() && !self.waiting
    }
}

impl Case<'_> {
    fn holder(&self, index: usize) -> Option<NodeId> {
        self.stripe.nodes.get(index).copied().and_then(NodeId::in_slot)
    }

    fn digest(&self, index: usize) -> &[u8] {
        self.stripe.digests.get(index).map_or(&[], Vec::as_slice)
    }

    fn shard_len(&self) -> u64 {
        self.code.geometry(self.stripe.data_len as usize).shard_len as u64
    }

    fn is_intact(&self, holding: &v1::Holding) -> bool {
        holding.is_sound() && !holding.digest.is_empty() && holding.digest == self.digest(holding.index as usize)
    }

    /// Whether the node was seen to have the shard intact; `None` if it was not seen.
    fn seen_intact(&self, (index, node): Seat) -> Option<bool> {
        let holdings = self.seen.get(&node)?;
        Some(holdings.iter().any(|holding| holding.index as usize == index && self.is_intact(holding)))
    }

    /// Copies on nodes that the catalog does not name for them.
    fn strays(&self) -> impl Iterator<Item = (Seat, &v1::Holding)> {
        let copies = self.seen.iter().flat_map(|(&node, holdings)| {
            holdings.iter().map(move |holding| ((holding.index as usize, node), holding))
        });
        copies.filter(|&((index, node), _)| self.holder(index) != Some(node) && self.view.is_up(node))
    }

    pub fn decide(&self, rng: &mut impl Rng) -> Verdict {
        let mut verdict = Verdict::default();
        let recorded = || (0..self.code.n()).filter_map(|index| Some((index, self.holder(index)?)));
        verdict.live =
            recorded().filter(|&seat| self.view.is_up(seat.1) && self.seen_intact(seat) != Some(false)).collect();
        let whole = verdict.live.len() == self.code.n();
        let waits_for_suspects = !self.holds_up_commit || verdict.live.len() >= codes::write_quorum(self.code);
        let stays = |seat: &Seat| {
            verdict.live.contains(seat) || (waits_for_suspects && self.view.liveness(seat.1) == Liveness::Suspect)
        };
        // `holders` are the nodes whose shards stay where they are.
        let (staying, holders): (Vec<usize>, Vec<NodeId>) = recorded().filter(stays).unzip();
        let missing: Vec<usize> = (0..self.code.n()).filter(|index| !staying.contains(index)).collect();

        let is_surplus = |((index, _), holding): &(Seat, &v1::Holding)| {
            let is_replaced = verdict.live.iter().any(|&seat| seat.0 == *index && self.seen_intact(seat) == Some(true));
            is_replaced && (whole || holding.is_sound())
        };
        verdict.surplus = self.strays().filter(is_surplus).map(|(seat, holding)| (seat, holding.serial)).collect();

        verdict.rebuild = self
            .adopt(&verdict.live)
            .or_else(|| self.restore(&missing, &verdict.live, holders.clone(), rng))
            .or_else(|| self.drain(&verdict.live, &holders, rng))
            .or_else(|| whole.then(|| self.spread(&holders, rng).or_else(|| self.even_out(&holders)))?);
        let draining = holders.iter().any(|&node| self.is_draining(node));
        verdict.waiting = verdict.rebuild.is_none() && (!whole || draining);
        verdict
    }

    fn is_draining(&self, node: NodeId) -> bool {
        self.view.get(node).is_some_and(|member| member.record.draining)
    }

    /// Nodes that cannot take another shard of this stripe, as the catalog names them for one.
    fn named(&self) -> Vec<NodeId> {
        self.stripe.nodes.iter().copied().filter_map(NodeId::in_slot).collect()
    }

    /// A shard that some node has after all costs no traffic, so it does not wait for a suspect holder.
    fn adopt(&self, live: &[Seat]) -> Option<Rebuild> {
        let usable = |((index, node), holding): &(Seat, &v1::Holding)| {
            let is_lacking = live.iter().all(|(live_index, _)| live_index != index);
            is_lacking && self.is_intact(holding) && !self.stripe.nodes.contains(&node.0)
        };
        let (seat, _) = self.strays().find(usable)?;
        Some(Rebuild { method: Method::Adopt, sources: Vec::new(), targets: vec![seat] })
    }

    fn pick(&self, holders: &[NodeId], rng: &mut impl Rng) -> Option<NodeId> {
        let named = self.named();
        let fresh = self.view.choose(holders, &[&named[..], self.shunned].concat(), self.shard_len(), rng);
        fresh.or_else(|| self.view.choose(holders, &named, self.shard_len(), rng))
    }

    fn restore(
        &self,
        missing: &[usize],
        live: &[Seat],
        mut holders: Vec<NodeId>,
        rng: &mut impl Rng,
    ) -> Option<Rebuild> {
        let (k, d) = (self.code.k(), self.code.d());
        if missing.is_empty() || live.len() < k {
            return None;
        }
        // Shards that widening has yet to make come after those that were lost.
        let lost: Vec<usize> = missing.iter().copied().filter(|&index| !self.digest(index).is_empty()).collect();
        let widening = lost.is_empty();
        let mut targets = Vec::new();
        for &index in if widening { &missing[..1] } else { &lost } {
            // A node that is up and has lost or damaged its shard gets it back.
            let home = self.holder(index).filter(|&node| self.view.takes(node, self.shard_len()));
            let node = home.filter(|node| !self.shunned.contains(node)).or_else(|| self.pick(&holders, rng)).or(home);
            holders.extend(node);
            targets.extend(node.map(|node| (index, node)));
        }

        let mut sources = live.to_vec();
        let trusted = sources.iter().filter(|(_, node)| !self.shunned.contains(node)).count();
        let regenerating = targets.len() * d * self.code.beta();
        let reconstructing = self.code.message_symbols() + targets.len().saturating_sub(1) * self.code.alpha();
        let method = match () {
            () if targets.is_empty() || (widening && live.len() <= d) => return None,
            () if widening => Method::Widen,
            () if (trusted >= d || (trusted < k && live.len() >= d)) && regenerating <= reconstructing => {
                Method::Regenerate
            }
            () => Method::Reconstruct,
        };
        if method != Method::Reconstruct {
            // Any helpers do equally well, so spread the load. Reconstruction is cheapest from the first.
            sources.shuffle(rng);
            targets.truncate(1);
        }
        sources.sort_by_key(|(_, node)| self.shunned.contains(node));
        Some(Rebuild { method, sources, targets })
    }

    fn drain(&self, live: &[Seat], holders: &[NodeId], rng: &mut impl Rng) -> Option<Rebuild> {
        let &(index, from) = live.iter().find(|(_, node)| self.is_draining(*node))?;
        Some(copy(index, from, self.pick(&without(holders, from), rng)?))
    }

    /// Moves a shard out of the fullest zone, if another zone has two fewer and a node for it.
    fn spread(&self, holders: &[NodeId], rng: &mut impl Rng) -> Option<Rebuild> {
        if !self.view.has_zones() {
            return None;
        }
        let crowd = |node: NodeId| self.view.count_in(self.view.zone(node), holders);
        let (index, &from) = holders.iter().enumerate().max_by_key(|(_, node)| crowd(**node))?;
        if !self.view.has_room_in_zone_of_at_most(crowd(from).checked_sub(2)?, holders, self.shard_len()) {
            return None;
        }
        Some(copy(index, from, self.view.choose(holders, &[], self.shard_len(), rng)?))
    }

    fn even_out(&self, holders: &[NodeId]) -> Option<Rebuild> {
        let (from, to) = self.relocate?;
        let index = holders.iter().position(|node| *node == from)?;
        may_move(self.view, holders, from, to, self.shard_len()).then(|| copy(index, from, to))
    }
}

/// Whether a shard can move between these nodes without making the stripe's zones less even.
pub(crate) fn may_move(view: &View, holders: &[NodeId], from: NodeId, to: NodeId, shard_len: u64) -> bool {
    let (left, entered) = (view.zone(from), view.zone(to));
    let even = left == entered || view.count_in(entered, holders) < view.count_in(left, holders);
    even && view.takes(to, shard_len) && !holders.contains(&to)
}

fn copy(index: usize, from: NodeId, to: NodeId) -> Rebuild {
    Rebuild { method: Method::Copy, sources: vec![(index, from)], targets: vec![(index, to)] }
}

fn without(nodes: &[NodeId], left_out: NodeId) -> Vec<NodeId> {
    nodes.iter().copied().filter(|node| *node != left_out).collect()
}
