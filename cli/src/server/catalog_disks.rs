//! Telling the catalog which of a server's disks can hold a member.

use std::path::{Path, PathBuf};

use regrow_catalog::{CatalogDisk, ServerDisks};
use regrow_node::{DiskState, DisksConfig};
use regrow_proto::v1::MemberSite;
use tokio::sync::watch;

/// Within a node's directory.
const FOLDER: &str = "catalog";

/// `dedicated` is a directory for the catalog alone.
pub fn follow(
    mut states: watch::Receiver<Vec<DiskState>>,
    config: DisksConfig,
    dedicated: Option<PathBuf>,
) -> watch::Receiver<ServerDisks> {
    let (disks, followed) = watch::channel(describe(&states.borrow_and_update(), &config, dedicated.as_deref()));
    tokio::spawn(async move {
        while states.changed().await.is_ok() {
            disks.send_replace(describe(&states.borrow_and_update(), &config, dedicated.as_deref()));
        }
    });
    followed
}

fn describe(states: &[DiskState], config: &DisksConfig, dedicated: Option<&Path>) -> ServerDisks {
    let site = |path: &Path, dedicated: bool| MemberSite {
        zone: config.node.zone.clone(),
        host: config.node.host.clone(),
        disk: path.display().to_string(),
        dedicated,
    };
    let beside_a_node = |(path, state): (&PathBuf, &DiskState)| {
        Some(CatalogDisk {
            site: site(path, false),
            dir: path.join(FOLDER),
            generation: state.node?,
            is_fit: state.is_fit,
        })
    };
    let is_being_retired = states.iter().all(|state| !state.is_fit) && states.iter().any(|state| state.node.is_some());
    let alone =
        |dir: &Path| CatalogDisk { site: site(dir, true), dir: dir.into(), generation: 0, is_fit: !is_being_retired };
    let in_use = states.iter().filter(|state| state.node.is_some()).count();
    ServerDisks {
        usable: dedicated
            .map(alone)
            .into_iter()
            .chain(config.paths.iter().zip(states).filter_map(beside_a_node))
            .collect(),
        may_found: 2 * in_use >= states.len() && states.iter().all(|state| !state.has_joined),
    }
}
