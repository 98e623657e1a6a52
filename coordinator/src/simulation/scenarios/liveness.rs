//! Which nodes count as up, suspect and lost.

use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::simulation::nodes::State;

#[tokio::test(start_paused = true)]
async fn a_node_that_does_not_serve_is_suspect_with_a_reason_then_lost_and_comes_back_by_itself() {
    let faults = [
        (State::Hung, "its disk hangs"),
        (State::Failing, "its disk fails"),
        (State::Deaf, "does not answer at node-1"),
        (State::CutFromPeers, "does not answer other nodes at node-1"),
        (State::Mute, "no heartbeats"),
    ];
    for (state, reason) in faults {
        let scene = Scene::new(6).await;
        let uploads = scene.fill(3).await;
        scene.add_nodes(1).await;
        scene.set_state(1, state);
        scene.until_node_is(1, "suspect", 15).await;
        assert!(scene.node_status(1).await.reason.contains(reason), "{state:?}: {:?}", scene.node_status(1).await);
        assert!(state == State::Mute || scene.has_notice(reason).await);
        assert!(!scene.status().await.is_healthy());
        sleep(6 * SECOND).await;
        assert_eq!(scene.shards_rebuilt().await, 0, "{state:?}");

        scene.until_node_is(1, "lost", 8).await;
        scene.until_healthy().await;
        assert!(uploads.iter().all(|&id| scene.holders(id).contains(&7)));
        assert_eq!(scene.status().await.nodes.iter().filter(|node| node.state == "up").count(), 6, "{state:?}");
        scene.set_state(1, State::Serving);
        scene.until_node_is(1, "up", 4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_cannot_be_reached_is_never_up_whether_it_joins_or_a_term_begins() {
    let scene = Scene::new(4).await;
    let deaf = scene.add_node(String::new(), None);
    scene.set_state(deaf, State::Deaf);
    scene.set_state(1, State::CutFromPeers);
    scene.until_node_is(1, "suspect", 15).await;
    sleep(5 * SECOND).await;
    for _ in 0..100 {
        let status = scene.status().await;
        assert!(status.nodes[0].state != "up" && status.nodes[4].state != "up", "{status:#?}");
        if scene.office.leader().unwrap().term().age() > 3 * SECOND {
            scene.end_term().await;
        }
        sleep(SECOND / 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_keeps_crashing_is_lost_and_counts_again_once_it_runs_steadily() {
    // Down for longer than `suspect_after`, and for less.
    for down in [5 * SECOND, SECOND / 2] {
        let scene = Scene::new(6).await;
        let uploads = scene.fill(3).await;
        scene.add_nodes(1).await;
        for _ in 0..12 {
            scene.set_state(1, State::Stopped);
            sleep(down).await;
            scene.set_state(1, State::Serving);
            sleep(2 * SECOND).await;
        }
        assert_eq!(scene.node_status(1).await.state, "lost");
        assert!(scene.has_notice("times in a row").await);
        assert!(uploads.iter().all(|&id| !scene.holders(id).contains(&1)));
        scene.until_node_is(1, "up", 14).await;
    }
}

#[tokio::test(start_paused = true)]
async fn restarts_that_are_far_apart_do_not_add_up() {
    let scene = Scene::new(7).await;
    scene.fill(10).await;
    for _ in 0..6 {
        scene.set_state(1, State::Stopped);
        sleep(8 * SECOND).await;
        scene.set_state(1, State::Serving);
        sleep(16 * SECOND).await;
    }
    assert_eq!(scene.shards_rebuilt().await, 0);
}

#[tokio::test(start_paused = true)]
async fn many_silent_nodes_at_once_start_no_repair_for_ten_times_as_long() {
    let scene = Scene::new(12).await;
    scene.fill(20).await;
    (1..=5).for_each(|id| scene.set_state(id, State::Mute));
    sleep(60 * SECOND).await;
    assert!(scene.has_notice("many nodes are suspect at once").await);
    assert_eq!(scene.shards_rebuilt().await, 0);
    scene.until_node_is(1, "lost", 70).await;
    scene.within(20, "repair begins", async || scene.shards_rebuilt().await > 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_link_that_keeps_dropping_at_the_coordinator_gets_no_node_lost() {
    let scene = Scene::with(12, |policy| policy.lost_after = 100 * SECOND).await;
    scene.fill(5).await;
    for _ in 0..20 {
        (1..=6).for_each(|id| scene.set_state(id, State::Mute));
        sleep(7 * SECOND).await;
        (1..=6).for_each(|id| scene.set_state(id, State::Serving));
        sleep(20 * SECOND).await;
        assert!(scene.status().await.is_healthy());
    }
    assert_eq!(scene.shards_rebuilt().await, 0);
}

#[tokio::test(start_paused = true)]
async fn the_loss_of_one_zone_in_three_is_repaired_as_usual() {
    let scene = Scene::new(12).await;
    (1..=4).for_each(|id| scene.set_state(id, State::Stopped));
    scene.until_node_is(1, "lost", 14).await;
}

#[tokio::test(start_paused = true)]
async fn the_time_to_lost_after_runs_on_through_frequent_elections() {
    let scene = Scene::with(6, |policy| policy.lost_after = 30 * SECOND).await;
    let uploads = scene.fill(3).await;
    scene.add_nodes(1).await;
    scene.set_state(1, State::Stopped);
    scene.hold_elections(3, 24).await;
    assert!(uploads.iter().all(|&id| scene.holders(id).contains(&1)));
    scene.hold_elections(3, 30).await;
    assert!(uploads.iter().all(|&id| !scene.holders(id).contains(&1)));
    sleep(2 * SECOND).await;
    assert_eq!(scene.status().await.nodes.iter().filter(|node| node.state == "lost").count(), 1);
}
