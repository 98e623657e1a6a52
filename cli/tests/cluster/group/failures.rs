//! Members that die, are cut off, or come back with less than they had.

use std::{fs, time::Duration};

use futures::future::join_all;
use regrow_client::reports::{CatalogMember, CatalogStatus};
use rustix::process::Signal;

use super::{check_every_copy, check_has_key, create_key, pass_lead};
use crate::harness::{Daemon, Image, copy_dir, files_under, group::Group, objects, raw::fetch, seed, until};

fn ids(catalog: &CatalogStatus) -> Vec<String> {
    catalog.members.iter().map(|member| member.id.clone()).collect()
}

#[tokio::test]
async fn the_cluster_goes_on_without_any_one_member_and_says_that_it_lacks_it() {
    let mut group = Group::of_three().await;
    let mut stored = group.fill(4).await;
    create_key(&group, "kept").await;
    assert!(group.cli(&["status", "--wait-healthy", "1m"]).await.ok().contains("can lose any 1 voter"));
    for signal in [Signal::KILL, Signal::STOP, Signal::TERM] {
        let leader = group.leader().await;
        group.members[leader].signal(signal);
        if signal != Signal::STOP {
            assert_eq!(group.members[leader].exited().await, signal == Signal::TERM);
        }
        let more = objects(&format!("{signal:?}-"), 3, &[3000, 70_000]);
        group.put_all(&more).await;
        stored.extend(more);
        group.check_all(&stored).await;
        check_has_key(&group, "kept").await;

        let status = group.until_notice(&format!("member at http://{} does not answer", group.address(leader))).await;
        assert_eq!((status.health.as_str(), status.catalog.unwrap().may_fail), ("degraded", 0));
        // It has never answered the new leader.
        let shows_what_it_has_missed =
            |member: &CatalogMember| member.state == "away" && member.silent_ms > 0 && member.lag > 0;
        group
            .until_catalog("it shows the absence", |catalog| catalog.members.iter().any(shows_what_it_has_missed))
            .await;
        let successor = &group.members[group.leader().await];
        let metrics = fetch(successor, "GET /metrics", None).await.body;
        let down = format!("regrow_catalog_member_up{{member=\"http://{}\"}} 0", group.address(leader));
        assert!(metrics.contains(&down) && metrics.contains("regrow_catalog_may_fail 0"), "{metrics}");

        if signal == Signal::STOP {
            group.members[leader].signal(Signal::CONT);
        } else {
            assert_eq!(group.members[leader].log().contains("handing over the lead"), signal == Signal::TERM);
            group.members[leader].start().await;
        }
        group.until_members(3).await;
        group.until_healthy().await;
    }
}

#[tokio::test]
async fn a_leader_that_is_cut_off_serves_nothing_stale_even_from_its_memory() {
    let mut group = Group::prepare(Group::setup(), 3);
    group.link().await;
    group.start(3).await;
    group.fill(1).await;
    let old = group.leader().await;
    let through_the_old = group.client_of(old);
    let others = (0..3).filter(|&other| other != old).map(|other| group.members[other].url.clone());
    let through_the_rest = group.setup.client().coordinators(others.collect::<Vec<_>>()).build().unwrap();
    group.links.as_ref().unwrap().isolate(old);

    group.until_succeeded(old).await;
    assert!(through_the_rest.delete("b", "o0").await.unwrap());
    through_the_rest.delete_bucket("b").await.unwrap();
    assert!(through_the_old.stat("b", "o0").await.is_err());
    assert!(through_the_old.bucket("b").await.is_err());
    group.until_refuses(old, "the catalog has no leader").await;
    group.links.as_ref().unwrap().mend();
    group.until_members(3).await;
}

#[tokio::test]
async fn a_leader_that_is_heard_and_hears_nobody_gives_way() {
    let mut group = Group::prepare(Group::setup(), 3);
    group.link().await;
    group.start(3).await;
    let deaf = group.leader().await;
    (0..3).for_each(|other| group.links.as_ref().unwrap().cut(other, deaf));
    group.until_succeeded(deaf).await;
    group.put("key", 3000).await;
}

