//! Making a new member: an empty one, or the only one of a new group, with records from elsewhere.
//!
//! The records are copied and checked before the new member counts, and their source stays as it is until then.

use std::{io, iter, ops::Range, sync::Arc};

use openraft::LogIdOptionExt;
use regrow_disk::{checksum::Checksum, tree::Slice};
use regrow_proto::v1::{AppliedState, RaftMembership, raft_membership::Voters};

use super::{
    Fate, Fault, Home, Incoming, Log, MemberRecord, State, log_format,
    sled_catalog::{self, SledCatalog},
    snapshot::Pages,
    state::Records,
};
use crate::{
    backend::Key,
    embedded::raft::{LeaderId, LogId, MemberId, Wire},
    keys,
};

const DAMAGED: &str = "this catalog is damaged: some of its records are missing or outdated";
const REMEMBERED_GROUPS: usize = 16;

/// What is left of a member that does not run.
#[derive(Clone, Default)]
pub struct Remains {
    /// `None` if it will not open.
    pub state: Option<Arc<State>>,
    /// The last entry that it had, as far as that is known.
    pub last: Option<LogId>,
    pub is_damaged: bool,
}

impl Remains {
    /// Of a member whose own record is damaged.
    pub fn find(home: &Home) -> Self {
        let record = home.record();
        Self::damaged(State::open(&home.replica(record.id).state(record.state)).ok().map(Arc::new))
    }

    pub fn damaged(state: Option<Arc<State>>) -> Self {
        Self { last: state.as_ref().and_then(|state| state.last_applied()), state, is_damaged: true }
    }
}

fn new_id() -> MemberId {
    rand::random_range(1..=u64::MAX)
}

/// Sees to it that the directory has a member, given whether it had one. It converts a catalog in sled. A new directory
/// gets an empty member if there is a group to join, and otherwise a group of its own.
pub fn prepare(home: &Home, has_member: bool, is_to_join: bool, address: &str) -> io::Result<()> {
    if !has_member {
        match SledCatalog::open(&home.path)? {
            Some(old) => convert(home, old, address)?,
            None if is_to_join => start_empty(home, MemberRecord::default(), Fate::SetAside)?,
            None => home.publish(draft_group(home, Box::new(iter::empty()), address)?, Fate::SetAside)?,
        }
    }
    sled_catalog::remove(&home.path)
}

fn convert(home: &Home, old: SledCatalog, address: &str) -> io::Result<()> {
    tracing::info!("converting the catalog from sled");
    let records = if old.has_hole { with_doubt(old.records()) } else { old.records() };
    let record = draft_group(home, records, address)?;
    old.close(&home.path)?;
    home.publish(record, Fate::SetAside)
}

/// Replaces the directory's member with an empty one, which a group has to fill. `known` says what is known of that.
pub fn start_empty(home: &Home, known: MemberRecord, fate: Fate) -> io::Result<()> {
    let record = MemberRecord { id: new_id(), ..known };
    let draft = home.begin_draft(record.id)?;
    drop((State::create(&draft.state(record.state))?, Log::create(&draft.log())?));
    home.publish(record, fate)
}

/// Replaces a damaged member that has no other to be refilled from, with what can be read of it.
pub fn salvage(home: &Home, remains: &Remains, address: &str) -> io::Result<()> {
    let record = draft_group(home, with_doubt(readable_records(home, remains)?), address)?;
    home.publish(MemberRecord { superseded: home.record().superseded, ..record }, Fate::SetAside)
}

/// Replaces the member with the only one of a new group, which takes the place of `group`.
pub fn take_over(home: &Home, remains: &Remains, group: u64, address: &str) -> io::Result<()> {
    match take_over_with(home, remains, group, address) {
        // The scrub had yet to find it.
        Err(error) if !remains.is_damaged && matches!(Fault::from(&error), Fault::Damage(_)) => {
            take_over_with(home, &Remains { is_damaged: true, ..remains.clone() }, group, address)
        }
        outcome => outcome,
    }
}

