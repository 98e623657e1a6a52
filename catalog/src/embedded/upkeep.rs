//! A member's background work on its own files.

use std::{collections::VecDeque, convert::Infallible, io, sync::Arc, time::Duration};

use openraft::LogIdOptionExt;
use regrow_daemon::job::{Job, Periodic};
use regrow_proto::blocking;
use tokio::time::Instant;

use super::{member::Member, status::BEHIND_AFTER};
use crate::{backend::Key, keys};

const TICK: Duration = Duration::from_millis(100);
/// A start replays about this much of the log.
const CHECKPOINT_AFTER_BYTES: usize = 8 << 20;
const CHECKPOINT_AT_LEAST_EVERY: Duration = Duration::from_secs(600);
/// A group's log reaches this many checkpoints back, so that a member which was away for a moment needs no snapshot.
const CHECKPOINTS_KEPT: usize = 8;
/// And up to this many for one that is catching up, as after a snapshot.
const MOST_CHECKPOINTS_KEPT: usize = 512;
const COMPACTION_CHECK: Duration = Duration::from_millis(500);
const SCRUB_PAGE: usize = 1024;
/// Each step of a scrub is followed by a rest of this many times its length.
const SCRUB_REST: u32 = 50;
const SCRUB_EVERY: Duration = Duration::from_secs(24 * 3600);

pub(super) fn start(member: &Arc<Member>) {
    let jobs = &member.jobs;
    jobs.start(Checkpoints { member: member.clone(), asked: Instant::now(), lengths: VecDeque::new() });
    jobs.start(Pace { member: member.clone(), committed: VecDeque::new() });
    jobs.start(Scrub { member: member.clone(), next: Key::new() });
    let store = member.store.clone();
    let compact = move || {
        let store = store.clone();
        async move { store.on_disk(|state| state.compact_if_due()).await.map(|()| COMPACTION_CHECK) }
    };
    jobs.start(Periodic { name: "catalog compaction", first_rest: COMPACTION_CHECK, step: compact });

    let member = member.clone();
    jobs.spawn(async move {
        let id = member.id;
        let is_refilled = |member: &Member| {
            let is_admitted = member.metrics(|metrics| metrics.committed_membership_config.get_node(&id).is_some());
            is_admitted && member.store.state().last_applied().is_some()
        };
        member.until(is_refilled).await;
        let home = member.home.clone();
        if let Err(error) = blocking(move || home.remove_outdated()).await {
            tracing::warn!(%error, "cannot remove the catalog's outdated copy");
        }
    });
}

/// Has the state made durable, and the log shortened.
struct Checkpoints {
    member: Arc<Member>,
    asked: Instant,
    /// Of the log at each checkpoint that it still reaches back to, the oldest first.
    lengths: VecDeque<u64>,
}

impl Job for Checkpoints {
    type Error = String;

    fn name(&self) -> &'static str {
        "catalog checkpoints"
    }

    async fn step(&mut self) -> Result<Duration, String> {
        let member = &self.member;
        let pending = member.store.state().pending_bytes();
        if pending >= CHECKPOINT_AFTER_BYTES || (pending > 0 && self.asked.elapsed() > CHECKPOINT_AT_LEAST_EVERY) {
            self.asked = Instant::now();
            member.raft.trigger().snapshot().await.map_err(|error| error.to_string())?;
        }
        let (durable, purged) = member.metrics(|metrics| (metrics.snapshot.next_index(), metrics.purged.next_index()));
        if self.lengths.back() < Some(&durable) {
            self.lengths.push_back(durable);
        }
        let stored = member.metrics(|metrics| metrics.replication.clone().unwrap_or_default());
        let heard = member.progress().into_iter().filter(|other| other.is_heard && other.id != member.id);
        let needed_from = heard.filter_map(|other| Some(stored.get(&other.id)?.next_index())).min().unwrap_or(u64::MAX);
        let kept = if member.addresses().len() > 1 { CHECKPOINTS_KEPT } else { 0 };
        let mut spare = 0;
        while let Some(&oldest) = self.lengths.front() {
            let is_needed = oldest > needed_from && self.lengths.len() <= MOST_CHECKPOINTS_KEPT;
            if is_needed || self.lengths.len() <= kept {
                break;
            }
            spare = oldest;
            self.lengths.pop_front();
        }
        if spare > purged {
            member.raft.trigger().purge_log(spare - 1).await.map_err(|error| error.to_string())?;
        }
        Ok(TICK)
    }
}

/// Notes on a leader when each member has last kept up, and passes the lead on if its own disk does not.
struct Pace {
    member: Arc<Member>,
    /// How many entries were committed at some recent times, the oldest first.
    committed: VecDeque<(Instant, u64)>,
}

impl Job for Pace {
    type Error = Infallible;

    fn name(&self) -> &'static str {
        "catalog pace"
    }

    async fn step(&mut self) -> Result<Duration, Infallible> {
        let member = &self.member;
        let (stored, committed) = member.metrics(|metrics| (metrics.replication.clone(), metrics.local_committed));
        let Some(stored) = stored else {
            *member.leading_since.lock() = None;
            return Ok(TICK);
        };
        self.committed.retain(|(when, _)| when.elapsed() < BEHIND_AFTER);
        self.committed.push_back((Instant::now(), committed.next_index()));
        let last_kept_up = |len: u64| self.committed.iter().rfind(|(_, committed)| (1..=len).contains(committed));
        *member.caught_up.lock() =
            stored.iter().filter_map(|(id, stored)| Some((*id, last_kept_up(stored.next_index())?.0))).collect();

        let has_had_time = member.leading_since.lock().get_or_insert_with(Instant::now).elapsed() > BEHIND_AFTER;
        if has_had_time && !member.caught_up.lock().contains_key(&member.id) && member.leads() {
            tracing::warn!("the catalog's disk does not keep up with those of the other members");
            member.hand_over().await;
        }
        Ok(TICK)
    }
}

/// Reads all records slowly, so that a follower's damage is found before it has to lead.
struct Scrub {
    member: Arc<Member>,
    next: Key,
}

impl Job for Scrub {
    type Error = io::Error;

    fn name(&self) -> &'static str {
        "catalog scrub"
    }

    async fn step(&mut self) -> io::Result<Duration> {
        let keys = std::mem::take(&mut self.next)..vec![u8::MAX];
        let read = self.member.store.on_disk(|state| {
            let began = Instant::now();
            let mut page = state.records(keys).take(SCRUB_PAGE).enumerate();
            let last = page.try_fold(None, |_, (at, record)| record.map(|(key, _)| Some((at, key))))?;
            Ok((last.filter(|(at, _)| at + 1 == SCRUB_PAGE), began.elapsed()))
        });
        let (Some((_, last)), took) = read.await? else { return Ok(SCRUB_EVERY) };
        self.next = keys::after(&last);
        Ok(SCRUB_REST * took)
    }
}