#[tokio::test]
async fn each_member_in_turn_comes_back_empty_and_is_refilled_under_a_new_id() {
    let mut group = Group::of_three().await;
    let stored = group.fill(6).await;
    create_key(&group, "kept").await;
    let first_ids = ids(&group.until_members(3).await);
    for member in 0..3 {
        group.members[member].wipe().await;
        group.put("meanwhile", 3000).await;
        group.until_members(3).await;
    }
    assert!(ids(&group.until_members(3).await).iter().all(|id| !first_ids.contains(id)));
    check_every_copy(&mut group, async |group| {
        group.check_all(&stored).await;
        check_has_key(group, "kept").await;
    })
    .await;
}

#[tokio::test]
async fn a_member_with_any_file_damaged_or_missing_is_refilled() {
    let mut group = Group::of_three().await;
    let stored = group.fill(6).await;
    for (turn, name) in ["member", ".wal", "tables/", "current", "member", ".wal", "tables/"].into_iter().enumerate() {
        let before = ids(&group.until_members(3).await);
        group.put("in the log", 10).await;
        let member = &mut group.members[turn % 3];
        member.stop().await;
        let is_it =
            |file: &std::path::PathBuf| file.strip_prefix(&member.dir).unwrap().to_string_lossy().contains(name);
        let files = files_under(&member.dir)
            .into_iter()
            .filter(|file| !file.to_string_lossy().contains("set-aside-"))
            .filter(is_it);
        let file = files.max_by_key(|file| fs::metadata(file).unwrap().len()).unwrap();
        if turn < 3 {
            let mut bytes = fs::read(&file).unwrap();
            let at = bytes.len().min(200) / 2;
            bytes[at] ^= 1 << (seed() % 8);
            fs::write(file, bytes).unwrap();
        } else {
            fs::remove_file(file).unwrap();
        }
        member.start().await;
        group
            .until_catalog(&format!("the member with a bad {name} has a new id"), |catalog| {
                catalog.whole && ids(catalog) != before
            })
            .await;
        let dir = group.members[turn % 3].dir.clone();
        let leftovers =
            || files_under(&dir).into_iter().filter(|file| file.to_string_lossy().contains("outdated-")).count();
        until("its old copy is gone", async || (leftovers() == 0).then_some(()).ok_or("it is not".into())).await;
    }
    check_every_copy(&mut group, async |group| group.check_all(&stored).await).await;
}

async fn copy_aside(member: &mut Daemon) {
    member.stop().await;
    copy_dir(&member.dir, &member.dir.with_extension("copy"));
    member.start().await;
}

fn roll_back(member: &Daemon) {
    fs::remove_dir_all(&member.dir).unwrap();
    copy_dir(&member.dir.with_extension("copy"), &member.dir);
}

#[tokio::test]
async fn a_rollback_that_a_peer_can_see_costs_the_member_its_id_and_the_cluster_nothing() {
    for do_all_stop in [false, true] {
        let mut group = Group::of_three().await;
        copy_aside(&mut group.members[0]).await;
        let before = ids(&group.until_members(3).await);
        let stored = group.fill(4).await;
        group.until_catalog("all have all", |catalog| catalog.members.iter().all(|member| member.lag == 0)).await;
        create_key(&group, "kept").await;
        let stopping = if do_all_stop { 3 } else { 1 };
        join_all(group.members[..stopping].iter_mut().map(Daemon::kill)).await;
        roll_back(&group.members[0]);
        join_all(group.members[..stopping].iter_mut().map(Daemon::start)).await;

        group.until_catalog("it has a new id", |catalog| catalog.whole && ids(catalog) != before).await;
        assert!(group.members[0].log().contains("it has been rolled back"));
        group.check_all(&stored).await;
        check_has_key(&group, "kept").await;
    }
}

