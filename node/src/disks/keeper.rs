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
    DiskState, Disks, DisksConfig, LOOK_PATIENCE,
    mounts::{self, Mount},
};
use crate::{Config, Error, InServer, identity::parse_id, runner::Runner, slot::Slot};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// For a node that has failed or was turned away. A new disk in its place is taken in at once.
const RETRY_AFTER: Duration = Duration::from_secs(10);
const HANGS: &str = "it does not answer";
const UNMOUNTED: &str = "it is new and empty, and its disk seems not to be mounted. Mount it, or give --allow-root-fs if \
                         the folder is meant to be where it is";

/// What a disk's path leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Node {
        id: u64,
        has_joined: bool,
    },
    /// Or missing.
    Empty,
    /// The same, where the system's table has a file system that is not mounted.
    BareMountPoint,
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

    pub async fn clean_up_after_panic(self) {
        self.report("its node has crashed: read the server's log".into());
        for slot in self.disks.slots.all().into_iter().filter(|slot| slot.lasting.config.store.dir == self.path) {
            self.disks.slots.remove(slot.lasting.identity.node());
            slot.node().iter().for_each(|node| node.jobs.stop());
        }
        sleep(RETRY_AFTER).await;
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
        let path = self.path.clone();
        let find = |path: &Path| match directory::read_identity(path, "node")? {
            Some(stored) => Ok(Found::Node { id: parse_id(&stored.node)?, has_joined: stored.cluster.is_some() }),
            None if mounts::awaits_mount(path) => Ok(Found::BareMountPoint),
            None => directory::check_is_empty(path).map(|()| Found::Empty),
        };
        let look = move || {
            // A disk that is unmounted in between must not pass for a new one on the mount that it had.
            let found = find(&path);
            (found, Mount::of(&path))
        };
        let (found, mount) = self.thread.run(look).await;
        self.update(|state| {
            match (&found, &mount) {
                (&Ok(Found::Node { id, has_joined }), Mount::At(mount_point)) => {
                    state.node.take_if(|known| *known != id);
                    state.has_joined = has_joined;
                    if !state.former_mount_point.as_ref().is_some_and(|former| mount.lies_above(former)) {
                        state.former_mount_point = Some(mount_point.clone());
                    }
                }
                (Ok(Found::Empty | Found::BareMountPoint), _) => (state.node, state.has_joined) = (None, false),
                _ => {}
            }
            state.mount = Some(mount);
        });
        found
    }

    async fn seems_unmounted(&self, found: Found) -> bool {
        let DisksConfig { paths, allow_root_fs, .. } = &self.disks.config;
        if *allow_root_fs || found != Found::Empty {
            return !allow_root_fs && found == Found::BareMountPoint;
        }
        let mut states = self.disks.states();
        let Ok(states) = states.wait_for(|states| states.iter().all(|state| state.mount.is_some())).await else {
            return true;
        };
        let is_own_mount = |state: &DiskState| state.mount.as_ref().is_some_and(|mount| mount.is_own_among(paths));
        let own = &states[self.number];
        let has_lost_its_mount =
            own.mount.iter().zip(&own.former_mount_point).any(|(now, former)| now.lies_above(former));
        has_lost_its_mount || (!is_own_mount(own) && states.iter().any(is_own_mount))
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
            () = self.until_replaced(id.0) => {
                tracing::warn!(node = %id, "this path no longer has its node's directory");
                Ok(())
            }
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
