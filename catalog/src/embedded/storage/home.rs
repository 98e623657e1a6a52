//! The coordinator's directory, and the record that says which member it holds.
//!
//! A *replica* is the folder with one member's log and state. A new one is made as a draft, and counts once the
//! record names it. So a crash at any point leaves the old member or the new one, whole.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use regrow_disk::{
    directory::{self, Directory, Identity},
    record::{decode, encode},
};
use regrow_proto::check::crc64;

use super::{
    faults::{Refusal, unreadable},
    sled_catalog,
};
use crate::embedded::raft::MemberId;

const ROLE: &str = "coordinator";
const RECORD: &str = "member";
const DRAFT: &str = "draft-";
const REPLICA: &str = "replica-";
const OUTDATED: &str = "outdated-";
const SET_ASIDE: &str = "set-aside-";
const STATE: &str = "state-";
const LOG: &str = "log";

#[derive(Clone, PartialEq, prost::Message)]
pub struct MemberRecord {
    #[prost(fixed64, tag = 1)]
    pub id: MemberId,
    /// 0 in a member that has yet to hear of a group. A group is named by the id of its founder.
    #[prost(fixed64, tag = 2)]
    pub group: u64,
    /// Names the folder of the state. Each snapshot that arrives makes a new one.
    #[prost(fixed64, tag = 3)]
    pub state: u64,
    /// No other member has a copy.
    #[prost(bool, tag = 4)]
    pub is_alone: bool,
    /// Where the other members were last known to be.
    #[prost(string, repeated, tag = 5)]
    pub others: Vec<String>,
    /// The groups whose place this one has taken at an operator's command.
    #[prost(fixed64, repeated, tag = 6)]
    pub superseded: Vec<u64>,
}

/// What becomes of a replica that another replaces.
#[derive(Clone, Copy)]
pub enum Fate {
    /// The group has all that it has, so it goes once the new one has been filled.
    Outdated,
    /// It may have what no other does, and stays for the operator.
    SetAside,
}

pub struct Home {
    pub path: PathBuf,
    directory: Directory,
    /// Held while a file is replaced, which a reader of `record` must not wait for.
    identity: Mutex<Identity>,
    /// As stored. Its id is 0 if there is none.
    record: Mutex<MemberRecord>,
}

fn name(kind: &str, id: u64) -> String {
    format!("{kind}{id:016x}")
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the file {RECORD:?} {what}"))
}

/// Whether a directory has a member or the remains of one, in any format.
pub fn has_member(path: &Path) -> io::Result<bool> {
    let is_of_a_member = |name: &String| name == RECORD || name.starts_with(REPLICA) || sled_catalog::is_one(name);
    Ok(directory::names(path)?.iter().any(is_of_a_member))
}

impl Home {
    /// Takes the directory for this process. Nothing in it is read yet but its identity.
    pub fn open(path: &Path) -> io::Result<Self> {
        // The member's record has a version and a checksum of its own, and says more than the identity does.
        if path.join(RECORD).try_exists()? {
            directory::mend_identity(path, ROLE)?;
        }
        let (directory, identity) = Directory::open(path, ROLE)?;
        Ok(Self { path: path.into(), directory, identity: Mutex::new(identity), record: Mutex::default() })
    }

    /// Reads the record, and finishes what a crash has cut short. Returns whether there is a member.
    pub fn load(&self) -> io::Result<bool> {
        let Some(bytes) = directory::if_present(fs::read(self.path.join(RECORD)))? else {
            let has_had_one = !self.names(REPLICA)?.is_empty();
            return if has_had_one { Err(damaged("is missing")) } else { self.remove_all(DRAFT).map(|()| false) };
        };
        let checked = bytes.split_last_chunk().filter(|(body, crc)| crc64(&[body]).to_be_bytes() == **crc);
        let (body, _) = checked.ok_or_else(|| damaged("does not match its checksum"))?;
        *self.record.lock() = decode(body).map_err(unreadable)?;
        self.settle_folders(Fate::SetAside)?;
        self.remove_unused_states().map(|()| true)
    }

    /// Goes on without a record that is damaged, as far as the names of the folders tell. Nothing is stored.
    pub fn guess_record(&self, is_alone: bool) -> io::Result<()> {
        let only_one = |dir: &Path, kind: &str| -> io::Result<Option<u64>> {
            let names = directory::names(dir)?;
            let mut ids = names.iter().filter_map(|name| u64::from_str_radix(name.strip_prefix(kind)?, 16).ok());
            Ok(ids.next().filter(|_| ids.next().is_none()))
        };
        let id = only_one(&self.path, REPLICA)?.unwrap_or(0);
        let state = only_one(&self.replica(id).0, STATE)?.unwrap_or(0);
        *self.record.lock() = MemberRecord { id, state, is_alone, ..MemberRecord::default() };
        Ok(())
    }

