//! The two ways in which a read can fail.

use std::io;

use rustix::io::Errno;

/// Why a read gave no bytes.
#[derive(Debug)]
pub(super) enum ReadFailure {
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

pub(super) fn is_the_files_fault(error: &io::Error) -> bool {
    let is_not_a_file =
        matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::IsADirectory | io::ErrorKind::NotADirectory);
    is_not_a_file || Errno::from_io_error(error) == Some(Errno::IO)
}

impl From<io::Error> for ReadFailure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::WrongBytes("its file is cut short".into()),
            _ => Self::Failed(error),
        }
    }
}

impl From<sled::Error> for ReadFailure {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Corruption { .. } => Self::WrongBytes(error.to_string()),
            other => Self::Failed(other.into()),
        }
    }
}
