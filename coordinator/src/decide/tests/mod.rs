mod deletions;
mod hosts;
mod membership;
mod placement;
mod stripes;
mod timekeeping;

use std::collections::BTreeMap;

use regrow_proto::{id::NodeId, v1};

use super::{judgement::Timeouts, member::HostName, members::Members, view::View};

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