    pub fn record(&self) -> MemberRecord {
        self.record.lock().clone()
    }

    pub fn group(&self) -> u64 {
        self.record.lock().group
    }

    /// Changes the record durably, unless another member has replaced this one.
    pub fn update(&self, member: MemberId, change: impl FnOnce(&mut MemberRecord)) -> io::Result<()> {
        let _writing = self.identity.lock();
        let mut record = self.record();
        if record.id != member {
            return Err(io::Error::other("another member has taken this one's place"));
        }
        change(&mut record);
        self.save(record)
    }

    fn save(&self, record: MemberRecord) -> io::Result<()> {
        let mut bytes = encode(&record);
        bytes.extend(crc64(&[&bytes]).to_be_bytes());
        directory::replace_durably(&self.path.join(RECORD), &bytes)?;
        *self.record.lock() = record;
        Ok(())
    }

    pub fn replica(&self, member: MemberId) -> Replica {
        Replica(self.path.join(name(REPLICA, member)))
    }

    fn draft(&self, member: MemberId) -> Replica {
        Replica(self.path.join(name(DRAFT, member)))
    }

    /// Where to make a new member. A directory that has been moved or unmounted meanwhile must not be made anew.
    pub fn begin_draft(&self, member: MemberId) -> io::Result<Replica> {
        self.directory.reclaim(&self.identity.lock()).map_err(|error| io::Error::other(Refusal(error.to_string())))?;
        directory::create_durably(&self.draft(member).0)?;
        Ok(self.draft(member))
    }

    /// Puts a member's draft in the place of the replica that there is, if any.
    pub fn publish(&self, record: MemberRecord, fate: Fate) -> io::Result<()> {
        let mut identity = self.identity.lock();
        self.directory.upgrade(&mut identity)?;
        self.save(record)?;
        self.settle_folders(fate)
    }

    /// Its replica becomes a draft again first, so a crash leaves the member whole or gone.
    pub fn delete_member(&self) -> io::Result<()> {
        let identity = self.identity.lock();
        self.directory.reclaim(&identity)?;
        let id = std::mem::take(&mut *self.record.lock()).id;
        fs::rename(self.replica(id).0, self.draft(id).0)?;
        directory::sync(&self.path)?;
        fs::remove_file(self.path.join(RECORD))?;
        directory::sync(&self.path)?;
        self.remove_all(DRAFT).and_then(|()| self.remove_outdated())
    }

    fn settle_folders(&self, fate: Fate) -> io::Result<()> {
        let id = self.record.lock().id;
        directory::if_present(fs::rename(self.draft(id).0, self.replica(id).0))?;
        for old in self.names(REPLICA)?.into_iter().filter(|old| *old != name(REPLICA, id)) {
            let kind = match fate {
                Fate::Outdated => OUTDATED,
                Fate::SetAside => SET_ASIDE,
            };
            fs::rename(self.path.join(&old), self.path.join(old.replace(REPLICA, kind)))?;
        }
        self.remove_all(DRAFT)?;
        directory::sync(&self.path)
    }

    fn remove_unused_states(&self) -> io::Result<()> {
        let MemberRecord { id, state, .. } = self.record();
        let Replica(replica) = self.replica(id);
        let is_unused = |folder: &String| folder.starts_with(STATE) && *folder != name(STATE, state);
        let mut unused = directory::names(&replica)?.into_iter().filter(is_unused);
        unused.try_for_each(|folder| directory::remove_if_present(&replica.join(folder)))
    }

    pub fn remove_outdated(&self) -> io::Result<()> {
        self.remove_all(OUTDATED)
    }

    fn names(&self, kind: &str) -> io::Result<Vec<String>> {
        Ok(directory::names(&self.path)?.into_iter().filter(|name| name.starts_with(kind)).collect())
    }

    fn remove_all(&self, kind: &str) -> io::Result<()> {
        self.names(kind)?.iter().try_for_each(|name| directory::remove_if_present(&self.path.join(name)))
    }
}

/// The folder of a replica, or of its draft.
pub struct Replica(PathBuf);

impl Replica {
    pub fn log(&self) -> PathBuf {
        self.0.join(LOG)
    }

    pub fn state(&self, number: u64) -> PathBuf {
        self.0.join(name(STATE, number))
    }
}
