//! How much the vacuum should do, and which volumes are worth it. No I/O.

use crate::{
    index::{Account, LEAST_GAIN, Totals, rank},
    space::{CHANGE_BYTES, Room},
};

/// Reclaimable bytes are left alone up to this share of the live ones. A smaller share would take
/// less disk, and have the vacuum copy more for each byte that it frees.
const TOLERATED_PERCENT: u64 = 15;
/// Above this share, the vacuum has fallen behind.
const PRESSING_PERCENT: u64 = 18;
/// What removing a volume writes, beyond the copies.
const ROOM_TO_REMOVE: u64 = 256 << 10;

/// How soon the vacuum should go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// It can give way to other work.
    Routine,
    /// Space is being wasted faster than it comes back, or the node is short of room.
    Pressing,
}

/// How much of the disk the vacuum could give back, beside what is live.
pub(super) struct Waste {
    removable_bytes: u64,
    live_bytes: u64,
    room: Room,
}

impl Waste {
    pub fn of(totals: &Totals, room: Room) -> Self {
        Self { removable_bytes: totals.removable_bytes, live_bytes: totals.live_bytes, room }
    }

    fn exceeds(&self, percent: u64) -> bool {
        self.removable_bytes > (self.live_bytes / 100 * percent).max(2 * LEAST_GAIN)
    }

    fn is_short_of_room(&self) -> bool {
        self.room.unreserved < self.removable_bytes
    }

    pub fn urgency(&self) -> Urgency {
        if self.is_short_of_room() || self.exceeds(PRESSING_PERCENT) { Urgency::Pressing } else { Urgency::Routine }
    }

    /// The last rank whose volumes may be worth evacuating now.
    pub fn last_rank(&self) -> u8 {
        if self.is_short_of_room() || self.exceeds(TOLERATED_PERCENT) { rank::LAST } else { rank::DAMAGED }
    }

    /// Whether a volume of one of those ranks is, and there is room to.
    pub fn justifies(&self, account: &Account) -> bool {
        let is_needed = account.rank().is_some_and(|rank| rank <= rank::DAMAGED)
            || self.exceeds(TOLERATED_PERCENT)
            || account.reclaimable_bytes() >= LEAST_GAIN;
        is_needed && account.room_to_copy(CHANGE_BYTES) + ROOM_TO_REMOVE <= self.room.available
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn waste(removable_mib: u64, unreserved_mib: u64, available_mib: u64) -> Waste {
        let room = Room { unreserved: unreserved_mib * MIB, available: available_mib * MIB, ..Room::default() };
        Waste { removable_bytes: removable_mib * MIB, live_bytes: 1000 * MIB, room }
    }

    #[test]
    fn a_little_waste_is_tolerated_and_much_of_it_presses() {
        let verdict = |waste: Waste| (waste.last_rank(), waste.urgency());
        assert_eq!(verdict(waste(140, 5000, 6000)), (rank::DAMAGED, Urgency::Routine));
        assert_eq!(verdict(waste(160, 5000, 6000)), (rank::LAST, Urgency::Routine));
        assert_eq!(verdict(waste(190, 5000, 6000)), (rank::LAST, Urgency::Pressing));
        assert_eq!(verdict(waste(10, 0, 1000)), (rank::LAST, Urgency::Pressing));
    }

    #[test]
    fn a_full_node_takes_small_gains_but_only_from_volumes_that_it_has_room_to_copy() {
        let account = Account { file_len: 100 * MIB, live_bytes: 94 * MIB, live_entries: 94, ..Account::default() };
        assert!(waste(10, 0, 1000).justifies(&account));
        assert!(!waste(10, 0, 95).justifies(&account));
        assert!(!waste(10, 0, 1000).justifies(&Account {
            is_sealed: true,
            file_len: 2000,
            live_bytes: 1000,
            ..account
        }));
    }
}
