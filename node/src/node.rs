//! A node with an open store. Each opening of the store makes a new one.

use std::sync::{Arc, atomic::AtomicBool};

use regrow_daemon::{job::Jobs, threads::DiskThreads, wall_clock_ms};
use regrow_disk::database::without_panicking;
use regrow_proto::v1::Resumption;
use regrow_store::{self as store, Opening, Store};
use regrow_transport::connect::Connector;

use crate::{
    Config,
    budget::Budgets,
    identity::Identity,
    jobs::{self, Health, KnownStrays},
    metrics::Counters,
    small_writes::{self, SmallWrites},
    suspicions::Suspicions,
};

/// What outlasts an opening of the store.
#[derive(Clone)]
pub(crate) struct Lasting {
    pub config: Arc<Config>,
    pub identity: Arc<Identity>,
    pub connector: Connector,
    pub counters: Arc<Counters>,
    pub threads: Arc<DiskThreads>,
    /// A new leader is waiting for a heartbeat.
    pub heartbeat_wanted: Arc<tokio::sync::Notify>,
}

/// What the services and background jobs share.
pub(crate) struct Node {
    pub config: Arc<Config>,
    pub identity: Arc<Identity>,
    pub connector: Connector,
    pub counters: Arc<Counters>,
    pub threads: Arc<DiskThreads>,
    pub heartbeat_wanted: Arc<tokio::sync::Notify>,
    pub store: Store,
    /// They stop by themselves when the store should be opened again.
    pub jobs: Jobs,
    pub suspicions: Suspicions,
    pub small_writes: SmallWrites,
    pub scrub_started: tokio::sync::Notify,
    pub strays: KnownStrays,
    pub budgets: Budgets,
    pub health: Health,
    /// Tells this opening from any other that has, or had, the same identity. Never 0.
    pub process: u64,
    /// How this opening found the store, if it was intact.
    pub resumed: Option<Resumption>,
    /// The index was rebuilt at the start, and no heartbeat has told the coordinator yet.
    pub hole_is_untold: AtomicBool,
    /// By the answer to its last heartbeat.
    pub is_draining: AtomicBool,
}

impl Node {
    /// Converts the store if need be, opens it, and starts the background jobs.
    pub async fn open(lasting: Lasting, process: u64, opening: Arc<Opening>) -> store::Result<Arc<Self>> {
        let (small_writes, backlog) = SmallWrites::new();
        let threads = lasting.threads.clone();
        let open = move || {
            let mut node = Self::open_store(lasting, small_writes, process, &opening)?;
            match node.take_over() {
                Ok(file_check) => Ok((Arc::new(node), file_check)),
                Err(error) => node.store.discard_index_if_damaged().and(Err(error)),
            }
        };
        let (node, file_check) = threads.run(|| without_panicking(open)).await??;
        node.jobs.spawn(small_writes::run(node.clone(), backlog));
        jobs::start(&node, file_check);
        Ok(node)
    }

    fn open_store(lasting: Lasting, small_writes: SmallWrites, process: u64, opening: &Opening) -> store::Result<Self> {
        let Lasting { config, identity, connector, counters, threads, heartbeat_wanted } = lasting;
        identity.reclaim()?;
        store::convert(&config.store, identity.format(), || identity.upgrade(), opening)?;
        let store = Store::open(&config.store, opening)?;
        Ok(Self {
            hole_is_untold: AtomicBool::new(store.scrub.had_hole()),
            is_draining: AtomicBool::new(false),
            config,
            identity,
            connector,
            counters,
            threads,
            heartbeat_wanted,
            store,
            jobs: Jobs::default(),
            suspicions: Suspicions::default(),
            small_writes,
            scrub_started: tokio::sync::Notify::new(),
            strays: KnownStrays::default(),
            budgets: Budgets::default(),
            health: Health::default(),
            process,
            resumed: None,
        })
    }

    /// The first step of the check of the files covers all of a small store, before anyone hears of it.
    fn take_over(&mut self) -> store::Result<store::FileCheck> {
        let mut file_check = self.store.file_check();
        file_check.step(&|shard, error| self.report_failure(shard, error))?;
        self.store.scrub.resume(wall_clock_ms())?;
        self.resumed = self.store.clean_restart.hand_over_to(self.process)?;
        Ok(file_check)
    }

    /// Stops the jobs, and closes the store.
    pub async fn close(self: &Arc<Self>) -> store::Result<()> {
        self.jobs.stop();
        let node = self.clone();
        // The store writes by path, and that may lead to another node's directory by now.
        let close = move || match node.identity.reclaim() {
            Ok(false) => node.store.close(),
            moved => {
                node.store.abandon();
                Ok(moved.map(drop)?)
            }
        };
        self.threads.run(close).await
    }

    /// Closes the store, and waits until nothing of this node uses its files, so that it can be opened again.
    pub async fn release(self: Arc<Self>) {
        let _it_has_failed_already = self.close().await;
        self.jobs.finished().await;
        self.budgets.until_disk_is_idle().await;
        let threads = self.threads.clone();
        if let Err(error) = threads
            .run(move || {
                self.identity.reclaim().map_err(Into::into).and_then(|_| self.store.discard_index_if_damaged())
            })
            .await
        {
            tracing::error!(%error, "the index cannot be checked for damage");
        }
    }
}
