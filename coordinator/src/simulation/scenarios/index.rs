//! What the index saves, and how it is built and checked.

use regrow_disk::record::{decode, encode};
use regrow_proto::{
    id::{NodeId, UploadId},
    v1,
};
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{
    catalog::{
        index::{Coverage, Group, Usage},
        keys,
        records::ClocksRecord,
    },
    simulation::{disk::Entries, index_oracle, nodes::State, world::BUCKET},
};

/// Leaves the catalog as release 1 would have.
fn remove_index(entries: &mut Entries) {
    entries.retain(|key, _| !key.starts_with(keys::INDEX) && key != keys::COVERAGE);
}

impl Scene {
    async fn usage(&self, bucket: &str) -> Option<v1::BucketUsage> {
        let name = v1::BucketName { bucket: bucket.into() };
        self.ask(async |leader| leader.bucket_admin().get_bucket(name.clone()).await).await.unwrap().usage
    }

    /// A new term, whose cache is empty, and which has done its first audit and check.
    async fn begin_quiet_term(&self) {
        self.end_term().await;
        sleep(5 * SECOND).await;
        self.within(600, "the audit is done", async || self.status().await.is_healthy()).await;
        sleep(10 * SECOND).await;
    }

    fn shards_on(&self, node: u64) -> u64 {
        self.node(node, |node| node.shards.len() as u64)
    }
}

#[tokio::test(start_paused = true)]
async fn repairing_or_draining_a_node_reads_three_records_for_each_of_its_shards_and_no_inventory() {
    for drains in [false, true] {
        let scene = Scene::with(24, |policy| policy.audit_every = 86_400 * SECOND).await;
        scene.fill(2400).await;
        scene.begin_quiet_term().await;
        let shards = scene.shards_on(1);
        let before = scene.effort();
        if drains {
            let request = v1::DrainRequest { node: NodeId(1).to_string(), cancel: false };
            scene.ask(async |leader| leader.node_admin().drain(request.clone()).await).await.unwrap();
            scene.within(20, "it is empty", async || scene.shards_on(1) == 0).await;
        } else {
            scene.set_state(1, State::Destroyed);
            scene.forget(1).await.unwrap();
            scene.within(20, "all are rebuilt", async || scene.shards_rebuilt().await == shards).await;
        }
        scene.until_healthy().await;
        let spent = scene.effort() - before;
        // The rest is for the samples of objects at risk, and the heads of the queues.
        assert!(spent.inventories == 0 && spent.records <= 3 * shards + 300, "{spent:?} for {shards} shards");
        scene.check_index();
    }
}

#[tokio::test(start_paused = true)]
async fn repair_begins_while_an_audit_is_stuck() {
    let scene = Scene::with(7, |policy| policy.audit_every = 86_400 * SECOND).await;
    let uploads = scene.fill(20).await;
    // Only a scan of the uploads comes across this key.
    *scene.network.disk.slow_key.lock() = Some(keys::upload(uploads[10].offset(1)));
    scene.node(2, |node| node.beat.incarnation += 1);
    sleep(10 * SECOND).await;
    assert!(scene.status().await.surveying);
    let shards = scene.shards_on(1);
    scene.set_state(1, State::Destroyed);
    scene.within(15, "all are rebuilt", async || scene.shards_rebuilt().await == shards).await;
}

