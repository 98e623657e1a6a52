//! Whether the coordinator's work is in proportion to what has changed, and not to what is stored.

pub mod embedded;
mod phantom;
pub mod records;

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use regrow_client::reports::ClusterStatus;
use regrow_proto::{
    id::UploadId,
    v1::{self, objects_client::ObjectsClient},
};
use tokio::time::sleep;
use tonic::transport::Channel;

use self::phantom::{DIGEST, Phantom};
use crate::{
    Mode, Table,
    harness::Cluster,
    load::{CLIENTS, Verb, key, median, seconds, small_objects},
    raw::fetch,
    scale::audit,
    usage::{processor_seconds, resident_megabytes},
};

const PHANTOMS: u64 = 30;
const STRIPES_AN_OBJECT: u32 = 8;
const IDLE: Duration = Duration::from_secs(60);
const RESTARTS: usize = 5;
const LOSSES: usize = 3;

/// Waits for as long as it takes. Each look costs the coordinator a little, so they are not frequent.
async fn until(cluster: &Cluster, test: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
    loop {
        match cluster.client.admin().status().await {
            Ok(status) if test(&status) => return status,
            _ => sleep(Duration::from_millis(250)).await,
        }
    }
}

async fn until_healthy(cluster: &Cluster) -> ClusterStatus {
    until(cluster, |status| status.is_healthy() && status.repair.as_ref().unwrap().pending == 0).await
}

async fn until_one_is_suspect(cluster: &Cluster) {
    until(cluster, |status| !status.surveying && status.nodes.iter().any(|node| node.state == "suspect")).await;
}

async fn records_read(cluster: &Cluster) -> f64 {
    let page = fetch(&cluster.coordinator, "GET /metrics", None).await.body;
    page.lines().find_map(|line| line.strip_prefix("regrow_catalog_read_records_total ")).unwrap().parse().unwrap()
}

/// Starts a new term, which has nothing cached, and waits until it has stopped reading.
/// Returns the seconds until the cluster was healthy.
async fn begin_quiet_term(cluster: &mut Cluster) -> f64 {
    cluster.coordinator.restart().await;
    let took = seconds(until_healthy(cluster)).await;
    let mut read = 0.0;
    while read < records_read(cluster).await {
        read = records_read(cluster).await;
        sleep(Duration::from_secs(3)).await;
    }
    took
}

/// Forgets a node that is down. Returns the catalog records that were read for each of its shards.
async fn repair(cluster: &Cluster, node: &str) -> f64 {
    let admin = cluster.client.admin();
    let rebuilt = |status: ClusterStatus| status.repair.unwrap().shards_rebuilt;
    let rebuilt_before = rebuilt(admin.status().await.unwrap());
    let read_before = records_read(cluster).await;
    admin.forget(node).await.unwrap();
    let shards = rebuilt(until_healthy(cluster).await) - rebuilt_before;
    (records_read(cluster).await - read_before) / shards as f64
}

/// Real nodes, and objects of one stripe, which take the most records for each shard.
pub async fn with_real_nodes(table: &mut Table) {
    for count in [2_000, 20_000] {
        let mut set =
            |measure: &str, value| table.set(&format!("{count} objects: {measure}"), Mode::Volumes.column(), value);
        let mut cluster = Mode::Volumes.setup(7).start().await;
        cluster.client.ensure_bucket("b").await.unwrap();
        small_objects(vec![cluster.client.clone(); CLIENTS], Verb::Put, 0..count).await;
        until_healthy(&cluster).await;
        begin_quiet_term(&mut cluster).await;

        let before = processor_seconds(cluster.coordinator.pid());
        for number in 0..RESTARTS {
            cluster.nodes[number].kill().await;
            until_one_is_suspect(&cluster).await;
            cluster.nodes[number].start().await;
            until_healthy(&cluster).await;
        }
        let spent = processor_seconds(cluster.coordinator.pid()) - before;
        set("coordinator's processor time for a node's restart, s", spent / RESTARTS as f64);

        begin_quiet_term(&mut cluster).await;
        cluster.nodes[0].kill().await;
        until_one_is_suspect(&cluster).await;
        set("catalog records read for each shard repaired", repair(&cluster, "node0").await);
    }
}

async fn start_phantoms(cluster: &Cluster) -> Vec<Phantom> {
    let mut phantoms = Vec::new();
    for id in 1..=PHANTOMS {
        phantoms.push(Phantom::start(id, &cluster.setup.host, cluster.coordinator.channel()).await);
    }
    until(cluster, |status| status.nodes.len() == phantoms.len()).await;
    cluster.client.ensure_bucket("b").await.unwrap();
    phantoms
}

