//! The nodes of a server: one for each of its disks, all behind one port.

mod keeper;
mod mounts;

use std::{path::PathBuf, sync::Arc, time::Duration};

use futures::future::join_all;
use regrow_daemon::routes::Services;
use regrow_proto::{
    limits::{MAX_NOTICE_LEN, MAX_SERVER_NOTICES},
    v1::ServerReport,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub use self::mounts::awaits_mount;
use self::{keeper::Keeper, mounts::Mount};
use crate::{Config, service, slot::Slots};

/// A disk that has not answered a look at its directory for this long is reported, and no other waits for it.
const LOOK_PATIENCE: Duration = Duration::from_secs(5);

/// The settings of a server's nodes.
#[derive(Clone, Debug)]
pub struct DisksConfig {
    /// Absolute, and none within another.
    pub paths: Vec<PathBuf>,
    /// For every node, apart from its directory and its name.
    pub node: Config,
    /// How many hosts the cluster was begun with.
    pub first_hosts: usize,
    /// Takes a new directory on the root file system even beside disks that are mounts of their own.
    pub allow_root_fs: bool,
}

/// What is known of one disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskState {
    /// The id of the node that its directory is, while that can be read.
    pub node: Option<u64>,
    /// That node has joined a cluster.
    pub has_joined: bool,
    /// Its node has no trouble, and is not being drained.
    pub is_fit: bool,
    /// Why no node runs on it.
    pub obstacle: Option<String>,
    /// `None` until the first look.
    mount: Option<Mount>,
    /// Where the file system was mounted that last had a node at this path.
    former_mount_point: Option<PathBuf>,
}

impl DiskState {
    /// Whether it has yet to be seen to have a node, or to be of no use.
    pub fn is_unknown(&self) -> bool {
        self.node.is_none() && self.obstacle.is_none()
    }
}

/// The disks of a server. Each fails by itself, and is taken in again when it works or has been replaced.
pub struct Disks {
    config: DisksConfig,
    slots: Arc<Slots>,
    /// In the order of the paths.
    states: watch::Sender<Vec<DiskState>>,
    report: watch::Sender<ServerReport>,
}

impl Disks {
    /// Touches none of them yet.
    pub fn new(config: DisksConfig) -> Arc<Self> {
        let states = watch::Sender::new(vec![DiskState::default(); config.paths.len()]);
        let disks = Self { config, slots: Arc::default(), states, report: watch::Sender::default() };
        disks.report.send_replace(disks.report_on(&disks.states.borrow()));
        Arc::new(disks)
    }

    /// What their nodes serve.
    pub fn services(&self) -> Services {
        service::services(self.slots.clone())
    }

    /// The state of each, in the order of the paths.
    pub fn states(&self) -> watch::Receiver<Vec<DiskState>> {
        self.states.subscribe()
    }

    /// Runs a node on each disk that can be used, until `shutdown`.
    pub async fn run(self: Arc<Self>, shutdown: CancellationToken) {
        let keep = |(number, path): (usize, &PathBuf)| {
            self.keep(number, &shutdown).instrument(tracing::error_span!("disk", ?path))
        };
        join_all(self.config.paths.iter().enumerate().map(keep).collect::<Vec<_>>()).await;
    }

    /// A panic costs only this disk, and only until its keeper has begun again.
    async fn keep(self: &Arc<Self>, number: usize, shutdown: &CancellationToken) {
        let keeper = || Keeper::new(self.clone(), number);
        while tokio::spawn(keeper().run(shutdown.clone()).in_current_span()).await.is_err() {
            shutdown.run_until_cancelled(keeper().clean_up_after_panic()).await;
        }
    }

    fn update(&self, number: usize, change: impl FnOnce(&mut DiskState)) {
        self.states.send_if_modified(|states| {
            let before = states[number].clone();
            change(&mut states[number]);
            let has_changed = states[number] != before;
            if has_changed {
                self.report.send_replace(self.report_on(states));
            }
            has_changed
        });
    }

    fn report_on(&self, states: &[DiskState]) -> ServerReport {
        let notice = |(path, state): (&PathBuf, &DiskState)| {
            let notice = format!("the disk {} is not in use: {}", path.display(), state.obstacle.as_ref()?);
            Some(notice[..notice.floor_char_boundary(MAX_NOTICE_LEN)].to_owned())
        };
        ServerReport {
            disks: states.iter().filter(|state| state.obstacle.is_none()).count() as u32,
            first_hosts: self.config.first_hosts as u32,
            notices: self.config.paths.iter().zip(states).filter_map(notice).take(MAX_SERVER_NOTICES).collect(),
        }
    }
}
