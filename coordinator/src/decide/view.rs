//! A snapshot of the nodes.

use std::{collections::BTreeMap, sync::Arc};

use regrow_codec::route::Site;
use regrow_proto::{id::NodeId, v1};

use super::{
    member::{Liveness, Member},
    placement::Candidate,
    topology::Topology,
};

#[derive(Debug, Default)]
pub(crate) struct View {
    nodes: BTreeMap<NodeId, Member>,
    topology: Arc<Topology>,
    /// The nodes that are up and not draining.
    open: Vec<Candidate>,
    laggards: Vec<NodeId>,
}

impl View {
    pub(super) fn new(nodes: BTreeMap<NodeId, Member>, topology: Arc<Topology>) -> Self {
        let up = || nodes.values().filter(|member| member.is_up());
        let candidate = |member: &Member| Some(Candidate::new(member, topology.site(member.id())?));
        let open = up().filter(|member| !member.record.draining).filter_map(candidate).collect();
        let mut laggards: Vec<_> = up().filter(|member| member.lagging).map(Member::id).collect();
        // If most nodes lag, the cluster is busy, and there is no way round them.
        if 2 * laggards.len() > up().count() {
            laggards.clear();
        }
        Self { nodes, topology, open, laggards }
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
        self.open.iter().map(|candidate| &self.nodes[&candidate.id])
    }

    /// The nodes that take new shards, as placement sees them.
    pub(super) fn candidates(&self) -> &[Candidate] {
        &self.open
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// A node that is unknown is far from all others.
    pub fn site_of(&self, id: NodeId) -> Site {
        self.topology.site(id).unwrap_or(Site { zone: usize::MAX, host: id.0 as usize })
    }

    pub fn member_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn is_draining(&self, id: NodeId) -> bool {
        self.get(id).is_some_and(|member| member.record.draining)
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

    /// Whether some node is not up, and is expected back.
    pub fn has_suspects(&self) -> bool {
        self.members().any(|member| member.liveness == Liveness::Suspect)
    }

    /// Whether a node that is not lost has yet to be heard in this term.
    pub fn awaits_anyone(&self) -> bool {
        self.members().any(|member| member.owes_its_mark && member.liveness != Liveness::Lost)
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
}

fn without_scheme(url: &str) -> &str {
    url.rsplit_once("://").map_or(url, |(_, address)| address).trim_end_matches('/')
}
