//! Joining the cluster, and telling the coordinator that the node is alive and what it has found.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use regrow_daemon::wall_clock_ms;
use regrow_proto::{
    id::RequestId,
    limits::short_cause,
    refusal::{describe, is_transient},
    v1::{self, membership_client::MembershipClient, refusal::Kind},
};
use regrow_store::{self as store, Store};
use regrow_transport::{connect::Connector, coordinators::Coordinators};
use tokio::{task::JoinHandle, time::timeout};
use tonic::{Code, Status};

use crate::{
    Config, Error, Node,
    identity::Identity,
    slot::{Slot, State},
};

const DEADLINE: Duration = Duration::from_millis(1500);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(60);
const QUIET_TIME_IN_A_SERVER: Duration = Duration::from_secs(30);
const FAREWELL_DEADLINE: Duration = Duration::from_secs(3);
/// How long a heartbeat waits for a fresh figure of the free space, before it takes the last one.
const MEASURING_PATIENCE: Duration = Duration::from_millis(100);

pub(crate) struct Heart {
    coordinators: Coordinators,
    /// What the last heartbeat said was wrong.
    trouble: Option<String>,
    /// Why the node's last attempt to record its cluster has failed. It must take no shards until one succeeds.
    failure_to_join: Option<String>,
    /// When the node started, or last had trouble.
    serving_since: Instant,
    /// The write of the latest mark, which heartbeats do not wait for.
    saving_mark: Option<JoinHandle<()>>,
    /// Likewise, that of the deletion marks.
    saving_deletion_marks: Option<JoinHandle<()>>,
}

