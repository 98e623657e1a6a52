//! Choosing nodes for shards.
//!
//! A *placement group* is a number that puts the nodes in an order: each node gets a rank from a hash of its id
//! and the group, and is ahead more often the more room it has. New stripes draw one of a limited number of
//! groups, so many stripes share each set of nodes. That keeps the catalog's index small, and in a large cluster
//! most sets of a few nodes then share no stripe.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use rand::{Rng, seq::SliceRandom};
use regrow_proto::id::NodeId;

use super::{member::Member, topology::Location, view::View};

/// Enough for each node to be near its share, and to be repaired by many others.
const GROUPS_A_NODE: usize = 32;
const LEAST_GROUPS: usize = 1024;
const STRIPES_IN_A_ROW: usize = 16;
const MOST_SUCCESSORS: usize = 256;
/// Free space counts in this many steps to each doubling, so that an order holds while the nodes fill up.
const STEPS_A_DOUBLING: f64 = 8.0;

#[derive(Clone, Copy)]
pub(crate) struct PlacementGroup(u64);

impl PlacementGroup {
    /// The group that chooses a further node for a stripe. Stripes with the same holders share `successors` of them.
    pub fn for_group_of(holders: impl Iterator<Item = NodeId>, successors: usize, rng: &mut impl Rng) -> Self {
        let holders = holders.map(hash).fold(0, u64::wrapping_add);
        Self(hash((holders, rng.random_range(0..successors))))
    }

    /// Lower is ahead. The lowest among any nodes is each one's with odds in proportion to its weight.
    fn rank(self, candidate: &Candidate) -> f64 {
        let uniform = (hash((self.0, candidate.id)) as f64 + 1.0) / (u64::MAX as f64);
        -uniform.ln() / candidate.weight
    }
}

/// Gives several stripes in a row the same nodes. Concurrent puts of small objects then meet at
/// those nodes, where they share calls and syncs.
#[derive(Default)]
pub(crate) struct StickyPlacement {
    /// `None` before the first stripe.
    group: Option<PlacementGroup>,
    stripes: usize,
}

impl StickyPlacement {
    /// As [`View::place`].
    pub fn place(
        &mut self,
        view: &View,
        n: usize,
        avoid: &[NodeId],
        shard_len: u64,
        rng: &mut impl Rng,
    ) -> Vec<NodeId> {
        if self.stripes == STRIPES_IN_A_ROW {
            *self = Self::default();
        }
        self.stripes += 1;
        let group = *self.group.get_or_insert_with(|| view.draw_group(rng));
        view.place_by(group, n, avoid, shard_len, rng)
    }
}

/// Nothing stored depends on it. Under another hash, new stripes would only go to other groups.
fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// A node that takes new shards, if it has room.
#[derive(Debug)]
pub(super) struct Candidate {
    pub id: NodeId,
    location: Location,
    free_bytes: u64,
    weight: f64,
}

impl Candidate {
    pub fn new(member: &Member, location: Location) -> Self {
        let steps = ((member.free_bytes.max(1) as f64).log2() * STEPS_A_DOUBLING).round();
        Self { id: member.id(), location, free_bytes: member.free_bytes, weight: (steps / STEPS_A_DOUBLING).exp2() }
    }

    fn has_room_for(&self, shard_len: u64) -> bool {
        self.free_bytes > shard_len
    }
}

impl View {
    fn placement_groups(&self) -> usize {
        (GROUPS_A_NODE * self.member_count()).max(LEAST_GROUPS)
    }

    /// Over how many successors the stripes of a group are spread when they need a further node. Once the catalog
    /// has its share of groups that is one, so that repair turns each group into just one other.
    pub fn successors_for(&self, groups_in_use: usize) -> usize {
        (self.placement_groups() / groups_in_use.max(1)).clamp(1, MOST_SUCCESSORS)
    }

    /// Up to `n` distinct nodes for a new stripe, in no order.
    pub fn place(&self, n: usize, avoid: &[NodeId], shard_len: u64, rng: &mut impl Rng) -> Vec<NodeId> {
        self.place_by(self.draw_group(rng), n, avoid, shard_len, rng)
    }

    fn draw_group(&self, rng: &mut impl Rng) -> PlacementGroup {
        PlacementGroup(rng.random_range(0..self.placement_groups()) as u64)
    }

    fn place_by(
        &self,
        group: PlacementGroup,
        n: usize,
        avoid: &[NodeId],
        shard_len: u64,
        rng: &mut impl Rng,
    ) -> Vec<NodeId> {
        let mut chosen: Vec<NodeId> = self.best_first(&[], avoid, shard_len, group).take(n).collect();
        // The first shards serve all healthy reads, and must not always fall to the emptiest nodes.
        chosen.shuffle(rng);
        chosen
    }

    /// Chooses one more node for a stripe that has `holders`.
    pub fn choose(
        &self,
        holders: &[NodeId],
        avoid: &[NodeId],
        shard_len: u64,
        group: PlacementGroup,
    ) -> Option<NodeId> {
        self.best_first(holders, avoid, shard_len, group).next()
    }

    /// Each next node is in a zone that has the fewest of the stripe's shards, on a host that has the fewest there,
    /// and ahead of the other such nodes.
    fn best_first(
        &self,
        holders: &[NodeId],
        avoid: &[NodeId],
        shard_len: u64,
        group: PlacementGroup,
    ) -> impl Iterator<Item = NodeId> + use<> {
        let usable = self.spare_nodes(holders, shard_len).filter(|node| !avoid.contains(&node.id));
        let mut ranked: Vec<_> = usable.map(|node| (group.rank(node), node.id, node.location)).collect();
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut occupancy = self.topology().occupancy(holders);
        std::iter::from_fn(move || {
            let best = (0..ranked.len()).min_by_key(|&position| occupancy.crowding(ranked[position].2))?;
            let (_, id, location) = ranked.remove(best);
            occupancy.add(location);
            Some(id)
        })
    }

    /// Whether any node beside the holders could take a shard.
    pub fn has_spare_node(&self, holders: &[NodeId], shard_len: u64) -> bool {
        self.spare_nodes(holders, shard_len).next().is_some()
    }

    fn spare_nodes(&self, holders: &[NodeId], shard_len: u64) -> impl Iterator<Item = &Candidate> {
        self.candidates().iter().filter(move |node| node.has_room_for(shard_len) && !holders.contains(&node.id))
    }
}
