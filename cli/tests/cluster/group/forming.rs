//! Founding a group, and never a second one.

use std::fs;

use super::{check_has_key, create_key};
use crate::harness::{Setup, copy_dir, group::Group, regrow, run, seed, until};

#[tokio::test]
async fn a_group_is_founded_only_once_every_peer_has_answered_in_any_order_of_starting() {
    let mut group = Group::prepare(Group::setup(), 3);
    group.link().await;
    let [first, second, last] = [0, 1, 2].map(|turn| (turn + seed() as usize % 3) % 3);
    group.members[first].start().await;
    group.members[second].start().await;
    for member in [first, second] {
        group.until_refuses(member, &format!("These do not answer: http://{} (", group.address(last))).await;
    }
    group.links.as_ref().unwrap().isolate(last);
    group.members[last].start().await;
    group.until_refuses(last, "founded only once all peers have answered").await;
    group.links.as_ref().unwrap().mend();

    let catalog = group.until_members(3).await;
    assert_eq!(catalog.may_fail, 1);
    assert_eq!(group.members.iter().filter(|member| member.log().contains("founds the catalog")).count(), 1);
}

#[tokio::test]
async fn empty_members_found_nothing_while_a_peer_has_the_catalog_or_is_away() {
    let mut group = Group::of_three().await;
    let objects = group.fill(3).await;
    for member in &mut group.members {
        member.kill().await;
    }
    for wiped in [0, 1] {
        fs::remove_dir_all(&group.members[wiped].dir).unwrap();
        group.members[wiped].start().await;
    }
    group.until_refuses(0, "These do not answer").await;
    group.members[2].start().await;
    for member in 0..3 {
        group.until_refuses(member, "regrow catalog take-over").await;
    }

    // With no copy left anywhere, it is the nodes that keep a new catalog from serving.
    group.members[2].wipe().await;
    group.check_refuses("the nodes that call it belong to cluster").await;
    crate::harness::until("the catalog is recovered", async || {
        group.client.admin().recover().await.map_err(|error| error.to_string())
    })
    .await;
    group.until_members(3).await;
    group.check_all(&objects).await;
}

#[tokio::test]
async fn a_member_that_is_wiped_and_started_without_peers_gives_up_its_empty_catalog_and_rejoins() {
    let mut group = Group::of_three().await;
    let stored = group.fill(4).await;
    group.members[0].settings.remove("peers");
    group.members[0].wipe().await;
    group.until_members(3).await;
    group.check_all(&stored).await;
}

#[tokio::test]
async fn a_catalog_with_objects_is_kept_although_another_has_a_member_at_its_address() {
    let mut group = Group::of_three().await;
    group.fill(2).await;
    let mut other = Group::setup().start().await;
    other.add_nodes(3, |_, _| ()).await;
    let stored = other.fill(2).await;
    group.members[0].kill().await;
    group.until_succeeded(0).await;
    let rest = format!("{},{}", group.address(1), group.address(2));
    group.point_at(&rest).await;
    other.coordinator.stop().await;
    other.coordinator.set("listen", group.address(0));
    other.coordinator.start().await;
    other.point_at(group.address(0)).await;
    let is_seen = |catalog: &regrow_client::reports::CatalogStatus| {
        catalog.notices.iter().any(|notice| notice.contains("has another catalog"))
    };
    group.until_catalog("the other catalog is seen", is_seen).await;
    other.until_notice("has a member at this coordinator's address").await;
    other.check_all(&stored).await;
}

