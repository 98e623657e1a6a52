//! The first failure of a member's files. Only wrong bytes are a reason to give a copy up.

use std::io;

use regrow_disk::{
    database::{is_damage, is_full, os_error_behind},
    record::Unreadable,
};
use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// The files have wrong bytes. With how that showed.
    Damage(String),
    /// Another member knows the files to be older than they were. With how that showed.
    RolledBack(String),
    /// Nothing is known against them. With the cause, and what the operator should do.
    Stopped(String),
}

/// An error that says nothing against the files, and whose own words say what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// For a record of this crate's own. One that a later release has written is not damaged.
pub fn unreadable(error: Unreadable) -> io::Error {
    match error {
        Unreadable::Newer(_) => io::Error::other(Refusal(error.to_string())),
        Unreadable::Damaged => io::Error::new(io::ErrorKind::InvalidData, error),
    }
}

impl From<&io::Error> for Fault {
    fn from(error: &io::Error) -> Self {
        if error.get_ref().is_some_and(|cause| cause.is::<Refusal>()) {
            return Self::Stopped(error.to_string());
        }
        let from_the_system = os_error_behind(error);
        if is_full(from_the_system.as_ref().unwrap_or(error)) {
            return Self::Stopped(format!(
                "the catalog's disk is full: {error}. Nothing was deleted. Free some space or inodes on it, and start \
                 the coordinator again"
            ));
        }
        // A file that another one names cannot be missing.
        if is_damage(error) || from_the_system.is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound) {
            return Self::Damage(error.to_string());
        }
        Self::Stopped(format!(
            "the catalog's files cannot be read or written: {error}. Nothing was deleted, so keep the directory. \
             Check its disk, its permissions and the limit of open files, and start the coordinator again"
        ))
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::from(&error)
    }
}

impl Fault {
    /// The coordinator's last words, if it cannot go on.
    pub fn advice(self) -> String {
        match self {
            Self::Damage(cause) | Self::RolledBack(cause) => format!(
                "its catalog will not open: {cause}. Nothing was deleted. Move the directory aside, start the \
                 coordinator empty, and run `regrow recover`"
            ),
            Self::Stopped(advice) => advice,
        }
    }
}

/// Later failures follow from the first, and say less. Its clones share it.
#[derive(Clone, Default)]
pub struct Faults(watch::Sender<Option<Fault>>);

impl Faults {
    pub fn report(&self, fault: Fault) {
        self.0.send_modify(|first| _ = first.get_or_insert(fault));
    }

    /// Reports an outcome if it is an error, and passes it on.
    pub fn check<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|error| self.report(error.into()))
    }

    pub fn first(&self) -> Option<Fault> {
        self.0.borrow().clone()
    }

    pub async fn occurred(&self) -> Fault {
        let mut faults = self.0.subscribe();
        loop {
            if let Some(fault) = faults.borrow_and_update().clone() {
                return fault;
            }
            let _never_closed = faults.changed().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn only_wrong_bytes_count_as_damage() {
        for (errno, words) in [
            (Errno::NOSPC, "Free some space"),
            (Errno::DQUOT, "Free some space"),
            (Errno::IO, "keep the directory"),
            (Errno::ACCESS, "keep the directory"),
            (Errno::ROFS, "keep the directory"),
            (Errno::MFILE, "keep the directory"),
        ] {
            let original = io::Error::from(errno);
            // sled and raft-log repeat an error as a copy that has lost its number.
            for error in [io::Error::other(original.to_string()), original] {
                assert!(matches!(Fault::from(&error), Fault::Stopped(advice) if advice.contains(words)), "{error}");
            }
        }
        assert!(
            matches!(Fault::from(unreadable(Unreadable::Newer(9))), Fault::Stopped(advice) if advice.contains("version 9"))
        );
        for error in [io::ErrorKind::InvalidData.into(), io::Error::from(Errno::NOENT)] {
            assert!(Fault::from(error).advice().contains("regrow recover"));
        }
    }
}
