//! Rebuilding the catalog from the nodes.

use futures::{StreamExt, TryStreamExt, stream};
use regrow_client::{Error, ObjectInfo, gateway};
use regrow_proto::limits::{MAX_KEY_LEN, MAX_PART_CHECKSUM_LEN, MAX_PARTS};

use crate::harness::{CODED, Cluster, STRIPE, Setup, copy_dir, data};

/// All that a client can learn of the objects in the bucket `b`.
pub async fn described(cluster: &Cluster) -> Vec<ObjectInfo> {
    let listing = cluster.client.list("b").objects();
    listing.and_then(async |object| cluster.client.stat("b", &object.key).await).try_collect().await.unwrap()
}

/// Starts the coordinator on another directory of the cluster's, and waits for it to see that it is wrong.
pub async fn switch_catalog(cluster: &mut Cluster, name: &str) {
    cluster.coordinator.kill().await;
    cluster.coordinator.dir = cluster.path(name);
    cluster.coordinator.start().await;
    let advice = |notice: &String| notice.contains("regrow recover");
    cluster.until_status("recovery is called for", |status| status.notices.iter().any(advice)).await;
}

/// Recovers, and gives the objects, those restored, removed and incomplete, and the unclaimed uploads.
pub async fn recover(cluster: &Cluster, flags: &[&str]) -> [u64; 5] {
    let report = cluster.cli(&[&["recover", "--json"], flags].concat()).await.json();
    assert_eq!(report["nodes"], cluster.nodes.iter().filter(|node| node.is_running()).count());
    ["objects", "restored", "removed", "incomplete", "unclaimed_uploads"].map(|name| report[name].as_u64().unwrap())
}

/// Recovery reads the nodes that have called within `suspect_after`, so a busy machine needs it long.
fn setup(nodes: usize) -> Setup {
    Setup::new(nodes).with("suspect_after", "4s")
}

#[tokio::test]
async fn a_lost_catalog_comes_back_with_names_metadata_and_the_newest_versions() {
    let mut cluster = setup(7).start().await;
    let client = cluster.client.clone();
    let mut objects = cluster.fill(5).await;
    objects.extend([("two stripes/é\n".into(), STRIPE + 5), ("overwritten".into(), 2000)]);
    for len in [70_000, 0] {
        cluster.put("overwritten", len).await;
    }
    cluster.put_all(&objects[5..]).await;
    client.put("b", "described").content_type("a/b").metadata("who", "é").send(&b"text"[..]).await.unwrap();
    for len in [10, 20] {
        cluster.put("deleted", len).await;
    }
    client.delete("b", "deleted").await.unwrap();

    let upload = client.put("b", "parts").multipart().await.unwrap();
    let whole = data("parts", 30_000);
    upload.put_part(3, &b"left out"[..]).await.unwrap();
    let last = upload.put_part(2, &whole[9000..]).await.unwrap().etag;
    let first = upload.put_part(1, &whole[..9000]).await.unwrap().etag;
    upload.complete(&[(1, first), (2, last)], None).await.unwrap();
    objects.push(("parts".into(), whole.len()));
    let open = client.put("b", "open").multipart().await.unwrap();
    open.put_part(1, &b"never completed"[..]).await.unwrap();
    client.create_bucket("empty", None).await.unwrap();
    client.create_bucket("own-profile", Some(&"rs:n=3,k=2".parse().unwrap())).await.unwrap();
    client.put("own-profile", "k").send(&b"x"[..]).await.unwrap();
    cluster.until_noticed().await;
    client.admin().widen_bucket("b", 7).await.unwrap();
    let id = cluster.until_healthy().await.cluster;
    let before = described(&cluster).await;
    let buckets = client.buckets().await.unwrap();

    switch_catalog(&mut cluster, "empty").await;
    let [count, .., incomplete, unclaimed] = recover(&cluster, &[]).await;
    assert_eq!((count, incomplete, unclaimed), (before.len() as u64 + 1, 0, 1));
    assert_eq!(described(&cluster).await, before);
    assert_eq!(client.buckets().await.unwrap(), buckets);
    assert!(matches!(open.parts(0).await, Err(Error::NoSuchUpload(_))));
    let status = cluster.until_healthy().await;
    assert_eq!((status.cluster, status.repair.unwrap().shards_rebuilt), (id, 0));
    assert!(status.notices.iter().any(|notice| notice.contains("6 shards belong to no upload")));
    cluster.check_without(&objects, &[&[0, 1, 2]]).await;

    cluster.until_noticed().await;
    assert_eq!(recover(&cluster, &["--discard-unclaimed"]).await, [count, 0, 0, 0, 1]);
    cluster.until_noticed().await;
    cluster.put("overwritten", 3).await;
    // The stubs of copies from before the recovery stay for this long.
    cluster.coordinator.set("remember_deletions", "1s");
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    cluster.check("overwritten", 3).await;
}

