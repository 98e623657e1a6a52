//! Choosing nodes for shards.
//!
//! A *placement group* is a number that puts the nodes in an order: each node gets a rank from a hash of its id
//! and the group, and is ahead more often the more room it has. New stripes draw one of a limited number of
//! groups, so many stripes share each set of nodes. That keeps the catalog's index small, and in a large cluster
//! most sets of a few nodes then share no stripe.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use rand::{Rng, seq::SliceRandom};
use regrow_codec::route::Site;
use regrow_proto::id::NodeId;

use super::{member::Member, racks::Layout, topology::Occupancy, view::View};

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
        Self::of_successor(holders, rng.random_range(0..successors))
    }

    pub(super) fn of_successor(holders: impl Iterator<Item = NodeId>, successor: usize) -> Self {
        Self(hash((holders.map(hash).fold(0, u64::wrapping_add), successor)))
    }

    /// Lower is ahead. The lowest among any nodes is each one's with odds in proportion to its weight.
    fn rank(self, node: NodeId, weight: f64) -> f64 {
        let uniform = (hash((self.0, node)) as f64 + 1.0) / (u64::MAX as f64);
        -uniform.ln() / weight
    }

    pub(super) fn rank_of(self, member: &Member) -> f64 {
        self.rank(member.id(), weight_of(member))
    }
}

/// What any choice of a node goes by.
#[derive(Clone, Copy)]
pub(crate) struct Choice<'a> {
    pub avoid: &'a [NodeId],
    pub shard_len: u64,
    pub group: PlacementGroup,
}

fn weight_of(member: &Member) -> f64 {
    let steps = ((member.free_bytes.max(1) as f64).log2() * STEPS_A_DOUBLING).round();
    (steps / STEPS_A_DOUBLING).exp2()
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
        view.place_by(n, Choice { avoid, shard_len, group }, rng)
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
    site: Site,
    free_bytes: u64,
    weight: f64,
}

impl Candidate {
    pub fn new(member: &Member, site: Site) -> Self {
        Self { id: member.id(), site, free_bytes: member.free_bytes, weight: weight_of(member) }
    }

    fn has_room_for(&self, shard_len: u64) -> bool {
        self.free_bytes > shard_len
    }
}

/// The nodes that a stripe could yet have a shard on, in the order of a placement group.
struct Spares {
    ranked: Vec<(NodeId, Site)>,
    occupancy: Occupancy,
}

impl Spares {
    /// The first node in a zone that has the fewest of the stripe's shards, on a host that has the fewest there.
    fn take_least_crowded(&mut self, preferred: Option<Site>) -> Option<NodeId> {
        let cost = |site: Site| (self.occupancy.crowding(site), Some(site) != preferred);
        let best = (0..self.ranked.len()).min_by_key(|&position| cost(self.ranked[position].1))?;
        Some(self.take(best))
    }

    fn take_at(&mut self, site: Site) -> Option<NodeId> {
        let first = self.ranked.iter().position(|&(_, own)| own == site)?;
        Some(self.take(first))
    }

    fn take(&mut self, position: usize) -> NodeId {
        let (id, site) = self.ranked.remove(position);
        self.occupancy.add(site);
        id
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
        self.place_by(n, Choice { avoid, shard_len, group: self.draw_group(rng) }, rng)
    }

    /// As [`Self::place`], for a stripe in racks of this size. Those that are not whole on one host come last.
    pub fn place_racks(
        &self,
        n: usize,
        size: usize,
        avoid: &[NodeId],
        shard_len: u64,
        rng: &mut impl Rng,
    ) -> Vec<Option<NodeId>> {
        let mut layout = Layout::new(vec![None; n], size);
        self.fill(
            &mut layout,
            &Vec::from_iter(0..n),
            |_| None,
            Choice { avoid, shard_len, group: self.draw_group(rng) },
        );
        self.sort_alike_nodes(&mut layout);
        let mut racks: Vec<_> = layout.nodes.chunks_mut(size).collect();
        racks.shuffle(rng);
        racks.iter_mut().for_each(|rack| rack.shuffle(rng));
        racks.sort_by_key(|rack| {
            !self.are_racks_whole(&Layout::new(rack.iter().copied(), size)) || rack.contains(&None)
        });
        racks.concat()
    }

    fn draw_group(&self, rng: &mut impl Rng) -> PlacementGroup {
        PlacementGroup(rng.random_range(0..self.placement_groups()) as u64)
    }

    fn place_by(&self, n: usize, choice: Choice, rng: &mut impl Rng) -> Vec<NodeId> {
        let mut spares = self.spares(&[], choice);
        let mut chosen: Vec<NodeId> = (0..n).map_while(|_| spares.take_least_crowded(None)).collect();
        // The first shards serve all healthy reads, and must not always fall to the emptiest nodes.
        chosen.shuffle(rng);
        chosen
    }

    /// Chooses one more node for a stripe that has `holders`.
    pub fn choose(&self, holders: &[NodeId], choice: Choice) -> Option<NodeId> {
        self.spares(holders, choice).take_least_crowded(None)
    }

    /// Chooses a node at one site.
    pub(super) fn choose_at(&self, site: Site, holders: &[NodeId], choice: Choice) -> Option<NodeId> {
        self.spares(holders, choice).take_at(site)
    }

    /// Gives nodes to those of these shards that have none, as far as there are any. A shard goes to the home of its
    /// rack if it can. Otherwise it stays on the host of its `former` node, unless another is less crowded.
    pub fn fill(
        &self,
        layout: &mut Layout,
        indices: &[usize],
        former: impl Fn(usize) -> Option<NodeId>,
        choice: Choice,
    ) {
        let lacking: Vec<usize> = indices.iter().copied().filter(|&index| layout.nodes[index].is_none()).collect();
        if lacking.is_empty() {
            return;
        }
        let homes = self.homes(layout, choice);
        let mut spares = self.spares(&layout.holders(), choice);
        // First, so that no shard takes the place of one that is at home there.
        for &index in &lacking {
            layout.nodes[index] = homes[index].and_then(|home| spares.take_at(home));
        }
        for &index in &lacking {
            let former_site = former(index).and_then(|node| self.topology().site(node));
            layout.nodes[index] = layout.nodes[index].or_else(|| spares.take_least_crowded(former_site));
        }
    }

    fn spares(&self, holders: &[NodeId], Choice { avoid, shard_len, group }: Choice) -> Spares {
        let usable = self.spare_nodes(holders, shard_len).filter(|node| !avoid.contains(&node.id));
        let mut ranked: Vec<_> = usable.map(|node| (group.rank(node.id, node.weight), node.id, node.site)).collect();
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        Spares {
            ranked: ranked.into_iter().map(|(_, id, site)| (id, site)).collect(),
            occupancy: self.topology().occupancy(holders),
        }
    }

    /// Whether any node beside the holders could take a shard.
    pub fn has_spare_node(&self, holders: &[NodeId], shard_len: u64) -> bool {
        self.spare_nodes(holders, shard_len).next().is_some()
    }

    fn spare_nodes(&self, holders: &[NodeId], shard_len: u64) -> impl Iterator<Item = &Candidate> {
        self.candidates().iter().filter(move |node| node.has_room_for(shard_len) && !holders.contains(&node.id))
    }
}
