//! A snapshot of the nodes, and choosing among them.

use std::collections::BTreeMap;

use rand::{Rng, seq::IndexedRandom};
use regrow_proto::{id::NodeId, v1};

use super::member::{Contact, Liveness, Member};

/// Random draws of a node, before all the candidates are gone through.
const DRAWS: usize = 16;

#[derive(Debug)]
pub(crate) struct View {
    nodes: BTreeMap<NodeId, Member>,
    /// The nodes that are up and not draining, by zone.
    open: BTreeMap<String, Vec<NodeId>>,
    most_free_bytes: u64,
    laggards: Vec<NodeId>,
}

impl View {
    pub fn new(nodes: BTreeMap<NodeId, Member>) -> Self {
        let mut open: BTreeMap<String, Vec<NodeId>> = BTreeMap::new();
        for member in nodes.values().filter(|member| member.is_up() && !member.record.draining) {
            open.entry(member.record.zone.clone()).or_default().push(member.id());
        }
        let most_free_bytes = open.values().flatten().map(|id| nodes[id].free_bytes).max().unwrap_or(0);
        let up = || nodes.values().filter(|member| member.is_up());
        let mut laggards: Vec<_> = up().filter(|member| member.lagging).map(Member::id).collect();
        // If most nodes lag, the cluster is busy, and there is no way round them.
        if 2 * laggards.len() > up().count() {
            laggards.clear();
        }
        Self { nodes, open, most_free_bytes, laggards }
    }

    pub fn get(&self, id: NodeId) -> Option<&Member> {
        self.nodes.get(&id)
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.nodes.values()
    }

    pub fn up(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members().filter(|member| member.is_up())
    }

    /// The nodes that take new shards, if they have room.
    pub fn open(&self) -> impl Iterator<Item = &Member> + Clone {
        self.open.values().flatten().map(|id| &self.nodes[id])
    }

    /// A node that is unknown, or was forgotten, is lost.
    pub fn liveness(&self, id: NodeId) -> Liveness {
        self.get(id).map_or(Liveness::Lost, |member| member.liveness)
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        self.liveness(id) == Liveness::Up
    }

    /// The nodes that are up but slow to answer. Work goes round them where it can.
    pub fn laggards(&self) -> &[NodeId] {
        &self.laggards
    }

    pub fn lags(&self, id: NodeId) -> bool {
        self.laggards.contains(&id)
    }

    /// Whether a node that is not lost has yet to be heard in this term.
    pub fn awaits_anyone(&self) -> bool {
        self.members().any(|member| member.contact == Contact::Unheard && member.liveness != Liveness::Lost)
    }

    /// The nodes with this name or address, or failing those, the nodes whose id starts with it.
    pub fn called(&self, name: &str) -> Vec<&Member> {
        if name.is_empty() {
            return Vec::new();
        }
        let is_at = |url: &str| without_scheme(url) == without_scheme(name);
        let fits = |member: &&Member| {
            member.record.name == name || is_at(&member.record.peer_url) || is_at(&member.record.client_url)
        };
        let named: Vec<_> = self.members().filter(fits).collect();
        if !named.is_empty() {
            return named;
        }
        self.members().filter(|member| member.id().to_string().starts_with(name)).collect()
    }

    pub fn name(&self, id: NodeId) -> String {
        self.get(id).map_or_else(|| id.to_string(), Member::name)
    }

    pub fn url(&self, id: NodeId) -> &str {
        self.get(id).map_or("", |member| &member.record.peer_url)
    }

    pub fn zone(&self, id: NodeId) -> &str {
        self.get(id).map_or("", |member| &member.record.zone)
    }

    /// The addresses of the known nodes among these, each once.
    pub fn addresses(&self, ids: impl IntoIterator<Item = u64>) -> Vec<v1::NodeAddress> {
        let members: BTreeMap<_, _> = ids.into_iter().filter_map(|id| Some((id, self.get(NodeId(id))?))).collect();
        let address = |(id, member): (u64, &Member)| v1::NodeAddress {
            id,
            peer_url: member.record.peer_url.clone(),
            client_url: member.record.client_url.clone(),
            up: member.is_up(),
        };
        members.into_iter().map(address).collect()
    }

    /// Whether the node would take a new shard of this length.
    pub fn takes(&self, id: NodeId, shard_len: u64) -> bool {
        self.get(id).is_some_and(|member| member.is_up() && !member.record.draining && member.free_bytes > shard_len)
    }

    /// How many of these nodes are in a zone.
    pub fn count_in(&self, zone: &str, nodes: &[NodeId]) -> usize {
        nodes.iter().filter(|&&id| self.zone(id) == zone).count()
    }

    pub fn has_zones(&self) -> bool {
        self.open.len() > 1
    }

    /// Chooses one more node for a stripe that has `holders`: in a zone that has the fewest of
    /// them, and there at random, in proportion to free space.
    pub fn choose(&self, holders: &[NodeId], avoid: &[NodeId], shard_len: u64, rng: &mut impl Rng) -> Option<NodeId> {
        let mut zones: Vec<_> = self.open.iter().map(|(zone, nodes)| (self.count_in(zone, holders), nodes)).collect();
        zones.sort_by_key(|(count, _)| *count);
        zones.chunk_by(|a, b| a.0 == b.0).find_map(|equals| {
            let usable = |id: &NodeId| self.takes(*id, shard_len) && !holders.contains(id) && !avoid.contains(id);
            let all = || equals.iter().flat_map(|(_, nodes)| nodes.iter());
            // Keeping a draw in proportion to its free space gives the same odds, at a cost that
            // does not grow with the cluster.
            let count: usize = equals.iter().map(|(_, nodes)| nodes.len()).sum();
            for _ in 0..DRAWS {
                let id = all().nth(rng.random_range(0..count))?;
                if usable(id) && rng.random_range(0..self.most_free_bytes) < self.nodes[id].free_bytes {
                    return Some(*id);
                }
            }
            let candidates: Vec<NodeId> = all().copied().filter(usable).collect();
            candidates.choose_weighted(rng, |id| self.nodes[id].free_bytes as f64).ok().copied()
        })
    }

    /// Whether some zone with at most `count` of the holders has a node to add.
    pub fn has_room_in_zone_of_at_most(&self, count: usize, holders: &[NodeId], shard_len: u64) -> bool {
        let usable = |id: &NodeId| self.takes(*id, shard_len) && !holders.contains(id);
        self.open.iter().any(|(zone, nodes)| self.count_in(zone, holders) <= count && nodes.iter().any(usable))
    }

    /// Up to `n` distinct nodes for a new stripe, in no order.
    pub fn place(&self, n: usize, avoid: &[NodeId], shard_len: u64, rng: &mut impl Rng) -> Vec<NodeId> {
        let mut chosen = Vec::new();
        while chosen.len() < n
            && let Some(id) = self.choose(&chosen, avoid, shard_len, rng)
        {
            chosen.push(id);
        }
        // The first shards serve all healthy reads, and must not always fall to the emptiest nodes.
        rand::seq::SliceRandom::shuffle(&mut chosen[..], rng);
        chosen
    }
}

fn without_scheme(url: &str) -> &str {
    url.rsplit_once("://").map_or(url, |(_, address)| address).trim_end_matches('/')
}
