//! Whether costs per item stay flat with ten times the objects, and ten times the size.

use std::{process::Stdio, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use regrow_client::{Client, ObjectSummary};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Child,
};

use crate::{
    GIB, MIB, Mode, Table,
    harness::{Cluster, Daemon, data},
    load::{CLIENTS, Verb, megabytes_a_second, seconds, small_objects},
    usage::{peak_megabytes, processor_seconds, settle_disk},
};

/// Operations that are timed at each count.
const SAMPLE: usize = 5000;
/// What the default profile keeps of a small object.
const COPIES: u64 = 3;

/// Seconds from starting a killed node, and a killed coordinator, until each has its store open.
async fn restarts(cluster: &mut Cluster) -> (f64, f64) {
    cluster.nodes[0].kill().await;
    let node = seconds(cluster.nodes[0].start()).await;
    cluster.coordinator.kill().await;
    let coordinator = seconds(cluster.coordinator.start()).await;
    cluster.until_healthy().await;
    (node, coordinator)
}

/// Seconds that an audit of all `count` objects takes. Asking about a scrub that is not running has one begin.
pub async fn audit(client: &Client, count: usize) -> f64 {
    assert_eq!(client.admin().status().await.unwrap().census.unwrap().objects, count as u64);
    seconds(async {
        client.admin().scrub_progress().await.unwrap();
        while client.admin().status().await.unwrap().surveying {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await
}

/// These shards are too small to be spilled, so there is only one mode.
pub async fn by_count(table: &mut Table) {
    let mode = Mode::Volumes;
    let mut cluster = mode.setup(6).start().await;
    let client = cluster.client.clone();
    let mut stored = 0;
    let clients = || vec![client.clone(); CLIENTS];
    client.ensure_bucket("b").await.unwrap();
    for count in [10_000, 100_000] {
        let mut set = |measure: &str, value| table.set(&format!("{count} objects: {measure}"), mode.column(), value);
        let per_object = |seconds: f64| seconds * 1e6 / count as f64;
        small_objects(clients(), Verb::Put, stored..count - SAMPLE).await;
        let before = processor_seconds(cluster.coordinator.pid());
        set("put, µs", 1e6 / small_objects(clients(), Verb::Put, count - SAMPLE..count).await.a_second);
        let spent = processor_seconds(cluster.coordinator.pid()) - before;
        set("coordinator's processor time a put, µs", spent * 1e6 / SAMPLE as f64);
        stored = count;
        set("get, µs", 1e6 / small_objects(clients(), Verb::Get, 0..SAMPLE).await.a_second);
        let list = client.list("b").objects().try_fold(0, async |listed, _| Ok(listed + 1));
        set("listing, µs an object", per_object(seconds(async { assert_eq!(list.await.unwrap(), count) }).await));
        set("audit, µs an object", per_object(audit(&client, count).await));
        set("coordinator's peak memory, MB", peak_megabytes([cluster.coordinator.pid()]));
        set("a node's peak memory, MB", peak_megabytes(cluster.nodes.iter().map(|node| node.pid())));
        let (node, coordinator) = restarts(&mut cluster).await;
        set("a node's restart, s", node);
        set("coordinator's restart, s", coordinator);
    }
    cluster.cli(&["catalog", "export", "export"]).await.ok();
    let records = std::fs::metadata(cluster.path("export")).unwrap().len();
    table.set(
        "catalog on disk, bytes an object",
        mode.column(),
        cluster.coordinator.disk_bytes() as f64 / stored as f64,
    );
    let on_nodes: u64 = cluster.nodes.iter().map(Daemon::disk_bytes).sum();
    table.set("4 KiB objects, bytes on the nodes' disks an object", mode.column(), on_nodes as f64 / stored as f64);
    table.set("catalog records, bytes an object", mode.column(), records as f64 / stored as f64);
    let left = delete_nine_in_ten(&mut cluster).await;
    table.set(
        "disk on the nodes a minute after deleting nine in ten, over that before",
        mode.column(),
        left as f64 / on_nodes as f64,
    );
}

/// Returns the disk that the nodes take a minute after the objects have been collected.
async fn delete_nine_in_ten(cluster: &mut Cluster) -> u64 {
    cluster.restart_coordinator(&[("grace", "2s")]).await;
    cluster.until_noticed().await;
    let client = &cluster.client;
    let objects: Vec<_> = client.list("b").objects().try_collect().await.unwrap();
    let doomed = objects.iter().enumerate().filter(|(position, _)| position % 10 != 0);
    let delete = async |(_, object): (usize, &ObjectSummary)| assert!(client.delete("b", &object.key).await.unwrap());
    stream::iter(doomed).for_each_concurrent(CLIENTS, delete).await;
    let copies_held = async || client.admin().status().await.unwrap().nodes.iter().map(|node| node.shards).sum::<u64>();
    while copies_held().await > COPIES * objects.len() as u64 / 10 {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    tokio::time::sleep(Duration::from_secs(60)).await;
    cluster.nodes.iter().map(Daemon::disk_bytes).sum()
}

/// Runs the `regrow` program to its end while `pipe` feeds or drains it. Returns the seconds that
/// took, and its peak memory as last seen.
async fn watched(mut child: Child, pipe: impl Future) -> (f64, f64) {
    let pid = child.id().unwrap();
    let mut peak = 0.0f64;
    let watch = async {
        while tokio::time::timeout(Duration::from_millis(50), child.wait()).await.is_err() {
            peak = peak.max(peak_megabytes([pid]));
        }
    };
    let took = seconds(async { tokio::join!(watch, pipe) }).await;
    assert!(child.wait().await.unwrap().success());
    (took, peak)
}

pub async fn by_size(table: &mut Table) {
    let block = data("block", 64 * MIB);
    for (mode, gibs) in Mode::BOTH.into_iter().flat_map(|mode| [(mode, 1), (mode, 10)]) {
        let mut cluster = mode.setup(6).start().await;
        let len = gibs * GIB;
        let mut set =
            |measure: &str, value| table.set(&format!("{gibs} GiB through a pipe: {measure}"), mode.column(), value);
        settle_disk();
        let mut put =
            cluster.command(&["put", "-", "b/large"]).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        let mut input = put.stdin.take().unwrap();
        let block = &block;
        let feed = async move {
            for _ in 0..len / block.len() {
                input.write_all(block).await.unwrap();
            }
        };
        let (took, putting) = watched(put, feed).await;
        set("put, MB/s", megabytes_a_second(len, took));

        let mut get = cluster.command(&["get", "b/large", "-"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut output = get.stdout.take().unwrap();
        let drain = async move {
            let mut read = vec![0; block.len()];
            for _ in 0..len / block.len() {
                output.read_exact(&mut read).await.unwrap();
                assert!(read == *block);
            }
        };
        let (took, getting) = watched(get, drain).await;
        set("get, MB/s", megabytes_a_second(len, took));
        set("client's peak memory, MB", putting.max(getting));
        set("a node's peak memory, MB", peak_megabytes(cluster.nodes.iter().map(|node| node.pid())));
        set("a node's restart, s", restarts(&mut cluster).await.0);
    }
}