/// Does all that a put does at the coordinator. The phantoms are handed their shards directly.
async fn put(mut objects: ObjectsClient<Channel>, phantoms: &[Phantom], number: u32) {
    let key = key(number);
    let ticket =
        objects.begin(v1::BeginRequest { bucket: "b".into(), key, ..Default::default() }).await.unwrap().into_inner();
    let upload = UploadId::parse(&ticket.upload).unwrap();
    let place = v1::PlaceRequest { upload: upload.to_vec(), stripes: STRIPES_AN_OBJECT, ..Default::default() };
    let store = |(index, placement): (u32, v1::Placement)| {
        for (shard, &node) in (0..).zip(&placement.nodes) {
            phantoms[node as usize - 1].with(|state| state.shards.insert(upload.stripe(0, index), shard));
        }
        let digests = vec![DIGEST.into(); placement.nodes.len()];
        v1::Stripe { index, data_len: ticket.stripe_len, nodes: placement.nodes, digests, ..Default::default() }
    };
    let stripes = (0..).zip(objects.place(place).await.unwrap().into_inner().stripes).map(store).collect();
    let record = v1::RecordRequest { upload: upload.to_vec(), stripes, ..Default::default() };
    let size = u64::from(STRIPES_AN_OBJECT) * u64::from(ticket.stripe_len);
    let content = v1::Content { size, md5: vec![0; 16], blake3: vec![0; 32], ..Default::default() };
    objects.commit(v1::CommitRequest { record: Some(record), content: Some(content), condition: None }).await.unwrap();
}

/// A real coordinator with phantom nodes.
pub async fn with_phantoms(table: &mut Table) {
    for stripes in [100_000, 1_000_000] {
        let mut set =
            |measure: &str, value| table.set(&format!("{stripes} stripes: {measure}"), Mode::Volumes.column(), value);
        let mut cluster = Mode::Volumes.setup(0).start().await;
        let phantoms = start_phantoms(&cluster).await;
        let objects = ObjectsClient::new(cluster.coordinator.channel());
        stream::iter(0..stripes / STRIPES_AN_OBJECT)
            .for_each_concurrent(CLIENTS, |number| put(objects.clone(), &phantoms, number))
            .await;
        assert_eq!(until_healthy(&cluster).await.census.unwrap().stripes, u64::from(stripes));
        set("coordinator's memory after loading, MB", resident_megabytes(cluster.coordinator.pid()));
        set("catalog on disk, bytes a stripe", cluster.coordinator.disk_bytes() as f64 / f64::from(stripes));

        set("from a restart until healthy, s", begin_quiet_term(&mut cluster).await);
        let pid = cluster.coordinator.pid();
        let before = processor_seconds(pid);
        set("processor time of that start, s", before);
        sleep(IDLE).await;
        set("idle processor time, ms a second", (processor_seconds(pid) - before) * 1e3 / IDLE.as_secs_f64());
        set("idle memory, MB", resident_megabytes(pid));

        let before = processor_seconds(pid);
        for phantom in &phantoms[..RESTARTS] {
            phantom.with(|state| state.is_running = false);
            until_one_is_suspect(&cluster).await;
            phantom.start_again();
            until_healthy(&cluster).await;
        }
        set("processor time for a node's restart, s", (processor_seconds(pid) - before) / RESTARTS as f64);

        set("a whole audit, s", audit(&cluster.client, (stripes / STRIPES_AN_OBJECT) as usize).await);

        let mut delays_ms = Vec::new();
        let mut reads = Vec::new();
        let mut rates = Vec::new();
        for (id, phantom) in (1..).zip(&phantoms).take(LOSSES) {
            phantom.with(|state| state.is_running = false);
            until_one_is_suspect(&cluster).await;
            let lost = Instant::now();
            reads.push(repair(&cluster, &format!("phantom{id}")).await);
            rates.push(phantom.with(|state| state.shards.len()) as f64 / lost.elapsed().as_secs_f64());
            let first_order =
                phantoms.iter().filter_map(|phantom| phantom.with(|state| state.first_order.take())).min();
            delays_ms.push((first_order.unwrap() - lost).as_secs_f64() * 1e3);
        }
        set("from a node's loss to its first rebuilt shard, ms", median(delays_ms));
        set("catalog records read for each shard repaired", median(reads));
        set("shards repaired a second", median(rates));
    }
}
