//! Keeping a node on one disk of a server, through faults and through the disk's replacement.

use std::{
    convert::Infallible,
    io,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use regrow_daemon::threads::DiskThreads;
use regrow_disk::directory;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    DiskState, Disks, LOOK_PATIENCE,
    mounts::{self, Mount},
};
use crate::{Config, Error, InServer, identity::parse_id, runner::Runner, slot::Slot};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// For a node that has failed or was turned away. A new disk in its place is taken in at once.
const RETRY_AFTER: Duration = Duration::from_secs(10);
const HANGS: &str = "it does not answer";
const UNMOUNTED: &str = "it is new and empty, and is not a mount of its own as other disks are or as it was, so its disk is \
                         probably not mounted. Mount it, or give --allow-root-fs if it is meant to be there";

/// What a disk's path leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Node {
        id: u64,
        has_joined: bool,
    },
    /// Or missing.
    Empty(Mount),
}

pub(super) struct Keeper {
    disks: Arc<Disks>,
    number: usize,
    path: PathBuf,
    /// For looks at the directory, which may hang.
    thread: DiskThreads,
}

impl Keeper {
    pub fn new(disks: Arc<Disks>, number: usize) -> Self {
        Self { path: disks.config.paths[number].clone(), disks, number, thread: DiskThreads::new(1) }
    }

    pub async fn run(self, shutdown: CancellationToken) {
        while let Some(runner) = shutdown.run_until_cancelled(self.take_directory()).await {
            let id = runner.slot.lasting.identity.node().0;
            if let Err(obstacle) = self.run_node(runner, &shutdown).await {
                self.report(obstacle);
                let _or_it_tries_again =
                    shutdown.run_until_cancelled(timeout(RETRY_AFTER, self.until_replaced(id))).await;
            }
        }
    }

    fn update(&self, change: impl FnOnce(&mut DiskState)) {
        self.disks.update(self.number, change);
    }

    fn report(&self, obstacle: String) {
        self.update(|state| {
            if state.obstacle.as_ref() != Some(&obstacle) {
                tracing::error!(cause = obstacle, "this disk is not in use, and is tried again by itself");
            }
            state.obstacle = Some(obstacle);
            state.is_fit = false;
            state.mount.get_or_insert(Mount::Ailing);
        });
    }

    /// Waits for work on the disk, and reports the disk if that takes long.
    async fn patiently<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        if let Ok(outcome) = timeout(LOOK_PATIENCE, &mut work).await {
            return outcome;
        }
        self.report(HANGS.into());
        work.await
    }

    /// Returns once the path has a node's directory, or has become a new node's.
    async fn take_directory(&self) -> Runner {
        loop {
            match self.try_to_take_directory().await {
                Ok(runner) => return runner,
                Err(obstacle) => self.report(obstacle),
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn try_to_take_directory(&self) -> Result<Runner, String> {
        let found = self.patiently(self.look()).await.map_err(|error| error.to_string())?;
        if self.seems_unmounted(found).await {
            return Err(UNMOUNTED.into());
        }
        let runner = self.patiently(Runner::new(self.node_config())).await.map_err(obstacle)?;
        if let Err(twin) = self.disks.slots.add(runner.slot.clone()) {
            self.update(|state| state.node = None);
            let other = twin.lasting.config.store.dir.display();
            return Err(format!("it has the same node as {other}: empty the copy, or name the disk only once"));
        }
        Ok(runner)
    }

    fn node_config(&self) -> Config {
        let mut config = self.disks.config.node.clone();
        let disk = self.path.display().to_string();
        config.store.dir.clone_from(&self.path);
        config.name = format!("{}:{disk}", config.host);
        config.in_server = Some(InServer { disk, report: self.disks.report.subscribe() });
        config
    }

    /// Notes what it finds in the disk's state, apart from a node that has yet to be taken.
    async fn look(&self) -> io::Result<Found> {
        let (path, parent) = (self.path.clone(), mounts::common_parent(&self.disks.config.paths));
        let find = |path: &Path, mount| match directory::read_identity(path, "node")? {
            Some(stored) => Ok(Found::Node { id: parse_id(&stored.node)?, has_joined: stored.cluster.is_some() }),
            None => directory::check_is_empty(path).map(|()| Found::Empty(mount)),
        };
        let look = move || {
            let mount = mounts::mount_of(&path, &parent);
            (mount, find(&path, mount))
        };
        let (mount, found) = self.thread.run(look).await;
        self.update(|state| {
            state.mount = state.mount.filter(|&earlier| earlier == Mount::Own).or(Some(mount));
            match found {
                Ok(Found::Node { id, has_joined }) => {
                    state.node.take_if(|known| *known != id);
                    state.has_joined = has_joined;
                }
                Ok(Found::Empty(_)) => (state.node, state.has_joined) = (None, false),
                Err(_) => {}
            }
        });
        found
    }

    async fn seems_unmounted(&self, found: Found) -> bool {
        if found != Found::Empty(Mount::Base) || self.disks.config.allow_root_fs {
            return false;
        }
        let mut states = self.disks.states();
        let seen = states.wait_for(|states| states.iter().all(|state| state.mount.is_some())).await;
        seen.is_ok_and(|states| states.iter().any(|state| state.mount != Some(Mount::Base)))
    }

    /// Returns when the path has another node's directory, or a new disk. Until then the node may get its own back.
    async fn until_replaced(&self, node: u64) {
        loop {
            sleep(LOOK_EVERY).await;
            match self.look().await {
                Ok(Found::Node { id, .. }) if id == node => self.update(|state| state.node = Some(id)),
                Ok(found) if !self.seems_unmounted(found).await => return,
                Ok(_) | Err(_) => {}
            }
        }
    }

    /// Returns without an error after `shutdown`, and when the disk has been replaced.
    async fn run_node(&self, mut runner: Runner, shutdown: &CancellationToken) -> Result<(), String> {
        let slot = runner.slot.clone();
        let id = slot.lasting.identity.node();
        self.update(|state| {
            state.node = Some(id.0);
            state.is_fit = state.obstacle.is_none();
        });
        let outcome = tokio::select! {
            outcome = runner.run(shutdown, || Ok(())) => outcome,
            () = self.until_replaced(id.0) => Ok(tracing::warn!(node = %id, "this path no longer has its node's directory")),
            never = self.follow_fitness(&slot) => match never {},
        };
        self.disks.slots.remove(id);
        let closing = tokio::spawn(runner.close());
        // The store of a disk that has gone may take until its timeout to close, and the new disk need not wait.
        if (shutdown.is_cancelled() || outcome.is_err())
            && let Err(error) = regrow_proto::joined(closing).await
        {
            tracing::error!(%error, "the store was not closed in good order");
        }
        outcome.map_err(obstacle)
    }

    /// An obstacle counts as gone only once the store has been open for a moment, so one that recurs does not flicker.
    async fn follow_fitness(&self, slot: &Slot) -> Infallible {
        loop {
            sleep(LOOK_EVERY).await;
            let Ok(node) = slot.node() else { continue };
            self.update(|state| {
                state.obstacle = None;
                state.is_fit = node.trouble().is_none() && !node.is_draining.load(Ordering::Relaxed);
            });
        }
    }
}

/// An error without the path, which each notice begins with.
fn obstacle(error: Error) -> String {
    match error {
        Error::Directory(_, cause) => cause.to_string(),
        other => other.to_string(),
    }
}
