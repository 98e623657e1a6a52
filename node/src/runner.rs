//! A node's life: it takes its directory, and keeps its store open until it is stopped.

use std::{convert::Infallible, sync::Arc, time::Duration};

use regrow_daemon::threads::DiskThreads;
use regrow_store as store;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Config, Error, Node,
    budget::DISK_THREADS,
    heartbeat::Heart,
    identity::Identity,
    node::Lasting,
    slot::{Closed, Slot, State},
};

const PAUSE_BEFORE_REOPENING: Duration = Duration::from_secs(2);
const PROBE_WHILE_OPENING_EVERY: Duration = Duration::from_secs(5);

/// A node that has its directory, and has yet to open its store.
pub(crate) struct Runner {
    pub slot: Arc<Slot>,
    heart: Heart,
}

impl Runner {
    /// Takes the directory, and makes it a new node's if it is empty.
    pub async fn new(config: Config) -> Result<Self, Error> {
        let heart = Heart::new(&config)?;
        let threads = Arc::new(DiskThreads::new(DISK_THREADS));
        let config = Arc::new(config);
        let of_the_directory = config.clone();
        let identity = Arc::new(threads.run(move || take_directory(&of_the_directory)).await?);
        let lasting = Lasting {
            connector: config.security.connector(),
            config,
            identity,
            counters: Arc::default(),
            threads,
            heartbeat_wanted: Arc::default(),
        };
        Ok(Self { slot: Arc::new(Slot::new(lasting)), heart })
    }

    /// Keeps the store open until `shutdown`, or until the node cannot go on. `announce` is called when it has first opened.
    pub async fn run(
        &mut self,
        shutdown: &CancellationToken,
        announce: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        shutdown.run_until_cancelled(keep_open(&self.slot, &mut self.heart, announce)).await.transpose()?;
        if let Ok(node) = self.slot.node() {
            self.heart.leave(&node).await;
        }
        Ok(())
    }

    pub async fn close(self) -> Result<(), Error> {
        close(&self.slot).await.map_err(|cause| Error::Store(self.slot.lasting.config.store.dir.clone(), cause))
    }
}

fn take_directory(config: &Config) -> Result<Identity, Error> {
    let dir = &config.store.dir;
    if let Some(old) = &config.convert_from {
        store::begin_relocation(old, &config.store).map_err(|error| Error::of_store(dir, error))?;
    }
    Identity::open(dir).map_err(|error| Error::Directory(dir.clone(), error))
}

/// Opens the store, and again whenever it has failed and its disk works. Only the first opening must succeed.
async fn keep_open(
    slot: &Slot,
    heart: &mut Heart,
    announce: impl FnOnce() -> Result<(), Error>,
) -> Result<Infallible, Error> {
    let closed = Closed::new();
    let mut node = tokio::select! {
        opened = open(slot, &closed) => opened.map_err(|error| Error::of_store(&slot.lasting.config.store.dir, error))?,
        never = heart.beat_while_closed(slot) => match never {},
    };
    announce()?;
    loop {
        tokio::select! {
            fatal = heart.beat(&node) => return Err(fatal),
            () = node.jobs.finished() => {}
        }
        if node.store.log.write_failure().is_some() {
            tracing::warn!("the store has failed and the disk takes writes, so the node opens the store afresh");
        } else {
            tracing::error!("a background job has panicked, so the node opens its store afresh");
            sleep(PAUSE_BEFORE_REOPENING).await;
        }
        node = tokio::select! {
            reopened = reopen(slot, node) => reopened,
            never = heart.beat_while_closed(slot) => match never {},
        };
    }
}

async fn reopen(slot: &Slot, failed: Arc<Node>) -> Arc<Node> {
    let mut closed = Closed::new();
    slot.set(State::Closed(Closed { failure: Some("it is still being closed".into()), ..closed.clone() }));
    failed.release().await;
    loop {
        match open(slot, &closed).await {
            Ok(node) => return node,
            Err(error) => {
                tracing::error!(%error, "the node cannot open its store for now, and goes on trying");
                closed = Closed { failure: Some(error.to_string()), opening: Arc::default(), ..closed };
                slot.set(State::Closed(closed.clone()));
                sleep(PAUSE_BEFORE_REOPENING).await;
            }
        }
    }
}

async fn open(slot: &Slot, closed: &Closed) -> store::Result<Arc<Node>> {
    slot.set(State::Closed(closed.clone()));
    let node = tokio::select! {
        node = Node::open(slot.lasting.clone(), closed.process, closed.opening.clone()) => node?,
        never = keep_probing(&slot.lasting, closed) => match never {},
    };
    slot.set(State::Open(node.clone()));
    Ok(node)
}

/// Some steps of a long opening have no bound, so only a probe can tell them from a disk that hangs.
async fn keep_probing(lasting: &Lasting, closed: &Closed) -> Infallible {
    loop {
        sleep(PROBE_WHILE_OPENING_EVERY).await;
        let (dir, opening) = (lasting.config.store.dir.clone(), closed.opening.clone());
        let _an_error_ends_the_opening_too =
            lasting.threads.run(move || store::try_writing_in(&dir, &opening.watchdog)).await;
    }
}

async fn close(slot: &Slot) -> Result<(), String> {
    match slot.state() {
        State::Closed(closed) => {
            closed.opening.cancel();
            Ok(())
        }
        State::Open(node) => match timeout(node.config.disk_timeout, node.close()).await {
            Ok(closed) => closed.map_err(|error| error.to_string()),
            Err(_) => Err("its disk hangs".into()),
        },
    }
}
