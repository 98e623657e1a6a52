//! What a node's restart costs, and what it must not hide.

use regrow_proto::v1;
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::simulation::nodes::State;

/// No routine audit comes to the rescue, and no node is lost.
async fn scene(nodes: usize) -> Scene {
    Scene::with(nodes, |policy| {
        policy.audit_every = 86_400 * SECOND;
        policy.lost_after = 3600 * SECOND;
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn a_restart_on_an_intact_store_costs_the_same_however_much_the_node_holds() {
    for seconds_away in [0, 20] {
        let mut costs = Vec::new();
        for objects in [300, 1200] {
            let scene = scene(6).await;
            scene.fill(objects).await;
            sleep(10 * SECOND).await;
            let before = scene.effort();
            scene.set_state(1, State::Stopped);
            sleep(seconds_away * SECOND).await;
            scene.set_state(1, State::Serving);
            sleep(5 * SECOND).await;
            assert!(scene.status().await.is_healthy());
            let spent = scene.effort() - before;
            assert_eq!(spent.inventories, 0);
            costs.push(spent.records);
        }
        // All that is read is the sample of objects at risk, and the heads of the queues.
        assert!(costs.iter().all(|&records| records < 300), "{costs:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_gets_what_it_missed_without_an_audit() {
    let scene = scene(6).await;
    scene.fill(20).await;
    let in_parts = scene.begin_in_parts("in parts").await;
    scene.put_part(&in_parts, 1).await;
    sleep(10 * SECOND).await;
    let before = scene.effort();
    scene.set_state(1, State::Stopped);
    scene.until_node_is(1, "suspect", 6).await;
    scene.complete_with(&in_parts, &[1]).await;
    let missed = scene.put("missed", 3).await.unwrap();
    scene.set_state(1, State::Serving);
    scene.until_healthy().await;

    assert_eq!((scene.shards_rebuilt().await, scene.nodes_with(missed).len()), (3, 6));
    assert_eq!(scene.node(1, |node| node.labels.len()), 22);
    assert_eq!((scene.effort() - before).inventories, 0);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_was_set_back_is_noticed_however_little_it_has_lost() {
    for (seconds_before_restart, needs_audit) in [(0, false), (10, true)] {
        let scene = scene(6).await;
        scene.fill(20).await;
        sleep(10 * SECOND).await;
        let snapshot = scene.node(1, |node| node.snapshot());
        // No heartbeat tells of the put, unless there is time for one.
        scene.set_state(1, State::Mute);
        let lost = scene.put("lost", 1).await.unwrap();
        scene.set_state(1, State::Serving);
        let before = scene.effort();
        if seconds_before_restart > 0 {
            sleep(seconds_before_restart * SECOND).await;
        }
        scene.node(1, |node| node.restart_from(snapshot));
        scene.within(5, "its shard is back", async || scene.nodes_with(lost).len() == 6).await;
        assert_eq!((scene.effort() - before).inventories > 0, needs_audit);
    }
}

#[tokio::test(start_paused = true)]
async fn damage_that_a_node_did_not_live_to_report_is_noticed_after_its_restart() {
    let scene = scene(6).await;
    let id = scene.fill(1).await[0];
    sleep(10 * SECOND).await;
    let holder = scene.holders(id)[0];
    scene.node(holder, |node| {
        node.damage(id.stripe(0, 0), 0);
        node.beat.suspicions.clear();
        node.enter(State::Stopped);
        node.enter(State::Serving);
    });
    scene.within(5, "the shard is rebuilt", async || scene.shards_rebuilt().await == 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_in_doubt_does_not_escape_its_audit_by_being_away_for_it() {
    let scene = scene(6).await;
    let snapshot = scene.node(1, |node| node.snapshot());
    let id = scene.fill(1).await[0];
    sleep(10 * SECOND).await;
    let leader = scene.office.leader().unwrap();
    let audits_paused = leader.term().pause_background_work().await;
    scene.node(1, |node| node.restart_from(snapshot));
    sleep(3 * SECOND).await;
    scene.set_state(1, State::Stopped);
    scene.until_node_is(1, "suspect", 6).await;
    drop(audits_paused);
    scene.within(5, "the audit is done without it", async || !scene.status().await.surveying).await;
    scene.set_state(1, State::Serving);
    scene.until_healthy().await;
    assert_eq!(scene.nodes_with(id).len(), 6);
}

#[tokio::test(start_paused = true)]
async fn a_spare_copy_on_a_node_that_was_away_when_repair_came_to_it_goes_without_an_audit() {
    let scene = scene(6).await;
    let id = scene.fill(1).await[0];
    scene.add_nodes(1).await;
    sleep(10 * SECOND).await;
    let stripe = id.stripe(0, 0);
    let info = scene.node(1, |node| node.shards.values().next().unwrap().info.clone());
    scene.node(7, |node| node.store(&info, 0));
    let leader = scene.office.leader().unwrap();
    let repair_paused = leader.term().pause_background_work().await;
    scene.node(7, |node| node.beat.suspicions.push(v1::Suspicion { stripe: stripe.to_vec(), ..Default::default() }));
    sleep(2 * SECOND).await;
    scene.set_state(7, State::Stopped);
    scene.until_node_is(7, "suspect", 6).await;
    drop(repair_paused);
    sleep(5 * SECOND).await;
    let before = scene.effort();
    scene.set_state(7, State::Serving);
    scene.within(5, "the copy is gone", async || scene.nodes_with(id).len() == 6).await;
    assert_eq!((scene.effort() - before).inventories, 0);
}
