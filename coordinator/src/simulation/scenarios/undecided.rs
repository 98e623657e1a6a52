//! Recoveries with nodes that have missed deletions, and what the operator can do about the outcome.

use regrow_disk::record::{decode, encode};
use regrow_proto::{
    id::UploadId,
    v1::{self, decide_request::Decision},
};
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{
    catalog::{keys, records::ClusterRecord},
    simulation::{disk::Entries, nodes::State},
};

impl Scene {
    /// Four nodes, and objects in three copies. Deletions are remembered for half a minute.
    async fn of_three_copies() -> Self {
        Self::with(4, |policy| {
            policy.default_profile = crate::CodeChoice::new(&"rs:n=3,k=1".parse().unwrap()).unwrap();
            policy.remember_deletions = 30 * SECOND;
        })
        .await
    }

    fn set_states(&self, nodes: &[u64], state: State) {
        nodes.iter().for_each(|&node| self.set_state(node, state));
    }

    /// Puts the key 0, and deletes it while two of its nodes are away. They return when that has been forgotten.
    async fn delete_unheard(&self) -> (UploadId, Vec<u64>) {
        let id = self.fill(1).await[0];
        let away = self.holders(id)[..2].to_vec();
        self.set_states(&away, State::Stopped);
        self.delete("0").await.unwrap();
        self.within(600, "it is forgotten", async || self.upload(id).is_none()).await;
        self.set_states(&away, State::Serving);
        sleep(20 * SECOND).await;
        (id, away)
    }

