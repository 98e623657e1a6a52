//! Small objects as whole copies.

use regrow_client::{ObjectInfo, Profile};
use serde_json::json;

use super::{LARGEST_COPIED, calls, patient};
use crate::harness::{CODED, Cluster, Setup, data, objects};

const THREE_COPIES: &str = "rs:n=3,k=1";

fn profile(spec: &str) -> Profile {
    spec.parse().unwrap()
}

async fn stat(cluster: &Cluster, key: &str) -> ObjectInfo {
    cluster.client.stat("b", key).await.unwrap()
}

async fn check_stored_as(cluster: &Cluster, key: &str, spec: &str, in_copies: bool) {
    let object = stat(cluster, key).await;
    assert_eq!((object.profile, object.in_copies), (profile(spec), in_copies), "{key}");
}

#[tokio::test]
async fn only_a_small_whole_put_without_a_profile_is_copied() {
    let cluster = patient(6).start().await;
    let default = Profile::default().to_string();
    for (len, is_copied) in
        [(0, true), (1, true), (LARGEST_COPIED, true), (LARGEST_COPIED + 1, false), (CODED, false), (2 << 20, false)]
    {
        cluster.put("k", len).await;
        check_stored_as(&cluster, "k", if is_copied { THREE_COPIES } else { &default }, is_copied).await;
        cluster.check("k", len).await;
    }
    // A wrong guess at the size costs nothing but the copies.
    for (guess, len, is_copied) in [(0, 5000, true), (10, 3 << 20, false), (u64::MAX, 10, false)] {
        let put = cluster.client.put("b", "guessed").expected_size(guess);
        assert_eq!(put.send(&data("guessed", len)[..]).await.unwrap().in_copies, is_copied);
        cluster.check("guessed", len).await;
    }

    cluster.client.put("b", "chosen").profile(Profile::default()).send(&b"small"[..]).await.unwrap();
    check_stored_as(&cluster, "chosen", &default, false).await;
    let upload = cluster.client.put("b", "parts").multipart().await.unwrap();
    let part = upload.put_part(1, &b"small"[..]).await.unwrap();
    assert!(!upload.complete(&[(1, part.etag)], None).await.unwrap().in_copies);

    cluster.put("small", 100).await;
    assert!(cluster.cli(&["stat", "b/small"]).await.ok().contains("(3 whole copies)"));
    assert_eq!(cluster.cli(&["stat", "b/small", "--json"]).await.json()["in_copies"], json!(true));
    let too_large = ["coordinator", "--dir", "other", "--listen", "127.0.0.1:0", "--copies-up-to", "2MiB"];
    cluster.cli(&too_large).await.fails_with("copies_up_to can be");
}

#[tokio::test]
async fn each_copy_is_the_object_and_a_get_asks_one_node() {
    let cluster = patient(6).start().await;
    cluster.put("k", 4096).await;
    cluster.until_tidy().await;
    cluster.check("k", 4096).await;
    assert_eq!(calls(&cluster.nodes, "Node/ReadShards").await, 1);
    assert_eq!(cluster.held().await.len(), 3);
    for index in 0..3 {
        assert!(cluster.shard("k", 0, index).await.1 == data("k", 4096));
    }
}

#[tokio::test]
async fn copies_outlast_as_many_nodes_as_shards_do_and_are_repaired() {
    let mut cluster = Setup::new(6).start().await;
    let objects = objects("o", 4, &[4096, 0, LARGEST_COPIED, 1]);
    cluster.put_all(&objects).await;
    cluster.until_tidy().await;
    let [first, second, third] = cluster.holders("o2").await[..] else { panic!("there are three copies") };
    cluster.check_without(&objects, &[&[first, second], &[first, third], &[second, third]]).await;
    cluster.until_noticed().await;

    cluster.flip_bit("o2", 0, 0).await;
    cluster.check_all(&objects).await;
    cluster.cli(&["scrub"]).await.ok();
    cluster.until_tidy().await;
    assert!(cluster.shard("o2", 0, 0).await.1 == data("o2", LARGEST_COPIED));

    for number in [first, second] {
        cluster.nodes[number].kill().await;
    }
    for number in [first, second] {
        cluster.lose(number).await;
    }
    cluster.until_whole_and_tidy().await;
    cluster.check_without(&objects, &[&[third]]).await;
}

#[tokio::test]
async fn widening_adds_a_copy_for_each_further_shard() {
    let mut cluster = patient(8).start().await;
    let objects = objects("o", 3, &[3000, 0, 100_000]);
    cluster.put_all(&objects).await;
    let admin = cluster.client.admin();
    assert!(admin.widen_object("b", "o0", 7).await.unwrap());
    assert!(!admin.widen_object("b", "o0", 7).await.unwrap());
    assert_eq!(stat(&cluster, "o0").await.profile.n(), 4);

    assert_eq!(admin.widen_bucket("b", 8).await.unwrap(), 3);
    // The first client may have a stale ticket, whose shards would stay for the grace time.
    cluster.client_without_retries().put("b", "later").send(&b"small"[..]).await.unwrap();
    cluster.until_tidy().await;
    for (key, n) in [("o0", 5), ("o1", 5), ("o2", 8), ("later", 5)] {
        assert_eq!(cluster.holders(key).await.len(), n, "{key}");
    }
    let first_holders = cluster.holders("o0").await;
    cluster.check_without(&objects, &[&first_holders[..4]]).await;
}

#[tokio::test]
async fn recoding_gives_copies_what_a_new_put_would_get_and_leaves_coded_objects_coded() {
    const TARGET: &str = "rs:n=6,k=3";
    let cluster = patient(6).start().await;
    let objects = objects("o", 2, &[1000, LARGEST_COPIED]);
    cluster.put_all(&objects).await;
    cluster.client.put("b", "chosen").profile(profile("rs:n=4,k=2")).send(&b"small"[..]).await.unwrap();
    let version = stat(&cluster, "o0").await.version;

    let recode = async || cluster.client.admin().recode("b", &profile(TARGET)).run().await.unwrap().recoded;
    assert_eq!(recode().await, 3);
    check_stored_as(&cluster, "o0", "rs:n=4,k=1", true).await;
    // Four copies of this one would take twice the disk that its shards do.
    check_stored_as(&cluster, "o1", TARGET, false).await;
    check_stored_as(&cluster, "chosen", TARGET, false).await;
    assert_eq!(stat(&cluster, "o0").await.version, version);
    assert_eq!(recode().await, 0);
    cluster.check_all(&objects).await;
}
