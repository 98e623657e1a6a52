//! The S3 gateway, on the wire. Real clients are tested by `tests/s3/run`.

mod bodies;
mod keys;
mod load;
mod ordinary;
mod uploads;

pub use keys::Application;
use regrow_harness::s3_wire as wire;
use tokio::{io::AsyncWriteExt, net::TcpStream};
use wire::{Answer, Request};

use crate::{
    fast_paths::calls,
    harness::{CODED, Cluster, Daemon, Proxies, STRIPE, Setup, data, until},
    operations::recover::switch_catalog,
};

/// A cluster with the bucket `b`, and a gateway.
async fn start(setup: Setup) -> (Cluster, Daemon) {
    let cluster = setup.start().await;
    cluster.client.ensure_bucket("b").await.unwrap();
    let mut gateway = cluster.setup.daemon("gateway", cluster.path("gateway"));
    gateway.set("s3_access_key", wire::ACCESS_KEY);
    gateway.set("s3_secret_key", wire::SECRET_KEY);
    gateway.start().await;
    (cluster, gateway)
}

async fn get(gateway: &Daemon, target: &str) -> Answer {
    Request::new(&gateway.url, "GET", target).send("").await
}

async fn until_transfers(gateway: &Daemon, count: f64) {
    until(&format!("{count} transfers are running"), async || {
        let metrics = String::from_utf8(get(gateway, "/-/metrics").await.body).unwrap();
        let running = metrics.lines().find_map(|line| line.strip_prefix("regrow_s3_transfers ")?.parse().ok());
        if running == Some(count) { Ok(()) } else { Err(format!("{running:?}")) }
    })
    .await;
}

/// A put that has sent all but the last byte of its body.
async fn unfinished_put(gateway: &Daemon, body: &[u8]) -> TcpStream {
    let mut put = Request::new(&gateway.url, "PUT", "/b/k").open(body.len() as u64).await;
    put.write_all(&body[..body.len() - 1]).await.unwrap();
    put
}

#[tokio::test]
async fn the_library_and_s3_see_the_same_objects() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    let put = cluster.client.put("b", "k").content_type("text/plain").metadata("Owner", "ops");
    let stored = put.metadata("not a header", "1").metadata("lines", "a\nb").send(&b"library"[..]).await.unwrap();
    let answer = get(&gateway, "/b/k").await;
    assert_eq!(answer.body, b"library");
    assert_eq!(answer.header("etag").unwrap().trim_matches('"'), stored.etag);
    let headers = ["content-type", "x-amz-meta-owner", "x-amz-missing-meta"].map(|name| answer.header(name));
    assert_eq!(headers, ["text/plain", "ops", "1"].map(Some));

    // A presigner puts headers in the query.
    let put = Request::new(&gateway.url, "PUT", "/b/k?x-amz-meta-owner=dev").header("content-type", "image/png");
    assert_eq!(put.send(data("k", 1000)).await.code(), "200");
    let encrypted = Request::new(&gateway.url, "PUT", "/b/k?x-amz-server-side-encryption=AES256");
    assert_eq!(encrypted.send("other").await.code(), "NotImplemented");
    cluster.check("k", 1000).await;
    let attributes = cluster.client.stat("b", "k").await.unwrap().attributes;
    assert_eq!((attributes.content_type.as_deref(), &*attributes.metadata["owner"]), (Some("image/png"), "dev"));
}

#[tokio::test]
async fn a_copy_onto_itself_does_not_undo_a_write_that_came_while_it_ran() {
    let (mut cluster, gateway) = start(Setup::new(0)).await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    let unhindered =
        cluster.setup.client().coordinators([&cluster.coordinator.url]).peer_addresses(true).build().unwrap();
    unhindered.ensure_bucket("files").await.unwrap();
    for deletes in [false, true] {
        unhindered.put("files", "k").send(&data("k", 1_000_000)[..]).await.unwrap();
        let stalls = || proxies.clients.iter().map(|proxy| proxy.stalls()).sum::<u64>();
        let before = stalls();
        proxies.clients.iter().for_each(|proxy| proxy.stall_transfers());
        let copy = Request::new(&gateway.url, "PUT", "/files/k").header("x-amz-copy-source", "/files/k");
        // Only a new kind of checksum makes it read the bytes.
        let copy = copy.header("x-amz-checksum-algorithm", "SHA256");
        let overtake = async {
            until("the copy is reading", async || (stalls() > before).then_some(()).ok_or("no stall".into())).await;
            if deletes {
                unhindered.delete("files", "k").await.unwrap();
            } else {
                unhindered.put("files", "k").send(&b"later"[..]).await.unwrap();
            }
            proxies.clients.iter().for_each(|proxy| proxy.release());
        };
        let (answer, ()) = tokio::join!(copy.send(""), overtake);
        assert_eq!(answer.code(), if deletes { "NoSuchKey" } else { "PreconditionFailed" });
        let size = unhindered.stat("files", "k").await.ok().map(|object| object.size);
        assert_eq!(size, if deletes { None } else { Some(5) });
    }
}

