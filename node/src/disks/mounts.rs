//! Telling a disk that is not mounted from a new one. Both are an empty directory.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::io::Errno;

/// What a path lies on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Mount {
    /// The file system that is mounted at this folder.
    At(PathBuf),
    /// It hangs or fails, as the root file system hardly would.
    Ailing,
}

impl Mount {
    /// Also of a path that has yet to be made.
    pub fn of(path: &Path) -> Self {
        let device = |folder: &Path| fs::metadata(folder).map(|metadata| metadata.dev());
        let is_ailing = |error: io::Error| error.raw_os_error() == Some(Errno::IO.raw_os_error());
        if device(path).is_err_and(is_ailing) {
            return Self::Ailing;
        }
        let root = Path::new("/");
        let devices: Vec<_> = path.ancestors().filter_map(|folder| Some((folder, device(folder).ok()?))).collect();
        let on_the_same = devices.iter().take_while(|(_, device)| *device == devices[0].1).last();
        let elsewhere = on_the_same.filter(|(_, own)| device(root).is_ok_and(|root| root != *own));
        Self::At(elsewhere.map_or(root, |(folder, _)| folder).into())
    }

    /// Whether it has only some of these paths, and so is not the file system that has the disks' mount points.
    pub fn is_own_among(&self, paths: &[PathBuf]) -> bool {
        match self {
            Self::At(folder) => !paths.iter().all(|path| path.starts_with(folder)),
            Self::Ailing => true,
        }
    }

    /// Whether a path that lies on this would lie on another, if one were mounted at that folder.
    pub fn lies_above(&self, mount_point: &Path) -> bool {
        matches!(self, Self::At(folder) if mount_point != folder && mount_point.starts_with(folder))
    }
}

/// Whether `/etc/fstab` has a file system for this path that is not mounted, and the path is empty or missing.
pub fn awaits_mount(path: &Path) -> bool {
    let is_empty = fs::read_dir(path).map_or(true, |mut entries| entries.next().is_none());
    is_empty && awaits_mount_by(&fs::read_to_string("/etc/fstab").unwrap_or_default(), path, &Mount::of(path))
}

fn awaits_mount_by(table: &str, path: &Path, mount: &Mount) -> bool {
    let entries = table.lines().filter(|line| !line.trim_start().starts_with('#'));
    let mut mount_points =
        entries.filter_map(|line| Some(PathBuf::from(line.split_whitespace().nth(1)?.replace(r"\040", " "))));
    mount_points.any(|mount_point| path.starts_with(&mount_point) && mount.lies_above(&mount_point))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(folder: &str) -> Mount {
        Mount::At(folder.into())
    }

    #[test]
    fn a_mount_is_a_paths_own_unless_all_paths_lie_under_it() {
        assert_eq!(Mount::of(Path::new("/proc/self/not/made")), at("/proc"));
        assert_eq!(Mount::of(Path::new("/not/made")), at("/"));
        let paths = ["/srv/a/data", "/srv/ab/data"].map(PathBuf::from);
        assert_eq!(["/", "/srv", "/srv/a"].map(|folder| at(folder).is_own_among(&paths)), [false, false, true]);
    }

    #[test]
    fn a_path_awaits_a_file_system_that_the_table_has_below_its_present_one() {
        let table = "UUID=1 / ext4 defaults 0 1\n#UUID=2 /mnt/old ext4\n\nUUID=3\t/mnt/my\\040disk/  xfs nofail\nUUID=4 none swap";
        let awaits = |path: &str, mount| awaits_mount_by(table, Path::new(path), &at(mount));
        assert!(awaits("/mnt/my disk", "/") && awaits("/mnt/my disk/regrow", "/mnt"));
        assert!(
            !awaits("/mnt/my disk/regrow", "/mnt/my disk") && !awaits("/mnt/old", "/") && !awaits("/mnt/my disks", "/")
        );
    }
}
