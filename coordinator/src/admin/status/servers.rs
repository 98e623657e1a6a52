//! What the operator should know of the disks of servers.

use std::collections::{BTreeMap, BTreeSet};

use crate::decide::{member::Contact, view::View};

/// Of the disks that have no node to speak for them. Each node of their server tells the same.
pub(super) fn disk_notices(view: &View) -> impl Iterator<Item = String> {
    let mut notices = BTreeSet::new();
    for member in view.members().filter(|member| member.contact == Contact::Heard) {
        let told = member.server.iter().flat_map(|server| &server.notices);
        notices.extend(told.map(|notice| format!("on {}, {notice}", member.record.host)));
    }
    notices.into_iter()
}

pub(super) fn shared_devices(view: &View) -> impl Iterator<Item = String> {
    let mut paths: BTreeMap<(&str, &str), BTreeSet<&str>> = BTreeMap::new();
    for member in view.up().filter(|member| !member.record.disk.is_empty()) {
        if let Some(file_system) = &member.file_system {
            paths.entry((&member.record.host, &file_system.id)).or_default().insert(&member.record.disk);
        }
    }
    paths.into_iter().filter(|(_, paths)| paths.len() > 1).map(|((host, _), paths)| {
        format!(
            "on {host}, these paths share one device, so they fail together and their space counts once: {}",
            Vec::from_iter(paths).join(", ")
        )
    })
}
