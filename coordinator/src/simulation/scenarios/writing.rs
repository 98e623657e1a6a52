//! What `status` says of puts, set against what happens to them.

use std::sync::atomic::Ordering;

use regrow_proto::v1;
use tokio::time::sleep;

use super::{BUCKET, SECOND, Scene};
use crate::simulation::nodes::State;

impl Scene {
    async fn confirmed_status(&self) -> v1::ClusterStatus {
        self.ask(async |leader| leader.status_reporter().confirmed_status(v1::Empty {}).await).await.unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn a_cluster_is_healthy_exactly_while_its_full_nodes_leave_enough_for_a_put() {
    let scene = Scene::new(7).await;
    scene.fill(1).await;
    for (full, is_writable) in [(1, true), (2, true), (3, false)] {
        scene.node(full, |node| node.capacity = 0);
        sleep(3 * SECOND).await;
        let status = scene.status().await;
        assert_eq!((status.is_healthy(), status.profiles[0].writable), (is_writable, is_writable), "{full} full");
        assert_eq!(status.profiles[0].free_bytes > 0, full == 1);
        let begin = v1::BeginRequest { bucket: BUCKET.into(), key: "k".into(), ..Default::default() };
        assert_eq!(scene.ask(async |leader| leader.uploads().begin(begin.clone()).await).await.is_ok(), is_writable);
    }
    assert!(scene.has_notice("the profile of the bucket b, are refused").await && scene.has_notice("3 full").await);
}

#[tokio::test(start_paused = true)]
async fn only_the_profiles_that_buckets_have_count() {
    let scene = Scene::new(3).await;
    let narrow = v1::CreateBucketRequest { bucket: "narrow".into(), profile: "rs:n=3,k=1".into() };
    scene.ask(async |leader| leader.bucket_admin().create_bucket(narrow.clone()).await).await.unwrap();
    let profiles = async || {
        let status = scene.status().await;
        (status.is_healthy(), Vec::from_iter(status.profiles.into_iter().map(|used| (used.profile, used.writable))))
    };
    assert_eq!(profiles().await, (false, vec![("nmbr:n=6,k=4,d=5".into(), false), ("rs:n=3,k=1".into(), true)]));
    scene.delete_bucket(BUCKET).await;
    assert_eq!(profiles().await, (true, vec![("rs:n=3,k=1".into(), true)]));
}

#[tokio::test(start_paused = true)]
async fn a_catalog_that_hangs_is_noticed_without_any_put_and_at_once_by_a_confirmed_status() {
    let scene = Scene::new(6).await;
    sleep(600 * SECOND).await;
    let mark = scene.office.leader().unwrap().term().catalog().mark();
    let set_hanging = |hangs| scene.network.disk.hangs.store(hangs, Ordering::Relaxed);
    set_hanging(true);
    scene.within(16, "it is noticed", async || scene.has_notice("no put or deletion can end").await).await;
    let status = scene.status().await;
    assert!(!status.is_healthy() && !status.profiles[0].writable);
    set_hanging(false);
    scene.until_healthy().await;

    assert!(scene.confirmed_status().await.is_healthy());
    assert_eq!(scene.office.leader().unwrap().term().catalog().mark(), mark, "nothing was written that counts");
    set_hanging(true);
    assert!(!scene.confirmed_status().await.is_healthy());
}

#[tokio::test(start_paused = true)]
async fn a_confirmed_status_is_not_healthy_just_after_a_node_has_died() {
    let scene = Scene::with(6, |policy| (policy.suspect_after, policy.lost_after) = (60 * SECOND, 600 * SECOND)).await;
    scene.fill(1).await;
    let last_heartbeat = scene.node(3, |node| node.heartbeat()).unwrap();
    scene.set_state(3, State::Stopped);
    assert!(scene.status().await.is_healthy());
    let still_on_their_way = async {
        sleep(SECOND / 10).await;
        for _ in 0..3 {
            scene.office.leader().unwrap().heartbeat(last_heartbeat.clone()).await.unwrap();
        }
    };
    let (status, ()) = tokio::join!(scene.confirmed_status(), still_on_their_way);
    assert_eq!(
        (&*status.health, &*status.notices[0]),
        ("degraded", "node 0000000000000003 has yet to show that it still serves")
    );
}
