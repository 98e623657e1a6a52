//! The client library, as a program uses it.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use futures::{TryStreamExt, future::join_all};
use regrow_client::{Condition, Error};
use tokio::io::AsyncReadExt;

use crate::harness::{STRIPE, Setup, data};

#[tokio::test]
async fn objects_of_every_size_read_back_whole_and_in_ranges_from_any_k_nodes() {
    // The smallest sizes are edge cases of the code, which whole copies would bypass.
    let mut cluster = Setup::new(6).with("copies_up_to", 0).start().await;
    let sizes = [0, 1, 199, 200, 201, 4096, 70_000, STRIPE - 1, STRIPE, 2 * STRIPE + 1];
    for len in sizes {
        cluster.put(&len.to_string(), len).await;
    }
    let key = (2 * STRIPE + 1).to_string();
    let len = 2 * STRIPE + 1;
    let bytes = data(&key, len);
    for victim in [None, Some(0), Some(1)] {
        if let Some(shard) = victim {
            let node = cluster.holders(&key).await[shard];
            cluster.nodes[node].kill().await;
        }
        for len in sizes {
            cluster.check(&len.to_string(), len).await;
        }
        for range in [0..1, 5..5, 100..4196, 20_990..20_995, 300_000..900_000, STRIPE - 3..STRIPE + 3, len - 1..len] {
            let download = cluster.client.get("b", &key).await.unwrap().range(range.start as u64..range.end as u64);
            assert!(download.unwrap().bytes().await.unwrap() == bytes[range.clone()], "{range:?} without {victim:?}");
        }
    }
    let past_the_end = cluster.client.get("b", &key).await.unwrap().range(len as u64..);
    assert!(matches!(past_the_end, Err(Error::InvalidRange { size, .. }) if size == len as u64));

    let third = cluster.holders(&key).await[2];
    cluster.nodes[third].kill().await;
    let error = cluster.client.get("b", &key).await.unwrap().bytes().await.unwrap_err();
    assert!(matches!(error, Error::NotEnoughShards { have: 3, need: 4, .. }), "{error}");
    assert!(error.to_string().contains("there are 3, and 4 are needed"));
    cluster
        .until_status("all three are missed", |status| {
            status.nodes.iter().filter(|node| node.state == "up").count() == 3
        })
        .await;
    let error = cluster.client.put("b", "new").send(&b"x"[..]).await.unwrap_err();
    assert!(matches!(error, Error::NotEnoughNodes { have: 3, need: 5, .. }), "{error}");
    assert!(matches!(cluster.client.stat("b", "new").await, Err(Error::NoSuchObject(_))));
}

#[tokio::test]
async fn every_family_and_field_stores_repairs_and_reads() {
    let mut cluster = Setup::new(7).start().await;
    let profiles = [
        "nmbr:n=6,k=3,d=4",
        "nmbr:n=5,k=2,d=3,q=3",
        "nmbr:n=5,k=2,d=3,q=65536",
        "nmsr:n=6,k=3,d=4",
        "nmsr:n=6,k=2,d=4",
        "nmsr:n=5,k=3,d=4,q=9",
        "pm-mbr:n=6,k=4,d=5",
        "pm-msr:n=6,k=3,d=4",
        "rs:n=6,k=4",
        "rs:n=3,k=1",
    ];
    cluster.client.ensure_bucket("b").await.unwrap();
    for spec in profiles {
        let put = cluster.client.put("b", spec).profile(spec.parse().unwrap());
        assert!(put.send(&data(spec, 100_001)[..]).await.unwrap().profile.to_string().starts_with(spec));
    }
    // With seven nodes, each loss leaves a stripe of six just one place to go.
    cluster.nodes[0].kill().await;
    cluster.cli(&["forget", "node0"]).await.ok();
    cluster.until_healthy().await;
    cluster.nodes[1].kill().await;
    cluster.nodes[2].kill().await;
    for spec in profiles {
        cluster.check(spec, 100_001).await;
        let range = cluster.client.get("b", spec).await.unwrap().range(777..780).unwrap().bytes().await.unwrap();
        assert_eq!(range, data(spec, 100_001)[777..780], "{spec}");
    }
}

