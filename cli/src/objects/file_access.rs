//! Who may use a file, so that its replacement is open to the same users and to no others.

use std::{
    fs::{File, Metadata, Permissions},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::Path,
};

use rustix::{
    fs::{XattrFlags, fremovexattr, fsetxattr, lgetxattr},
    io::Errno,
};

/// Where Linux keeps a file's access control list. The group's bits of the mode are then only the list's upper limit.
const ACL_ATTRIBUTE: &str = "system.posix_acl_access";
#[cfg(target_os = "linux")]
const NO_ATTRIBUTE: Errno = Errno::NODATA;
#[cfg(not(target_os = "linux"))]
const NO_ATTRIBUTE: Errno = Errno::NOATTR;
const MAX_ATTRIBUTE_LEN: usize = 64 << 10;
const SET_USER_ID: u32 = 0o4000;
const OWNERS_BITS: u32 = 0o700;

pub struct FileAccess {
    owner: u32,
    group: u32,
    mode: u32,
    acl: Option<Vec<u8>>,
}

impl FileAccess {
    pub fn of(path: &Path, file: &Metadata) -> io::Result<Self> {
        let mut acl = vec![0; MAX_ATTRIBUTE_LEN];
        let acl = match lgetxattr(path, ACL_ATTRIBUTE, &mut acl[..]) {
            Ok(len) => Some(acl[..len].to_vec()),
            Err(error) if [NO_ATTRIBUTE, Errno::NOTSUP].contains(&error) => None,
            Err(error) => return Err(error.into()),
        };
        Ok(Self { owner: file.uid(), group: file.gid(), mode: file.mode(), acl })
    }

    /// Gives a file that only its owner can use as much of this access as the user's rights and the file system allow.
    pub fn give_to(&self, file: &File) {
        let _or_its_folder_has_given_it_none = fremovexattr(file, ACL_ATTRIBUTE);
        let has_its_group = fchown(file, None, Some(self.group)).is_ok();
        let has_its_acl = |acl: &Vec<u8>| fsetxattr(file, ACL_ATTRIBUTE, acl, XattrFlags::empty()).is_ok();
        let mut mode = match &self.acl {
            None if has_its_group => self.mode,
            None => mode_for_another_group(self.mode),
            Some(acl) if has_its_group && has_its_acl(acl) => self.mode,
            Some(_) => self.mode & OWNERS_BITS,
        };
        if fchown(file, Some(self.owner), None).is_err() {
            mode &= !SET_USER_ID;
        }
        // This comes last, as a new owner clears the set-id bits.
        let _or_the_file_system_has_no_modes = file.set_permissions(Permissions::from_mode(mode));
    }
}

/// Any user may be in the old group or in the new one, so all get only what both the group and the others had.
fn mode_for_another_group(mode: u32) -> u32 {
    let common_bits = mode & (mode >> 3) & 0o007;
    (mode & OWNERS_BITS) | (common_bits << 3) | common_bits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_changes_its_group_opens_to_nobody() {
        assert_eq!([0o664, 0o640, 0o604, 0o2775].map(mode_for_another_group), [0o644, 0o600, 0o600, 0o755]);
    }
}
