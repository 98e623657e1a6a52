//! Telling a disk that is not mounted from a new one. Both are an empty directory.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use regrow_disk::directory::if_present;
use rustix::io::Errno;

/// What a path lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mount {
    /// The root file system, or the one that has the mount points of the server's disks.
    Base,
    Own,
    /// It hangs or fails, as the root file system hardly would.
    Ailing,
}

/// The deepest folder that has all the paths below it.
pub(super) fn common_parent(paths: &[PathBuf]) -> PathBuf {
    let has_all = |folder: &&Path| paths.iter().all(|path| path.starts_with(folder));
    let above_the_first = paths.first().into_iter().flat_map(|path| path.ancestors().skip(1));
    above_the_first.into_iter().find(has_all).unwrap_or(Path::new("/")).to_owned()
}

/// The device that a path is on, or would be on if it were made.
fn device(path: &Path) -> io::Result<u64> {
    let nearest = path.ancestors().find_map(|folder| if_present(fs::metadata(folder)).transpose());
    Ok(nearest.unwrap_or_else(|| Err(io::ErrorKind::NotFound.into()))?.dev())
}

pub(super) fn mount_of(path: &Path, common_parent: &Path) -> Mount {
    match device(path) {
        Ok(own) if [Path::new("/"), common_parent].iter().all(|base| device(base).is_ok_and(|base| base != own)) => {
            Mount::Own
        }
        Err(error) if error.raw_os_error() == Some(Errno::IO.raw_os_error()) => Mount::Ailing,
        _ => Mount::Base,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_a_mount_of_its_own_only_on_another_device_than_the_folder_above_all_paths() {
        let parent = |paths: &[&str]| common_parent(&paths.iter().map(PathBuf::from).collect::<Vec<_>>());
        assert_eq!(parent(&["/mnt/a/data", "/mnt/ab/data"]), Path::new("/mnt"));
        assert_eq!(parent(&["/mnt/a"]), Path::new("/mnt"));
        assert_eq!(parent(&["/mnt/a", "/srv/b"]), Path::new("/"));
        let scratch = tempfile::tempdir().unwrap();
        assert_eq!(mount_of(&scratch.path().join("not/made"), scratch.path()), Mount::Base);
        assert_eq!(mount_of(Path::new("/proc/not-made"), scratch.path()), Mount::Own);
    }
}