impl Heart {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let coordinators = Coordinators::new(&config.security.connector(), &config.coordinators);
        Ok(Self {
            coordinators: coordinators.map_err(|invalid| Error::Setup(invalid.0))?,
            trouble: None,
            failure_to_join: None,
            serving_since: Instant::now(),
            saving_mark: None,
            saving_deletion_marks: None,
        })
    }

    /// Beats until the node cannot go on, and returns why.
    pub async fn beat(&mut self, node: &Arc<Node>) -> Error {
        self.serving_since = Instant::now();
        // The nodes of a server would all say the same, and its coordinator says it too.
        let quiet_time = if node.config.in_server.is_some() { QUIET_TIME_IN_A_SERVER } else { Duration::ZERO };
        let mut quiet_until = Instant::now() + quiet_time;
        let mut unheard_because = quiet_time.is_zero().then(String::new);
        loop {
            let pause = match self.once(node).await {
                Err(fatal) => return fatal,
                Ok(Ok(interval)) => {
                    if unheard_because.take().is_some() {
                        tracing::info!(
                            cluster = format_args!("{:016x}", node.identity.cluster()),
                            "in touch with the coordinator"
                        );
                    }
                    quiet_until = Instant::now() + quiet_time;
                    interval
                }
                Ok(Err(status)) => {
                    // A stray catalog may lead at one of the addresses, while the node's own leads at another.
                    if !is_transient(&status) {
                        self.coordinators.pass_over_current();
                    }
                    let cause = describe(&status);
                    if unheard_because.as_ref() != Some(&cause) && Instant::now() >= quiet_until {
                        tracing::warn!(cause, "no coordinator takes this node's heartbeat; it goes on trying");
                        unheard_because = Some(cause);
                        quiet_until = Instant::now() + quiet_time;
                    }
                    RETRY_PAUSE
                }
            };
            let _or_it_is_due = timeout(pause, node.heartbeat_wanted.notified()).await;
        }
    }

    /// Tells the coordinator of an opening that takes long or fails. Its answers count only once the store is open.
    pub async fn beat_while_closed(&self, slot: &Slot) -> Infallible {
        let lasting = &slot.lasting;
        let mut pause = RETRY_PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            if let State::Closed(closed) = slot.state()
                && lasting.identity.cluster() != 0
                && let Some((store, trouble)) = closed.report(lasting)
            {
                let introduction = introduce(&lasting.config, &lasting.identity, closed.process);
                let beat = v1::HeartbeatRequest { store: store.into(), trouble: short_cause(&trouble), ..introduction };
                pause = match self.send(&lasting.connector, &beat, DEADLINE).await {
                    Ok(answer) => interval(&answer),
                    Err(status) if is_final(&status, beat.cluster) => {
                        tracing::error!(cause = describe(&status), "the coordinator turns this node away");
                        PAUSE_AFTER_REFUSAL
                    }
                    Err(_) => RETRY_PAUSE,
                };
            }
        }
    }

    /// One heartbeat. The outer error ends the node; the inner one is worth another try.
    async fn once(&mut self, node: &Arc<Node>) -> Result<Result<Duration, Status>, Error> {
        let _or_the_last_figure =
            timeout(MEASURING_PATIENCE, node.read_disk(|node| node.store.space.free_bytes())).await;
        self.take_in(node.trouble().or_else(|| self.failure_to_join.clone()));
        let strays_told = node.strays.latest_search();
        let request = self.describe(node);
        let response = match self.send(&node.connector, &request, DEADLINE).await {
            Ok(response) => response,
            Err(status) if is_final(&status, request.cluster) => return Err(Error::Refused(describe(&status))),
            Err(status) => return Ok(Err(status)),
        };
        if response.cluster != request.cluster {
            if request.cluster != 0 && !request.has_stored_nothing() {
                return Ok(Err(Status::failed_precondition("the coordinator belongs to another cluster")));
            }
            if let Err(error) = node.write_disk(move |node| node.join(response.cluster)).await {
                self.failure_to_join = Some(short_cause(&format!("it cannot record its cluster: {error}")));
                return Ok(Ok(RETRY_PAUSE));
            }
        }
        self.failure_to_join = None;
        node.is_draining.store(response.draining, Ordering::Relaxed);
        node.hole_is_untold.store(false, Ordering::Relaxed);
        node.suspicions.delivered(request.suspicions.len());
        let interval = interval(&response);
        node.strays.allow_freeing(response.may_free_strays.then_some(strays_told));
        if let Some(mark) = response.mark {
            self.save_mark(node, mark);
        }
        if let Some(marks) = response.deletion_marks {
            self.save_deletion_marks(node, marks);
        }
        Ok(Ok(interval))
    }

    fn take_in(&mut self, trouble: Option<String>) {
        match (&self.trouble, &trouble) {
            (before, Some(cause)) if *before != trouble => tracing::error!(cause, "this node cannot serve shards"),
            (Some(_), None) => tracing::info!("this node serves shards again"),
            _ => {}
        }
        if self.trouble.is_some() || trouble.is_some() {
            self.serving_since = Instant::now();
        }
        self.trouble = trouble;
    }

    /// A mark that comes while the last one is still being written is left for a later heartbeat.
    fn save_mark(&mut self, node: &Arc<Node>, mark: v1::Mark) {
        if is_running(&self.saving_mark) || mark.order() <= node.store.fence.mark().order() {
            return;
        }
        node.store.fence.raise_mark(mark);
        self.saving_mark = Some(write_in_background(node, |store| store.log.sync()));
    }

    fn save_deletion_marks(&mut self, node: &Arc<Node>, given: v1::DeletionMarks) {
        let stored = node.store.deletion_marks.durable();
        if !is_running(&self.saving_deletion_marks) && stored.raised_by(&given) != stored {
            self.saving_deletion_marks =
                Some(write_in_background(node, move |store| store.deletion_marks.raise(&given)));
        }
    }

    /// Says that the node is stopping, so that `status` does not go on calling the cluster healthy
    /// and an operator does not stop the next node too soon.
    pub async fn leave(&self, node: &Arc<Node>) {
        let farewell = v1::HeartbeatRequest { leaving: true, ..self.describe(node) };
        let _ = self.send(&node.connector, &farewell, FAREWELL_DEADLINE).await;
    }

    async fn send(
        &self,
        connector: &Connector,
        beat: &v1::HeartbeatRequest,
        deadline: Duration,
    ) -> Result<v1::HeartbeatResponse, Status> {
        let call = |channel| {
            let request = connector.request(RequestId::random(), beat.clone());
            async move { MembershipClient::new(channel).heartbeat(request).await }
        };
        self.coordinators.call(deadline, call).await
    }

    /// This does not touch the disk, which may hang.
    fn describe(&self, node: &Node) -> v1::HeartbeatRequest {
        let usage = node.store.space.usage();
        let suspicions = node.suspicions.snapshot();
        v1::HeartbeatRequest {
            // A change has the coordinator read the node's inventory, which shows what no suspicion names.
            incarnation: node.process.wrapping_add(suspicions.overflows + node.store.reads.lost_labels()),
            file_system: node.store.space.file_system(),
            shards: usage.shards,
            stored_bytes: usage.bytes,
            free_bytes: node.store.last_free_bytes(),
            mark: Some(node.store.fence.mark()),
            suspicions: suspicions.waiting,
            trouble: self.trouble.clone().unwrap_or_default(),
            serving_ms: self.serving_since.elapsed().as_millis() as u64,
            disk_wait_ms: node.store.watchdog.longest_wait().map_or(0, |wait| wait.time.as_millis() as u64),
            buckets_hash: node.store.bucket_pages.hash(),
            index_had_hole: node.store.scrub.had_hole() || node.hole_is_untold.load(Ordering::Relaxed),
            upkeep: Some(node.upkeep()),
            log_end: Some(node.store.clean_restart.log_end()),
            resumed: node.resumed,
            deletion_marks: node.store.deletion_marks.to_report(),
            failing_jobs: node.jobs.failing(),
            ..introduce(&node.config, &node.identity, node.process)
        }
    }
}