#[tokio::test]
async fn a_copy_from_before_the_group_had_other_members_rejoins_it_and_founds_no_other() {
    let mut group = Group::prepare(Group::setup(), 3);
    group.members[0].settings.remove("peers");
    group.start(1).await;
    copy_aside(&mut group.members[0]).await;
    join_all(group.members[1..].iter_mut().map(Daemon::start)).await;
    group.until_members(3).await;
    let stored = group.fill(20).await;
    group.members[0].kill().await;
    group.until_succeeded(0).await;
    // For a moment the copy takes itself for the whole group, and the nodes would tell it that it is old.
    let others = [1, 2].map(|other| group.address(other)).join(",");
    group.point_at(&others).await;
    roll_back(&group.members[0]);
    fs::write(group.members[0].dir.join("regrow.json"), "damaged too").unwrap();
    group.members[0].start().await;
    group.until_members(3).await;
    assert!(group.members[0].log().contains("it has been rolled back"));
    group.check_all(&stored).await;
}

#[tokio::test]
async fn a_group_that_was_superseded_gives_way_even_if_the_member_that_took_over_is_away() {
    let mut group = Group::prepare(Group::setup(), 5);
    group.start(3).await;
    group.until_catalog("all have all", |catalog| catalog.members.iter().all(|member| member.lag == 0)).await;
    join_all(group.members[1..3].iter_mut().map(Daemon::kill)).await;
    group.until_refuses(0, "regrow catalog take-over").await;
    group.cli(&["catalog", "take-over", group.address(0)]).await.ok();
    join_all(group.members[3..].iter_mut().map(Daemon::start)).await;
    group.until_members(3).await;
    group.members[0].wipe().await;
    let listed = [0, 3, 4].map(|member| group.address(member)).join(",");
    group.members[0].set("peers", &listed);
    group.members[0].restart().await;
    group.until_members(3).await;
    join_all(group.members[1..3].iter_mut().map(Daemon::start)).await;
    group.until_members(5).await;
}

#[tokio::test]
async fn a_rollback_of_all_members_is_caught_by_the_nodes() {
    let mut group = Group::of_three().await;
    group.client.ensure_bucket("b").await.unwrap();
    join_all(group.members.iter_mut().map(Daemon::kill)).await;
    group.members.iter().for_each(|member| copy_dir(&member.dir, &member.dir.with_extension("copy")));
    join_all(group.members.iter_mut().map(Daemon::start)).await;
    let stored = group.fill(4).await;
    join_all(group.members.iter_mut().map(Daemon::kill)).await;
    group.members.iter().for_each(roll_back);
    join_all(group.members.iter_mut().map(Daemon::start)).await;

    group.check_refuses("this catalog is an old copy").await;
    group.until_noticed().await;
    group.client.admin().recover().await.unwrap();
    group.check_all(&stored).await;
}

#[tokio::test]
async fn a_survivor_takes_over_and_the_others_rejoin_when_they_turn_up_after_all() {
    let mut group = Group::of_three().await;
    let stored = group.fill(4).await;
    create_key(&group, "kept").await;
    let take_over = async |group: &Group, member| group.cli(&["catalog", "take-over", group.address(member)]).await;
    take_over(&group, 0).await.fails_with("there is nothing to take over");

    let survivor = group.leader().await;
    let gone: Vec<usize> = (0..3).filter(|&other| other != survivor).collect();
    for &member in &gone {
        group.members[member].kill().await;
    }
    group.until_refuses(survivor, "regrow catalog take-over").await;
    let refusal = group.client_of(survivor).buckets().await.unwrap_err().to_string();
    assert!(refusal.contains("take-over") && !refusal.contains("check the address"), "{refusal}");
    take_over(&group, survivor).await.ok();
    assert_eq!(group.until_members(1).await.may_fail, 0);
    group.until_healthy().await;
    group.check_all(&stored).await;
    create_key(&group, "made-since").await;

    // Together they are a majority of the old group.
    group.members[survivor].stop().await;
    for &member in &gone {
        group.members[member].start().await;
    }
    group.check_refuses("this catalog is an old copy").await;
    group.cli(&["recover"]).await.fails_with("may have a later catalog");
    group.members[survivor].start().await;
    assert_eq!(group.until_members(3).await.may_fail, 1);
    assert!(files_under(&group.members[gone[0]].dir).iter().any(|file| file.to_string_lossy().contains("set-aside-")));
    check_every_copy(&mut group, async |group| check_has_key(group, "made-since").await).await;
}

