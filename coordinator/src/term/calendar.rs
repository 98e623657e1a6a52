//! The time of day, as the cluster keeps it. `decide/timekeeping.rs` has the rules.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;

use super::{Term, clock::Clock};
use crate::{
    catalog::{
        Batch, keys,
        records::{ExportedClocks, Stamp, TimeRecord, UploadRecord},
    },
    config::ms,
    decide::{
        clocks::Readings,
        timekeeping::{Disagreement, Timekeeper},
        view::View,
    },
    error::Result,
};

/// It also bounds the time for which a catalog that hangs can go unnoticed.
const SAVE_EVERY: Duration = Duration::from_secs(10);

/// Reads the machine's own clock, in milliseconds since the Unix epoch. That may jump.
pub(crate) type WallClock = Arc<dyn Fn() -> u64 + Send + Sync>;

pub(crate) struct Calendar {
    clock: Clock,
    wall_clock: WallClock,
    state: RwLock<State>,
}

pub(crate) struct Date {
    pub ms: u64,
    /// Most of several hosts agree with it, and nothing shows it to be behind.
    pub is_confirmed: bool,
}

#[derive(Clone)]
struct State {
    timekeeper: Timekeeper,
    /// When it last took in the clocks, and when it was last stored, by the steady clock.
    observed_ms: u64,
    saved_ms: u64,
}

impl Calendar {
    pub(super) fn new(timekeeper: Timekeeper, clock: Clock, wall_clock: WallClock) -> Self {
        let state = State { timekeeper, observed_ms: clock.now_ms(), saved_ms: clock.now_ms() };
        Self { clock, wall_clock, state: RwLock::new(state) }
    }

    /// The date for whatever is made now.
    pub fn date_ms(&self) -> u64 {
        self.date().ms
    }

    pub fn date(&self) -> Date {
        let State { timekeeper, observed_ms, .. } = &*self.state.read();
        let ms = timekeeper.date_ms().saturating_add(self.clock.now_ms() - observed_ms);
        Date { ms, is_confirmed: timekeeper.is_date_confirmed() }
    }

    /// Whether expiry may go on at all.
    pub fn allows_expiry(&self) -> bool {
        self.state.read().timekeeper.expiry_ms().is_some()
    }

    /// Whether something of this date has expired. `expires_ms` says when it does, given the time from which it ages.
    pub fn has_expired(&self, date_ms: u64, expires_ms: impl FnOnce(u64) -> Option<u64>) -> bool {
        let timekeeper = &self.state.read().timekeeper;
        let times_ms = expires_ms(timekeeper.ages_from_ms(date_ms)).zip(timekeeper.expiry_ms());
        times_ms.is_some_and(|(expires_ms, now_ms)| expires_ms <= now_ms)
    }

    pub fn disagreement(&self) -> Option<Disagreement> {
        self.state.read().timekeeper.disagreement().cloned()
    }
}

impl Term {
    /// Compares the clocks. What follows from that is used only once it is stored, if a crash must not lose it.
    pub async fn compare_clocks(&self, view: &View) -> Result<()> {
        let _lock = self.lock(keys::TIME.into()).await;
        let before = self.calendar.state.read().clone();
        let now_ms = self.now_ms();
        let mut state = State { observed_ms: now_ms, ..before.clone() };
        state
            .timekeeper
            .observe(now_ms - before.observed_ms, &Readings::of(view, (self.calendar.wall_clock)(), now_ms));
        if state.timekeeper.differs_in_backdating_from(&before.timekeeper) || now_ms >= state.saved_ms + ms(SAVE_EVERY)
        {
            self.save_time(&state.timekeeper.record()).await?;
            state.saved_ms = now_ms;
        }
        *self.calendar.state.write() = state;
        Ok(())
    }

    /// The earliest time from which an object ages. If the record of the time was lost after the object got an
    /// unconfirmed date, that is the time of the recovery.
    pub fn earliest_age_start_ms(&self, upload: &UploadRecord) -> u64 {
        let put = Stamp::of(upload.summary.as_ref().and_then(|summary| summary.version));
        if !upload.date_is_unconfirmed || !self.may_have_lost(put.upload_id()) {
            return 0;
        }
        let recovered_ms = self.cluster.lock().recovered_ms;
        self.calendar.state.read().timekeeper.ages_from_ms(recovered_ms)
    }

    async fn save_time(&self, record: &TimeRecord) -> Result<()> {
        self.catalog.write(Batch::of(keys::TIME.into(), record)).await
    }

    /// What an export needs so that the times in its records keep their meaning.
    pub fn export_clocks(&self) -> ExportedClocks {
        ExportedClocks { time: self.calendar.state.read().timekeeper.record(), stopwatch_ms: self.stopwatch.read() }
    }

    /// Goes on from the clocks of an export. The stopwatch has to be restarted and saved afterwards.
    pub async fn import_clocks(&self, exported: ExportedClocks) -> Result<()> {
        let _lock = self.lock(keys::TIME.into()).await;
        self.stopwatch.restart(exported.stopwatch_ms);
        let timekeeper = Timekeeper::resume(exported.time, self.calendar.date_ms());
        self.save_time(&timekeeper.record()).await?;
        let now_ms = self.now_ms();
        *self.calendar.state.write() = State { timekeeper, observed_ms: now_ms, saved_ms: now_ms };
        Ok(())
    }
}
