//! How to rebuild a stripe's lost shards: by which method, from which nodes, and who gathers whose terms.

use rand::{Rng, seq::SliceRandom};
use regrow_codec::{
    Code,
    route::{self, Branch, Route, Site, Source, Traffic},
};
use regrow_proto::{id::NodeId, v1::order::Method};

use super::{stripe::ShardLocation, view::View};

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Rebuild {
    pub method: Method,
    /// Those that will send something, if none of them fails.
    pub senders: Vec<ShardLocation>,
    /// To regenerate: for each sender, the shard whose node it sends to.
    pub receivers: Vec<usize>,
    /// Other sources, best first.
    pub spares: Vec<ShardLocation>,
    /// The first is the newcomer.
    pub targets: Vec<ShardLocation>,
    /// The shards that have a node too, and are left for the next steps.
    pub deferred: usize,
    /// In packets.
    pub traffic: Traffic,
    /// The bytes that Reed-Solomon would send for the targets and the deferred shards together.
    pub reed_solomon: Traffic,
}

impl Rebuild {
    pub(super) fn adopting(copy: ShardLocation) -> Self {
        Self { method: Method::Adopt, targets: vec![copy], ..Self::default() }
    }

    pub(super) fn copying(source: ShardLocation, to: NodeId) -> Self {
        Self {
            method: Method::Copy,
            senders: vec![source],
            targets: vec![ShardLocation { node: to, ..source }],
            ..Self::default()
        }
    }

    pub fn newcomer(&self) -> NodeId {
        self.targets[0].node
    }

    /// Whether the node sends to a gatherer, so that the newcomer never calls it.
    pub fn is_gathered(&self, node: NodeId) -> bool {
        let mut links = self.senders.iter().zip(&self.receivers);
        links.any(|(sender, &receiver)| sender.node == node && receiver != self.targets[0].index)
    }

    /// The nodes that it cannot do without.
    pub fn participants(&self) -> impl Iterator<Item = NodeId> {
        self.senders.iter().chain(&self.targets).map(|location| location.node)
    }
}

/// The live shards of a stripe, which are at least k.
pub(super) struct Sources<'a> {
    view: &'a View,
    code: &'a Code,
    data_len: u32,
    live: &'a [ShardLocation],
    /// The same, in the codec's terms.
    sources: Vec<Source>,
}

impl<'a> Sources<'a> {
    pub fn new(view: &'a View, code: &'a Code, data_len: u32, live: &'a [ShardLocation], shunned: &[NodeId]) -> Self {
        let source = |&ShardLocation { index, node }| Source {
            shard: index,
            site: view.site_of(node),
            is_doubtful: shunned.contains(&node),
        };
        Self { view, code, data_len, live, sources: live.iter().map(source).collect() }
    }

    /// Regenerates the first target if doing so for each in turn costs no more than reconstructing the stripe once.
    pub fn cheapest_rebuild(&self, targets: &[ShardLocation], rng: &mut impl Rng) -> Option<Rebuild> {
        let code = self.code;
        let packets_a_source = code.message_symbols().div_ceil(code.k());
        let (newcomer, traffic) =
            self.cheapest_reconstruction(targets, packets_a_source as u64, code.alpha() as u64)?;
        let routes: Option<Vec<Route>> = targets.iter().map(|&target| self.route_to(target, rng)).collect();
        if let Some(routes) =
            routes.filter(|routes| routes.iter().map(|route| route.traffic).sum::<Traffic>() <= traffic)
        {
            let (senders, receivers): (Vec<_>, Vec<_>) =
                with_receivers(&routes[0].branches, targets[0].index).into_iter().unzip();
            return Some(Rebuild {
                receivers,
                ..self.rebuild(Method::Regenerate, &senders, targets, routes[0].traffic)?
            });
        }
        let mut targets = targets.to_vec();
        targets.swap(0, newcomer);
        let nearest = route::nearest_first(self.view.site_of(targets[0].node), &self.sources);
        let senders: Vec<usize> = nearest.iter().take(code.k()).map(|source| source.shard).collect();
        self.rebuild(Method::Reconstruct, &senders, &targets, traffic)
    }