#[tokio::test]
async fn a_survivor_that_has_missed_writes_deletes_nothing_and_asks_for_a_recovery() {
    let mut group = Group::of_three().await;
    create_key(&group, "kept").await;
    group.until_catalog("all have all", |catalog| catalog.members.iter().all(|member| member.lag == 0)).await;
    group.members[0].kill().await;
    let stored = objects("missed", 3, &[3000, 70_000]);
    group.put_all(&stored).await;
    join_all(group.members[1..].iter_mut().map(Daemon::kill)).await;
    group.members[0].start().await;
    group.cli(&["catalog", "take-over", group.address(0)]).await.ok();

    group.check_refuses("this catalog is an old copy").await;
    group.until_noticed().await;
    group.client.admin().recover().await.unwrap();
    group.check_all(&stored).await;
    check_has_key(&group, "kept").await;
}

#[tokio::test]
#[ignore = "needs root, for a loop device"]
async fn a_leader_whose_disk_hangs_gives_way() {
    let mut group = Group::prepare(Group::setup(), 3);
    let disk = Image::mounted(&group, 256 << 20);
    group.members[0].dir = disk.mount_point.join("catalog");
    group.start(3).await;
    while let leader @ 1.. = group.leader().await {
        pass_lead(&mut group, leader, 3 - leader).await;
        group.until_members(3).await;
    }
    let frozen = disk.freeze();
    until("another member leads", async || {
        group.put("meanwhile", 3000).await;
        (group.leader().await != 0).then_some(()).ok_or("no".into())
    })
    .await;
    group.until_catalog("the catalog lacks it", |catalog| !catalog.whole && catalog.may_fail == 0).await;
    drop(frozen);
    group.until_members(3).await;
    group.members[0].stop().await;
}

#[tokio::test]
#[ignore = "needs root, for a loop device"]
async fn a_power_cut_to_all_members_at_once_loses_nothing_that_was_acknowledged() {
    let mut group = Group::prepare(Group::setup(), 3);
    let disk = Image::mounted(&group, 512 << 20);
    for (number, member) in group.members.iter_mut().enumerate() {
        member.dir = disk.mount_point.join(format!("member{number}"));
    }
    group.start(3).await;
    group.put("first", 1).await;
    let before = ids(&group.until_members(3).await);
    let mut acknowledged = Vec::new();
    for cut in 0..std::env::var("POWER_CUTS").map_or(5, |cuts| cuts.parse().unwrap()) {
        let client = group.setup.client().coordinators(group.members.iter().map(|member| &member.url));
        let client = client.retry_for(Duration::ZERO).build().unwrap();
        let (stored, mut heard) = tokio::sync::mpsc::unbounded_channel();
        let write = async |writer: usize| {
            // Large metadata fills the log, so that some cuts meet a checkpoint or a new file.
            for key in (0..).map(|number| format!("{cut}-{writer}-{number}")) {
                let put = client.put("b", &key).metadata("filler", "x".repeat(2000));
                if put.send(&crate::harness::data(&key, 100)[..]).await.is_ok() {
                    stored.send((key, 100)).unwrap();
                }
            }
        };
        let enough = acknowledged.len() + 20 + (seed().rotate_left(cut) % 400) as usize;
        let cut_power = async {
            while acknowledged.len() < enough {
                acknowledged.push(heard.recv().await.unwrap());
            }
            disk.cut_power();
            join_all(group.members.iter_mut().map(Daemon::kill)).await;
        };
        tokio::select! {
            _ = join_all((0..8).map(write)) => unreachable!("the writers go on for ever"),
            () = cut_power => {}
        }
        acknowledged.extend(std::iter::from_fn(|| heard.try_recv().ok()));
        disk.unmount();
        disk.mount();
        join_all(group.members.iter_mut().map(Daemon::start)).await;
        assert_eq!(ids(&group.until_members(3).await), before, "a power cut was taken for damage");
    }
    group.check_all(&acknowledged).await;
    join_all(group.members.iter_mut().map(Daemon::stop)).await;
}
