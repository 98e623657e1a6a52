//! Keeping in the catalog what the next term needs in order not to audit everything.
//!
//! A term may end at any moment, with labels on their way and shards that no heartbeat has vouched for. All of that
//! follows from writes of the last few seconds, the *window*. The next term checks those itself: new uploads by their
//! ids, and older ones by the journal. The record names each doubt that is older than the window.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{
    id::{NodeId, UploadId},
    v1::{HeartbeatRequest, Mark},
};
use tokio::time::timeout;

use super::Parts;
use crate::{
    agenda::Agenda,
    catalog::{keys, records::HandoverRecord},
    error::{Error, Result},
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
    was_repairing: bool,
}

pub(crate) struct HandoverKeeper {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    roster: Arc<Roster>,
    surveyor: Arc<Surveyor>,
    /// Oldest first, and never empty.
    window: Mutex<VecDeque<Tick>>,
    /// What the catalog has, or may have.
    stored: Mutex<Option<HandoverRecord>>,
    /// Held from composing a record until it is stored. It says whether the last write is known to have been made.
    saving: tokio::sync::Mutex<bool>,
}

impl HandoverKeeper {
    pub fn new(parts: &Parts, inherited: Option<HandoverRecord>) -> Self {
        let term = parts.term.clone();
        let first = Tick {
            time_ms: term.now_ms(),
            mark: Mark { term: term.number(), revision: 0 },
            next_upload: UploadId::new(term.number(), 0),
            was_repairing: inherited.as_ref().is_some_and(|inherited| inherited.was_repairing),
        };
        Self {
            term,
            agenda: parts.agenda.clone(),
            roster: parts.roster.clone(),
            surveyor: parts.surveyor.clone(),
            window: Mutex::new([first].into()),
            stored: Mutex::new(inherited),
            saving: true.into(),
        }
    }

    pub fn start(self: &Arc<Self>) {
        self.term.repeat("handover", TICK, self, |keeper| async move {
            keeper.tick();
            keeper.save().await.map(|()| TICK)
        });
    }

    fn tick(&self) {
        let catalog = self.term.catalog();
        let mut window = self.window.lock();
        let mut tick = Tick {
            time_ms: self.term.now_ms(),
            was_repairing: !self.agenda.repairs().is_idle(),
            ..window[window.len() - 1]
        };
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
    }

    /// Stores what a heartbeat has brought to light, before its node is told that it need not say so again.
    pub async fn write_ahead(&self, node: NodeId, beat: &HeartbeatRequest) -> Result<()> {
        let is_vouched_for =
            self.stored.lock().iter().flat_map(|stored| &stored.nodes).any(|known| known.node == node.0);
        if beat.suspicions.is_empty() && (!is_vouched_for || self.roster.is_continuous(node)) {
            return Ok(());
        }
        let late = |_| Error::Unavailable("the catalog has yet to store what this node has found".into());
        timeout(WRITE_AHEAD_DEADLINE, self.save()).await.map_err(late)?
    }

    /// Stores the record if it has changed, and removes the part of the journal that it makes needless.
    pub async fn save(&self) -> Result<()> {
        let mut is_settled = self.saving.lock().await;
        let window = self.window.lock().clone();
        // Until then, the journal of the terms before is all that there is of their last writes.
        let has_read_journal = self.surveyor.has_read_journal();
        let record = self.compose(&window);
        if *is_settled && self.stored.lock().as_ref() == Some(&record) {
            return Ok(());
        }
        *is_settled = false;
        let is_stored = self.term.hand_over(&record).await?;
        *self.stored.lock() = is_stored.then_some(record);
        *is_settled = true;
        drop(is_settled);
        if is_stored && has_read_journal {
            self.term.catalog().clear(keys::JOURNAL.to_vec()..keys::after(&keys::journal(window[0].mark))).await?;
        }
        Ok(())
    }

    fn compose(&self, window: &VecDeque<Tick>) -> HandoverRecord {
        let recent_from = window[0].next_upload;
        // The first tick is the term's beginning for as long as the window is not full, and nothing comes before that.
        let margin = if window.len() < WINDOW_TICKS { 0 } else { MARGIN_TICKS };
        let nodes = self.roster.continuity(recent_from, window[margin].time_ms);
        let audits = self.surveyor.audits();
        let suspicions = self.roster.suspicions();
        HandoverRecord {
            recent_from: recent_from.to_vec(),
            nodes,
            needs_whole_audit: audits.needs_whole_audit || suspicions.is_none(),
            suspicions: suspicions.unwrap_or_default(),
            audited_ms: audits.audited_ms,
            was_repairing: window.iter().any(|tick| tick.was_repairing),
            latest_deletion: self.roster.deletions().latest(),
        }
    }
}