#[tokio::test]
async fn an_old_copy_is_brought_up_to_date_deletions_included() {
    let mut cluster = setup(6).start().await;
    let mut objects = cluster.fill(5).await;
    cluster.client.create_bucket("empty", None).await.unwrap();
    cluster.coordinator.stop().await;
    copy_dir(&cluster.coordinator.dir, &cluster.path("old"));
    cluster.coordinator.start().await;

    // One deletion has left no trace on the nodes, and one is within its grace time.
    cluster.client.delete("b", &objects.pop().unwrap().0).await.unwrap();
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    cluster.restart_coordinator(&[("grace", "10m")]).await;
    cluster.add_nodes(1, |_, _| ()).await;
    cluster.lose(0).await;
    cluster.until_tidy().await;
    cluster.client.delete("b", &objects.pop().unwrap().0).await.unwrap();
    objects[0].1 += 1;
    objects.insert(1, ("new".into(), 40_000));
    cluster.put_all(&objects[..2]).await;
    cluster.until_healthy().await;
    let before = described(&cluster).await;

    cluster.coordinator.set("lost_after", "4s");
    switch_catalog(&mut cluster, "old").await;
    // The copy still counts on the node that was forgotten.
    cluster.until_node_is(0, "lost").await;
    assert_eq!(recover(&cluster, &[]).await, [4, 2, 2, 0, 0]);
    assert_eq!(described(&cluster).await, before);
    assert_eq!(cluster.client.buckets().await.unwrap().len(), 2);
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn recovery_with_nodes_away_names_what_it_lacks_and_can_be_run_again() {
    let mut cluster = setup(6).start().await;
    let objects = cluster.fill_coded(3).await;
    cluster.put("deleted", CODED).await;
    cluster.until_tidy().await;
    // This node never hears of the deletion.
    cluster.nodes[5].kill().await;
    cluster.client.delete("b", "deleted").await.unwrap();
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }
    cluster.nodes[5].start().await;

    switch_catalog(&mut cluster, "empty").await;
    cluster.cli(&["recover", "--discard-unclaimed"]).await.fails_with("without it first");
    let report = cluster.client.admin().recover().await.unwrap();
    assert_eq!((report.objects, report.incomplete), (0, 3));
    // The recovery has ended the term, and the next one knows a node as up only once it has called.
    for number in 3..6 {
        cluster.until_node_is(number, "up").await;
    }
    cluster.nodes[3].stop().await;
    cluster.cli(&["recover", "--discard-unclaimed"]).await.fails_with("start node node3");
    cluster.nodes[3].start().await;
    assert!(objects.iter().all(|(key, _)| report.incomplete_names.contains(&format!("b/{key}"))));

    for node in &mut cluster.nodes[..3] {
        node.start().await;
    }
    cluster.until_noticed().await;
    assert_eq!(recover(&cluster, &[]).await, [3, 3, 0, 0, 0]);
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    cluster.check_all(&objects).await;
}

