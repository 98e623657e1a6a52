//! Clusters of a few hosts with several disks each.

use regrow_proto::id::UploadId;
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{Policy, simulation::nodes::State};

const THREE_HOSTS: &str = "aaaabbbbcccc";

impl Scene {
    /// The hosts of an object's shards, in order of their names.
    fn hosts_of(&self, id: UploadId) -> String {
        let mut hosts: Vec<_> =
            self.holders(id).iter().map(|&id| self.node(id, |node| node.beat.host.clone())).collect();
        hosts.sort();
        hosts.concat()
    }

    async fn put_many(&self) -> Vec<UploadId> {
        let mut uploads = Vec::new();
        for key in 0..20 {
            uploads.push(self.put(&key.to_string(), 1).await.unwrap());
        }
        uploads
    }

    /// Checks the spread at the very moment at which the cluster is first called healthy.
    async fn check_is_even_once_healthy(&self, uploads: &[UploadId]) {
        self.until_healthy().await;
        uploads.iter().for_each(|&id| assert_eq!(self.hosts_of(id), "aabbcc"));
    }
}

#[tokio::test(start_paused = true)]
async fn what_was_put_while_a_host_was_down_is_not_healthy_until_it_has_spread() {
    let scene = Scene::with(0, |policy| {
        policy.lost_after = 600 * SECOND;
        policy.repair_limit = Some(4 << 20);
    })
    .await;
    scene.add_nodes_on(THREE_HOSTS).await;
    (9..=12).for_each(|id| scene.set_state(id, State::Stopped));
    scene.until_node_is(12, "suspect", 6).await;
    sleep(2 * SECOND).await;
    let uploads = scene.put_many().await;
    assert!(!scene.status().await.is_healthy());
    (9..=12).for_each(|id| scene.set_state(id, State::Serving));
    scene.check_is_even_once_healthy(&uploads).await;
    assert!(scene.status().await.hosts.iter().all(|host| host.survivable));
}

#[tokio::test(start_paused = true)]
async fn stripes_that_avoid_a_full_host_are_not_healthy_until_it_has_room() {
    let scene = Scene::new(0).await;
    scene.add_nodes_on(THREE_HOSTS).await;
    let set_capacity = |bytes| (9..=12).for_each(|id| scene.node(id, |node| node.capacity = bytes));
    set_capacity(0);
    sleep(3 * SECOND).await;
    let uploads = scene.put_many().await;
    assert!(!scene.status().await.is_healthy());
    sleep(60 * SECOND).await;
    let status = scene.status().await;
    assert_eq!((&*status.health, status.census.unwrap().misplaced_stripes), ("degraded", 20));
    assert_eq!(Vec::from_iter(status.hosts.iter().map(|host| host.exposed_stripes)), [20, 20, 0]);
    assert!(scene.has_notice("these full nodes: 0000000000000009").await);
    assert_eq!((status.profiles[0].writable, status.profiles[0].free_bytes), (true, 0));
    set_capacity(1 << 40);
    scene.check_is_even_once_healthy(&uploads).await;
}

