//! Clocks that are wrong, for a while or for good.

use std::sync::atomic::Ordering;

use regrow_proto::{expiry::DAY_MS, v1};
use tokio::time::sleep;

use super::{BUCKET, SECOND, Scene, expiry::after_days};
use crate::simulation::{disk::Entries, nodes::State};

impl Scene {
    /// A cluster on these hosts, whose bucket has the object `0` and a rule of 30 days.
    async fn with_a_rule_on(hosts: &str) -> Self {
        let scene = Scene::with(0, |policy| policy.upload_expiry = 3600 * SECOND).await;
        scene.add_nodes_on(hosts).await;
        scene.fill(1).await;
        scene.set_rules(vec![after_days("", 30)]).await;
        scene
    }

    /// Sets the clocks of these hosts so many days off. The coordinator runs on `a`.
    async fn skew_clocks(&self, hosts: &str, days: i64) {
        let skew_ms = days * DAY_MS as i64;
        if hosts.contains('a') {
            self.clock_skew_ms.store(skew_ms, Ordering::Relaxed);
        }
        for node in self.network.nodes.lock().values_mut().filter(|node| hosts.contains(&node.beat.host)) {
            node.clock_skew_ms = skew_ms;
        }
        sleep(3 * SECOND).await;
    }

    async fn error_in_date_ms(&self, key: &str) -> u64 {
        let id = self.put(key, 1).await.unwrap();
        self.upload(id).unwrap().summary.unwrap().modified_ms.abs_diff(self.clock.lock().now_ms())
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_ahead_deletes_nothing_and_is_a_notice_that_leaves_health_and_grace_alone() {
    for (hosts, notice) in
        [("aaaaaa", "held back"), ("aaabbb", "nothing expires until"), ("aabbcc", "host a is 400 days ahead")]
    {
        let scene = Scene::with_a_rule_on(hosts).await;
        let upload = scene.begin_in_parts("in parts").await;
        scene.put_part(&upload, 1).await;
        scene.skew_clocks("a", 400).await;
        scene.end_term().await;
        assert_eq!(scene.keys_left().await, ["0"], "{hosts}");
        let status = scene.status().await;
        assert!(
            status.is_healthy() && status.clock_warning.contains(notice) && scene.has_notice(notice).await,
            "{status:#?}"
        );

        let deleted = scene.put("deleted", 1).await.unwrap();
        scene.delete("deleted").await.unwrap();
        sleep(6 * SECOND).await;
        assert_eq!(scene.nodes_with(deleted).len(), 6);
        scene.within(5, "it is collected", async || scene.nodes_with(deleted).is_empty()).await;
        scene.complete_with(&upload, &[1]).await;

        scene.skew_clocks("a", 0).await;
        assert!(scene.status().await.clock_warning.is_empty() && scene.error_in_date_ms("new").await < 1000, "{hosts}");
    }
}

#[tokio::test(start_paused = true)]
async fn objects_that_are_put_while_a_clock_is_behind_or_just_after_do_not_expire_early() {
    for hosts in ["aaaaaa", "aaabbb", "aabbcc"] {
        let scene = Scene::with_a_rule_on(hosts).await;
        scene.skew_clocks("a", -400).await;
        scene.end_term().await;
        scene.put("meanwhile", 1).await.unwrap();
        scene.skew_clocks("a", 0).await;
        assert!(scene.error_in_date_ms("then").await < 1000, "{hosts}");
        scene.end_term().await;
        assert_eq!(scene.keys_left().await, ["0", "meanwhile", "then"], "{hosts}");
    }
}

#[tokio::test(start_paused = true)]
async fn expiry_resumes_when_most_hosts_agree() {
    let scene = Scene::with_a_rule_on("aabbcc").await;
    scene.skew_clocks("a", 400).await;
    scene.skew_clocks("b", -400).await;
    scene.skip_days(40).await;
    assert_eq!(scene.keys_left().await, ["0"]);
    scene.skew_clocks("b", 0).await;
    assert!(scene.error_in_date_ms("new").await < 1000);
    assert_eq!(scene.keys_left().await, ["new"]);
}

#[tokio::test(start_paused = true)]
async fn an_import_on_a_lone_host_goes_on_from_the_exported_time() {
    for days in [400, -400] {
        let scene = Scene::with_a_rule_on("aaaaaa").await;
        let abandoned = scene.stage("abandoned", 1).await.unwrap().id;
        let export = scene.office.leader().unwrap().catalog_transfer().export();
        let pages: Vec<_> = futures::TryStreamExt::try_collect(export).await.unwrap();
        scene.skew_clocks("a", days).await;
        let leader = scene.tamper(Entries::clear).await;
        for (number, page) in pages.into_iter().enumerate() {
            leader.catalog_transfer().import(v1::ImportRequest { first: number == 0, page: Some(page) }).await.unwrap();
        }
        assert_eq!(scene.keys_left().await, ["0"]);
        assert!(scene.nodes_with(abandoned).is_empty(), "its grace time has passed");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_ahead_does_not_cut_short_the_memory_of_a_deletion() {
    let scene = Scene::with_a_rule_on("aabbcc").await;
    let id = scene.current("0").await.unwrap();
    scene.set_state(1, State::Stopped);
    scene.delete("0").await.unwrap();
    sleep(30 * SECOND).await;
    scene.skew_clocks("abc", 400).await;
    scene.end_term().await;
    sleep(100 * SECOND).await;
    scene.set_state(1, State::Serving);
    scene.within(30, "the node that was away is told", async || scene.nodes_with(id).is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn terms_go_on_rising_whatever_the_clock_shows() {
    let scene = Scene::with_a_rule_on("aabbcc").await;
    let mut last = 0;
    for days in [3_000_000, 200_000, 0, -19_000] {
        scene.skew_clocks("a", days).await;
        scene.end_term().await;
        scene.ask(async |leader| leader.uploads().current(BUCKET, "0").await).await.unwrap();
        let term = scene.office.leader().unwrap().term().number();
        assert!(term > last, "{days} days");
        last = term;
    }
}

#[tokio::test(start_paused = true)]
async fn objects_that_got_an_early_date_do_not_expire_early_after_the_catalog_was_lost() {
    for hosts in ["aaaaaa", "aaabbb"] {
        let scene = Scene::with_a_rule_on(hosts).await;
        scene.skew_clocks("a", -400).await;
        scene.put("meanwhile", 1).await.unwrap();
        scene.skew_clocks("a", 0).await;
        scene.recover_after(Entries::clear).await;
        sleep(5 * SECOND).await;
        scene.set_rules(vec![after_days("", 30)]).await;
        assert_eq!(scene.keys_left().await, ["0", "meanwhile"], "{hosts}");
    }
}

#[tokio::test(start_paused = true)]
async fn after_the_catalog_was_lost_only_objects_with_unconfirmed_dates_age_anew() {
    let scene = Scene::with_a_rule_on("aabbcc").await;
    scene.skew_clocks("b", -400).await;
    scene.skew_clocks("c", 500).await;
    scene.put("unconfirmed", 1).await.unwrap();
    scene.skew_clocks("abc", 0).await;
    scene.put("confirmed", 1).await.unwrap();
    scene.skip_days(20).await;
    scene.recover_after(Entries::clear).await;
    sleep(5 * SECOND).await;
    scene.set_rules(vec![after_days("", 30)]).await;
    scene.skip_days(20).await;
    assert_eq!(scene.keys_left().await, ["unconfirmed"]);
    scene.skip_days(20).await;
    assert!(scene.keys_left().await.is_empty());
}
