//! Which helpers a repair should take, and who should add up whose terms. Pure arithmetic: no code is built.
//!
//! The link between zones is saved first, and then that between hosts.

use std::{cmp::Reverse, iter::Sum, ops::Add};

use crate::{Profile, Term, repair::HelperSet, shape::Shape};

/// A host and its zone, by any numbers. One host number in two zones is two hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Site {
    /// The zone.
    pub zone: usize,
    /// The host.
    pub host: usize,
}

/// An amount that is sent, and how much of it crosses the slower links. Less is better, in the order of the fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Traffic {
    /// What goes from one zone to another.
    pub between_zones: u64,
    /// What goes from one host to another, in any zone.
    pub between_hosts: u64,
    /// All of it.
    pub total: u64,
}

impl Traffic {
    /// An amount that goes from one site to another.
    pub fn between(from: Site, to: Site, amount: u64) -> Self {
        let if_so = |crosses: bool| if crosses { amount } else { 0 };
        Self { between_zones: if_so(from.zone != to.zone), between_hosts: if_so(from != to), total: amount }
    }
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            between_zones: self.between_zones + other.between_zones,
            between_hosts: self.between_hosts + other.between_hosts,
            total: self.total + other.total,
        }
    }
}

impl Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), Add::add)
    }
}

/// A shard that could help.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    /// Its index.
    pub shard: usize,
    /// Where it is.
    pub site: Site,
    /// It is taken only if the others are too few, and then sends its product straight to the newcomer.
    pub is_doubtful: bool,
}

/// A helper. If it has branches, it is a *gatherer*: it adds their terms to its own product, and sends the sum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch {
    /// The helper's shard.
    pub shard: usize,
    /// Those that send to it.
    pub branches: Vec<Branch>,
}

impl Branch {
    /// What it sends.
    pub fn term(&self) -> Term {
        if self.branches.is_empty() { Term::Product(self.shard) } else { Term::Sum(self.helpers()) }
    }

    /// Itself, and all that send to it in the end.
    pub fn helpers(&self) -> Vec<usize> {
        std::iter::once(self.shard).chain(self.branches.iter().flat_map(Self::helpers)).collect()
    }
}

/// How the terms of a regeneration reach the newcomer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// Those that send to the newcomer. No term passes through more than two gatherers.
    pub branches: Vec<Branch>,
    /// How many of the helpers are doubtful.
    pub doubtful: usize,
    /// In packets.
    pub traffic: Traffic,
}

/// The cheapest way to regenerate `lost` at the site of the newcomer. `None` if the sources are too few, or are not
/// distinct other shards. Among sources that do equally well, the earlier ones are taken.
pub fn cheapest(profile: &Profile, lost: usize, newcomer: Site, sources: &[Source]) -> Option<Route> {
    let shape = &profile.shape;
    let mut sources = sources.to_vec();
    sources.sort_by_key(|source| shape.is_costly_helper(source.shard, lost));
    let sources = nearest_first(newcomer, &sources);
    let routes = HelperSet::sizes(shape).filter_map(|size| Router::new(shape, lost, sources.get(..size)?));
    routes.map(|router| router.route(newcomer)).min_by_key(|route| (route.doubtful, route.traffic))
}

/// Sorts sources so that any number of the first lie near the newcomer, and in few zones and on few hosts.
pub fn nearest_first(newcomer: Site, sources: &[Source]) -> Vec<Source> {
    let mut sorted = sources.to_vec();
    // How many sound sources a zone or a host has, and where its first is.
    let rank = |is_in: &dyn Fn(Site) -> bool| {
        let sound = sources.iter().filter(|source| is_in(source.site) && !source.is_doubtful).count();
        (!is_in(newcomer), Reverse(sound), sources.iter().position(|source| is_in(source.site)))
    };
    sorted.sort_by_cached_key(|source| {
        (source.is_doubtful, rank(&|site| site.zone == source.site.zone), rank(&|site| site == source.site))
    });
    sorted
}

struct Router<'a> {
    set: HelperSet,
    helpers: &'a [Source],
}

/// A branch whose receiver is still open.
struct Sender {
    site: Site,
    branch: Branch,
    /// What its own branches send.
    traffic: Traffic,
}

impl<'a> Router<'a> {
    fn new(shape: &Shape, lost: usize, helpers: &'a [Source]) -> Option<Self> {
        let shards: Vec<usize> = helpers.iter().map(|helper| helper.shard).collect();
        Some(Self { set: HelperSet::new(shape, lost, &shards).ok()?, helpers })
    }

    fn route(&self, newcomer: Site) -> Route {
        let sender = |helper: &Source| Sender {
            site: helper.site,
            branch: Branch { shard: helper.shard, branches: Vec::new() },
            traffic: Traffic::default(),
        };
        let (doubtful, sound): (Vec<&Source>, Vec<&Source>) =
            self.helpers.iter().partition(|helper| helper.is_doubtful);
        let mut senders = Vec::new();
        for zone in sound.chunk_by(|a, b| a.site.zone == b.site.zone) {
            let mut of_zone = Vec::new();
            for host in zone.chunk_by(|a, b| a.site == b.site) {
                let of_host: Vec<Sender> = host.iter().copied().map(sender).collect();
                of_zone.extend(if host[0].site == newcomer { of_host } else { self.gathered_if_shorter(of_host) });
            }
            senders.extend(if zone[0].site.zone == newcomer.zone {
                of_zone
            } else {
                self.gathered_if_shorter(of_zone)
            });
        }
        senders.extend(doubtful.iter().copied().map(sender));
        let (branches, traffic) = self.send_to(newcomer, senders);
        Route { branches, doubtful: doubtful.len(), traffic }
    }

    fn send_to(&self, receiver: Site, senders: Vec<Sender>) -> (Vec<Branch>, Traffic) {
        let sent =
            |sender: &Sender| Traffic::between(sender.site, receiver, self.set.packets(&sender.branch.term()) as u64);
        let traffic = senders.iter().map(|sender| sender.traffic + sent(sender)).sum();
        (senders.into_iter().map(|sender| sender.branch).collect(), traffic)
    }

    /// Has the first sender gather the terms of the others, if their sum is shorter than they are.
    fn gathered_if_shorter(&self, mut senders: Vec<Sender>) -> Vec<Sender> {
        let apart: usize = senders.iter().map(|sender| self.set.packets(&sender.branch.term())).sum();
        let sum = Term::Sum(senders.iter().flat_map(|sender| sender.branch.helpers()).collect());
        if self.set.packets(&sum) >= apart {
            return senders;
        }
        let mut gatherer = senders.remove(0);
        let (branches, traffic) = self.send_to(gatherer.site, senders);
        gatherer.branch.branches.extend(branches);
        vec![Sender { traffic: gatherer.traffic + traffic, ..gatherer }]
    }
}
