//! What to tell the operator when the catalog's files fail. Only wrong bytes are a reason to give a catalog up.

use std::io;

use regrow_disk::database::{is_damage, is_full};

/// For an error that keeps the catalog from opening.
pub(super) fn on_opening(error: &io::Error) -> String {
    if !is_damage(error) {
        return on_disk_error(error);
    }
    format!(
        "its catalog will not open: {error}. Nothing was deleted. Move the directory aside, start the coordinator \
         empty, and run `regrow recover`"
    )
}

/// For an error in a catalog that is open.
pub(super) fn while_running(error: &io::Error) -> String {
    if !is_damage(error) {
        return on_disk_error(error);
    }
    format!("the catalog's disk has failed: {error}. Start the coordinator again, which checks the catalog")
}

fn on_disk_error(error: &io::Error) -> String {
    if is_full(error) {
        return format!(
            "the catalog's disk is full: {error}. Nothing was deleted. Free some space or inodes on it, and start the \
             coordinator again"
        );
    }
    format!(
        "the catalog's files cannot be read or written: {error}. Nothing was deleted, so keep the directory. Check \
         its disk, its permissions and the limit of open files, and start the coordinator again"
    )
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn only_wrong_bytes_lead_to_a_recovery() {
        for (errno, words) in [
            (Errno::NOSPC, "Free some space"),
            (Errno::DQUOT, "Free some space"),
            (Errno::IO, "keep the directory"),
            (Errno::ACCESS, "keep the directory"),
            (Errno::ROFS, "keep the directory"),
            (Errno::MFILE, "keep the directory"),
        ] {
            let original = sled::Error::Io(errno.into());
            // sled repeats an error as a copy that has lost its number.
            for error in [original.clone(), original].map(io::Error::from) {
                for advice in [on_opening(&error), while_running(&error)] {
                    assert!(advice.contains(words) && !advice.contains("recover"), "{advice}");
                }
            }
        }
        assert!(on_opening(&sled::Error::Corruption { at: None, bt: () }.into()).contains("regrow recover"));
    }
}
