//! What the profile `auto` stands for in this cluster.

use std::collections::BTreeMap;

use regrow_codec::{Code, Profile};
use regrow_proto::{auto::Protection, codes, hosts::ClusterShape};

use super::{member::Member, view::View};
use crate::profiles::CodeChoice;

#[derive(Debug)]
pub(crate) struct AutoChoice {
    pub code: Code,
    shape: ClusterShape,
    protection: Protection,
}

impl AutoChoice {
    /// Whether some loss would destroy an object in this profile, and not a new one.
    pub fn protects_better_than(&self, profile: &Profile) -> bool {
        self.shape.protection(profile).is_less_than(self.protection)
    }
}

impl View {
    /// A node counts however long it is down, until it is drained or forgotten, or a new disk has taken its place.
    pub fn auto(&self) -> &AutoChoice {
        self.topology().auto.get_or_init(|| {
            // A place is counted for the node there that has been heard last, as a new one may name another host.
            let mut by_place: BTreeMap<(&str, &str), &Member> = BTreeMap::new();
            for member in self.members() {
                let holder = by_place.entry(member.place()).or_insert(member);
                if (holder.last_heartbeat_ms, member.record.lost) < (member.last_heartbeat_ms, holder.record.lost) {
                    *holder = member;
                }
            }
            let counts = |member: &Member| !member.record.draining && by_place[&member.place()].id() == member.id();
            let shape = self.shape_where(counts);
            let profile = shape.auto_profile();
            let code = codes::from_profile(&profile).expect("auto chooses only profiles that a cluster can run");
            AutoChoice { code, protection: shape.protection(&profile), shape }
        })
    }

    /// The code that a new object would get now.
    pub fn code_for(&self, choice: &CodeChoice) -> Code {
        match choice {
            CodeChoice::Auto => self.auto().code.clone(),
            CodeChoice::Fixed(code) => code.clone(),
        }
    }

    /// Whether the servers have said that they have more hosts or disks than have joined.
    pub fn lacks_announced_nodes(&self) -> bool {
        let hosts = self.topology().hosts();
        hosts.iter().any(|host| {
            let mut reports = host.nodes.iter().filter_map(|&node| self.get(node)?.server.as_ref());
            reports.any(|report| report.disks as usize > host.nodes.len() || report.first_hosts as usize > hosts.len())
        })
    }
}