fn take_over_with(home: &Home, remains: &Remains, group: u64, address: &str) -> io::Result<()> {
    let records = readable_records(home, remains)?;
    // The others may have made changes that this one never saw, so nothing is taken on trust from the last term.
    let records = Box::new(records.filter(|record| !matches!(record, Ok((key, _)) if **key == *keys::HANDOVER)));
    let record = draft_group(home, if remains.is_damaged { with_doubt(records) } else { records }, address)?;
    let superseded =
        iter::once(group).filter(|&group| group != 0).chain(home.record().superseded).take(REMEMBERED_GROUPS).collect();
    home.publish(MemberRecord { superseded, ..record }, Fate::SetAside)
}

fn with_doubt(records: Records) -> Records {
    let others = records.filter(|record| !matches!(record, Ok((key, _)) if **key == *keys::DOUBT));
    Box::new(others.chain([Ok((keys::DOUBT.into(), DAMAGED.as_bytes().into()))]))
}

/// The records after all entries of the member's log, committed or not, as far as both can be read.
fn readable_records(home: &Home, remains: &Remains) -> io::Result<Records> {
    let state = remains.state.clone().ok_or_else(|| invalid("none of its records can be read"))?;
    let log = home.replica(home.record().id).log();
    for entry in log_format::readable_entries(&log, state.last_applied().next_index())? {
        state.apply(&entry)?;
    }
    if !remains.is_damaged {
        return Ok(state.view().1);
    }
    let tables = (u8::MIN..u8::MAX).map(|first| vec![first]..vec![first + 1]);
    Ok(Box::new(tables.flat_map(move |table| around_damage(&state, table))))
}

/// The records of a range before its first damaged block, and after its last.
fn around_damage(state: &State, keys: Range<Key>) -> impl Iterator<Item = io::Result<(Slice, Slice)>> + use<> {
    let is_damage = |record: &io::Result<_>| matches!(record.as_ref().map_err(Fault::from), Err(Fault::Damage(_)));
    let has_damage = state.records(keys.clone()).find(Result::is_err).is_some_and(|error| is_damage(&error));
    let from_the_end = has_damage.then(|| state.records(keys.clone()).rev()).into_iter().flatten();
    let is_sound = move |record: &io::Result<_>| !is_damage(record);
    state.records(keys).take_while(is_sound).chain(from_the_end.take_while(is_sound))
}

/// Makes the draft of a group's only member, which has these records, and reads them back.
fn draft_group(home: &Home, records: Records, address: &str) -> io::Result<MemberRecord> {
    let id = new_id();
    let record = MemberRecord { id, group: id, is_alone: true, ..MemberRecord::default() };
    // The records count as made by an entry that has left the log, so a member that joins gets a snapshot of them.
    let first = LogId::new(LeaderId { term: 1, node_id: id }, 1);
    let applied = AppliedState {
        last: Some(first.to_wire()),
        membership_id: Some(first.to_wire()),
        membership: Some(RaftMembership {
            voters: vec![Voters { members: vec![id] }],
            addresses: [(id, address.into())].into(),
        }),
        ..AppliedState::default()
    };
    let draft = home.begin_draft(id)?;
    let mut incoming = Incoming::create(&draft.state(record.state), record.state)?;
    incoming.add_all(Pages::new((applied, records)))?;
    let written = incoming.checksum();
    drop(incoming.keep());
    verify(&State::open(&draft.state(record.state))?, written)?;
    Log::create(&draft.log())?.begin_after(first)?;
    Ok(record)
}

fn verify(copy: &State, expected: Checksum) -> io::Result<()> {
    let mut found = Checksum::default();
    for record in copy.view().1 {
        let (key, value) = record?;
        found.add(&key, &value);
    }
    if found != expected {
        return Err(invalid("a copy of its records does not read back as it was written"));
    }
    let has = |key: &[u8]| copy.range(key.to_vec()..keys::after(key), 1).map(|found| !found.is_empty());
    if has(keys::DOUBT)? && !has(keys::CLUSTER)? {
        return Err(invalid("it has a hole, and the cluster's own record is gone"));
    }
    Ok(())
}

fn invalid(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
