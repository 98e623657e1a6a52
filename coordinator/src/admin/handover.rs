//! Keeping in the catalog what the next term needs in order not to audit everything.
//!
//! A term may end at any moment, with labels on their way and shards that no heartbeat has vouched for. All of that
//! follows from writes of the last few seconds, the *window*. The next term checks those itself: new uploads by their
//! ids, and older ones by the journal. The record names each doubt that is older than the window.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use regrow_proto::{
    id::{NodeId, UploadId},
    v1::{HeartbeatRequest, Mark},
};
use tokio::time::timeout;

use super::Parts;
use crate::{
    catalog::{keys, records::HandoverRecord},
    error::{Error, Result},
    repairer::Repairer,
    roster::Roster,
    surveyor::Surveyor,
    term::Term,
};

const TICK: Duration = Duration::from_secs(1);
/// The window counts ticks and not time, so it does not move while the coordinator is frozen.
const WINDOW_TICKS: usize = 6;
/// A doubt arises a moment after the write that it follows from. So one from the window's first ticks is named too.
const MARGIN_TICKS: usize = 2;
/// Shorter than the deadline of the heartbeat that waits for it.
const WRITE_AHEAD_DEADLINE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Tick {
    time_ms: u64,
    /// The journal has each later write to the uploads before `next_upload`.
    mark: Mark,
    next_upload: UploadId,
    /// Of repair, since the term began.
    orders_ended: u64,
}

pub(crate) struct HandoverKeeper {
    term: Arc<Term>,
    roster: Arc<Roster>,
    surveyor: Arc<Surveyor>,
    repairer: Arc<Repairer>,
    /// Oldest first, and never empty.
    window: Mutex<VecDeque<Tick>>,
    /// The nodes that the catalog's record vouches for, or may once a write has ended.
    vouched_for: Mutex<BTreeSet<u64>>,
    /// The record that the catalog is known to have. Held from composing the next until that is stored.
    stored: tokio::sync::Mutex<Option<HandoverRecord>>,
}

fn nodes_of(record: &HandoverRecord) -> impl Iterator<Item = u64> {
    record.nodes.iter().map(|known| known.node)
}

impl HandoverKeeper {
    pub fn new(parts: &Parts, inherited: Option<HandoverRecord>) -> Self {
        let term = parts.term.clone();
        let first = Tick {
            time_ms: term.now_ms(),
            mark: Mark { term: term.number(), revision: 0 },
            next_upload: UploadId::new(term.number(), 0),
            orders_ended: 0,
        };
        Self {
            term,
            roster: parts.roster.clone(),
            surveyor: parts.surveyor.clone(),
            repairer: parts.repairer.clone(),
            window: Mutex::new([first].into()),
            vouched_for: Mutex::new(inherited.iter().flat_map(nodes_of).collect()),
            stored: inherited.into(),
        }
    }

    pub fn start(self: &Arc<Self>) {
        self.term.repeat("handover", TICK, self, |keeper| async move {
            let first = keeper.tick();
            // Until then, the journal of the terms before is all that there is of their last writes.
            let has_read_journal = keeper.surveyor.has_read_journal();
            if keeper.save().await? && has_read_journal {
                keeper.term.catalog().clear(keys::JOURNAL.to_vec()..keys::after(&keys::journal(first.mark))).await?;
            }
            Ok(TICK)
        });
        let keeper = self.clone();
        self.term.spawn(async move {
            loop {
                keeper.repairer.handover_wanted().await;
                let _or_the_next_tick_does = keeper.save().await;
            }
        });
    }

    /// Moves the window on, and returns its first tick.
    fn tick(&self) -> Tick {
        let catalog = self.term.catalog();
        let orders_ended = self.repairer.orders_ended();
        let mut window = self.window.lock();
        let mut tick = Tick { time_ms: self.term.now_ms(), orders_ended, ..window[window.len() - 1] };
        // In an idle cluster, the record stays as it is.
        if catalog.mark() != tick.mark {
            tick.next_upload = self.term.new_upload_id();
            catalog.journal_uploads_before(tick.next_upload);
            tick.mark = catalog.mark();
        }
        window.push_back(tick);
        if window.len() > WINDOW_TICKS {
            window.pop_front();
        }
        window[0]
    }

    /// Stores what a heartbeat has brought to light, before its node is told that it need not say so again.
    pub async fn write_ahead(&self, node: NodeId, beat: &HeartbeatRequest) -> Result<()> {
        let is_vouched_for = self.vouched_for.lock().contains(&node.0);
        if beat.suspicions.is_empty() && (!is_vouched_for || self.roster.is_continuous(node)) {
            return Ok(());
        }
        let late = |_| Error::Unavailable("the catalog has yet to store what this node has found".into());
        timeout(WRITE_AHEAD_DEADLINE, self.save()).await.map_err(late)?.map(drop)
    }

    /// Stores the record if it has changed. Returns whether it has done so.
    pub async fn save(&self) -> Result<bool> {
        let mut stored = self.stored.lock().await;
        let window = self.window.lock().clone();
        let is_rebuilding = self.repairer.is_rebuilding_since(window[0].orders_ended);
        let record = self.compose(&window, is_rebuilding);
        let has_changed = stored.as_ref() != Some(&record);
        if has_changed {
            *stored = None;
            self.vouched_for.lock().extend(nodes_of(&record));
            *stored = self.term.hand_over(&record).await?.then_some(record);
            *self.vouched_for.lock() = stored.iter().flat_map(nodes_of).collect();
        }
        if is_rebuilding {
            self.repairer.note_handover_stored();
        }
        Ok(has_changed && stored.is_some())
    }

    fn compose(&self, window: &VecDeque<Tick>, is_rebuilding: bool) -> HandoverRecord {
        let recent_from = window[0].next_upload;
        // The first tick is the term's beginning for as long as the window is not full, and nothing comes before that.
        let margin = if window.len() < WINDOW_TICKS { 0 } else { MARGIN_TICKS };
        let standing = self.roster.standing(recent_from, window[margin].time_ms);
        let audits = self.surveyor.audits();
        let needs_whole_audit = audits.needs_whole_audit || standing.is_none();
        let (nodes, suspicions) = standing.map(|standing| (standing.nodes, standing.suspicions)).unwrap_or_default();
        HandoverRecord {
            recent_from: recent_from.to_vec(),
            nodes,
            suspicions,
            needs_whole_audit,
            audited_ms: audits.audited_ms.filter(|_| !is_rebuilding),
            unclaimed_shards: audits.unclaimed_shards,
            latest_deletion: self.roster.deletions().latest(),
        }
    }
}
