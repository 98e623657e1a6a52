mod membership;
mod placement;
mod stripes;

use regrow_proto::v1;

use super::{judgement::Timeouts, members::Members};

const GIB: u64 = 1 << 30;

fn beat(node: u64, zone: &str, stored_bytes: u64, free_bytes: u64) -> v1::HeartbeatRequest {
    v1::HeartbeatRequest {
        node,
        cluster: 1,
        zone: zone.into(),
        peer_url: node.to_string(),
        stored_bytes,
        free_bytes,
        code_layout: regrow_codec::LATEST_LAYOUT.into(),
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
            members.heartbeat(&beat(member.id().0, &member.record.zone, 0, GIB), None, now_ms);
        }
        members.tick(now_ms);
    }
}
