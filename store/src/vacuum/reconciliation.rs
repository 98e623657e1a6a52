//! Making up for the tombstones that were lost with a damaged volume.
//!
//! The index still knows which entries are dead. So each older volume that the lost one may have concerned is compared
//! with the index, and its dead entries go into its list. That goes on beside the vacuum's other work, and across restarts.

use std::fs::File;

use super::{Context, tombstones::Tombstones};
use crate::{
    error::{Error, Result},
    failure::is_the_files_fault,
    index::{Account, Index, Status, Transaction},
    key::Key,
    record::Name,
    volume::{List, Scanner},
    watchdog::Access,
};

const RECORD: &str = "reconciliation";
const ACCOUNTS_A_STEP: usize = 1024;

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Reconciliation {
    /// The volumes whose tombstones were lost are among those from the first to the last.
    #[prost(uint64, tag = 1)]
    first_lost: u64,
    #[prost(uint64, tag = 2)]
    last_lost: u64,
    /// Those before it have been compared.
    #[prost(uint64, tag = 3)]
    next_volume: u64,
}

/// Asks for a reconciliation in a transaction of `index`. One that is under way begins again.
pub(super) fn request(index: &Index, transaction: &mut Transaction, lost: u64) -> Result<()> {
    let pending: Option<Reconciliation> = index.node_state(RECORD)?;
    let first_lost = pending.map_or(lost, |pending| pending.first_lost.min(lost));
    let last_lost = pending.map_or(lost, |pending| pending.last_lost.max(lost));
    transaction.set_node_state(RECORD, &Reconciliation { first_lost, last_lost, next_volume: 0 });
    Ok(())
}

/// Compares at most one volume. Returns whether a reconciliation was under way.
pub(super) fn step(context: &Context) -> Result<bool> {
    let Some(pending) = context.index.node_state::<Reconciliation>(RECORD)? else { return Ok(false) };
    // Of a volume that was only partly read, the index does not know every live entry.
    let is_concerned = |account: &Account| {
        account.status() == Status::InUse
            && !account.is_partly_read
            && account.name.number < pending.last_lost
            && account.may_be_ended_by(&(pending.first_lost..=pending.last_lost))
    };
    let mut next_volume = u64::MAX;
    for account in context.index.accounts_from(pending.next_volume).take(ACCOUNTS_A_STEP) {
        let account = account?;
        next_volume = account.name.number + 1;
        if account.status() == Status::Reconciling {
            let number = account.name.number;
            context
                .index
                .transact(|index| index.change_account(number, |account| account.set_status(Status::Obsolete)))?;
        } else if is_concerned(&account) {
            list_dead_entries(context, account.name)?;
            break;
        }
    }
    context.index.transact(|index| {
        if next_volume <= pending.last_lost {
            index.set_node_state(RECORD, &Reconciliation { next_volume, ..pending });
        } else {
            index.remove_node_state(RECORD);
        }
        Ok(true)
    })
}

fn list_dead_entries(context: &Context, name: Name) -> Result<()> {
    let mut tombstones = Tombstones::default();
    match find_dead_entries(context, name, &mut tombstones) {
        // What cannot be read now could not be read by a rebuild either.
        Err(Error::Io(error)) if is_the_files_fault(&error) && context.index.failure().is_none() => {}
        other => other?,
    }
    tombstones.save(context)
}

fn find_dead_entries(context: &Context, name: Name, tombstones: &mut Tombstones) -> Result<()> {
    let already_listed = context.volumes.read_list(name, List::Ended)?;
    let mut scanner = Scanner::new(File::open(context.volumes.file(name))?, name, 0);
    loop {
        let timed = context.watchdog.time(Access::Read);
        let Some(found) = scanner.next_entry()? else { return Ok(()) };
        drop(timed);
        if found.entry.summary.is_some() && !already_listed.contains(&found.place.offset) {
            let record = context.reads.record(Key::parse(&found.entry.key)?)?;
            if record.is_none_or(|record| record.place != found.place) {
                tombstones.add(context, found.place)?;
            }
        }
    }
}