    async fn discard_unclaimed(&self) -> v1::RecoveryReport {
        let leader = self.tamper(|_| ()).await;
        leader.catalog_recovery().recover(v1::RecoverRequest { discard_unclaimed: true }).await.unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn an_undecided_object_keeps_its_bytes_and_stays_undecided_once_its_nodes_have_caught_up() {
    let scene = Scene::of_three_copies().await;
    let (id, away) = scene.delete_unheard().await;
    assert_eq!(scene.discard_unclaimed().await.undecided_names, ["b/0"]);
    scene.until_caught_up().await;
    assert!(scene.has_notice("may have been deleted: 1, such as b/0").await && !scene.status().await.is_healthy());
    assert_eq!(scene.recover_after(Entries::clear).await.undecided, 1);
    assert_eq!(scene.discard_unclaimed().await.undecided, 1);
    sleep(200 * SECOND).await;
    assert_eq!((scene.current("0").await, scene.nodes_with(id).len()), (None, away.len()));
    scene.forget(away[0]).await.unwrap();
    let refusal = scene.forget(away[1]).await.unwrap_err().to_string();
    assert!(refusal.contains("the undecided object b/0 needs node"), "{refusal}");
    scene.set_state(away[0], State::Destroyed);

    assert_eq!(scene.decide(Decision::Discard, "0").await.discarded, 1);
    scene.within(200, "its shards are gone", async || scene.nodes_with(id).is_empty()).await;
    scene.until_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn a_published_object_is_repaired_and_outlasts_the_catalog() {
    let scene = Scene::of_three_copies().await;
    let (id, _) = scene.delete_unheard().await;
    scene.recover_after(|_| ()).await;
    scene.until_caught_up().await;
    assert_eq!(scene.decide(Decision::Publish, "0").await.published, 1);
    scene.until_healthy().await;
    assert_eq!(scene.nodes_with(id).len(), 3);
    scene.check_index();
    assert_eq!(scene.recover_after(Entries::clear).await.undecided, 0);
    assert_eq!(scene.current("0").await, Some(id));
}

#[tokio::test(start_paused = true)]
async fn a_put_replaces_an_undecided_object() {
    let scene = Scene::of_three_copies().await;
    scene.delete_unheard().await;
    scene.recover_after(|_| ()).await;
    scene.until_caught_up().await;
    let newer = scene.put("0", 1).await.unwrap();
    scene.until_healthy().await;
    let report = scene.decide(Decision::Publish, "0").await;
    assert_eq!((report.published, scene.current("0").await), (0, Some(newer)));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_deleted_while_it_is_left_out_stays_deleted_and_its_bucket_cannot_go_before() {
    let scene = Scene::new(6).await;
    let kept = scene.fill(2).await[0];
    scene.set_states(&[1, 2, 3], State::Stopped);
    assert_eq!(scene.recover_after(Entries::clear).await.incomplete, 2);
    let leader = scene.tamper(|_| ()).await;
    let refusal = leader.bucket_admin().delete_bucket(v1::BucketName { bucket: "b".into() }).await.unwrap_err();
    let refusal = tonic::Status::from(refusal);
    assert!(refusal.message().contains("regrow undecided list b"), "{refusal}");
    assert_eq!(v1::Refusal::of(&refusal).kind(), v1::refusal::Kind::BucketNotEmpty);
    drop(leader);
    sleep(5 * SECOND).await;
    scene.delete("1").await.unwrap();
    scene.set_states(&[1, 2, 3], State::Serving);
    scene.recover_after(|_| ()).await;
    assert_eq!((scene.current("0").await, scene.current("1").await), (Some(kept), None));
}

#[tokio::test(start_paused = true)]
async fn an_object_whose_nodes_are_away_in_the_recovery_of_an_old_copy_is_named_and_waits_for_them() {
    let scene = Scene::new(9).await;
    let id = scene.put_small("0").await.unwrap();
    let (holders, old_copy) = (scene.holders(id), scene.snapshot());
    scene.put_small("1").await.unwrap();
    sleep(3 * SECOND).await;
    scene.set_states(&holders, State::Stopped);
    scene.recover_after(|entries| *entries = old_copy).await;
    scene.until_node_is(holders[0], "lost", 200).await;
    sleep(20 * SECOND).await;
    assert!(scene.has_notice("too few shards: 1, such as b/0").await && !scene.status().await.is_healthy());
    assert!(!scene.has_notice("nothing depends").await);
    let refusal = scene.forget(holders[0]).await.unwrap_err().to_string();
    assert!(refusal.contains("b/0 needs node"), "{refusal}");

    scene.set_states(&holders, State::Serving);
    sleep(20 * SECOND).await;
    assert_eq!(scene.recover_after(|_| ()).await.undecided, 0);
    assert_eq!(scene.current("0").await, Some(id));
}

#[tokio::test(start_paused = true)]
async fn a_deletion_holds_although_all_who_heard_of_it_go_with_the_catalog_at_once() {
    let scene = Scene::of_three_copies().await;
    let id = scene.fill(1).await[0];
    let holders = scene.holders(id);
    scene.set_state(holders[0], State::Stopped);
    scene.delete("0").await.unwrap();
    scene.set_states(&holders[1..], State::Destroyed);
    scene.end_term().await;
    scene.set_state(holders[0], State::Serving);
    let report = scene.recover_after(Entries::clear).await;
    assert_eq!((report.objects, report.undecided), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_missed_deletions_catches_up_without_an_audit_and_is_believed_again() {
    let scene = Scene::of_three_copies().await;
    let uploads = scene.fill(12).await;
    let on_first: Vec<usize> = (0..12).filter(|&key| scene.holders(uploads[key]).contains(&1)).collect();
    let before = scene.effort();
    scene.set_state(1, State::Stopped);
    scene.delete(&on_first[0].to_string()).await.unwrap();
    scene.set_state(1, State::Serving);
    scene.within(7, "it has caught up", async || scene.node_status(1).await.caught_up).await;
    assert_eq!((scene.effort() - before).inventories, 0);

    scene.set_states(&[2, 3, 4], State::Destroyed);
    let report = scene.recover_after(Entries::clear).await;
    assert_eq!((report.objects, report.undecided), (on_first.len() as u64 - 1, 0));
}

#[tokio::test(start_paused = true)]
async fn shards_that_go_before_the_nodes_have_caught_up_leave_stubs() {
    let scene = Scene::with(6, |policy| policy.grace = SECOND).await;
    let id = scene.fill(1).await[0];
    let snapshots = [1, 2, 3, 4].map(|node| (node, scene.node(node, |node| node.snapshot())));
    // It counts as up for a while, and stores no marks.
    scene.set_state(6, State::Mute);
    scene.delete("0").await.unwrap();
    scene
        .within(3, "its bytes are gone", async || {
            !scene.node(5, |node| (0..6).any(|index| node.has(id.stripe(0, 0), index)))
        })
        .await;
    scene.end_term().await;
    snapshots.into_iter().for_each(|(node, snapshot)| scene.node(node, |node| node.restart_from(snapshot)));
    assert_eq!(scene.recover_after(Entries::clear).await.objects, 0);
}

#[tokio::test(start_paused = true)]
async fn an_incomplete_object_is_restored_when_its_nodes_return_unless_its_key_was_deleted_meanwhile() {
    let scene = Scene::new(6).await;
    let kept = scene.fill(2).await[0];
    scene.set_states(&[1, 2, 3], State::Stopped);
    assert_eq!(scene.recover_after(Entries::clear).await.incomplete, 2);
    sleep(5 * SECOND).await;
    let later = scene.put_small("1").await.unwrap();
    scene.delete("1").await.unwrap();
    scene.within(200, "it is forgotten", async || scene.upload(later).is_none()).await;
    scene.set_states(&[1, 2, 3], State::Serving);
    assert_eq!(scene.recover_after(|_| ()).await.undecided, 0);
    assert_eq!((scene.current("0").await, scene.current("1").await), (Some(kept), None));
}

#[tokio::test(start_paused = true)]
async fn discarding_unclaimed_shards_does_not_publish_even_a_live_object() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    scene
        .tamper(|entries| entries.retain(|key, _| !key.starts_with(keys::UPLOADS) && !key.starts_with(keys::OBJECTS)))
        .await;
    let report = scene.discard_unclaimed().await;
    assert_eq!((report.objects, report.undecided), (0, 1));
    assert_eq!(scene.recover_after(|_| ()).await.restored, 1);
    assert_eq!(scene.current("0").await, Some(id));
}

#[tokio::test(start_paused = true)]
async fn an_intact_catalog_keeps_the_objects_whose_nodes_are_lost() {
    let scene = Scene::new(9).await;
    let id = scene.put_small("0").await.unwrap();
    let holders = scene.holders(id);
    scene.set_states(&holders, State::Stopped);
    scene.until_node_is(holders[0], "lost", 200).await;
    sleep(5 * SECOND).await;
    assert_eq!(scene.recover_after(|_| ()).await.removed, 0);
    scene.set_state(holders[0], State::Serving);
    scene.until_healthy().await;
    assert_eq!(scene.current("0").await, Some(id));
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_does_not_get_an_object_collected_that_was_committed_on_nodes_that_are_away() {
    let scene = Scene::of_three_copies().await;
    let staged = scene.stage("0", 1).await.unwrap();
    let (id, old_copy) = (staged.id, scene.snapshot());
    scene.commit(&staged).await.unwrap();
    drop(staged);
    sleep(3 * SECOND).await;
    let holders = scene.holders(id);
    scene.set_states(&holders, State::Stopped);
    scene.recover_after(|entries| *entries = old_copy).await;
    scene.until_node_is(holders[0], "lost", 200).await;
    sleep(20 * SECOND).await;
    scene.set_states(&holders, State::Serving);
    sleep(20 * SECOND).await;
    scene.recover_after(|_| ()).await;
    assert_eq!(scene.current("0").await, Some(id));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_away_for_deletions_before_an_upgrade_is_no_witness() {
    let scene = Scene::of_three_copies().await;
    let (_, away) = scene.delete_unheard().await;
    scene.set_states(&away, State::Stopped);
    let as_in_format_2 = |entries: &mut Entries| {
        let cluster = ClusterRecord { deletions_stamped_from: None, ..decode(&entries[keys::CLUSTER]).unwrap() };
        entries.insert(keys::CLUSTER.into(), encode(&cluster));
        (1..=4).for_each(|node| scene.node(node, |node| node.deletion_marks = Default::default()));
    };
    scene.tamper(as_in_format_2).await;
    sleep(10 * SECOND).await;
    scene.set_states(&away, State::Serving);
    let report = scene.recover_after(|_| ()).await;
    assert_eq!((report.objects, report.undecided), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn status_says_so_if_a_late_node_knows_that_a_restored_object_was_deleted() {
    let scene = Scene::of_three_copies().await;
    let id = scene.fill(1).await[0];
    let stale = scene.holders(id)[0];
    let others: Vec<u64> = (1..=4).filter(|&node| node != stale).collect();
    scene.set_state(stale, State::Stopped);
    scene.delete("0").await.unwrap();
    scene.end_term().await;
    scene.set_states(&others, State::Stopped);
    scene.set_state(stale, State::Serving);
    assert_eq!(scene.recover_after(Entries::clear).await.objects, 1);
    scene.set_states(&others, State::Serving);
    scene.within(30, "it is noticed", async || scene.has_notice("knows to be deleted").await).await;
    assert_eq!(scene.recover_after(|_| ()).await.removed, 1);
}

#[tokio::test(start_paused = true)]
async fn an_incomplete_object_degrades_the_cluster_and_goes_only_if_that_is_asked_for() {
    let scene = Scene::with(5, |policy| {
        policy.default_profile = crate::CodeChoice::new(&"rs:n=3,k=2".parse().unwrap()).unwrap()
    })
    .await;
    let id = scene.fill(1).await[0];
    scene.set_states(&scene.holders(id)[..2], State::Stopped);
    assert_eq!(scene.recover_after(Entries::clear).await.incomplete, 1);
    sleep(30 * SECOND).await;
    assert!(scene.has_notice("too few shards: 1, such as b/0").await && !scene.status().await.is_healthy());

    assert_eq!(scene.status().await.census.unwrap().incomplete_objects, 1);
    assert_eq!(scene.decide(Decision::Discard, "0").await.discarded, 0);
    let mut only_if_absent = scene.stage("0", 1).await.unwrap();
    only_if_absent.commit.condition = Some(v1::Condition { test: Some(v1::condition::Test::Absent(v1::Empty {})) });
    let refusal = scene.commit(&only_if_absent).await.unwrap_err().to_string();
    assert!(refusal.contains("undecided or incomplete object"), "{refusal}");
    assert_eq!(scene.decide(Decision::DiscardIncomplete, "0").await.discarded, 1);
    scene.commit(&only_if_absent).await.unwrap();
    scene.until_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn discarding_incomplete_objects_spares_undecided_ones() {
    let scene = Scene::of_three_copies().await;
    scene.delete_unheard().await;
    assert_eq!(scene.recover_after(|_| ()).await.undecided, 1);
    scene.until_caught_up().await;
    assert_eq!(scene.decide(Decision::DiscardIncomplete, "0").await.discarded, 0);
    assert_eq!(scene.decide(Decision::Publish, "0").await.published, 1);
}

#[tokio::test(start_paused = true)]
async fn a_deletion_that_only_names_the_listed_version_takes_a_newer_withheld_one_along() {
    let scene = Scene::with(5, |policy| {
        policy.default_profile = crate::CodeChoice::new(&"rs:n=3,k=2".parse().unwrap()).unwrap()
    })
    .await;
    let listed = scene.fill(1).await[0];
    let old_copy = scene.snapshot();
    *scene.network.loses_label.lock() = |label| label.retired;
    let newer = scene.put("0", 1).await.unwrap();
    let stripe = newer.stripe(0, 0);
    for &node in &scene.holders(newer)[..2] {
        scene.node(node, |node| node.shards.retain(|(of, _), _| *of != stripe));
    }
    assert_eq!(scene.recover_after(|entries| *entries = old_copy).await.incomplete, 1);
    *scene.network.loses_label.lock() = |_| false;
    assert_eq!(scene.current("0").await, Some(listed));

    let delete = async |is_unconditional| {
        let condition = Some(v1::Condition { test: Some(v1::condition::Test::Upload(listed.to_vec())) });
        let request = v1::DeleteRequest { bucket: "b".into(), key: "0".into(), condition, is_unconditional };
        scene.ask(async |leader| leader.uploads().delete(request.clone()).await).await
    };
    assert!(delete(false).await.unwrap_err().to_string().contains("undecided or incomplete object"));
    delete(true).await.unwrap();
    assert_eq!(scene.decide(Decision::DiscardIncomplete, "0").await.discarded, 0);
}