#[tokio::test]
async fn an_object_keeps_its_attributes_and_a_reader_its_version() {
    let cluster = Setup::new(6).with("grace", "2s").start().await;
    let client = &cluster.client;
    let old = data("old", 6 * STRIPE);
    client.ensure_bucket("b").await.unwrap();
    let progress = Arc::new(AtomicU64::new(0));
    let seen = progress.clone();
    let put = client.put("b", "k").content_type("text/plain").metadata("who", "é");
    let stored = put.on_progress(move |bytes| seen.store(bytes, Ordering::SeqCst)).send(&old[..]).await.unwrap();
    assert_eq!(progress.load(Ordering::SeqCst), old.len() as u64);
    assert_eq!(stored.digest, blake3::hash(&old).to_hex().as_str());
    assert_eq!(
        (stored.attributes.content_type.as_deref(), &*stored.attributes.metadata["who"]),
        (Some("text/plain"), "é")
    );
    assert_eq!(client.stat("b", "k").await.unwrap(), stored);

    let held = client.get("b", "k").await.unwrap();
    assert_eq!(client.put("b", "k").send(&b"abc"[..]).await.unwrap().etag, "900150983cd24fb0d6963f7d28e17f72");
    // An object that is deleted later and held by nobody shows when the grace time has passed.
    cluster.put("later", 1).await;
    let shards =
        |status: &regrow_client::reports::ClusterStatus| status.nodes.iter().map(|node| node.shards).sum::<u64>();
    // Each stripe of the old object has six shards, and each of the small objects three copies.
    cluster.until_status("the nodes have all three", |status| shards(status) == 6 * 6 + 2 * 3).await;
    assert!(client.delete("b", "later").await.unwrap());
    cluster.until_status("one is collected", |status| shards(status) == 6 * 6 + 3).await;
    let mut read = Vec::new();
    held.into_reader().read_to_end(&mut read).await.unwrap();
    assert!(read == old);
    cluster.until_status("the other is too", |status| shards(status) == 3).await;
    assert!(!client.delete("b", "later").await.unwrap());
}

#[tokio::test]
async fn conditions_are_atomic_and_a_failed_reader_commits_nothing() {
    let cluster = Setup::new(6).start().await;
    let client = &cluster.client;
    assert!(matches!(client.put("b", "k").send(&b""[..]).await, Err(Error::NoSuchBucket(_))));
    client.create_bucket("b", None).await.unwrap();
    assert!(matches!(client.create_bucket("b", None).await, Err(Error::BucketExists(_))));

    let race = (0..8u8).map(async |byte| client.put("b", "k").condition(Condition::Absent).send(&[byte][..]).await);
    let (won, lost): (Vec<_>, Vec<_>) = join_all(race).await.into_iter().partition(Result::is_ok);
    assert_eq!(won.len(), 1);
    assert!(lost.iter().all(|outcome| matches!(outcome, Err(Error::ConditionFailed(_)))));
    let etag = client.stat("b", "k").await.unwrap().etag;
    let replace = || client.put("b", "k").condition(Condition::Etag(etag.clone())).send(&b"next"[..]);
    replace().await.unwrap();
    assert!(matches!(replace().await, Err(Error::ConditionFailed(_))));

    let chunks = [Ok(bytes::Bytes::from(data("cut", STRIPE + 5))), Err(std::io::Error::other("unplugged"))];
    let broken = tokio_util::io::StreamReader::new(futures::stream::iter(chunks));
    assert!(matches!(client.put("b", "k").send(broken).await, Err(Error::Io(_))));
    assert_eq!(client.get("b", "k").await.unwrap().bytes().await.unwrap(), "next");
    assert!(matches!(client.delete_bucket("b").await, Err(Error::BucketNotEmpty(_))));

    let read = Condition::Version(client.stat("b", "k").await.unwrap().version);
    let same_bytes = client.put("b", "k").condition(read.clone()).send(&b"next"[..]).await.unwrap();
    assert!(matches!(client.delete_if("b", "k", read).await, Err(Error::ConditionFailed(_))));
    client.delete_if("b", "k", Condition::Version(same_bytes.version)).await.unwrap();
    assert!(!client.delete("b", "k").await.unwrap());
}

