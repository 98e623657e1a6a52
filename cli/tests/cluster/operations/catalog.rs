//! Exporting and importing the catalog.

use std::fs;

use super::recover::{described, recover, switch_catalog};
use crate::harness::Setup;

#[tokio::test]
async fn an_export_restores_everything_and_an_outdated_one_calls_for_recovery() {
    let mut cluster = Setup::new(6).with("suspect_after", "4s").start().await;
    let client = cluster.client.clone();
    let objects = cluster.fill(5).await;
    client.create_bucket("empty", None).await.unwrap();
    let open = client.put("b", "open").multipart().await.unwrap();
    let etag = open.put_part(1, &b"a part"[..]).await.unwrap().etag;
    cluster.until_healthy().await;
    let before = described(&cluster).await;
    let buckets = client.buckets().await.unwrap();
    cluster.cli(&["catalog", "export", "export"]).await.ok();
    cluster.cli(&["catalog", "import", "export"]).await.fails_with("import into an empty one");

    switch_catalog(&mut cluster, "second").await;
    let mut bytes = fs::read(cluster.path("export")).unwrap();
    fs::write(cluster.path("short"), &bytes[..bytes.len() - 1]).unwrap();
    cluster.cli(&["catalog", "import", "short"]).await.fails_with("cut short");
    bytes[100] ^= 1;
    fs::write(cluster.path("damaged"), bytes).unwrap();
    cluster.cli(&["catalog", "import", "damaged"]).await.fails_with("it is damaged");
    cluster.cli(&["catalog", "import", "export"]).await.ok();
    assert_eq!(cluster.until_healthy().await.repair.unwrap().shards_rebuilt, 0);
    assert_eq!((described(&cluster).await, client.buckets().await.unwrap()), (before, buckets));
    open.complete(&[(1, etag)], None).await.unwrap();
    let before = described(&cluster).await;

    switch_catalog(&mut cluster, "third").await;
    cluster.cli(&["catalog", "import", "export"]).await.ok();
    let outdated = |notice: &String| notice.contains("old copy");
    cluster.until_status("the export is seen to be old", |status| status.notices.iter().any(outdated)).await;
    assert_eq!(recover(&cluster, &[]).await, [6, 1, 0, 0, 0]);
    assert_eq!(described(&cluster).await, before);
    assert_eq!(client.uploads("b", "", None).await.unwrap().uploads, []);
    cluster.until_tidy().await;
    cluster.check_all(&objects).await;
}
