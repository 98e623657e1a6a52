//! Spill files that no record points to.

use std::fs;

use super::two_copies;
use crate::harness::{files_under, until};

#[tokio::test]
async fn a_stray_is_reported_and_freed_only_when_every_object_is_whole_without_it() {
    let mut cluster = two_copies().with("spill_above", "1KiB").start().await;
    let objects = cluster.fill(4).await;
    let spill = cluster.nodes[0].dir.join("spill");
    let in_use = files_under(&spill);
    let stray = spill.join("7/abc");
    fs::create_dir(stray.parent().unwrap()).unwrap();
    fs::write(&stray, [7; 5000]).unwrap();

    cluster.nodes[1].stop().await;
    cluster.nodes[0].restart().await;
    let status = cluster.until_notice("files on node node0 that no record points to: 1").await;
    assert_eq!(status.nodes[0].stray_bytes, 5000);
    assert!(status.events.iter().any(|event| event.text.contains("node0 found files")), "{status:#?}");
    // A whole scrub and many heartbeats later, it is still there.
    cluster.cli(&["scrub"]).await;
    cluster.until_status("time passes", |status| status.nodes[1].absent_ms > 3000).await;
    assert!(stray.exists());

    // Puts that are refused must not keep the space of a stray from coming back.
    cluster.client.create_bucket("too-wide", Some(&Default::default())).await.unwrap();
    cluster.nodes[1].start().await;
    until("it is freed", async || (files_under(&spill) == in_use).then_some(()).ok_or("it is not".into())).await;
    cluster.client.delete_bucket("too-wide").await.unwrap();
    cluster.until_status("it is no longer reported", |status| status.pressing_notices().next().is_none()).await;
    cluster.check_without(&objects, &[&[1]]).await;
}