#[tokio::test]
async fn listings_page_in_byte_order_and_keys_come_back_exactly() {
    let cluster = Setup::new(6).start().await;
    let longest = "é".repeat(512);
    let mut keys =
        vec!["/", "a", "a\0b", "a/", "a//b", "a/../c", "a/b/c", "a0", "b/1", "b/2", "e\u{301}", " \n", &longest];
    join_all(keys.iter().map(|key| cluster.put(key, 3))).await;
    keys.sort_unstable();
    let listed: Vec<_> =
        cluster.client.list("b").limit(2).objects().map_ok(|object| object.key).try_collect().await.unwrap();
    assert_eq!(listed, keys);
    join_all(keys.iter().map(|key| cluster.check(key, 3))).await;

    let mut folders = Vec::new();
    let mut after = Some(String::new());
    while let Some(marker) = after {
        let page = cluster.client.list("b").delimiter("/").limit(1).after(marker).page().await.unwrap();
        folders.extend(page.prefixes);
        after = page.next;
    }
    assert_eq!(folders, ["/", "a/", "b/"]);
    let page = cluster.client.list("b").prefix("a/").delimiter("/").page().await.unwrap();
    assert_eq!((page.objects.len(), page.prefixes), (1, ["a/../", "a//", "a/b/"].map(String::from).to_vec()));
    for key in ["", &format!("{longest}x")] {
        assert!(matches!(cluster.client.put("b", key).send(&b""[..]).await, Err(Error::InvalidInput(_))));
    }
}

#[tokio::test]
async fn parts_assemble_in_order_and_those_left_out_are_collected() {
    let cluster = Setup::new(6).with("grace", "2s").start().await;
    let client = &cluster.client;
    client.ensure_bucket("b").await.unwrap();
    let upload = client.put("b", "k").content_type("a/b").multipart().await.unwrap();
    let first = data("first", STRIPE + 7);
    let last = data("last", 1000);
    upload.put_part(1, &b"sent again below"[..]).await.unwrap();
    let mut chosen = Vec::new();
    for (number, bytes) in [(7, &last[..]), (3, &[]), (1, &first)] {
        chosen.insert(0, (number, upload.put_part(number, bytes).await.unwrap().etag));
    }
    upload.put_part(5, &b"left out"[..]).await.unwrap();
    assert_eq!(client.uploads("b", "", None).await.unwrap().uploads[0].id, upload.id());
    assert!(matches!(upload.complete(&[(2, chosen[0].1.clone())], None).await, Err(Error::InvalidPart(_))));

    let object = upload.complete(&chosen, None).await.unwrap();
    assert_eq!(upload.complete(&chosen, None).await.unwrap(), object);
    assert!(matches!(upload.abort().await, Err(Error::NoSuchUpload(_))));
    assert!(object.etag.ends_with("-3") && client.uploads("b", "", None).await.unwrap().uploads.is_empty());
    cluster.until_status("four stripes are left", |status| status.nodes.iter().all(|node| node.shards == 4)).await;
    let whole = [first, last].concat();
    assert!(client.get("b", "k").await.unwrap().bytes().await.unwrap() == whole);
    let across = client.get("b", "k").await.unwrap().range(STRIPE as u64..STRIPE as u64 + 20).unwrap();
    assert_eq!(across.bytes().await.unwrap(), whole[STRIPE..STRIPE + 20]);
}