#[tokio::test]
async fn a_stray_catalog_does_not_keep_a_survivor_from_taking_over() {
    let mut group = Group::of_three().await;
    let stored = group.fill(2).await;
    group.until_catalog("all have all", |catalog| catalog.members.iter().all(|member| member.lag == 0)).await;
    let mut stray = Group::setup().start().await;
    create_key(&stray, "kept").await;
    stray.coordinator.stop().await;
    group.members[0].kill().await;
    group.members[1].kill().await;
    let survivor = group.address(2).to_owned();
    group.point_at(&survivor).await;
    stray.coordinator.set("listen", group.address(0));
    stray.coordinator.start().await;
    stray.point_at(group.address(0)).await;

    group.until_refuses(2, &format!("no leader, http://{} has another catalog", group.address(0))).await;
    // A node that has been refused by the stray one must not go on calling only that.
    let both = format!("{},{survivor}", group.address(0));
    let node = &mut group.nodes[0];
    node.stop().await;
    node.set("coordinator", both);
    node.start().await;
    until("it is refused", async || node.log().contains("catalog is empty").then_some(()).ok_or_else(|| node.log()))
        .await;
    group.cli(&["catalog", "take-over", &survivor]).await.ok();
    group.until_noticed().await;
    group.check_all(&stored).await;
    until("the stray one serves its key again", async || {
        let listed = stray.cli(&["key", "ls"]).await;
        String::from_utf8_lossy(&listed.stdout).contains("kept").then_some(()).ok_or(listed.stderr)
    })
    .await;
}

#[tokio::test]
async fn peers_with_different_lists_found_nothing_and_say_why() {
    let mut group = Group::prepare(Group::setup(), 3);
    let listed = format!("{},{}", group.address(1), group.address(2));
    group.members[2].set("peers", listed);
    for member in &mut group.members {
        member.start().await;
    }
    for member in 0..3 {
        group.until_refuses(member, "give all of them the same list").await;
        let refusal = group.own_answer(member).await.unwrap_err();
        assert!(refusal.contains("its --peers are [http://") && refusal.contains(group.address(0)), "{refusal}");
    }
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_at_once() {
    let dir = tempfile::tempdir().unwrap();
    for (flags, words) in [
        (&["--peers", "0.0.0.0:7400,b:7400"][..], "give a host and a port"),
        (&["--peers", "host1,host2,host3"], "give a host and a port"),
        (&["--peers", "a:1,b:1x"], "is not an address"),
        (&["--peers", "a:1,b:1,B:1"], "names http://b:1 twice"),
        (&["--peers", ""], "peers is empty"),
        (&["--peers", "a:1", "--postgres", "postgresql://u@127.0.0.1/d"], "keep one"),
    ] {
        let mut command = regrow();
        command.args(["coordinator", "--listen", "127.0.0.1:0", "--dir"]).arg(dir.path().join("catalog")).args(flags);
        run(&mut command, &[]).await.fails_with(words);
    }
}

#[tokio::test]
async fn a_copy_of_a_running_members_directory_is_turned_away() {
    let mut group = Group::prepare(Group::setup(), 4);
    group.start(3).await;
    group.members[0].stop().await;
    copy_dir(&group.members[0].dir, &group.members[3].dir);
    group.members[0].start().await;
    group.members[3].start().await;
    assert!(!group.members[3].exited().await);
    assert!(group.members[3].log().contains("this directory is a copy"), "{}", group.members[3].log());
    group.until_members(3).await;
}

#[tokio::test]
async fn members_use_the_token_and_the_certificates_and_admit_nobody_without_them() {
    let certificates = tempfile::tempdir().unwrap();
    let setup = Group::setup().with("token", "secret-of-daemons");
    run(regrow().args(["certs", "--host", &setup.host]).arg(certificates.path()), &[]).await.ok();
    let file = |name: &str| certificates.path().join(name).display().to_string();
    let setup: Setup =
        setup.with("tls_ca", file("ca.pem")).with("tls_cert", file("daemon.pem")).with("tls_key", file("daemon.key"));
    let mut group = Group::prepare(setup, 4);
    group.start(3).await;
    create_key(&group, "kept").await;

    group.members[3].set("token", "secret-of-another");
    group.members[3].start().await;
    crate::harness::until("it says why it cannot join", async || {
        let log = group.members[3].log();
        log.contains("the token is not one of this cluster's").then_some(()).ok_or(log)
    })
    .await;
    let leader = group.leader().await;
    group.members[leader].wipe().await;
    group.until_members(3).await;
    check_has_key(&group, "kept").await;
}
