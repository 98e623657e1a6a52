mod deletions;
mod hosts;
mod locality;
mod membership;
mod placement;
mod racks;
mod stripes;
mod timekeeping;

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use regrow_codec::Code;
use regrow_proto::{codes, id::NodeId, v1};

use super::{
    judgement::Timeouts,
    member::HostName,
    members::Members,
    racks::Layout,
    rebuild::Rebuild,
    stripe::{Case, Move, Seen},
    view::View,
};

const GIB: u64 = 1 << 30;

fn beat(node: u64, zone: &str, stored_bytes: u64, free_bytes: u64) -> v1::HeartbeatRequest {
    v1::HeartbeatRequest {
        node,
        cluster: 1,
        zone: zone.into(),
        peer_url: node.to_string(),
        stored_bytes,
        free_bytes,
        ..Default::default()
    }
}

/// Nodes 1, 2, … in these zones. Suspect after 1 second, lost after 3.
fn members(zones: &str) -> Members {
    let mut members = Members::new(Vec::new(), &[], Timeouts { suspect_after_ms: 1000, lost_after_ms: 3000 }, 0);
    for (node, zone) in (1..).zip(zones.chars()) {
        members.heartbeat(&beat(node, &zone.to_string(), 0, GIB), None, 0);
    }
    members
}

/// Lets time pass with all but some nodes beating.
fn silence(members: &mut Members, silent: &[u64], until_ms: u64) {
    for now_ms in (100..=until_ms).step_by(100) {
        for member in members.view().members().filter(|member| !silent.contains(&member.id().0)) {
            let beat = beat(member.id().0, &member.record.zone, 0, member.free_bytes);
            members.heartbeat(&v1::HeartbeatRequest { host: member.record.host.clone(), ..beat }, None, now_ms);
        }
        members.tick(now_ms);
    }
}

/// How many of these nodes each zone or host has that has any, in ascending order.
fn shards_by<D: Ord>(view: &View, nodes: &[NodeId], domain: impl Fn(HostName) -> D) -> Vec<usize> {
    let mut counts = BTreeMap::<D, usize>::new();
    nodes.iter().for_each(|&node| *counts.entry(domain(view.get(node).unwrap().host())).or_default() += 1);
    let mut counts: Vec<usize> = counts.into_values().collect();
    counts.sort_unstable();
    counts
}

/// Nodes 1, 2, … with a letter each for their host. A space begins the next zone, and a capital is a full node.
fn cluster(layout: &str) -> Members {
    let mut members = members("");
    let nodes = layout.split(' ').enumerate().flat_map(|(zone, hosts)| hosts.chars().map(move |host| (zone, host)));
    for (node, (zone, host)) in (1..).zip(nodes) {
        let beat = beat(node, &zone.to_string(), 0, if host.is_uppercase() { 0 } else { GIB });
        members.heartbeat(&v1::HeartbeatRequest { host: host.to_lowercase().to_string(), ..beat }, None, 0);
    }
    members
}

fn ids(nodes: &[u64]) -> Vec<NodeId> {
    nodes.iter().copied().map(NodeId).collect()
}

fn by_host(view: &View, nodes: &[NodeId]) -> Vec<usize> {
    shards_by(view, nodes, |host| host)
}

/// Of a code without racks.
fn layout(nodes: &[NodeId]) -> Layout {
    Layout::new(nodes.iter().copied().map(Some), 1)
}

fn code(profile: &str) -> Code {
    codes::from_profile(&profile.parse().unwrap()).unwrap()
}

/// A stripe whose nodes all have what its record says.
struct Recorded {
    code: Code,
    stripe: v1::Stripe,
    relocate: Option<Move>,
}

impl Recorded {
    fn on(code: Code, nodes: &[NodeId]) -> Self {
        let digests = vec![vec![9; 16]; nodes.len()];
        let nodes = nodes.iter().map(|node| node.0).collect();
        Self { code, stripe: v1::Stripe { data_len: 120_000, nodes, digests, ..Default::default() }, relocate: None }
    }

    fn holders(&self) -> Vec<NodeId> {
        self.stripe.holders().collect()
    }

    /// Takes the step that repair would, if there is one.
    fn step(&mut self, view: &View, rng: &mut StdRng) -> Option<Rebuild> {
        let Self { code, stripe, relocate } = self;
        let seen = &Seen::new();
        let case =
            Case { view, code, stripe, seen, shunned: &[], relocate: *relocate, blocks_commit: false, successors: 8 };
        let rebuild = case.decide(rng).rebuild?;
        rebuild.targets.iter().for_each(|location| stripe.nodes[location.index] = location.node.0);
        Some(rebuild)
    }

    /// Takes all steps, and returns them.
    fn settle(&mut self, view: &View, rng: &mut StdRng) -> Vec<Rebuild> {
        let steps: Vec<_> = std::iter::from_fn(|| self.step(view, rng)).take(100).collect();
        assert!(steps.len() < 100, "{:?} keeps moving", self.stripe);
        steps
    }
}
