//! Who may use a file after a download has replaced it.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::Path,
};

use rustix::fs::{XattrFlags, getxattr, setxattr};

use super::write;
use crate::harness::{Cluster, Setup};

const DOWNLOADS: [&[&str]; 3] = [&["get", "b/f", "out/f"], &["get", "-r", "b", "out"], &["sync", "s3://b", "./out"]];
const NOBODY: u32 = 65534;

type Access = (u32, u32, u32, Vec<u8>);

fn access(path: &Path) -> Access {
    let file = fs::metadata(path).unwrap();
    let mut acl = [0; 256];
    let acl_len = getxattr(path, "system.posix_acl_access", &mut acl[..]).unwrap_or(0);
    (file.mode(), file.uid(), file.gid(), acl[..acl_len].to_vec())
}

/// In Linux's format, the list by which the owner and one other user may read and write, and the group may not.
fn acl_for(user: u32) -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] = [(1, 6, !0), (2, 6, user), (4, 0, !0), (0x10, 6, !0), (0x20, 0, !0)];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    2u32.to_le_bytes().into_iter().chain(entries.into_iter().flat_map(entry)).collect()
}

async fn check_every_download_keeps(cluster: &Cluster, set_access: impl Fn(&Path)) {
    let path = cluster.path("out/f");
    for download in DOWNLOADS {
        write(&path, "old");
        set_access(&path);
        let before = access(&path);
        cluster.cli(download).await.ok();
        assert_eq!((fs::metadata(&path).unwrap().len(), access(&path)), (10, before), "{download:?}");
        fs::remove_file(&path).unwrap();
    }
}

#[tokio::test]
async fn a_replaced_file_keeps_its_mode_whatever_the_umask() {
    let cluster = Setup::new(6).start().await;
    cluster.put("f", 10).await;
    for mode in [0o400, 0o666, 0o2775] {
        check_every_download_keeps(&cluster, |path| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap())
            .await;
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_replaced_file_keeps_its_owner_and_its_access_control_list() {
    let cluster = Setup::new(6).start().await;
    cluster.put("f", 10).await;
    check_every_download_keeps(&cluster, |path| chown(path, Some(NOBODY), Some(NOBODY)).unwrap()).await;
    let set_acl = |path: &Path, name| setxattr(path, name, &acl_for(NOBODY), XattrFlags::empty()).unwrap();
    check_every_download_keeps(&cluster, |path| set_acl(path, "system.posix_acl_access")).await;

    // A list that the folder gives to new files must not open one that was there before it.
    let path = cluster.path("out/f");
    write(&path, "old");
    set_acl(&cluster.path("out"), "system.posix_acl_default");
    let before = access(&path);
    cluster.cli(DOWNLOADS[0]).await.ok();
    assert_eq!(access(&path), before);
}
