//! Disks that are file systems of their own, and so can be unmounted, filled, frozen and swapped.

use std::fs;

use super::{has_notice, members, nodes_in};
use crate::harness::{CODED, Image, Setup, files_under, objects, servers::Servers};

const DISK_LEN: u64 = 256 << 20;

/// One host of five disks, so that a stripe has one to spare.
async fn mounted_host() -> (Servers, Vec<Image>) {
    let mut servers = Servers::prepare(Setup::new(0).with("disk_timeout", "2s").with("reserve", "16MiB"), 1, 5).await;
    servers.hosts[0].settings.remove("peers");
    let images = (0..5).map(|disk| Image::mounted_at(&servers.disk(0, disk), DISK_LEN)).collect();
    assert!(!has_notice(&servers.start_all().await, "share one device"));
    (servers, images)
}

#[tokio::test]
#[ignore = "needs root, for a loop device"]
async fn a_bare_mount_point_is_never_written_to_and_a_new_disk_there_is_filled() {
    let (mut servers, mut images) = mounted_host().await;
    let stored = objects("o", 10, &[100, CODED]);
    servers.put_all(&stored).await;
    images[1].detach();
    servers.until_notice("is the right disk mounted").await;
    servers.put_all(&objects("meanwhile", 10, &[100, CODED])).await;
    servers.hosts[0].restart().await;
    servers.until_notice("disk1 is not in use: it is new and empty").await;
    assert_eq!(fs::read_dir(servers.disk(0, 1)).unwrap().count(), 0, "{:?}", files_under(&servers.disk(0, 1)));

    images.push(Image::mounted_at(&servers.disk(0, 1), DISK_LEN));
    let status = servers.until_all_serve().await;
    assert!(nodes_in(&status, "lost") == 1 && !has_notice(&status, "not in use"), "{status:#?}");

    // And once more, without a restart between.
    images[0].detach();
    images.push(Image::mounted_at(&servers.disk(0, 0), DISK_LEN));
    servers.until_status("the second is replaced", |status| nodes_in(status, "lost") == 2).await;
    servers.until_all_serve().await;
    servers.check_all(&stored).await;
}

#[tokio::test]
#[ignore = "needs root, for a loop device"]
async fn a_disk_that_hangs_or_is_full_costs_only_its_own_shards_and_its_member_moves() {
    let (mut servers, images) = mounted_host().await;
    let status = servers.until_healthy().await;
    let leader = status.catalog.unwrap().members.into_iter().find(|member| member.role == "leader").unwrap();
    let hung = images.iter().position(|image| image.mount_point == leader.disk).unwrap();
    let frozen = images[hung].freeze();
    let stored = objects("o", 6, &[100, CODED]);
    servers.put_all(&stored).await;
    let has_left =
        |status: &_, disk: usize| members(status).len() == 3 && !members(status).contains(&format!("host0/disk{disk}"));
    servers.until_status("the member has moved", |status| has_left(status, hung) && nodes_in(status, "up") == 4).await;
    drop(frozen);
    servers.until_all_serve().await;

    servers.hosts[0].stop().await;
    let full = (hung + 1) % 3;
    images[full].fill();
    servers.hosts[0].start().await;
    servers.put_all(&objects("later", 6, &[100, CODED])).await;
    servers.until_status("the member has left the full disk", |status| has_left(status, full)).await;
    servers.check_all(&stored).await;
}

#[tokio::test]
#[ignore = "needs root, for a loop device"]
async fn an_only_disk_that_is_unmounted_is_not_made_anew_beneath_its_mount_point() {
    let mut servers = Servers::prepare(Setup::new(0).with("reserve", "16MiB"), 3, 1).await;
    let image = Image::mounted_at(&servers.disk(0, 0), DISK_LEN);
    servers.hosts[0].set("disks", image.mount_point.join("regrow").display());
    servers.start_all().await;
    image.detach();
    servers.until_notice("is the right disk mounted").await;
    servers.put("meanwhile", CODED).await;
    assert_eq!(fs::read_dir(&image.mount_point).unwrap().count(), 0);
}
