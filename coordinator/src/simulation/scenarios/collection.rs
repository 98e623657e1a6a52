//! When garbage goes, and when it must not.

use regrow_proto::{id::UploadId, limits::MAX_PAGE};
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{
    catalog::{keys, records},
    simulation::nodes::State,
    term::Clock,
};

#[tokio::test(start_paused = true)]
async fn a_deleted_object_keeps_its_shards_for_the_grace_time_and_its_record_for_twice_that() {
    let scene = Scene::with(6, |policy| policy.audit_every = 3 * SECOND).await;
    let id = scene.fill(1).await[0];
    sleep(20 * SECOND).await;
    scene.delete("0").await.unwrap();
    sleep(7 * SECOND).await;
    assert_eq!(scene.nodes_with(id).len(), 6);
    assert_eq!(scene.status().await.census.unwrap().garbage_uploads, 1);
    scene.within(4, "its shards are gone", async || scene.nodes_with(id).is_empty()).await;
    sleep(7 * SECOND).await;
    assert_eq!(scene.upload(id).unwrap().state(), records::State::Collected);
    assert_eq!(scene.status().await.census.unwrap().garbage_uploads, 0);
    scene.within(6, "its record is gone", async || scene.upload(id).is_none()).await;
}

#[tokio::test(start_paused = true)]
async fn the_grace_time_runs_on_through_frequent_elections_and_so_do_holds() {
    let scene = Scene::with(6, |policy| policy.grace = 40 * SECOND).await;
    let [deleted, being_read] = scene.fill(2).await[..] else { unreachable!() };
    let _reading = scene.hold(being_read, 10_000);
    let being_written = scene.stage("2", 1).await.unwrap();
    let abandoned = scene.stage("3", 1).await.unwrap().id;
    for key in ["0", "1"] {
        scene.delete(key).await.unwrap();
    }
    scene.hold_elections(4, 36).await;
    assert_eq!([deleted, abandoned].map(|id| scene.nodes_with(id).len()), [6, 6]);
    scene.hold_elections(4, 120).await;
    let shards = [deleted, abandoned, being_read, being_written.id].map(|id| scene.nodes_with(id).len());
    assert_eq!(shards, [0, 0, 6, 6]);
    scene.commit(&being_written).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn time_without_a_leader_does_not_count_towards_the_grace_time() {
    let scene = Scene::new(6).await;
    let staged = scene.stage("0", 1).await.unwrap();
    let abandoned = scene.stage("1", 1).await.unwrap().id;
    scene.end_term().await;
    let an_hour_later = scene.clock.lock().now_ms() + 3_600_000;
    *scene.clock.lock() = Clock::starting_at(an_hour_later);
    sleep(5 * SECOND).await;
    assert_eq!(scene.nodes_with(abandoned).len(), 6);
    scene.commit(&staged).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_new_term_deletes_nothing_until_every_node_has_called_or_is_lost() {
    let scene = Scene::with(7, |policy| policy.lost_after = 60 * SECOND).await;
    let id = scene.fill(1).await[0];
    scene.delete("0").await.unwrap();
    scene.set_state(7, State::Stopped);
    scene.end_term().await;
    sleep(50 * SECOND).await;
    assert_eq!(scene.nodes_with(id).len(), 6);
    scene.within(15, "it is collected", async || scene.nodes_with(id).iter().all(|&node| node == 7)).await;
}

#[tokio::test(start_paused = true)]
async fn a_lost_node_keeps_the_records_of_only_older_deleted_objects_and_those_not_for_ever() {
    let scene = Scene::with(6, |policy| policy.remember_deletions = 300 * SECOND).await;
    let older = scene.fill(1).await[0];
    scene.add_nodes(1).await;
    scene.set_state(1, State::Stopped);
    scene.until_node_is(1, "lost", 15).await;
    scene.until_healthy().await;
    let younger = scene.put("1", 1).await.unwrap();
    scene.end_term().await;
    for key in ["0", "1"] {
        scene.delete(key).await.unwrap();
    }
    scene.within(100, "the younger is forgotten", async || scene.upload(younger).is_none()).await;
    sleep(150 * SECOND).await;
    assert!(scene.upload(older).is_some());
    scene.within(200, "the older is forgotten", async || scene.upload(older).is_none()).await;

    // Nothing allows deleting its shard any more.
    scene.set_state(1, State::Serving);
    scene.within(10, "its shard is unclaimed", async || scene.has_notice("1 shards belong to no upload").await).await;
    scene.until_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn a_suspect_node_keeps_the_records_of_deleted_objects_and_frees_their_shards_when_it_returns() {
    let scene = Scene::with(6, |policy| (policy.lost_after, policy.remember_deletions) = (3600 * SECOND, SECOND)).await;
    let id = scene.fill(1).await[0];
    scene.set_state(1, State::Stopped);
    scene.delete("0").await.unwrap();
    sleep(200 * SECOND).await;
    assert_eq!(scene.nodes_with(id), [1]);
    scene.set_state(1, State::Serving);
    scene.within(5, "its shard is freed", async || scene.nodes_with(id).is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_is_held_or_committed_just_after_it_was_found_due_is_not_collected() {
    for commits in [false, true] {
        let scene = Scene::new(6).await;
        let staged = scene.stage("0", 1).await.unwrap();
        let leader = scene.office.leader().unwrap();
        // The writer's calls queue for the lock, and the collector behind them.
        let lock = leader.term().lock(keys::upload(staged.id)).await;
        let unlock_late = async {
            sleep(12 * SECOND).await;
            drop(lock);
        };
        tokio::join!(unlock_late, async {
            if commits {
                scene.commit(&staged).await.unwrap();
            }
        });
        sleep(5 * SECOND).await;
        assert_eq!(scene.nodes_with(staged.id).len(), 6);
    }
}

#[tokio::test(start_paused = true)]
async fn a_collection_that_a_crash_cut_short_is_finished() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let stripe = keys::stripe(id.stripe(0, 0));
    let record = scene.network.disk.entries.lock()[&stripe].clone();
    scene.delete("0").await.unwrap();
    scene.within(12, "its shards are gone", async || scene.nodes_with(id).is_empty()).await;
    scene.tamper(|entries| drop(entries.insert(stripe, record))).await;
    let is_gone = async || scene.network.disk.entries.lock().range(keys::under(keys::UPLOADS)).count() == 0;
    scene.within(120, "all its records are gone", is_gone).await;
}

#[tokio::test(start_paused = true)]
async fn more_garbage_than_one_call_can_name_is_collected_in_one_round() {
    let scene = Scene::with(6, |policy| policy.lost_after = 3600 * SECOND).await;
    let uploads = scene.fill(MAX_PAGE + 50).await;
    scene.set_state(1, State::Stopped);
    scene.until_node_is(1, "suspect", 6).await;
    for key in 0..uploads.len() {
        scene.delete(&key.to_string()).await.unwrap();
    }
    let shards_on = |node| scene.node(node, |node| node.shards.len());
    scene.within(120, "the nodes that are up are empty", async || (2..=6).all(|node| shards_on(node) == 0)).await;
    scene.set_state(1, State::Serving);
    scene.within(30, "the node that was away is empty too", async || shards_on(1) == 0).await;
}

/// Deletes the first and the last of these objects, and waits for both to be collected.
async fn check_both_ends_are_collected(scene: &Scene, uploads: &[UploadId]) {
    let ends = [0, uploads.len() - 1];
    for key in ends {
        scene.delete(&key.to_string()).await.unwrap();
    }
    let collected = async || ends.iter().all(|&key| scene.nodes_with(uploads[key]).is_empty());
    scene.within(600, "both ends are collected", collected).await;
    scene.within(120, "an audit has met the fault", async || !scene.status().await.is_healthy()).await;
}

#[tokio::test(start_paused = true)]
async fn a_page_of_the_catalog_that_keeps_failing_starves_no_keys_behind_it() {
    let scene = Scene::new(6).await;
    let uploads = scene.fill(400).await;
    *scene.network.disk.unreadable_key.lock() = Some(keys::upload(uploads[200]));
    check_both_ends_are_collected(&scene, &uploads).await;
    assert!(scene.has_notice("survey of the catalog failed").await);
    // Only an audit sees that a shard has gone without a word.
    for id in [uploads[1], uploads[398]] {
        scene.node(1, |node| node.shards.retain(|(stripe, _), _| stripe.upload != id));
    }
    scene.within(600, "both ends are audited", async || scene.shards_rebuilt().await == 2).await;
    *scene.network.disk.unreadable_key.lock() = None;
    scene.until_healthy().await;
    assert_eq!(scene.status().await.census.unwrap().objects, 398);
}

#[tokio::test(start_paused = true)]
async fn a_record_that_cannot_be_decoded_is_passed_over_and_reported() {
    let scene = Scene::new(6).await;
    let uploads = scene.fill(5).await;
    for key in [keys::upload(uploads[1]), keys::stripe(uploads[3].stripe(0, 0))] {
        scene.network.disk.entries.lock().insert(key, vec![1, 0xff]);
    }
    check_both_ends_are_collected(&scene, &uploads).await;
    assert!(scene.has_notice("records cannot be read: 2").await);
    assert_eq!(scene.nodes_with(uploads[1]).len(), 6);
}

#[tokio::test(start_paused = true)]
async fn garbage_of_every_kind_goes_when_it_is_due_without_an_audit_and_without_reading_the_rest() {
    let scene = Scene::with(6, |policy| policy.audit_every = 86_400 * SECOND).await;
    let deleted = scene.fill(300).await[150];
    let before = scene.effort();
    scene.delete("150").await.unwrap();
    let abandoned = scene.stage("abandoned", 2).await.unwrap().id;
    let expired = scene.begin_in_parts("expired").await;
    scene.put_part(&expired, 1).await;
    let expired = UploadId::parse(&expired.upload).unwrap();

    scene
        .within(10, "two are collected", async || {
            [deleted, abandoned].iter().all(|&id| scene.nodes_with(id).is_empty())
        })
        .await;
    assert_eq!(scene.nodes_with(expired).len(), 6);
    scene.within(14, "the third is collected", async || scene.nodes_with(expired).is_empty()).await;
    let are_forgotten = async || [deleted, abandoned, expired].iter().all(|&id| scene.upload(id).is_none());
    scene.within(10, "their records are gone", are_forgotten).await;
    let spent = scene.effort() - before;
    assert!(spent.inventories == 0 && spent.records < 150, "{spent:?}");
    scene.check_index();
}

#[tokio::test(start_paused = true)]
async fn the_parts_that_an_object_leaves_out_go_when_they_are_due_also_in_a_later_term() {
    let scene = Scene::with(6, |policy| policy.audit_every = 86_400 * SECOND).await;
    let name = scene.begin_in_parts("0").await;
    for number in [1, 1, 2] {
        scene.put_part(&name, number).await;
    }
    scene.complete_with(&name, &[1]).await;
    scene.within(1, "only its one stripe counts", async || scene.status().await.census.unwrap().stripes == 1).await;
    scene.end_term().await;
    sleep(5 * SECOND).await;
    let shards = || scene.node(1, |node| node.shards.len());
    assert_eq!(shards(), 3);
    scene.within(8, "two parts are gone", async || shards() == 1).await;
    scene.until_healthy().await;
    scene.check_index();
}

#[tokio::test(start_paused = true)]
async fn an_upload_is_not_forgotten_under_an_audit_that_has_seen_its_shards() {
    let scene = Scene::with(6, |policy| policy.audit_every = 86_400 * SECOND).await;
    let uploads = scene.fill(3).await;
    scene.delete("2").await.unwrap();
    scene.until_caught_up().await;
    // The audit reads the inventories, and then waits for its first page of the catalog.
    *scene.network.disk.slow_key.lock() = Some(keys::upload(uploads[0]));
    scene.node(1, |node| node.beat.incarnation += 1);
    sleep(30 * SECOND).await;
    assert!(scene.nodes_with(uploads[2]).is_empty());
    *scene.network.disk.slow_key.lock() = None;
    scene.until_healthy().await;
    assert_eq!(scene.status().await.census.unwrap().unclaimed_shards, 0);
}
