//! The vacuum, which gives space back, a small step at a time.
//!
//! A copy is an ordinary entry, so a crash at any point leaves only a volume with fewer live entries than before.

mod choice;
mod evacuation;
mod reconciliation;
mod tombstones;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

pub use self::choice::Urgency;
use self::{
    choice::Waste,
    evacuation::{Evacuation, Outcome},
};
use crate::{
    error::Result,
    fence::Fence,
    index::{Account, Index, Totals, rank},
    index_upkeep::IndexUpkeep,
    locks::KeyLocks,
    log::Log,
    reads::{Reads, Report},
    scrub::Scrub,
    space::Space,
    volume::Volumes,
    watchdog::{Access, IoWatchdog},
};

/// A task that has failed gives way to the others for this long, or until they are done.
const POSTPONEMENT: Duration = Duration::from_secs(60);
/// Volumes that are removed after one flush of the index, unless their space is needed sooner.
const REMOVED_AT_ONCE: u64 = 16;
/// How many volumes of one rank a step considers.
const CANDIDATES: usize = 16;
/// While there is other work, a reconciliation gets one step in this many.
const STEPS_A_RECONCILING_STEP: u64 = 4;

/// The parts of the store that the vacuum works with.
pub(crate) struct Context {
    pub scrub: Arc<Scrub>,
    pub reads: Arc<Reads>,
    pub log: Arc<Log>,
    pub index_upkeep: Arc<IndexUpkeep>,
    pub space: Arc<Space>,
    pub index: Arc<Index>,
    pub volumes: Arc<Volumes>,
    pub fence: Arc<Fence>,
    pub locks: Arc<KeyLocks>,
    pub watchdog: Arc<IoWatchdog>,
}

/// Gives space back. One store has one at a time.
pub struct Vacuum {
    context: Context,
    evacuation: Option<Evacuation>,
    /// For each rank, the volume at which the next look at it begins. The rows of those that have left a rank
    /// slow down every look that passes them, until the index is compacted.
    cursors: BTreeMap<u8, u64>,
    /// The tasks that have failed lately, and when.
    postponed: BTreeMap<Task, Instant>,
    steps: u64,
    /// Bytes of shards and labels that it has copied.
    pub moved_bytes: u64,
    /// It has left a volume as a stray, and nobody has looked for strays since.
    pub has_left_a_stray: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Reconcile,
    Volume(u64),
}

/// What a step has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// No work is due.
    NothingToDo,
    /// There may be more.
    Worked(Urgency),
}

impl Vacuum {
    pub(crate) fn new(context: Context) -> Self {
        Self {
            context,
            evacuation: None,
            cursors: BTreeMap::new(),
            postponed: BTreeMap::new(),
            steps: 0,
            moved_bytes: 0,
            has_left_a_stray: false,
        }
    }

    /// Does a few megabytes of whatever is due. After an error, that task later begins afresh.
    pub fn step(&mut self, report: Report) -> Result<Step> {
        self.steps += 1;
        self.postponed.retain(|_, failed| failed.elapsed() < POSTPONEMENT);
        let totals = self.context.index.totals();
        let room = self.context.space.measure_room()?;
        let waste = Waste::of(&totals, room);
        let obsolete = totals.volumes_of_rank(rank::OBSOLETE);
        let removal_presses =
            obsolete >= REMOVED_AT_ONCE || (obsolete > 0 && room.unreserved < totals.reclaimable_bytes);
        let has_worked = (removal_presses && self.remove_obsolete()?)
            || (self.steps.is_multiple_of(STEPS_A_RECONCILING_STEP) && self.reconcile()?)
            || self.evacuate(&totals, &waste, report)?
            || (obsolete > 0 && self.remove_obsolete()?)
            || self.reconcile()?;
        if !has_worked {
            self.postponed.clear();
        }
        Ok(if has_worked { Step::Worked(waste.urgency()) } else { Step::NothingToDo })
    }

    /// Postpones a task if this is its failure.
    fn postpone_on_failure<T>(&mut self, task: Task, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|_| _ = self.postponed.insert(task, Instant::now()))
    }

    /// Some volumes of a rank, from its cursor on and then from the start.
    fn candidates(&self, rank: u8) -> Result<Vec<Account>> {
        let index = &self.context.index;
        let _timed = self.context.watchdog.time(Access::Read);
        let cursor = self.cursors.get(&rank).copied().unwrap_or(0);
        let accounts = [cursor..u64::MAX, 0..cursor].into_iter().flat_map(|volumes| index.ranked(rank, volumes));
        let is_postponed = |account: &Account| self.postponed.contains_key(&Task::Volume(account.name.number));
        let ranked = accounts.take(index.totals().volumes_of_rank(rank) as usize);
        ranked.filter(|account| !account.as_ref().is_ok_and(is_postponed)).take(CANDIDATES).collect()
    }

    fn choose_victim(&mut self, totals: &Totals, waste: &Waste) -> Result<Option<Account>> {
        for rank in (rank::EMPTY..=waste.last_rank()).filter(|&rank| totals.volumes_of_rank(rank) > 0) {
            for candidate in self.candidates(rank)? {
                self.cursors.insert(rank, candidate.name.number + 1);
                if waste.justifies(&candidate) {
                    return Ok(Some(candidate));
                }
            }
        }
        Ok(None)
    }

    /// This and the next two return whether there was anything to do.
    fn evacuate(&mut self, totals: &Totals, waste: &Waste, report: Report) -> Result<bool> {
        if self.evacuation.is_none() {
            self.evacuation =
                self.choose_victim(totals, waste)?.map(|victim| Evacuation::new(&self.context, victim.name));
        }
        let Some(mut evacuation) = self.evacuation.take() else { return Ok(false) };
        let progress = evacuation.step(&self.context, report);
        match self.postpone_on_failure(Task::Volume(evacuation.volume()), progress)? {
            Outcome::Moved { bytes } => {
                self.moved_bytes += bytes;
                self.evacuation = Some(evacuation);
            }
            Outcome::LeftAsStray => self.has_left_a_stray = true,
            Outcome::Emptied | Outcome::WaitsForRepair => {}
        }
        Ok(true)
    }

    /// No start may go back to an index that points into a removed volume, so the index is flushed first.
    fn remove_obsolete(&mut self) -> Result<bool> {
        let obsolete = self.candidates(rank::OBSOLETE)?;
        // Read first, as entries that come during the flush are not in it.
        let flushed = self.context.index.applied();
        if obsolete.is_empty() || !self.context.index_upkeep.flush()? {
            return Ok(false);
        }
        let watchdog = self.context.watchdog.clone();
        let timed = watchdog.time(Access::Write);
        self.context.volumes.set_checkpoint(flushed)?;
        drop(timed);
        for Account { name, .. } in obsolete {
            let _timed = watchdog.time(Access::Write);
            let removed = self.context.volumes.remove(name);
            self.postpone_on_failure(Task::Volume(name.number), removed.map_err(Into::into))?;
            self.context.index.transact(|index| index.unlist(name.number))?;
            self.cursors.insert(rank::OBSOLETE, name.number + 1);
        }
        Ok(true)
    }

    fn reconcile(&mut self) -> Result<bool> {
        if self.postponed.contains_key(&Task::Reconcile) {
            return Ok(false);
        }
        let has_worked = reconciliation::step(&self.context);
        self.postpone_on_failure(Task::Reconcile, has_worked)
    }
}
