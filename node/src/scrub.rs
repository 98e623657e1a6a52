//! Reading every shard now and then, to find damage before a repair needs the shard.

use std::{convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_daemon::wall_clock_ms;
use regrow_proto::v1::ScrubProgress;
use regrow_store::{self as store, ScrubState, ShardKey, Store};
use tokio::sync::Notify;

use crate::Node;

/// A step ends after this many shards or bytes, and then saves its place.
const STEP_SHARDS: usize = 256;
const STEP_BYTES: u64 = 4 << 20;
/// What looking up one shard costs against the rate, however small it is.
const SHARD_COST: u64 = 4 << 10;
const RECHECK: Duration = Duration::from_secs(60);
/// How soon a scrub tries again while the disk is in trouble.
const TROUBLE_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    Full,
    Throttled,
}

pub(crate) struct Scrubber {
    /// Never held across disk work, so that it can be read while the disk hangs.
    state: Mutex<ScrubState>,
    /// The number of starts, by which a step knows that it has been overtaken. Held to change `state`.
    starts: Mutex<u64>,
    started: Notify,
}

impl Scrubber {
    pub fn open(store: &Store) -> store::Result<Self> {
        let state = store
            .node_state
            .scrub()?
            .unwrap_or_else(|| ScrubState { finished_ms: wall_clock_ms(), ..ScrubState::default() });
        store.node_state.save_scrub(&state)?;
        let scrubber = Self { state: Mutex::new(state), starts: Mutex::new(0), started: Notify::new() };
        // A rebuild reads only the heads of entries, and forgets which shards were damaged.
        if store.node_state.had_hole() {
            scrubber.start(store, Pace::Full)?;
        }
        Ok(scrubber)
    }

    /// Starts from the first shard, in place of any scrub under way.
    pub fn start(&self, store: &Store, pace: Pace) -> store::Result<()> {
        let mut starts = self.starts.lock();
        let progress = ScrubProgress { running: true, ..ScrubProgress::default() };
        let state =
            ScrubState { progress, cursor: Vec::new(), on_demand: pace == Pace::Full, finished_ms: self.finished_ms() };
        self.state.lock().clone_from(&state);
        *starts += 1;
        self.started.notify_one();
        store.node_state.save_scrub(&state)
    }

    pub fn progress(&self) -> ScrubProgress {
        self.state.lock().progress
    }

    pub fn finished_ms(&self) -> u64 {
        self.state.lock().finished_ms
    }
}

pub(crate) async fn run(node: &Arc<Node>) -> Infallible {
    loop {
        let pause = node.read_disk(step).await.unwrap_or_else(|error| {
            node.notice(&error);
            tracing::error!(%error, "the scrub cannot go on for now");
            RECHECK
        });
        let _ = tokio::time::timeout(pause, node.scrubber.started.notified()).await;
    }
}

/// A scrub that seems to have ended in the future was dated by a wrong clock, and must not put off the next until then.
fn rest_left(scrub_every: Duration, finished_ms: u64, now_ms: u64) -> Duration {
    scrub_every.saturating_sub(Duration::from_millis(now_ms.abs_diff(finished_ms)))
}

/// Does a little of whatever is due, and returns how long to rest.
fn step(node: &Node) -> store::Result<Duration> {
    // On a disk that fails every read, it would only call each shard in turn unreadable.
    if node.trouble().is_some() {
        return Ok(TROUBLE_PAUSE);
    }
    let starts = *node.scrubber.starts.lock();
    let mut state = node.scrubber.state.lock().clone();
    if !state.progress.running {
        let left = rest_left(node.config.scrub_every, state.finished_ms, wall_clock_ms());
        if left.is_zero() {
            node.scrubber.start(&node.store, Pace::Throttled)?;
        }
        return Ok(left.min(RECHECK));
    }

    let keys = node.store.inventory.keys_after(ShardKey::parse(&state.cursor).ok(), STEP_SHARDS)?;
    let mut cost = 0;
    for &key in &keys {
        match node.store.reads.verify(key) {
            Ok(len) => {
                state.progress.bytes_checked += len;
                cost += len;
            }
            Err(store::Error::Missing) => {}
            Err(error @ store::Error::Damaged) => {
                state.progress.shards_damaged += 1;
                node.report_failure(key, &error);
            }
            Err(error @ store::Error::ReadFailed(_)) => {
                state.progress.shards_unreadable += 1;
                node.report_failure(key, &error);
            }
            Err(error) => return Err(error),
        }
        state.progress.shards_checked += 1;
        state.cursor = key.to_vec();
        cost += SHARD_COST;
        if cost >= STEP_BYTES {
            break;
        }
    }
    if keys.is_empty() {
        let ScrubProgress { shards_checked, shards_damaged, shards_unreadable, .. } = state.progress;
        tracing::info!(shards_checked, shards_damaged, shards_unreadable, "the scrub has finished");
        state.progress.running = false;
        state.finished_ms = wall_clock_ms();
    }
    let pause = if state.on_demand { 0.0 } else { cost as f64 / node.config.scrub_rate.max(1) as f64 };
    let starts_now = node.scrubber.starts.lock();
    if *starts_now == starts {
        node.store.node_state.save_scrub(&state)?;
        if !state.progress.running {
            node.store.node_state.forget_hole()?;
            node.vacuumer.look_for_strays();
        }
        *node.scrubber.state.lock() = state;
    }
    Ok(Duration::from_secs_f64(pause))
}

#[test]
fn a_scrub_is_due_when_the_last_is_long_ago_or_far_in_the_future() {
    let left_ms = |finished_ms| rest_left(Duration::from_millis(100), finished_ms, 1000).as_millis();
    assert_eq!([0, 900, 990, 1000, 1001, 5000].map(left_ms), [0, 0, 90, 100, 99, 0]);
}
