//! The two ways in which a read can fail.

use std::io;

use rustix::io::Errno;

/// Why a read gave no bytes.
#[derive(Debug)]
pub(crate) enum ReadFailure {
    /// The disk answered, and its answer is not what was stored.
    WrongBytes(String),
    /// The disk did not answer, which proves nothing about the bytes.
    Failed(io::Error),
}

impl ReadFailure {
    /// Whether the fault lies with the file, and not with a process that lacks descriptors or memory.
    pub fn is_the_files_fault(&self) -> bool {
        match self {
            Self::WrongBytes(_) => true,
            Self::Failed(error) => is_the_files_fault(error),
        }
    }
}

/// What a disk answers for a bad sector, and a file system for damage to its own records.
const DAMAGE: &[Errno] = &[
    Errno::IO,
    Errno::BADMSG,
    #[cfg(target_os = "linux")]
    Errno::UCLEAN,
];

pub(crate) fn is_the_files_fault(error: &io::Error) -> bool {
    is_out_of_reach(error) || is_bad_sector(error)
}

pub(crate) fn is_out_of_reach(error: &io::Error) -> bool {
    use io::ErrorKind::{IsADirectory, NotADirectory, NotFound, PermissionDenied};

    matches!(error.kind(), NotFound | IsADirectory | NotADirectory | PermissionDenied)
}

pub(crate) fn is_bad_sector(error: &io::Error) -> bool {
    Errno::from_io_error(error).is_some_and(|errno| DAMAGE.contains(&errno))
}

impl From<io::Error> for ReadFailure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::WrongBytes("its file is cut short".into()),
            _ => Self::Failed(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_blamed_for_damage_and_not_for_what_the_process_lacks() {
        let blames = |errno: Errno| is_the_files_fault(&errno.into());
        assert!([Errno::IO, Errno::BADMSG, Errno::NOENT, Errno::ACCESS, Errno::NOTDIR].into_iter().all(blames));
        assert!(![Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOSPC].into_iter().any(blames));
    }
}