#[tokio::test]
async fn a_copy_that_changes_only_metadata_moves_no_data_and_outlives_the_catalog() {
    let (mut cluster, gateway) = start(Setup::new(6).with("suspect_after", "4s")).await;
    cluster.put("k", STRIPE + 1).await;
    cluster.until_tidy().await;
    let held = cluster.held().await;
    let copy = Request::new(&gateway.url, "PUT", "/b/k").header("x-amz-copy-source", "b/k").header("x-amz-meta-new", 1);
    let copy = copy.header("x-amz-metadata-directive", "REPLACE");
    assert_eq!(copy.clone().header("if-match", "\"other\"").send("").await.code(), "PreconditionFailed");
    assert_eq!(copy.send("").await.code(), "200");
    let tags = "<Tagging><TagSet><Tag><Key>a</Key><Value>1</Value></Tag></TagSet></Tagging>";
    assert_eq!(Request::new(&gateway.url, "PUT", "/b/k?tagging=").send(tags).await.code(), "200");
    assert_eq!(cluster.held().await, held);
    for read in ["Node/ReadShard", "Node/ReadShards", "Node/ReadShardPlain"] {
        assert_eq!(calls(&cluster.nodes, read).await, 0);
    }

    let amended = cluster.client.stat("b", "k").await.unwrap();
    assert_eq!((&*amended.attributes.metadata["new"], &*amended.attributes.tags["a"]), ("1", "1"));
    switch_catalog(&mut cluster, "empty").await;
    cluster.cli(&["recover"]).await.ok();
    assert_eq!(cluster.client.stat("b", "k").await.unwrap(), amended);
    cluster.check("k", STRIPE + 1).await;
}

#[tokio::test]
async fn too_few_nodes_are_an_error_and_not_a_short_body() {
    let (mut cluster, gateway) = start(Setup::new(6)).await;
    cluster.put("k", CODED).await;
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }
    assert_eq!(get(&gateway, "/b/k").await.code(), "ServiceUnavailable");
    assert_eq!(Request::new(&gateway.url, "PUT", "/b/k").send(data("new", CODED)).await.code(), "ServiceUnavailable");
}

#[tokio::test]
async fn a_client_that_stalls_loses_its_transfer() {
    let (cluster, gateway) = start(Setup::new(6).with("s3_stall_timeout", "500ms")).await;
    // More than the sockets between them can hold.
    let len = 4 * STRIPE;
    cluster.put("k", len).await;
    assert_eq!(Answer::read(unfinished_put(&gateway, b"never whole").await).await.code(), "RequestTimeout");

    let reader = Request::new(&gateway.url, "GET", "/b/k").open(0).await;
    reader.peek(&mut [0]).await.unwrap();
    until_transfers(&gateway, 0.0).await;
    let answer = Answer::read(reader).await;
    assert_eq!(answer.header("content-length"), Some(&*len.to_string()));
    assert!(answer.body.len() < len && data("k", len).starts_with(&answer.body));
}

#[tokio::test]
async fn a_large_transfer_waits_its_turn_and_small_ones_pass() {
    let (cluster, gateway) = start(Setup::new(6).with("s3_max_transfers", 1)).await;
    let body = data("k", (1 << 20) + 1);
    let mut first = unfinished_put(&gateway, &body).await;
    until_transfers(&gateway, 1.0).await;
    let second = Request::new(&gateway.url, "PUT", "/b/k").header("if-none-match", "*");
    let finish_first = async {
        for _ in 0..5 {
            assert_eq!(Request::new(&gateway.url, "PUT", "/b/small").send(&body[1..]).await.code(), "200");
        }
        first.write_all(&body[body.len() - 1..]).await.unwrap();
        Answer::read(first).await
    };
    let (first, second) = tokio::join!(finish_first, second.send(data("second", body.len())));
    assert_eq!((first.code(), second.code()), ("200", "PreconditionFailed"));
    cluster.check("k", body.len()).await;
}

#[tokio::test]
async fn a_put_in_flight_outlives_sigterm() {
    let (cluster, mut gateway) = start(Setup::new(6)).await;
    let body = data("k", 1000);
    let address = gateway.address().to_owned();
    let mut put = unfinished_put(&gateway, &body).await;
    until_transfers(&gateway, 1.0).await;
    let finish = async {
        let closed = async || TcpStream::connect(&address).await.err().ok_or_else(|| "it is open".into());
        until("the port is closed", closed).await;
        put.write_all(&body[body.len() - 1..]).await.unwrap();
        Answer::read(put).await
    };
    assert_eq!(tokio::join!(gateway.stop(), finish).1.code(), "200");
    cluster.check("k", body.len()).await;
}
