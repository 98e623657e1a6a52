//! Catalogs that are lost, old, or full of holes.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_disk::record::{decode, encode};
use regrow_proto::{codes, id::UploadId, v1};
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{
    catalog::{
        keys,
        records::{BucketRecord, ClusterRecord},
    },
    error::Error,
    simulation::{
        disk::Entries,
        nodes::{Shard, State},
        world::BUCKET,
    },
    term::Clock,
};

impl Scene {
    pub(super) async fn recover_after(&self, change: impl FnOnce(&mut Entries)) -> v1::RecoveryReport {
        self.tamper(change).await.catalog_recovery().recover(v1::RecoverRequest::default()).await.unwrap()
    }

    pub(super) fn snapshot(&self) -> Entries {
        self.network.disk.entries.lock().clone()
    }

    async fn bucket_names(&self) -> Vec<String> {
        let listing =
            self.ask(async |leader| leader.bucket_admin().list_buckets(Default::default()).await).await.unwrap();
        listing.buckets.into_iter().map(|bucket| bucket.name).collect()
    }

    pub(super) async fn delete_bucket(&self, name: &str) {
        self.ask(async |leader| leader.bucket_admin().delete_bucket(v1::BucketName { bucket: name.into() }).await)
            .await
            .unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn losing_the_catalog_in_the_middle_of_an_overwrite_leaves_a_version() {
    let scene = Scene::new(12).await;
    let old = scene.fill(1).await[0];
    let staged = scene.stage("0", 1).await.unwrap();
    *scene.network.loses_label.lock() = |label| !label.retired;
    let unacknowledged = tokio::time::timeout(3 * SECOND, scene.commit(&staged)).await;
    assert!(unacknowledged.is_err());
    assert_eq!(scene.current("0").await, Some(staged.id));
    scene.recover_after(Entries::clear).await;
    assert_eq!(scene.current("0").await, Some(old));
}

#[tokio::test(start_paused = true)]
async fn a_catalog_that_has_the_record_of_a_deletion_is_not_recovered_into_by_another_cluster() {
    let scene = Scene::new(6).await;
    scene.fill(1).await;
    scene.delete("0").await.unwrap();
    scene.delete_bucket(BUCKET).await;
    let as_another_clusters = |entries: &mut Entries| {
        let cluster = ClusterRecord { id: 1, ..decode(&entries[keys::CLUSTER]).unwrap() };
        entries.insert(keys::CLUSTER.into(), encode(&cluster));
    };
    let leader = scene.tamper(as_another_clusters).await;
    let refusal = leader.catalog_recovery().recover(v1::RecoverRequest::default()).await.unwrap_err().to_string();
    assert!(refusal.contains("has been used by another"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn the_code_that_a_stray_shard_claims_is_not_believed() {
    let code = codes::from_profile(&Default::default()).unwrap();
    let of_another_family = codes::from_profile(&"rs:n=9,k=2".parse().unwrap()).unwrap();
    for (claimed, claimants) in [(code.widen(9).unwrap(), 1), (of_another_family, 2)] {
        let scene = Scene::new(6).await;
        let id = scene.fill(1).await[0];
        for node in 1..=claimants {
            let claim = |shard: &mut Shard| shard.info.code = claimed.description().to_vec();
            scene.node(node, |node| node.shards.values_mut().for_each(claim));
        }
        scene.recover_after(Entries::clear).await;
        assert_eq!(scene.upload(id).unwrap().code, code.description());
        assert_eq!(scene.holders(id).len(), 6);
        scene.until_healthy().await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_is_seen_for_what_it_is_although_the_clock_was_set_back() {
    let scene = Scene::new(6).await;
    // Both timelines begin a term from the same catalog, with the clock behind its last term.
    let set_back = || *scene.clock.lock() = Clock::starting_at(1000);
    scene.end_term().await;
    let old_copy = scene.snapshot();
    set_back();
    sleep(5 * SECOND).await;
    scene.fill(1).await;
    let leader = scene
        .tamper(|entries| {
            set_back();
            *entries = old_copy;
        })
        .await;
    assert!(matches!(leader.roster().check_ready(), Err(Error::NeedsRecovery(why)) if why.contains("old copy")));
}

#[tokio::test(start_paused = true)]
async fn empty_buckets_come_back_and_deleted_ones_do_not() {
    for start_from_old_copy in [false, true] {
        let scene = Scene::new(6).await;
        scene.create_bucket("deleted").await;
        let old_copy = scene.snapshot();
        sleep(2 * SECOND).await;
        scene.delete_bucket("deleted").await;
        scene.create_bucket("new").await;
        // At once, when only the first few nodes have heard.
        scene.recover_after(|entries| *entries = if start_from_old_copy { old_copy } else { Entries::new() }).await;
        assert_eq!(scene.bucket_names().await, [BUCKET, "new"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_import_that_is_refused_half_way_leaves_the_catalog_fit_for_recovery() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let leader = scene.tamper(Entries::clear).await;
    let page = |key: &[u8]| {
        Some(v1::CatalogPage { changes: vec![v1::CatalogChange { key: key.into(), value: Some(vec![1]) }] })
    };
    leader.catalog_transfer().import(v1::ImportRequest { first: true, page: page(b"o/stale") }).await.unwrap();
    leader
        .catalog_transfer()
        .import(v1::ImportRequest { first: false, page: page(b"z/of a later release") })
        .await
        .unwrap_err();
    assert_eq!(scene.recover_after(|_| ()).await.objects, 1);
    assert_eq!(scene.current("0").await, Some(id));
}

#[tokio::test(start_paused = true)]
async fn objects_that_are_missing_from_the_catalog_keep_the_cluster_from_being_healthy() {
    let scene = Scene::new(6).await;
    let id = scene.fill(2).await[0];
    scene.tamper(|entries| entries.retain(|key, _| !key.starts_with(&keys::upload(id)))).await;
    assert!(scene.has_notice("know of and the catalog does not: 1").await);
    assert!(!scene.status().await.is_healthy());
    scene.recover_after(|_| ()).await;
    scene.until_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn an_object_whose_commit_is_missing_from_the_catalog_is_not_collected_as_abandoned() {
    let scene = Scene::new(6).await;
    let staged = scene.stage("0", 1).await.unwrap();
    let id = staged.id;
    let open = scene.snapshot()[&keys::upload(staged.id)].clone();
    scene.commit(&staged).await.unwrap();
    drop(staged);
    let leader = scene.tamper(|entries| drop(entries.insert(keys::upload(id), open))).await;
    sleep(60 * SECOND).await;
    assert!(matches!(leader.roster().check_ready(), Err(Error::NeedsRecovery(why)) if why.contains("damaged")));
    scene.recover_after(|_| ()).await;
    assert_eq!((scene.current("0").await, scene.nodes_with(id).len()), (Some(id), 6));
}

#[tokio::test(start_paused = true)]
async fn an_import_gives_every_upload_its_whole_grace_time() {
    let scene = Scene::new(6).await;
    let id = scene.stage("0", 1).await.unwrap().id;
    let export = scene.office.leader().unwrap().catalog_transfer().export();
    let pages: Vec<_> = futures::TryStreamExt::try_collect(export).await.unwrap();
    let leader = scene.tamper(Entries::clear).await;
    sleep(60 * SECOND).await;
    for (number, page) in pages.into_iter().enumerate() {
        leader.catalog_transfer().import(v1::ImportRequest { first: number == 0, page: Some(page) }).await.unwrap();
    }
    sleep(6 * SECOND).await;
    assert_eq!(scene.nodes_with(id).len(), 6);
    scene.within(10, "it is collected", async || scene.nodes_with(id).is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn an_object_that_lacks_the_record_of_a_stripe_is_unreadable_and_keeps_that_stripes_shards() {
    let scene = Scene::with(6, |policy| policy.audit_every = 5 * SECOND).await;
    let id = scene.put("0", 3).await.unwrap();
    scene.tamper(|entries| drop(entries.remove(&keys::stripe(id.stripe(0, 1))))).await;
    sleep(30 * SECOND).await;
    let status = scene.status().await;
    assert_eq!((status.census.unwrap().unreadable_objects, status.repair.unwrap().pending), (1, 0));
    assert!((1..=6).all(|node| scene.node(node, |node| node.shards.len()) == 3));
    scene.recover_after(|_| ()).await;
    scene.until_healthy().await;
}

/// A hole leaves each record as it was at some moment of its own.
#[tokio::test(start_paused = true)]
async fn recovery_mends_any_mix_of_old_and_new_records() {
    for seed in 0..12 {
        println!("seed {seed}");
        let rng = &mut StdRng::seed_from_u64(seed);
        let scene = Scene::with(6, |policy| policy.audit_every = 5 * SECOND).await;
        let mut objects = BTreeMap::new();
        let mut history = vec![scene.snapshot()];
        for _ in 0..40 {
            let key = rng.random_range(0..10).to_string();
            if objects.remove(&key).is_some() && rng.random_bool(0.5) {
                scene.delete(&key).await.unwrap();
            } else {
                let staged = scene.stage(&key, 2).await.unwrap();
                history.push(scene.snapshot());
                scene.commit(&staged).await.unwrap();
                objects.insert(key, staged.id);
            }
            sleep(SECOND).await;
            history.push(scene.snapshot());
        }

        let make_holes = |entries: &mut Entries| {
            let all: BTreeSet<_> = history.iter().flat_map(Entries::keys).collect();
            for key in all.into_iter().filter(|key| keys::TABLES.iter().any(|table| key.starts_with(table))) {
                match history[rng.random_range(0..history.len())].get(key) {
                    _ if rng.random_bool(0.5) => {}
                    Some(value) => drop(entries.insert(key.clone(), value.clone())),
                    None => drop(entries.remove(key)),
                }
            }
            let mut cluster: ClusterRecord = decode(&entries[keys::CLUSTER]).unwrap();
            cluster.needs_recovery = "it has a hole".into();
            entries.insert(keys::CLUSTER.into(), encode(&cluster));
        };
        assert_eq!(scene.recover_after(make_holes).await.objects, objects.len() as u64);
        sleep(30 * SECOND).await;
        for key in (0..10).map(|key| key.to_string()) {
            assert_eq!(scene.current(&key).await, objects.get(&key).copied(), "key {key}");
        }
        let status = scene.status().await;
        assert!(status.is_healthy() && status.census.unwrap().objects == objects.len() as u64, "{status:#?}");
        assert!(objects.values().all(|&id| scene.nodes_with(id).len() == 6));
    }
}

#[tokio::test(start_paused = true)]
async fn an_object_whose_commit_is_missing_is_not_collected_before_nodes_that_came_late_have_been_audited() {
    let scene = Scene::with(6, |policy| policy.lost_after = 3600 * SECOND).await;
    let staged = scene.stage("0", 1).await.unwrap();
    let id = staged.id;
    let before_commit = scene.snapshot();
    scene.commit(&staged).await.unwrap();
    drop(staged);
    (1..=6).for_each(|node| scene.set_state(node, State::Stopped));
    let lose_commit =
        |entries: &mut Entries| entries.extend(before_commit.into_iter().filter(|(key, _)| !key.starts_with(b"m/")));
    scene.tamper(lose_commit).await;
    sleep(20 * SECOND).await;
    // Only a scan comes across this key, so the next audit is slower than the queue of abandoned uploads.
    *scene.network.disk.slow_key.lock() = Some(keys::upload(id.offset(-1)));
    (1..=6).for_each(|node| scene.set_state(node, State::Serving));
    sleep(20 * SECOND).await;
    assert_eq!(scene.nodes_with(id).len(), 6);
}

#[tokio::test(start_paused = true)]
async fn an_open_upload_of_an_old_copy_that_has_ended_since_is_removed() {
    let scene = Scene::new(6).await;
    let name = scene.begin_in_parts("0").await;
    let id = UploadId::parse(&name.upload).unwrap();
    scene.put_part(&name, 1).await;
    let old_copy = scene.snapshot();
    scene.complete_with(&name, &[1]).await;
    scene.delete("0").await.unwrap();
    scene.within(30, "its shards are gone", async || scene.nodes_with(id).is_empty()).await;
    scene.recover_after(|entries| *entries = old_copy).await;
    assert!(scene.upload(id).is_none());
    scene.until_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn status_names_an_open_upload_that_has_lost_its_shards() {
    let scene = Scene::with(6, |policy| policy.upload_expiry = 3600 * SECOND).await;
    scene.put_part(&scene.begin_in_parts("big").await, 1).await;
    (1..=3).for_each(|node| scene.set_state(node, State::Destroyed));
    scene.within(30, "it is named", async || scene.has_notice("too few shards to be completed: b/big").await).await;
}

#[tokio::test(start_paused = true)]
async fn buckets_are_ordered_rightly_although_the_clock_was_ahead_for_a_while() {
    let scene = Scene::new(6).await;
    let right_clock = *scene.clock.lock();
    scene.tamper(|_| *scene.clock.lock() = Clock::starting_at(2 * right_clock.now_ms())).await;
    for name in ["deleted", "made-again"] {
        scene.create_bucket(name).await;
    }
    let old_copy = scene.snapshot();
    scene.tamper(|_| *scene.clock.lock() = right_clock).await;
    for name in ["deleted", "made-again"] {
        scene.delete_bucket(name).await;
    }
    scene.create_bucket("made-again").await;
    let bucket = || scene.network.disk.get::<BucketRecord>(&keys::bucket("made-again"));
    let made_again = bucket();
    scene.recover_after(|entries| *entries = old_copy).await;
    assert_eq!(scene.bucket_names().await, [BUCKET, "made-again"]);
    assert_eq!(bucket(), made_again);
}