/// What a heartbeat says whether or not the store is open.
fn introduce(config: &Config, identity: &Identity, process: u64) -> v1::HeartbeatRequest {
    v1::HeartbeatRequest {
        node: identity.node().0,
        cluster: identity.cluster(),
        process,
        incarnation: process,
        name: config.name.clone(),
        zone: config.zone.clone(),
        host: config.host.clone(),
        time_ms: Some(wall_clock_ms()),
        clock: config.clock.clone(),
        peer_url: config.peer_url.clone(),
        client_url: config.client_url.clone(),
        disk: config.in_server.as_ref().map(|in_server| in_server.disk.clone()).unwrap_or_default(),
        server: config.in_server.as_ref().map(|in_server| in_server.report.borrow().clone()),
        version: env!("CARGO_PKG_VERSION").into(),
        ..v1::HeartbeatRequest::default()
    }
}

impl Node {
    /// What it has from another cluster goes first, or this one's catalog would look outdated beside it.
    fn join(&self, cluster: u64) -> store::Result<()> {
        if self.identity.cluster() != 0 {
            self.store.bucket_pages.clear()?;
            self.store.fence.clear_mark();
            self.store.log.sync()?;
        }
        Ok(self.identity.join(cluster)?)
    }
}

fn interval(answer: &v1::HeartbeatResponse) -> Duration {
    Duration::from_millis(answer.interval_ms.max(10).into())
}

fn is_running(write: &Option<JoinHandle<()>>) -> bool {
    write.as_ref().is_some_and(|write| !write.is_finished())
}

fn write_in_background(
    node: &Arc<Node>,
    write: impl FnOnce(&Store) -> store::Result<()> + Send + 'static,
) -> JoinHandle<()> {
    let node = node.clone();
    tokio::spawn(async move {
        if let Err(error) = node.write_disk(|node| write(&node.store)).await {
            node.notice(&error);
        }
    })
}

/// A node that has joined outlives a coordinator with a wrong token, and goes on serving reads.
fn is_final(status: &Status, cluster: u64) -> bool {
    let turned_away = matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied);
    v1::Refusal::of(status).kind() == Kind::NotAMember
        || status.code() == Code::InvalidArgument
        || (turned_away && cluster == 0)
}