#[tokio::test]
async fn an_object_that_an_old_copy_has_as_an_open_upload_outlasts_a_recovery_with_nodes_away() {
    let mut cluster = setup(6).start().await;
    cluster.client.ensure_bucket("b").await.unwrap();
    let staged = cluster.client.put("b", "k").stage(&data("k", CODED)[..]).await.unwrap();
    cluster.coordinator.stop().await;
    copy_dir(&cluster.coordinator.dir, &cluster.path("old"));
    cluster.coordinator.start().await;
    staged.commit().await.unwrap();
    cluster.until_tidy().await;
    cluster.until_labelled().await;
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }

    switch_catalog(&mut cluster, "old").await;
    assert_eq!(recover(&cluster, &[]).await, [0, 0, 0, 1, 0]);
    // Had the record stayed, these would be an abandoned upload's, and be collected.
    cluster.until_status("its shards are unclaimed", |status| status.census.unwrap().unclaimed_shards == 3).await;
    for node in &mut cluster.nodes[..3] {
        node.start().await;
    }
    cluster.until_noticed().await;
    assert_eq!(recover(&cluster, &[]).await, [1, 1, 0, 0, 0]);
    cluster.check("k", CODED).await;
}

#[tokio::test]
async fn an_empty_node_that_comes_first_joins_the_catalog_that_is_recovered_imported_or_found_again() {
    // The export still counts on the node that is wiped.
    let mut cluster = setup(3).with("default_profile", "rs:n=3,k=2").with("lost_after", "6s").start().await;
    let objects = cluster.fill(2).await;
    cluster.client.create_bucket("empty", None).await.unwrap();
    for catalog in ["recovered", "imported", "intact"] {
        let id = cluster.until_tidy().await.cluster;
        let intact = cluster.coordinator.dir.clone();
        cluster.cli(&["catalog", "export", "export"]).await.ok();
        cluster.coordinator.kill().await;
        for node in &mut cluster.nodes[1..] {
            node.kill().await;
        }
        cluster.nodes[0].wipe().await;
        cluster.coordinator.dir = cluster.path(catalog);
        cluster.coordinator.start().await;
        cluster.until_node_is(0, "up").await;
        // A backup that runs meanwhile makes its bucket, fails, and removes the bucket again.
        assert!(!cluster.cli(&["put", "export", "empty/backup"]).await.success);
        cluster.until_noticed().await;
        for node in &mut cluster.nodes[1..] {
            node.start().await;
        }
        cluster.check_refuses("catalog is empty").await;
        match catalog {
            "recovered" => drop(cluster.cli(&["recover"]).await.ok()),
            "imported" => drop(cluster.cli(&["catalog", "import", "export"]).await.ok()),
            _ => {
                cluster.coordinator.dir = intact;
                cluster.coordinator.restart().await;
            }
        }
        cluster.until_node_is(0, "up").await;
        assert_eq!(cluster.until_tidy().await.cluster, id);
        cluster.client.bucket("empty").await.unwrap();
        cluster.check_without(&objects, &[&[1]]).await;
        cluster.until_noticed().await;
    }
}

#[tokio::test]
#[ignore = "takes a minute"]
async fn the_longest_record_outlasts_an_export_and_a_recovery() {
    let mut cluster = setup(2).with("default_profile", "rs:n=2,k=1").start().await;
    cluster.client.ensure_bucket("b").await.unwrap();
    let key = "k".repeat(MAX_KEY_LEN);
    let mut upload = cluster.client.put("b", &key).metadata("long", "v".repeat(2000)).multipart().await.unwrap();
    let put_part = async |number| {
        let bytes: &[u8] = if number == 1 { b"the only bytes" } else { b"" };
        upload.put_part(number, bytes).await.map(|part| (number, part.etag))
    };
    let parts: Vec<_> = stream::iter(1..=MAX_PARTS).map(put_part).buffered(64).try_collect().await.unwrap();
    let checksums = data("checksums", parts.len() * MAX_PART_CHECKSUM_LEN);
    gateway::set_part_checksums(&mut upload, checksums.clone());
    upload.complete(&parts, None).await.unwrap();
    cluster.cli(&["catalog", "export", "export"]).await.ok();

    for (catalog, command) in [("imported", &["catalog", "import", "export"][..]), ("recovered", &["recover"])] {
        switch_catalog(&mut cluster, catalog).await;
        cluster.cli(command).await.ok();
        cluster.until_healthy().await;
        let object = cluster.client.stat("b", &key).await.unwrap();
        assert!(gateway::part_checksums(&object) == checksums, "{catalog}");
    }
}