#[tokio::test(start_paused = true)]
async fn a_cluster_whose_nodes_come_to_name_their_hosts_spreads_itself() {
    let scene = Scene::new(12).await;
    let uploads = scene.fill(20).await;
    for (id, host) in (1..).zip(THREE_HOSTS.chars()) {
        scene.set_state(id, State::Stopped);
        scene.node(id, |node| node.beat.host = host.into());
        scene.set_state(id, State::Serving);
        if id == 4 {
            sleep(20 * SECOND).await;
            let moved = scene.status().await.repair.unwrap().shards_moved;
            assert_eq!(moved, 0, "the other nodes may all be on one host");
        }
    }
    assert!(uploads.iter().any(|&id| scene.hosts_of(id) != "aabbcc"));
    sleep(2 * SECOND).await;
    scene.check_is_even_once_healthy(&uploads).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_host_gets_its_shards_before_the_cluster_is_healthy_again() {
    let scene = Scene::with(0, |policy| policy.repair_limit = Some(4 << 20)).await;
    scene.add_nodes_on("aaabbb").await;
    let uploads = scene.fill(20).await;
    assert!(
        scene.has_notice("does not survive the loss of a host").await || scene.has_notice("neither survives").await
    );
    scene.add_nodes_on("ccc").await;
    scene.check_is_even_once_healthy(&uploads).await;
    assert_eq!(scene.status().await.notices, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn one_large_host_is_lost_at_the_usual_time() {
    let scene = Scene::new(0).await;
    scene.add_nodes_on("aaaaaabbcc").await;
    (1..=6).for_each(|id| scene.set_state(id, State::Stopped));
    scene.until_node_is(1, "lost", 14).await;
}

impl Scene {
    async fn of_racks(hosts: &str, adjust: impl FnOnce(&mut Policy)) -> Self {
        let scene = Self::with(0, |policy| {
            policy.default_profile = crate::CodeChoice::new(&"rack:hosts=4,per=3".parse().unwrap()).unwrap();
            policy.audit_every = 86_400 * SECOND;
            adjust(policy);
        })
        .await;
        scene.add_nodes_on(hosts).await;
        scene
    }

    async fn until_racks_are_whole(&self, uploads: &[UploadId]) {
        let is_whole = |&id: &UploadId| {
            let hosts: Vec<String> =
                self.holders(id).iter().map(|&id| self.node(id, |node| node.beat.host.clone())).collect();
            Vec::from_iter(hosts.chunk_by(|a, b| a == b).map(<[_]>::len)) == [3; 4] && self.nodes_with(id).len() == 12
        };
        self.within(90, "each rack is on one host", async || uploads.iter().all(is_whole)).await;
        self.until_healthy().await;
        self.check_index();
    }
}

#[tokio::test(start_paused = true)]
async fn racks_outlast_the_loss_of_a_host_and_come_together_on_the_next() {
    let scene = Scene::of_racks("aaaabbbbccccdddd", |_| ()).await;
    let mut uploads = scene.put_many().await;
    (1..=4).for_each(|id| scene.set_state(id, State::Destroyed));
    scene.until_node_is(4, "lost", 30).await;
    uploads.push(scene.put("without a host", 1).await.unwrap());
    scene.within(60, "all is rebuilt", async || scene.status().await.whole).await;
    scene.add_nodes_on("eeee").await;
    scene.until_racks_are_whole(&uploads).await;
    assert_eq!(scene.status().await.repair.unwrap().shards_moved, 3 * uploads.len() as u64);
}

#[tokio::test(start_paused = true)]
async fn the_census_finds_racks_that_are_mixed_although_each_host_has_its_share() {
    let scene = Scene::of_racks("aaaabbbbccccdddd", |_| ()).await;
    let uploads = scene.put_many().await;
    scene.until_healthy().await;
    // Two disks change hosts.
    scene.node(1, |node| node.beat.host = "b".into());
    scene.node(5, |node| node.beat.host = "a".into());
    [1, 5]
        .into_iter()
        .for_each(|id| [State::Stopped, State::Serving].into_iter().for_each(|state| scene.set_state(id, state)));
    scene.until_racks_are_whole(&uploads).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_host_is_filled_with_whole_racks() {
    let scene = Scene::of_racks("aaaabbbbccccdddd", |policy| policy.rebalance_slack = 1 << 20).await;
    let uploads = scene.fill(100).await;
    scene.add_nodes_on("eeee").await;
    let on_new_host = || (17..=20).map(|id| scene.node(id, |node| node.shards.len())).sum::<usize>();
    scene.within(300, "the new host has shards", async || on_new_host() >= 60).await;
    let is_there = |id: &&UploadId| scene.hosts_of(**id).contains('e');
    for _ in 0..300 {
        let before: Vec<&UploadId> = uploads.iter().filter(is_there).collect();
        sleep(SECOND).await;
        assert!(before.iter().all(is_there), "a move was undone");
    }
    scene.until_racks_are_whole(&uploads).await;
    assert!((200..=260).contains(&on_new_host()), "its share is 240, and it has {}", on_new_host());
}
