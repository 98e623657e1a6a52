//! The two times that the cluster goes by, so that no single clock can destroy data.
//!
//! - The *date* is what new objects get. It follows the coordinator's clock, unless most hosts agree on another time.
//! - The *trusted time* is what expiry goes by. It runs on with the time that elapses under a leader. It moves to a
//!   later time at once if most hosts agree on that, and to any other only after that has held for a day.
//!
//! An object that was dated by a clock that was behind would look older than it is. So each run of such dates is
//! remembered as a *backdated period*, with what has to be added to them.

use regrow_proto::expiry::DAY_MS;

use super::clocks::{Consensus, Outlier, Readings, TOLERANCE_MS, agree};
use crate::catalog::records::{BackdatedPeriod, TimeRecord};

/// How long a time has to hold, if the hosts cannot confirm it.
const PROBATION_MS: u64 = DAY_MS;
/// Dates are still given out for a moment after the end that a period is known to have.
const PERIOD_SLACK_MS: u64 = 60_000;
const MOST_PERIODS: usize = 256;
const NAMED_OUTLIERS: usize = 8;

#[derive(Clone)]
pub(crate) struct Timekeeper {
    trusted_ms: u64,
    /// The time that is on probation. It runs on as the trusted one does.
    candidate_ms: u64,
    candidate_age_ms: u64,
    /// Oldest first.
    backdated: Vec<BackdatedPeriod>,
    /// How far the trusted time has been set back, with the dates that count as backdated if that is undone.
    set_back: Option<BackdatedPeriod>,
    /// The dates since the last jump, which need not be backdated.
    current: BackdatedPeriod,
    /// Whether most hosts have agreed with those dates.
    is_confirmed: bool,
    date_ms: u64,
    /// `None` while nothing may expire.
    expiry_ms: Option<u64>,
    disagreement: Option<Disagreement>,
}

/// What an operator should know about the clocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Disagreement {
    /// These differ from the time that most hosts agree on, which the cluster goes by.
    Outvoted(Vec<Outlier>),
    /// Nothing expires. These differ from the trusted time.
    NoMajority(Vec<Outlier>),
    /// The clocks agree with each other, and differ from the trusted time. Expiry goes by the earlier of the two.
    OnProbation { ahead_ms: i128, left_ms: u64 },
}

impl Timekeeper {
    /// For a new term, which has heard from no host yet.
    pub fn resume(record: TimeRecord, coordinator_ms: u64) -> Self {
        let TimeRecord { trusted_ms, candidate_ms, candidate_age_ms, mut backdated, set_back, unconfirmed_since_ms } =
            record;
        // If the dates were behind until the cluster stopped, the missing time may have passed before them.
        backdate_further(&mut backdated, trusted_ms, coordinator_ms.saturating_sub(trusted_ms));
        let mut current = period_from(coordinator_ms, trusted_ms);
        if let Some(since_ms) = unconfirmed_since_ms.filter(|_| current.by_ms == 0) {
            current.first_ms = current.first_ms.min(since_ms);
        }
        Self {
            trusted_ms,
            candidate_ms,
            candidate_age_ms,
            backdated,
            set_back,
            current,
            is_confirmed: false,
            date_ms: coordinator_ms,
            expiry_ms: None,
            disagreement: None,
        }
    }

    pub fn record(&self) -> TimeRecord {
        let &Self { trusted_ms, candidate_ms, candidate_age_ms, set_back, current, .. } = self;
        let unconfirmed_since_ms = (!self.is_confirmed && current.by_ms == 0).then_some(current.first_ms);
        TimeRecord {
            trusted_ms,
            candidate_ms,
            candidate_age_ms,
            backdated: self.periods().collect(),
            set_back,
            unconfirmed_since_ms,
        }
    }

    /// Whether its record has to be stored before its dates are used, as it knows of other backdating than `stored`.
    pub fn differs_in_backdating_from(&self, stored: &Self) -> bool {
        let start = |period: BackdatedPeriod| (period.first_ms, period.by_ms);
        !self.periods().map(start).eq(stored.periods().map(start))
    }

    fn periods(&self) -> impl Iterator<Item = BackdatedPeriod> {
        self.backdated.iter().copied().chain([self.current]).filter(|period| period.by_ms > 0 || period.is_merged)
    }

    pub fn date_ms(&self) -> u64 {
        self.date_ms
    }

    /// Whether most of several hosts agree with the date, and nothing shows it to be behind.
    pub fn is_date_confirmed(&self) -> bool {
        self.is_confirmed && self.current.by_ms == 0 && self.set_back.is_none()
    }

    /// The time that expiry goes by; `None` while it is held back.
    pub fn expiry_ms(&self) -> Option<u64> {
        self.expiry_ms
    }

