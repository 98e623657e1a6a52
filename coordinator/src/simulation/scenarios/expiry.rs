//! Lifecycles, over days that pass between two terms.

use regrow_proto::{
    expiry::DAY_MS,
    v1::{self, ExpiryRule, SettingKind, expiry_rule::Expiry},
};
use tokio::time::sleep;

use super::{BUCKET, SECOND, Scene, amending::tag};
use crate::{simulation::disk::Entries, term::Clock, uploads::Lifecycle};

pub(super) fn after_days(prefix: &str, days: u32) -> ExpiryRule {
    ExpiryRule { prefix: prefix.into(), expiry: Some(Expiry::AfterDays(days)), ..Default::default() }
}

impl Scene {
    pub(super) async fn set_rules(&self, rules: Vec<ExpiryRule>) {
        self.set(SettingKind::Lifecycle, Some(v1::Setting { document: String::new(), rules })).await;
    }

    /// Has the next term begin so many days later, and waits until that is ready.
    pub(super) async fn skip_days(&self, days: u64) {
        let later_ms = self.clock.lock().now_ms() + days * DAY_MS;
        *self.clock.lock() = Clock::starting_at(later_ms);
        self.end_term().await;
        self.status().await;
    }

    /// The keys that are left when expiry has had its time.
    pub(super) async fn keys_left(&self) -> Vec<String> {
        sleep(20 * SECOND).await;
        let list = v1::ListRequest { bucket: BUCKET.into(), ..Default::default() };
        let listing = self.ask(async |leader| leader.uploads().list(list.clone()).await).await.unwrap();
        listing.objects.into_iter().map(|entry| entry.key).collect()
    }

    /// The rules as a pass that begins now would have them.
    async fn lifecycle(&self, rules: Vec<ExpiryRule>) -> Lifecycle {
        let bucket = self.ask(async |leader| leader.buckets().get(BUCKET).await).await.unwrap();
        Lifecycle { bucket: bucket.name.clone(), stamp: bucket.setting_stamp(SettingKind::Lifecycle).unwrap(), rules }
    }
}

#[tokio::test(start_paused = true)]
async fn objects_expire_by_prefix_tag_and_age_and_free_their_shards() {
    let scene = Scene::new(6).await;
    let expiring = scene.put("logs/old", 1).await.unwrap();
    for key in ["kept", "logs", "tagged", "tagged otherwise"] {
        scene.put(key, 1).await.unwrap();
    }
    scene.tag("tagged", "temporary").await;
    scene.tag("tagged otherwise", "lasting").await;
    scene.set_rules(vec![after_days("logs/", 2), ExpiryRule { tags: tag("temporary"), ..after_days("", 5) }]).await;

    scene.skip_days(2).await;
    scene.put("logs/young", 1).await.unwrap();
    assert_eq!(scene.keys_left().await.len(), 6, "two days have passed, but not the midnight after them");
    scene.skip_days(1).await;
    assert_eq!(scene.keys_left().await, ["kept", "logs", "logs/young", "tagged", "tagged otherwise"]);
    scene.within(60, "its shards are gone", async || scene.nodes_with(expiring).is_empty()).await;
    scene.skip_days(3).await;
    assert_eq!(scene.keys_left().await, ["kept", "logs", "tagged otherwise"]);
    scene.check_index();

    scene.recover_after(Entries::clear).await;
    assert_eq!(scene.keys_left().await, ["kept", "logs", "tagged otherwise"]);
}

#[tokio::test(start_paused = true)]
async fn what_has_changed_since_a_pass_saw_it_is_not_deleted() {
    let scene = Scene::new(6).await;
    let keys = ["overwritten", "retyped", "retagged", "unchanged", "under withdrawn rules"];
    for key in keys {
        scene.put(key, 1).await.unwrap();
        scene.tag(key, "temporary").await;
    }
    // The coordinator's own passes find nothing to do, so this test can take the steps of one.
    scene.set_rules(Vec::new()).await;
    scene.skip_days(3).await;
    let lifecycle = scene.lifecycle(vec![ExpiryRule { tags: tag("temporary"), ..after_days("", 1) }]).await;
    let expire = async |key| scene.ask(async |leader| leader.uploads().expire(&lifecycle, key).await).await.unwrap();

    scene.put("overwritten", 1).await.unwrap();
    scene.tag("overwritten", "temporary").await;
    scene.retype("retyped", "text/plain").await;
    scene.tag("retagged", "lasting").await;
    for key in &keys[..4] {
        assert_eq!(expire(key).await, *key == "unchanged", "{key}");
    }
    scene.set_rules(Vec::new()).await;
    assert!(!expire("under withdrawn rules").await);
}

#[tokio::test(start_paused = true)]
async fn a_pass_reads_nothing_outside_its_prefixes() {
    let scene = Scene::with(6, |policy| policy.audit_every = 3600 * SECOND).await;
    scene.fill(200).await;
    scene.put("logs/a", 1).await.unwrap();
    sleep(60 * SECOND).await;
    let before = scene.effort();
    scene.set_rules(vec![ExpiryRule { expiry: Some(Expiry::AtMs(0)), ..after_days("logs/", 1) }]).await;
    sleep(20 * SECOND).await;
    let effort = scene.effort() - before;
    assert!(effort.records < 50, "{effort:?}");
    assert_eq!(scene.keys_left().await.len(), 200);
}

#[tokio::test(start_paused = true)]
async fn old_uploads_are_aborted() {
    let scene = Scene::with(6, |policy| policy.upload_expiry = 100 * 86_400 * SECOND).await;
    scene.put("tmp/object", 1).await.unwrap();
    for key in ["other", "tmp/old"] {
        scene.put_part(&scene.begin_in_parts(key).await, 1).await;
    }
    scene.set_rules(vec![ExpiryRule { prefix: "tmp/".into(), abort_after_days: Some(1), ..Default::default() }]).await;
    scene.skip_days(2).await;
    scene.begin_in_parts("tmp/young").await;
    assert_eq!(scene.keys_left().await, ["tmp/object"]);
    let list = v1::ListUploadsRequest { bucket: BUCKET.into(), ..Default::default() };
    let open = scene.ask(async |leader| leader.uploads().list_uploads(list.clone()).await).await.unwrap().uploads;
    assert_eq!(open.iter().map(|upload| &*upload.key).collect::<Vec<_>>(), ["other", "tmp/young"]);
}

#[tokio::test(start_paused = true)]
async fn the_rules_of_an_old_copy_expire_nothing_before_or_after_its_recovery() {
    let scene = Scene::new(6).await;
    scene.fill(1).await;
    scene.set_rules(vec![after_days("", 1)]).await;
    let old_copy = scene.snapshot();
    scene.set_rules(vec![after_days("", 100)]).await;
    scene.skip_days(3).await;
    let leader = scene.tamper(|entries| *entries = old_copy).await;
    sleep(20 * SECOND).await;
    leader.catalog_recovery().recover(v1::RecoverRequest::default()).await.unwrap();
    assert_eq!(scene.keys_left().await, ["0"]);
}
