//! Repair beside nodes and shards that are half there.

use regrow_proto::v1;
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{error::Error, simulation::nodes::State};

#[tokio::test(start_paused = true)]
async fn one_hung_node_does_not_slow_the_repair_of_stripes_that_can_do_without_it() {
    let scene = Scene::with(10, |policy| policy.lost_after = 3600 * SECOND).await;
    let uploads = scene.fill(200).await;
    scene.set_state(1, State::Destroyed);
    scene.until_node_is(1, "suspect", 6).await;
    // It is up for another ten seconds.
    scene.set_state(2, State::Hung);
    scene.forget(1).await.unwrap();
    scene.within(7, "all are repaired", async || uploads.iter().all(|&id| !scene.holders(id).contains(&1))).await;
    assert_eq!(scene.node_status(2).await.state, "up");
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_merely_slow_still_takes_part_where_it_is_needed() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let index = scene.holders(id).iter().position(|&node| node == 1).unwrap() as u32;
    // Its disk takes eight seconds over everything, again and again.
    let busy = async {
        loop {
            scene.set_state(1, State::Hung);
            scene.node(1, |node| node.since -= 3 * SECOND);
            sleep(5 * SECOND).await;
            scene.set_state(1, State::Serving);
            sleep(SECOND * 6 / 10).await;
        }
    };
    let healing = async {
        sleep(2 * SECOND).await;
        scene.node(1, |node| node.damage(id.stripe(0, 0), index));
        scene.within(60, "its shard is rebuilt", async || scene.node(1, |node| node.has(id.stripe(0, 0), index))).await;
    };
    tokio::select! {
        () = busy => {}
        () = healing => {}
    }
}

#[tokio::test(start_paused = true)]
async fn reported_damage_keeps_the_cluster_from_being_healthy_while_its_node_gives_no_answer() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let holder = scene.holders(id)[0];
    scene.set_state(holder, State::Hung);
    scene.node(holder, |node| node.damage(id.stripe(0, 0), 0));
    sleep(2 * SECOND).await;
    while scene.node_status(holder).await.state == "up" {
        assert!(!scene.status().await.is_healthy());
        sleep(SECOND / 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn shards_that_could_not_be_read_for_a_moment_cost_no_repair() {
    let scene = Scene::new(7).await;
    let id = scene.fill(1).await[0];
    for (index, node) in (0..3).zip(scene.holders(id)) {
        scene.node(node, |node| node.fail_to_read(id.stripe(0, 0), index));
    }
    sleep(3 * SECOND).await;
    let status = scene.status().await;
    assert!(status.is_healthy() && status.nodes.iter().all(|node| node.faults == 0), "{status:#?}");
    assert_eq!(status.events.iter().filter(|event| event.text.contains("too many open files")).count(), 3);
    assert_eq!(scene.shards_rebuilt().await, 0);
}

#[tokio::test(start_paused = true)]
async fn forget_counts_damage_that_repair_has_yet_to_look_at() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let holders = scene.holders(id);
    let leader = scene.office.leader().unwrap();
    let repair_paused = leader.term().pause_background_work().await;
    for (index, &node) in (0..2).zip(&holders) {
        scene.node(node, |node| node.damage(id.stripe(0, 0), index));
    }
    sleep(2 * SECOND).await;
    let refusal = scene.forget(holders[5]).await;
    assert!(matches!(&refusal, Err(Error::Refused(why)) if why.contains("could lose 1 objects")), "{refusal:?}");
    drop(repair_paused);
    scene.until_healthy().await;
    scene.forget(holders[5]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_refused_import_does_not_hold_up_repair() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let leader = scene.office.leader().unwrap();
    let _a_long_repair = leader.term().enter_background_work().await;
    let import =
        tokio::time::timeout(SECOND, leader.catalog_transfer().import(v1::ImportRequest { first: true, page: None }));
    assert!(matches!(import.await, Ok(Err(Error::Refused(_)))));
    scene.node(scene.holders(id)[0], |node| node.damage(id.stripe(0, 0), 0));
    scene.within(5, "the shard is rebuilt", async || scene.shards_rebuilt().await == 1).await;
}