    /// The time from which something ages that was given this date.
    pub fn ages_from_ms(&self, date_ms: u64) -> u64 {
        let includes_it = |period: &BackdatedPeriod| {
            (period.first_ms..=period.last_ms.saturating_add(PERIOD_SLACK_MS)).contains(&date_ms)
        };
        let corrected = |period: BackdatedPeriod| {
            if period.is_merged { corrected_end_ms(&period) } else { date_ms.saturating_add(period.by_ms) }
        };
        self.periods().filter(includes_it).map(corrected).fold(date_ms, u64::max)
    }

    pub fn disagreement(&self) -> Option<&Disagreement> {
        self.disagreement.as_ref()
    }

    /// Takes in the clocks, after so much time has really passed since it last did.
    pub fn observe(&mut self, elapsed_ms: u64, readings: &Readings<'_>) {
        for time_ms in [&mut self.trusted_ms, &mut self.candidate_ms, &mut self.date_ms] {
            *time_ms = time_ms.saturating_add(elapsed_ms);
        }
        self.current.last_ms = self.current.last_ms.max(self.date_ms);
        let consensus = readings.consensus();
        let agreed_ms = match consensus {
            Consensus::Majority(time_ms) => Some(time_ms),
            Consensus::Lone => Some(readings.coordinator_ms),
            Consensus::None => None,
        };
        let is_confirmed = matches!(consensus, Consensus::Majority(_));
        match agreed_ms {
            Some(time_ms) if is_confirmed && time_ms.saturating_add(TOLERANCE_MS) >= self.trusted_ms => {
                self.trust(time_ms);
                self.begin_probation(time_ms);
            }
            Some(time_ms) => self.continue_probation(elapsed_ms, time_ms),
            None => {}
        }
        self.expiry_ms = agreed_ms.map(|time_ms| time_ms.min(self.trusted_ms));

        let overruling_ms = agreed_ms.filter(|&time_ms| !agree(time_ms, readings.coordinator_ms));
        // Without an agreement, any of the clocks may be the right one.
        let may_be_ms = if agreed_ms.is_some() { self.trusted_ms } else { self.trusted_ms.max(readings.latest_ms()) };
        self.set_date(overruling_ms.unwrap_or(readings.coordinator_ms), may_be_ms, is_confirmed);
        if agreed_ms.is_some_and(|time_ms| agree(time_ms, self.trusted_ms)) {
            self.limit_backdating();
        }
        self.disagreement = self.find_disagreement(readings, agreed_ms);
    }

    fn trust(&mut self, time_ms: u64) {
        let before_ms = std::mem::replace(&mut self.trusted_ms, time_ms);
        if time_ms.saturating_add(TOLERANCE_MS) < before_ms {
            self.note_set_back(before_ms, time_ms);
        } else if let Some(set_back) = self.set_back
            // This may also be a stop of the cluster, which cannot be told apart.
            && time_ms.saturating_sub(before_ms) > TOLERANCE_MS
        {
            self.undo_set_back(set_back, before_ms, time_ms);
        }
    }

    /// The earlier time may be the wrong one. So this keeps the dates of the periods that `limit_backdating` will trim.
    fn note_set_back(&mut self, before_ms: u64, time_ms: u64) {
        let first_ms = time_ms.saturating_sub(self.candidate_age_ms + TOLERANCE_MS);
        let mut set_back = BackdatedPeriod { first_ms, last_ms: time_ms, by_ms: before_ms - time_ms, is_merged: false };
        let earlier =
            self.set_back.map(|earlier| BackdatedPeriod { last_ms: earlier.last_ms.max(before_ms), ..earlier });
        for period in self.periods().filter(|period| corrected_end_ms(period) > time_ms).chain(earlier) {
            set_back.first_ms = set_back.first_ms.min(period.first_ms);
            set_back.last_ms = set_back.last_ms.max(period.last_ms);
        }
        set_back.by_ms = set_back.by_ms.saturating_add(earlier.map_or(0, |earlier| earlier.by_ms));
        self.set_back = Some(set_back);
    }

    /// Has the dates in question count as later by the jump. If they reach past its start, they all age from now.
    fn undo_set_back(&mut self, set_back: BackdatedPeriod, before_ms: u64, time_ms: u64) {
        let jump_ms = time_ms - before_ms;
        // These were corrected to a time that was itself behind.
        for period in self.backdated.iter_mut().filter(|period| corrected_end_ms(period) >= set_back.first_ms) {
            period.by_ms = period.by_ms.saturating_add(jump_ms);
        }
        let last_ms = set_back.last_ms.max(before_ms);
        let (by_ms, is_merged) = (time_ms.saturating_sub(last_ms), last_ms > before_ms);
        self.backdated.push(BackdatedPeriod { last_ms, by_ms, is_merged, ..set_back });
        let left_ms = set_back.by_ms.saturating_sub(jump_ms);
        self.set_back = (left_ms > TOLERANCE_MS).then_some(BackdatedPeriod { last_ms, by_ms: left_ms, ..set_back });
    }

    fn begin_probation(&mut self, time_ms: u64) {
        self.candidate_ms = time_ms;
        self.candidate_age_ms = 0;
    }

