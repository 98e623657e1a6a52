//! The vacuum, which gives space back, a small step at a time.
//!
//! It keeps nothing on the disk. A copy is an ordinary entry, so a crash at any point leaves only
//! a volume with fewer live entries than before.

mod choice;
mod evacuation;
mod roll_call;
mod strays;

use self::evacuation::{Evacuation, Progress};
pub(crate) use self::{choice::Urgency, strays::Strays};
use super::{Access, Error, Result, ShardKey, Store, space::Room, volume::OLD_LAYOUT};

/// Is told of each shard that the vacuum finds damaged or unreadable.
pub(crate) type Report<'a> = &'a dyn Fn(ShardKey, &Error);

/// Where the vacuum has got to.
#[derive(Default)]
pub(crate) struct Vacuum {
    evacuation: Option<Evacuation>,
    /// The evacuation of the old layout, which is long, and so gives way to all other work.
    conversion: Option<Evacuation>,
    /// Bytes of shards and labels that it has copied.
    pub moved_bytes: u64,
    /// It has left a volume as a stray, and nobody has looked for strays since.
    pub has_left_a_stray: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    NothingToDo,
    Worked(Urgency),
}

impl Vacuum {
    /// Does a few megabytes of whatever is due. After an error, the next step begins that work afresh.
    pub fn step(&mut self, store: &Store, report: Report) -> Result<Step> {
        let room = store.measure_room()?;
        let assessment = choice::assess(&store.index.ledger.accounts(), room);
        if let Some(victim) = assessment.victim.filter(|_| self.evacuation.is_none()) {
            self.evacuation = Some(Evacuation::begin(store, victim)?);
        }
        // Before the volumes, as deletions make the index grow for as long as they go on.
        if compact_index(store, room)? {
            return Ok(Step::Worked(assessment.urgency));
        }
        if let Some(evacuation) = self.evacuation.take() {
            self.evacuation = self.advance(evacuation, store, report)?;
            return Ok(Step::Worked(assessment.urgency));
        }

        let can_convert = room.lacking_for_conversion == 0 && room.available >= choice::ROOM_TO_REMOVE;
        let Some(old) = store.index.ledger.account(OLD_LAYOUT).filter(|old| can_convert && choice::can_progress(old))
        else {
            return Ok(Step::NothingToDo);
        };
        let conversion = self.conversion.take().map_or_else(|| Evacuation::begin(store, old), Ok)?;
        self.conversion = self.advance(conversion, store, report)?;
        Ok(Step::Worked(Urgency::Routine))
    }

    fn advance(&mut self, mut evacuation: Evacuation, store: &Store, report: Report) -> Result<Option<Evacuation>> {
        match evacuation.step(store, report)? {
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
fn compact_index(store: &Store, room: Room) -> Result<bool> {
    let _timed = store.watch.time(Access::Write);
    let due = store.index.due_compaction()?;
    store.note_reclaimable_in_index(due.map_or(0, |due| due.reclaimable_bytes));
    let has_room = due.is_some_and(|due| due.needed_bytes <= room.available);
    if has_room {
        store.index.compact_a_little()?;
    }
    Ok(has_room)
}
