//! The failure domains: a zone has hosts, and a host has nodes.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use regrow_codec::route::Site;
use regrow_proto::{hosts::ClusterShape, id::NodeId};

use super::{
    auto::AutoChoice,
    member::{HostName, Member},
};

#[derive(Debug, Default)]
pub(crate) struct Topology {
    /// Those of one zone are next to each other.
    hosts: Vec<Host>,
    /// Each zone's range of `hosts`.
    zones: Vec<Range<usize>>,
    sites: BTreeMap<NodeId, Site>,
    pub(super) auto: OnceLock<AutoChoice>,
    /// The shape that a view has last asked for, with whatever advice has been worked out for it.
    last_shape: Mutex<Option<Arc<ClusterShape>>>,
}

#[derive(Debug)]
pub(crate) struct Host {
    pub name: HostName,
    pub site: Site,
    pub nodes: Vec<NodeId>,
}

/// Puts each node that names no zone in that of its host's other nodes, if they name only one. It would otherwise
/// count as a host of its own.
pub(super) fn adopt_zones(members: &mut BTreeMap<NodeId, Member>) {
    let mut zones_by_host: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for member in members.values().filter(|member| !member.record.zone.is_empty()) {
        zones_by_host.entry(member.host().host).or_default().insert(member.record.zone.clone());
    }
    for member in members.values_mut() {
        let zones =
            zones_by_host.get(&member.host().host).filter(|zones| zones.len() == 1 && member.record.zone.is_empty());
        member.adopted_zone = zones.and_then(BTreeSet::first).cloned();
    }
}

impl Topology {
    pub fn of<'a>(members: impl Iterator<Item = &'a Member>) -> Self {
        let mut by_host: BTreeMap<HostName, Vec<NodeId>> = BTreeMap::new();
        members.for_each(|member| by_host.entry(member.host()).or_default().push(member.id()));
        let mut topology = Self::default();
        for (host, (name, nodes)) in by_host.into_iter().enumerate() {
            let is_in_the_last_zone = topology.hosts.last().is_some_and(|last| last.name.zone == name.zone);
            match topology.zones.last_mut() {
                Some(zone) if is_in_the_last_zone => zone.end += 1,
                _ => topology.zones.push(host..host + 1),
            }
            let site = Site { zone: topology.zones.len() - 1, host };
            topology.sites.extend(nodes.iter().map(|&node| (node, site)));
            topology.hosts.push(Host { name, site, nodes });
        }
        topology
    }

    /// The same shape, with the advice that is known for it.
    pub(super) fn remember(&self, shape: ClusterShape) -> Arc<ClusterShape> {
        let mut last = self.last_shape.lock();
        last.take_if(|last| **last != shape);
        last.get_or_insert_with(|| Arc::new(shape)).clone()
    }

    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// The hosts of each zone, in the order of the zones' numbers.
    pub fn zones(&self) -> impl Iterator<Item = &[Host]> {
        self.zones.iter().map(|hosts| &self.hosts[hosts.clone()])
    }

    /// `None` for a node that is unknown, or was forgotten.
    pub fn site(&self, node: NodeId) -> Option<Site> {
        self.sites.get(&node).copied()
    }

    /// Where a stripe has its shards, if these are its nodes.
    pub fn occupancy(&self, holders: &[NodeId]) -> Occupancy {
        let mut occupancy = Occupancy::default();
        holders.iter().filter_map(|&node| self.site(node)).for_each(|site| occupancy.add(site));
        occupancy
    }
}

/// How many shards of one stripe each zone and each host has.
#[derive(Clone, Default)]
pub(crate) struct Occupancy {
    zones: BTreeMap<usize, usize>,
    hosts: BTreeMap<usize, usize>,
}

/// The other shards of a stripe that a shard shares its zone and its host with. Less is better, and the zone comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Crowding {
    pub in_zone: usize,
    pub on_host: usize,
}

impl Occupancy {
    pub fn add(&mut self, site: Site) {
        *self.zones.entry(site.zone).or_default() += 1;
        *self.hosts.entry(site.host).or_default() += 1;
    }

    /// The same stripe, without a shard that it has at this site.
    pub fn without(&self, site: Site) -> Self {
        let mut rest = self.clone();
        rest.zones.entry(site.zone).and_modify(|shards| *shards -= 1);
        rest.hosts.entry(site.host).and_modify(|shards| *shards -= 1);
        rest
    }

    pub fn in_zone(&self, zone: usize) -> usize {
        self.zones.get(&zone).copied().unwrap_or(0)
    }

    /// What one more shard would find at this site.
    pub fn crowding(&self, site: Site) -> Crowding {
        Crowding { in_zone: self.in_zone(site.zone), on_host: self.hosts.get(&site.host).copied().unwrap_or(0) }
    }
}