#[tokio::test(start_paused = true)]
async fn the_counters_are_exact_as_soon_as_a_change_is_answered_and_outlive_the_term() {
    let scene = Scene::new(6).await;
    scene.create_bucket("other").await;
    let id = scene.put("0", 3).await.unwrap();
    let stripe_len = u64::from(scene.upload(id).unwrap().stripe_len);
    let of = |objects: u64, stripes: u64| Some(v1::BucketUsage { objects, stripes, bytes: stripes * stripe_len });
    assert_eq!(scene.usage(BUCKET).await, of(1, 3));
    let _open = scene.stage("open", 70).await.unwrap();
    let puts = (0..40).map(async |number| scene.put(&(number % 10).to_string(), 2).await.unwrap());
    futures::future::join_all(puts).await;
    assert_eq!(scene.usage(BUCKET).await, of(10, 20));
    scene.delete("0").await.unwrap();
    for _term in 0..2 {
        assert_eq!((scene.usage(BUCKET).await, scene.usage("other").await), (of(9, 18), of(0, 0)));
        let census = scene.status().await.census.unwrap();
        assert_eq!((census.objects, census.object_bytes, census.garbage_uploads), (9, 18 * stripe_len, 32));
        scene.end_term().await;
    }
    scene
        .within(5, "only wanted stripes count", async || scene.status().await.census.unwrap().stripes == 18 + 64)
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_catalog_without_an_index_builds_one_while_it_serves_through_any_number_of_crashes() {
    let scene = Scene::with(7, |policy| policy.audit_every = 86_400 * SECOND).await;
    scene.fill(600).await;
    scene.put("large", 300).await.unwrap();
    scene.end_term().await;
    remove_index(&mut scene.network.disk.entries.lock());
    let coverage = || scene.network.disk.get::<Coverage>(keys::COVERAGE);
    let mut crashes = 0;
    while coverage().is_none_or(|coverage| !coverage.is_complete()) {
        sleep(SECOND / 100).await;
        let Ok(leader) = scene.office.leader() else { continue };
        let status = leader.status_reporter().status();
        if !leader.term().catalog().index().is_complete() {
            assert!(!status.is_healthy() && status.notices[0].contains("index is being built"), "{status:#?}");
        }
        // On both sides of where the build has got to.
        for key in [crashes, 599 - crashes] {
            let request = v1::DeleteRequest { bucket: BUCKET.into(), key: key.to_string(), ..Default::default() };
            leader.uploads().delete(request).await.unwrap();
        }
        scene.end_term().await;
        crashes += 1;
    }
    assert!(crashes >= 3, "only {crashes} crashes came during the build");
    scene.until_healthy().await;
    assert_eq!(scene.usage(BUCKET).await.unwrap().objects, 601 - 2 * crashes);
    sleep(30 * SECOND).await;
    scene.check_index();
    assert_eq!(scene.status().await.census.unwrap().garbage_uploads, 0);
}

#[tokio::test(start_paused = true)]
async fn the_check_finds_any_fault_in_the_index_and_has_it_rebuilt() {
    type Damage = fn(&mut Entries);
    fn first_key(entries: &Entries, prefix: &[u8]) -> Vec<u8> {
        entries.range(keys::under(prefix)).next().unwrap().0.clone()
    }
    let damages: [(&str, Damage); 6] = [
        ("a stripe is not listed", |entries| drop(entries.remove(&first_key(entries, b"x/s/")))),
        ("an upload is not queued", |entries| drop(entries.remove(&first_key(entries, b"x/q/")))),
        ("a stripe is listed that does not exist", |entries| {
            let key = first_key(entries, b"x/s/");
            entries.insert([&key[..key.len() - 1], &[9]].concat(), entries[&key].clone());
        }),
        ("a bucket's count is off", |entries| {
            drop(entries.insert(b"x/c/b".into(), encode(&Usage { objects: 1, ..Usage::default() })))
        }),
        ("a group's count is off", |entries| {
            let key = first_key(entries, b"x/g/");
            let mut group: Group = decode(&entries[&key]).unwrap();
            group.cohorts[0].stripes += 1;
            entries.insert(key, encode(&group));
        }),
        ("a counter cannot be decoded", |entries| drop(entries.insert(first_key(entries, b"x/g/"), vec![1, 0xff]))),
    ];
    for (fault, damage) in damages {
        let scene = Scene::with(7, |policy| policy.grace = 3600 * SECOND).await;
        let uploads = scene.fill(10).await;
        scene.delete("0").await.unwrap();
        sleep(SECOND).await;
        scene.tamper(damage).await;
        let is_mended = async || index_oracle::fault(&scene.network.disk.entries.lock()).is_none();
        scene.within(50, fault, is_mended).await;
        scene.until_healthy().await;
        assert_eq!(scene.usage(BUCKET).await.unwrap().objects, 9);
        assert!(uploads.iter().all(|&id| scene.nodes_with(id).len() == 6));
    }
}

#[tokio::test(start_paused = true)]
async fn checks_find_no_fault_in_an_index_that_changes_under_them() {
    let scene = Scene::with(8, |policy| policy.audit_every = SECOND).await;
    scene.fill(500).await;
    scene.set_state(1, State::Destroyed);
    for round in 0..3000 {
        let key = (round * 7 % 500).to_string();
        scene.put(&key, 2).await.ok();
        if round % 5 == 0 {
            let request = v1::WidenRequest { bucket: BUCKET.into(), key, n: 7, ..Default::default() };
            scene.ask(async |leader| leader.code_changer().widen(request.clone()).await).await.unwrap();
        }
        assert!(
            scene.office.leader().unwrap().term().catalog().index().is_complete(),
            "a check has given the index up"
        );
    }
    scene.until_healthy().await;
    scene.check_index();
}

#[tokio::test(start_paused = true)]
async fn a_wrong_entry_in_a_queue_deletes_nothing() {
    let scene = Scene::with(6, |policy| policy.audit_every = 86_400 * SECOND).await;
    let id = scene.fill(1).await[0];
    for queue in [b"x/q/o", b"x/q/p", b"x/q/r", b"x/q/c", b"x/t/l", b"x/t/u"] {
        scene.network.disk.entries.lock().insert([&queue[..], &[0; 8], &id.0].concat(), encode(&()));
    }
    sleep(60 * SECOND).await;
    assert_eq!((scene.current("0").await, scene.nodes_with(id).len()), (Some(id), 6));
}

#[tokio::test(start_paused = true)]
async fn an_audit_goes_on_in_the_next_term_from_where_it_was() {
    let scene = Scene::with(6, |policy| policy.audit_every = 86_400 * SECOND).await;
    let uploads = scene.fill(1000).await;
    let lose_shard = |id: UploadId| scene.node(1, |node| node.shards.retain(|(stripe, _), _| stripe.upload != id));
    scene.change_between_terms(|entries| drop(entries.remove(keys::HANDOVER))).await;
    sleep(2 * SECOND).await;
    let position = || scene.network.disk.get::<ClocksRecord>(keys::CLOCKS).unwrap().survey_position;
    scene.within(20, "it is under way", async || position() > uploads[10].to_vec()).await;
    scene.end_term().await;
    // An audit that began again with the first upload would hang.
    *scene.network.disk.slow_key.lock() = Some(keys::upload(uploads[0]));
    lose_shard(uploads[999]);
    let is_being_rebuilt =
        async || scene.status().await.repair.unwrap().active.iter().any(|repair| repair.key == "999");
    scene.within(60, "the last is audited", is_being_rebuilt).await;
}

#[tokio::test(start_paused = true)]
async fn a_stripe_that_only_seems_repairable_does_not_hold_up_rebalancing() {
    let scene = Scene::with(6, |policy| policy.rebalance_slack = 4 << 20).await;
    let hopeless = scene.fill(40).await[0];
    for (index, node) in (0..3).zip(scene.holders(hopeless)) {
        scene.node(node, |node| node.shards.remove(&(hopeless.stripe(0, 0), index)));
    }
    let lost = scene.holders(hopeless)[5];
    scene.set_state(lost, State::Destroyed);
    scene.add_nodes(1).await;
    scene.within(30, "the others are repaired", async || scene.shards_on(7) == 39).await;
    scene.add_nodes(1).await;
    scene.within(30, "the new node is filled", async || scene.shards_on(8) > 25).await;
}

#[tokio::test(start_paused = true)]
async fn objects_at_risk_are_sampled_within_a_bound_and_many_unreadable_ones_are_estimated() {
    let scene = Scene::with(6, |policy| {
        policy.audit_every = 86_400 * SECOND;
        policy.lost_after = 86_400 * SECOND;
    })
    .await;
    for key in 0..200 {
        scene.put(&key.to_string(), 64).await.unwrap();
    }
    scene.begin_quiet_term().await;
    (1..=3).for_each(|node| scene.set_state(node, State::Stopped));
    sleep(10 * SECOND).await;
    let before = scene.effort();
    scene.delete("0").await.unwrap();
    scene
        .within(60, "it no longer counts", async || scene.status().await.census.unwrap().degraded_stripes == 199 * 64)
        .await;
    let status = scene.status().await;
    assert_eq!((&*status.health, status.census.unwrap().unreadable_objects), ("unavailable", 199));
    assert!(status.at_risk.iter().all(|object| object.live == 3) && !status.at_risk.is_empty());
    let spent = scene.effort() - before;
    assert!(spent.records < 199 * 64, "{spent:?}");
}
