//! The vacuum, which gives space back, a small step at a time.
//!
//! It keeps nothing on the disk. A copy is an ordinary entry, so a crash at any point leaves only
//! a volume with fewer live entries than before.

mod choice;
mod evacuation;
mod tombstones;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

pub use self::choice::Urgency;
use self::evacuation::{Evacuation, Progress};
use crate::{
    error::Result,
    fence::Fence,
    housekeeping::{Housekeeping, Report},
    index::{Account, Index},
    locks::KeyLocks,
    log::Log,
    reads::Reads,
    space::{Room, Space},
    volume::{OLD_LAYOUT, Volumes},
    watchdog::{Access, IoWatchdog},
};

/// A task that has failed gives way to the others for this long, or until they are done.
const POSTPONEMENT: Duration = Duration::from_secs(60);

/// The parts of the store that the vacuum works with.
pub(crate) struct Context {
    pub housekeeping: Arc<Housekeeping>,
    pub reads: Arc<Reads>,
    pub log: Arc<Log>,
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
    /// The evacuation of the old layout, which is long, and so gives way to all other work.
    conversion: Option<Evacuation>,
    /// The tasks that have failed lately, and when.
    postponed: BTreeMap<Task, Instant>,
    /// Bytes of shards and labels that it has copied.
    pub moved_bytes: u64,
    /// It has left a volume as a stray, and nobody has looked for strays since.
    pub has_left_a_stray: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    CompactIndex,
    Evacuate { volume: u64 },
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
        let postponed = BTreeMap::new();
        Self { context, evacuation: None, conversion: None, postponed, moved_bytes: 0, has_left_a_stray: false }
    }

    /// Does a few megabytes of whatever is due. After an error, that task later begins afresh.
    pub fn step(&mut self, report: Report) -> Result<Step> {
        self.postponed.retain(|_, failed| failed.elapsed() < POSTPONEMENT);
        let room = self.context.space.measure_room()?;
        let assessment = choice::assess(&self.context.index.ledger.accounts(), room, &self.postponed_volumes());
        if let Some(victim) = assessment.victim.filter(|_| self.evacuation.is_none()) {
            self.evacuation = Some(Evacuation::new(&self.context, victim));
        }
        // Before the volumes, as deletions make the index grow for as long as they go on.
        if !self.postponed.contains_key(&Task::CompactIndex)
            && compact_index(&self.context, room).inspect_err(|_| self.postpone(Task::CompactIndex))?
        {
            return Ok(Step::Worked(assessment.urgency));
        }
        if let Some(evacuation) = self.evacuation.take() {
            self.evacuation = self.advance(evacuation, report)?;
            return Ok(Step::Worked(assessment.urgency));
        }

        let has_room_to_convert = room.lacking_for_conversion == 0 && room.available >= choice::ROOM_TO_REMOVE;
        if has_room_to_convert
            && !self.postponed.contains_key(&Task::Evacuate { volume: OLD_LAYOUT })
            && let Some(old) = self.context.index.ledger.account(OLD_LAYOUT).filter(Account::can_be_worked_on)
        {
            let conversion = self.conversion.take().unwrap_or_else(|| Evacuation::new(&self.context, old));
            self.conversion = self.advance(conversion, report)?;
            return Ok(Step::Worked(Urgency::Routine));
        }
        self.postponed.clear();
        Ok(Step::NothingToDo)
    }

    fn postpone(&mut self, task: Task) {
        self.postponed.insert(task, Instant::now());
    }

    fn postponed_volumes(&self) -> Vec<u64> {
        let volume_of = |task: &Task| match task {
            Task::Evacuate { volume } => Some(*volume),
            Task::CompactIndex => None,
        };
        self.postponed.keys().filter_map(volume_of).collect()
    }

    fn advance(&mut self, mut evacuation: Evacuation, report: Report) -> Result<Option<Evacuation>> {
        let task = Task::Evacuate { volume: evacuation.volume() };
        match evacuation.step(&self.context, report).inspect_err(|_| self.postpone(task))? {
            Progress::Moved { bytes } => {
                self.moved_bytes += bytes;
                return Ok(Some(evacuation));
            }
            Progress::LeftAsStray => self.has_left_a_stray = true,
            Progress::Removed | Progress::WaitsForRepair => {}
        }
        Ok(None)
    }
}

/// Returns whether there was anything to do.
fn compact_index(context: &Context, room: Room) -> Result<bool> {
    let _timed = context.watchdog.time(Access::Write);
    let due = context.index.due_compaction()?;
    context.space.note_reclaimable_in_index(due.map_or(0, |due| due.reclaimable_bytes));
    let has_room = due.is_some_and(|due| due.needed_bytes <= room.available);
    if has_room {
        context.index.compact_a_little()?;
    }
    Ok(has_room)
}