    /// Makes the first target. That takes one helper more than a repair, and no sums, as each product is checked.
    pub fn widening(&self, targets: &[ShardLocation], rng: &mut impl Rng) -> Option<Rebuild> {
        let site = self.view.site_of(targets[0].node);
        let nearest = route::nearest_first(site, &self.shuffled(rng));
        let helpers = nearest.get(..self.code.d() + 1)?;
        let traffic = helpers.iter().map(|helper| Traffic::between(helper.site, site, self.code.beta() as u64)).sum();
        self.rebuild(Method::Widen, &Vec::from_iter(helpers.iter().map(|helper| helper.shard)), targets, traffic)
    }

    /// Spreads the load over the helpers that do equally well. Reconstruction is cheapest from the first shards.
    fn shuffled(&self, rng: &mut impl Rng) -> Vec<Source> {
        let mut sources = self.sources.clone();
        sources.shuffle(rng);
        sources
    }

    /// It has no doubtful helper, unless a reconstruction would need one too.
    fn route_to(&self, target: ShardLocation, rng: &mut impl Rng) -> Option<Route> {
        let trusted = self.sources.iter().filter(|source| !source.is_doubtful).count();
        let route =
            route::cheapest(&self.code.profile(), target.index, self.view.site_of(target.node), &self.shuffled(rng));
        route.filter(|route| route.doubtful == 0 || trusted < self.code.k())
    }

    /// Which target should decode the stripe, if it reads so much of each of k sources and sends so much to each other.
    fn cheapest_reconstruction(&self, targets: &[ShardLocation], read: u64, sent: u64) -> Option<(usize, Traffic)> {
        let sites: Vec<Site> = targets.iter().map(|target| self.view.site_of(target.node)).collect();
        let traffic = |newcomer: usize| {
            let sources = route::nearest_first(sites[newcomer], &self.sources).into_iter().take(self.code.k());
            let others = (0..sites.len()).filter(|&other| other != newcomer);
            let reads = sources.map(|source| Traffic::between(source.site, sites[newcomer], read));
            reads.chain(others.map(|other| Traffic::between(sites[newcomer], sites[other], sent))).sum()
        };
        (0..sites.len()).map(|newcomer| (newcomer, traffic(newcomer))).min_by_key(|&(_, traffic)| traffic)
    }

    fn rebuild(
        &self,
        method: Method,
        senders: &[usize],
        targets: &[ShardLocation],
        traffic: Traffic,
    ) -> Option<Rebuild> {
        let location = |shard: usize| self.live.iter().copied().find(|location| location.index == shard);
        let mut spares: Vec<&Source> = self.sources.iter().filter(|source| !senders.contains(&source.shard)).collect();
        spares.sort_by_key(|source| source.is_doubtful);
        let now = if method == Method::Reconstruct { targets.len() } else { 1 };
        let shard_len = u64::from(self.data_len).div_ceil(self.code.k() as u64);
        Some(Rebuild {
            method,
            senders: senders.iter().copied().filter_map(location).collect(),
            receivers: Vec::new(),
            spares: spares.into_iter().filter_map(|source| location(source.shard)).collect(),
            targets: targets[..now].to_vec(),
            deferred: targets.len() - now,
            traffic,
            reed_solomon: self.cheapest_reconstruction(targets, shard_len, shard_len)?.1,
        })
    }
}

/// Each helper of these branches, with the shard whose node it sends to.
fn with_receivers(branches: &[Branch], receiver: usize) -> Vec<(usize, usize)> {
    let of_branch =
        |branch: &Branch| [(branch.shard, receiver)].into_iter().chain(with_receivers(&branch.branches, branch.shard));
    branches.iter().flat_map(of_branch).collect()
}
