//! Adding, removing and moving members while the cluster serves.

use futures::future::join_all;

use super::{check_every_copy, check_has_key, create_key};
use crate::harness::{
    Daemon,
    group::{Group, free_address},
};

fn voters(catalog: &regrow_client::reports::CatalogStatus) -> usize {
    catalog.members.iter().filter(|member| member.role != "learner").count()
}

#[tokio::test]
async fn a_group_of_one_grows_to_three_and_five_and_any_member_can_be_removed() {
    let mut group = Group::prepare(Group::setup(), 5);
    let peers = group.members[0].settings.remove("peers").unwrap();
    group.start(1).await;
    let stored = group.fill(6).await;
    create_key(&group, "kept").await;
    let remove = async |group: &Group, member| group.cli(&["catalog", "remove", group.address(member)]).await;
    remove(&group, 0).await.fails_with("is the catalog's only member");
    group.cli(&["catalog", "remove", "nowhere:1"]).await.fails_with("no member of the catalog has");

    for (member, expected_voters) in [(1, 1), (2, 3), (3, 3), (4, 5)] {
        group.members[member].start().await;
        group.put("meanwhile", 3000).await;
        let catalog = group.until_members(member + 1).await;
        assert_eq!((voters(&catalog), catalog.may_fail as usize), (expected_voters, expected_voters / 2));
    }
    group.until_notice("was started without --peers").await;
    group.members[0].set("peers", peers);
    group.members[0].restart().await;
    group.until_status("nothing is left to do", |status| status.catalog.as_ref().unwrap().notices.is_empty()).await;

    // One that is gone, and then those that run, the leader among them.
    group.members[0].kill().await;
    for (member, left) in [(0, 4), (1, 3), (2, 2)] {
        remove(&group, member).await.ok();
        group.until_members(left).await;
    }
    group.members[0].start().await;
    group.until_refuses(0, "an operator has removed it").await;
    // Clients and nodes list only members that have been removed, which tell them where the leader is.
    group.put("last", 70_000).await;
    group.check_all(&stored).await;
    check_has_key(&group, "kept").await;

    group.members[0].wipe().await;
    assert_eq!(voters(&group.until_members(3).await), 3);
}

#[tokio::test]
async fn one_member_or_all_at_once_can_change_their_addresses() {
    let mut group = Group::prepare(Group::setup(), 3);
    group.start(3).await;
    create_key(&group, "kept").await;
    let ids = |catalog: regrow_client::reports::CatalogStatus| {
        catalog.members.into_iter().map(|member| member.id).collect::<std::collections::BTreeSet<_>>()
    };
    let before = ids(group.until_members(3).await);
    for moving in [1, 3] {
        join_all(group.members[..moving].iter_mut().map(Daemon::stop)).await;
        for member in 0..moving {
            let address = free_address(&group.setup.host);
            group.members[member].set("listen", address);
        }
        let listed = (0..3).map(|member| group.address(member)).collect::<Vec<_>>().join(",");
        group.members[..moving].iter_mut().for_each(|member| member.set("peers", &listed));
        join_all(group.members[..moving].iter_mut().map(Daemon::start)).await;
        group.point_at(&listed).await;

        let has_all = |catalog: &regrow_client::reports::CatalogStatus| {
            catalog.members.iter().all(|member| listed.contains(member.address.trim_start_matches("http://")))
        };
        group.until_catalog("the new addresses are recorded", has_all).await;
        assert_eq!(ids(group.until_members(3).await), before);
    }
    check_every_copy(&mut group, async |group| check_has_key(group, "kept").await).await;
}

#[tokio::test]
async fn a_member_that_moves_and_keeps_its_old_list_is_found_where_it_listens() {
    let mut group = Group::of_three().await;
    let leader = group.leader().await;
    for moving in [leader, (leader + 1) % 3] {
        let address = free_address(&group.setup.host);
        group.members[moving].kill().await;
        group.members[moving].set("listen", &address);
        group.members[moving].start().await;
        let is_there = |catalog: &regrow_client::reports::CatalogStatus| {
            catalog.whole && catalog.members.iter().any(|member| member.address.ends_with(&address))
        };
        group.until_catalog("the new address is recorded", is_there).await;
    }
    group.put("afterwards", 3000).await;
}

#[tokio::test]
async fn a_member_that_gives_a_wrong_address_says_so_and_does_not_keep_the_lead() {
    let mut group = Group::of_three().await;
    let (moving, nowhere) = (group.leader().await, free_address(&group.setup.host));
    group.members[moving].set("advertise", &nowhere);
    group.members[moving].kill().await;
    group.members[moving].start().await;
    // If it has won the election, it has recorded that address. If not, the leader refuses it.
    group.until_refuses(moving, &format!("reach it at http://{nowhere}")).await;
    group.put("afterwards", 3000).await;
}

#[tokio::test]
async fn a_catalog_of_an_earlier_release_converts_and_fills_two_new_members() {
    for version in ["1", "2-with-keys"] {
        let mut group = Group::prepare(crate::harness::Setup::new(0), 3);
        crate::harness::copy_dir(&crate::stored::versions().join(version), &group.path(""));
        group.members[1].dir = group.path("catalog");
        join_all(group.members.iter_mut().map(Daemon::start)).await;
        group.add_nodes(crate::stored::NODES, |_, _| ()).await;
        group.until_members(3).await;
        group.members[1].kill().await;
        crate::stored::check_all(&group).await;
    }
}

#[tokio::test]
async fn an_export_of_a_group_imports_into_another() {
    let mut group = Group::of_three().await;
    let stored = group.fill(4).await;
    create_key(&group, "kept").await;
    group.cli(&["catalog", "export", "export"]).await.ok();
    join_all(group.members.iter_mut().map(Daemon::kill)).await;
    group.members.iter().for_each(|member| std::fs::remove_dir_all(&member.dir).unwrap());
    join_all(group.members.iter_mut().map(Daemon::start)).await;
    group.until_members(3).await;
    group.cli(&["catalog", "import", "export"]).await.ok();
    check_every_copy(&mut group, async |group| {
        group.check_all(&stored).await;
        check_has_key(group, "kept").await;
    })
    .await;
}
