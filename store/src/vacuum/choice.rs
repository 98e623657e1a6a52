//! Which volume to vacuum next, if any. No I/O.

use crate::{
    index::Account,
    space::{CHANGE_BYTES, Room},
};

/// Reclaimable bytes are left alone up to this share of the live ones. A smaller share would take
/// less disk, and have the vacuum copy more for each byte that it frees.
const TOLERATED_PERCENT: u64 = 15;
/// Above this share, the vacuum has fallen behind.
const PRESSING_PERCENT: u64 = 18;
/// Less than this is never worth a copy.
const LEAST_GAIN: u64 = 128 << 10;
/// Even a node that is short of room copies no volume to free less than this part of it.
const LEAST_PART: u64 = 32;
/// What removing a volume writes, beyond the copies.
pub(super) const ROOM_TO_REMOVE: u64 = 256 << 10;

/// How soon the vacuum should go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// It can give way to other work.
    Routine,
    /// Space is being wasted faster than it comes back, or the node is short of room.
    Pressing,
}

pub(super) struct Assessment {
    pub victim: Option<Account>,
    pub urgency: Urgency,
}

/// How much of the disk the vacuum could give back, beside what is live.
struct Waste {
    reclaimable_bytes: u64,
    live_bytes: u64,
    is_short_of_room: bool,
}

impl Waste {
    fn exceeds(&self, percent: u64) -> bool {
        self.reclaimable_bytes > (self.live_bytes / 100 * percent).max(2 * LEAST_GAIN)
    }

    fn urgency(&self) -> Urgency {
        if self.is_short_of_room || self.exceeds(PRESSING_PERCENT) { Urgency::Pressing } else { Urgency::Routine }
    }

    fn justifies_copying(&self, account: &Account) -> bool {
        let gain = account.reclaimable_bytes();
        let gains_something = gain >= account.disk_bytes() / LEAST_PART;
        let is_needed = self.exceeds(TOLERATED_PERCENT) || (self.is_short_of_room && gain >= LEAST_GAIN);
        gains_something && is_needed
    }
}

fn has_room_to_evacuate(account: &Account, room: Room) -> bool {
    account.room_to_copy(CHANGE_BYTES) + ROOM_TO_REMOVE <= room.available
}

/// In thousandths.
fn reclaimable_share(account: &Account) -> u64 {
    account.reclaimable_bytes() * 1000 / account.disk_bytes().max(1)
}

/// `accounts` has the oldest volume first. Those in `passed_over` are not chosen.
pub(super) fn assess(accounts: &[Account], room: Room, passed_over: &[u64]) -> Assessment {
    let volumes = accounts.iter().filter(|account| !account.is_old_layout());
    let workable = volumes.clone().filter(|account| {
        account.can_be_worked_on() && has_room_to_evacuate(account, room) && !passed_over.contains(&account.name.number)
    });
    let removable = workable.clone().filter(|account| !account.awaits_repair());
    let reclaimable_bytes = removable.clone().map(Account::reclaimable_bytes).sum();
    let waste = Waste {
        reclaimable_bytes,
        live_bytes: volumes.map(|account| account.live_bytes).sum(),
        is_short_of_room: room.unreserved < reclaimable_bytes,
    };

    // Removing the newest volume begins another, which has nothing live either.
    let newest = accounts.last().map(|account| account.name);
    let candidates =
        removable.filter(|account| Some(account.name) != newest || account.reclaimable_bytes() >= LEAST_GAIN);
    let empty = candidates.clone().find(|account| account.live_entries == 0);
    let damaged = workable.clone().find(|account| account.is_damaged);
    let emptiest =
        candidates.filter(|account| waste.justifies_copying(account)).max_by_key(|account| reclaimable_share(account));
    Assessment { victim: empty.or(damaged).or(emptiest).copied(), urgency: waste.urgency() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::Name;

    const MIB: u64 = 1 << 20;
    const ROOMY: Room = Room {
        available: 1 << 40,
        unreserved: 1 << 40,
        for_shards: 1 << 40,
        lacking_for_conversion: 0,
        reclaimable_in_index: 0,
    };

    /// Volumes of 100 MiB, numbered from 1, with this many MiB live in each.
    fn volumes(live: &[u64]) -> Vec<Account> {
        let account = |(number, &live): (u64, &u64)| Account {
            name: Name { number, marker: 0 },
            file_len: 100 * MIB,
            live_bytes: live * MIB,
            live_entries: live,
            ..Account::default()
        };
        (1..).zip(live).map(account).collect()
    }

    fn victim(accounts: &[Account], room: Room) -> Option<u64> {
        assess(accounts, room, &[]).victim.map(|account| account.name.number)
    }

    #[test]
    fn a_little_waste_is_tolerated_and_more_is_taken_from_the_emptiest_volume() {
        assert_eq!(victim(&volumes(&[95, 80, 99]), ROOMY), None);
        assert_eq!(victim(&volumes(&[85, 70, 99]), ROOMY), Some(2));
        assert_eq!(assess(&volumes(&[85, 70, 99]), ROOMY, &[]).urgency, Urgency::Routine);
        assert_eq!(assess(&volumes(&[60, 70, 99]), ROOMY, &[]).urgency, Urgency::Pressing);
    }

    #[test]
    fn an_empty_volume_goes_at_once_unless_it_is_the_newest_and_tiny() {
        let mut accounts = volumes(&[[99; 20].as_slice(), &[0]].concat());
        assert_eq!(victim(&accounts, ROOMY), Some(21));
        accounts[20].file_len = 100;
        assert_eq!(victim(&accounts, ROOMY), None);
        assert_eq!(victim(&accounts[20..], Room { unreserved: 0, ..ROOMY }), None);
    }

    #[test]
    fn a_full_node_takes_small_gains_but_only_from_volumes_that_it_has_room_to_copy() {
        let accounts = volumes(&[99, 94, 99]);
        assert_eq!(victim(&accounts, Room { unreserved: 0, ..ROOMY }), Some(2));
        assert_eq!(victim(&accounts, Room { unreserved: 0, available: 95 * MIB, ..ROOMY }), None);
        assert_eq!(victim(&volumes(&[99, 98]), Room { unreserved: 0, ..ROOMY }), None);
    }

    #[test]
    fn a_damaged_volume_is_emptied_of_what_is_sound_and_then_waits_for_repair() {
        let mut accounts = volumes(&[99, 99]);
        accounts[0] = Account { is_damaged: true, unsound_entries: 1, unsound_shards: 1, ..accounts[0] };
        assert_eq!(victim(&accounts, ROOMY), Some(1));
        accounts[0] = Account { live_entries: 1, live_bytes: MIB, ..accounts[0] };
        assert_eq!(victim(&accounts, ROOMY), None);
    }
}