    fn continue_probation(&mut self, elapsed_ms: u64, time_ms: u64) {
        // A second jump ahead waits for its own turn, so a host that is switched off every night still gets on.
        let is_a_step_on_the_way = self.trusted_ms + TOLERANCE_MS < self.candidate_ms && self.candidate_ms < time_ms;
        if !agree(self.candidate_ms, time_ms) && !is_a_step_on_the_way {
            return self.begin_probation(time_ms);
        }
        self.candidate_age_ms += elapsed_ms;
        if self.candidate_age_ms >= PROBATION_MS {
            self.trust(self.candidate_ms.min(time_ms));
            self.begin_probation(time_ms);
        }
    }

    /// `may_be_ms` is the latest that the real time may be.
    fn set_date(&mut self, date_ms: u64, may_be_ms: u64, is_confirmed: bool) {
        let next = period_from(date_ms, may_be_ms);
        let has_jumped = !agree(date_ms, self.date_ms);
        if has_jumped && date_ms > self.date_ms && (!self.is_confirmed || self.current.by_ms > 0) {
            self.backdate_up_to_now(date_ms - self.date_ms);
        }
        if has_jumped || is_confirmed != self.is_confirmed || !agree(next.by_ms, self.current.by_ms) {
            self.begin_period(next);
        }
        self.current.first_ms = self.current.first_ms.min(date_ms);
        self.is_confirmed = is_confirmed;
        self.date_ms = date_ms;
    }

    /// The date has jumped ahead, and that time has not elapsed. If the new date is right, the earlier ones were not.
    fn backdate_up_to_now(&mut self, jump_ms: u64) {
        let BackdatedPeriod { first_ms, by_ms, .. } = self.current;
        backdate_further(&mut self.backdated, first_ms.saturating_add(by_ms), jump_ms.saturating_sub(by_ms));
        self.current.by_ms = by_ms.max(jump_ms);
    }

    fn begin_period(&mut self, next: BackdatedPeriod) {
        let ended = std::mem::replace(&mut self.current, next);
        self.backdated.extend((ended.by_ms > 0).then_some(ended));
        while self.backdated.len() > MOST_PERIODS {
            let oldest = self.backdated.remove(0);
            self.backdated[0] = merge(oldest, self.backdated[0]);
        }
    }

    /// No period can have ended later than now. That takes back what was added for a clock that has proved wrong.
    fn limit_backdating(&mut self) {
        for period in &mut self.backdated {
            let most_ms = self.date_ms.saturating_sub(period.last_ms);
            if period.by_ms > most_ms.saturating_add(TOLERANCE_MS) {
                period.by_ms = most_ms;
            }
        }
        self.backdated.retain(|period| period.by_ms > TOLERANCE_MS || period.is_merged);
    }

    fn find_disagreement(&self, readings: &Readings<'_>, agreed_ms: Option<u64>) -> Option<Disagreement> {
        let outliers = |time_ms| Vec::from_iter(readings.outliers(time_ms).take(NAMED_OUTLIERS));
        let Some(time_ms) = agreed_ms else { return Some(Disagreement::NoMajority(outliers(self.trusted_ms))) };
        if !agree(time_ms, self.trusted_ms) {
            let ahead_ms = i128::from(time_ms) - i128::from(self.trusted_ms);
            return Some(Disagreement::OnProbation { ahead_ms, left_ms: PROBATION_MS - self.candidate_age_ms });
        }
        Some(outliers(time_ms)).filter(|outliers| !outliers.is_empty()).map(Disagreement::Outvoted)
    }
}

/// A period that begins at this date, while the real time may be as late as `may_be_ms`.
fn period_from(date_ms: u64, may_be_ms: u64) -> BackdatedPeriod {
    let by_ms = if agree(date_ms, may_be_ms) { 0 } else { may_be_ms.saturating_sub(date_ms) };
    BackdatedPeriod { first_ms: date_ms, last_ms: date_ms, by_ms, is_merged: false }
}

/// Adds to the correction of the unbroken run of periods that ends at this corrected time.
fn backdate_further(backdated: &mut [BackdatedPeriod], mut end_ms: u64, extra_ms: u64) {
    for period in backdated.iter_mut().rev() {
        if agree(corrected_end_ms(period), end_ms) {
            end_ms = period.first_ms.saturating_add(period.by_ms);
            period.by_ms = period.by_ms.saturating_add(extra_ms);
        }
    }
}

fn corrected_end_ms(period: &BackdatedPeriod) -> u64 {
    period.last_ms.saturating_add(period.by_ms)
}

fn merge(a: BackdatedPeriod, b: BackdatedPeriod) -> BackdatedPeriod {
    let last_ms = a.last_ms.max(b.last_ms);
    let by_ms = corrected_end_ms(&a).max(corrected_end_ms(&b)) - last_ms;
    BackdatedPeriod { first_ms: a.first_ms.min(b.first_ms), last_ms, by_ms, is_merged: true }
}
