//! Repair between hosts, which are network namespaces of four disks each.

use futures::future::join_all;

use crate::{
    MIB, Table,
    harness::{Cluster, Daemon, Setup, data, namespaces::Namespaces},
    load::{Session, seconds},
    minio::Minio,
    repair::seconds_until_rebuilt,
    table::{HOST_READ, HOST_SECONDS, SENT_FOR_A_DISK, SENT_FOR_A_HOST, SENT_WHEN_LIMITED},
    usage::settle_disk,
};

const DISKS: usize = 4;
const OBJECTS: usize = 64;
const OBJECT_LEN: usize = 16 * MIB;
const USER_BYTES: f64 = (OBJECTS * OBJECT_LEN) as f64;
const MEGABITS: u32 = 200;
/// Each survives a host and one more disk.
const PROFILES: [(&str, usize); 4] =
    [("rs:n=9,k=5", 3), ("rs:n=12,k=8", 4), ("rack:hosts=4,per=3", 4), ("rack:hosts=6,per=3", 6)];

pub async fn run(table: &mut Table) {
    for (profile, hosts) in PROFILES {
        regrow(table, profile, hosts).await;
    }
    minio(table, 4).await;
}

/// Returns the bytes between hosts, and those that were rebuilt and read, and the seconds that it took.
async fn rebuild(cluster: &Cluster, namespaces: &Namespaces, victims: &[usize]) -> [f64; 4] {
    settle_disk();
    let before = cluster.repair_totals().await;
    let sent_before = namespaces.bytes_sent();
    let took = seconds_until_rebuilt(cluster, victims).await;
    let sent = namespaces.bytes_sent() - sent_before;
    let after = cluster.until_healthy().await.repair.unwrap();
    [
        sent as f64,
        (after.bytes_rebuilt - before.bytes_rebuilt) as f64,
        (after.disk_read_bytes - before.disk_read_bytes) as f64,
        took,
    ]
}

async fn regrow(table: &mut Table, profile: &str, hosts: usize) {
    let namespaces = Namespaces::of(hosts + 1);
    let setup = Setup::new(0).with("suspect_after", "10s").with("default_profile", profile);
    // Rebalancing would add its own bytes.
    let mut cluster = namespaces.start_cluster(setup.with("rebalance_slack", "1TiB")).await;
    for host in 0..hosts {
        namespaces.add_disks(&mut cluster, host, DISKS).await;
    }
    for object in 0..OBJECTS {
        cluster.put(&object.to_string(), OBJECT_LEN).await;
    }
    cluster.until_healthy().await;
    let mut set = |column, value| table.set(&format!("{hosts} hosts, `{profile}`"), column, value);

    let dead = DISKS..2 * DISKS;
    join_all(cluster.nodes[dead.clone()].iter_mut().map(Daemon::stop)).await;
    namespaces.add_disks(&mut cluster, hosts, DISKS).await;
    let [sent, ..] = rebuild(&cluster, &namespaces, &Vec::from_iter(dead)).await;
    set(SENT_FOR_A_HOST, sent / USER_BYTES);

    cluster.nodes[2 * DISKS].stop().await;
    let [sent, lost, read, _] = rebuild(&cluster, &namespaces, &[2 * DISKS]).await;
    set(SENT_FOR_A_DISK, sent / lost);
    set(HOST_READ, read / lost);

    namespaces.limit(MEGABITS);
    cluster.nodes[0].stop().await;
    let [sent, lost, _, took] = rebuild(&cluster, &namespaces, &[0]).await;
    set(SENT_WHEN_LIMITED, sent / lost);
    set(HOST_SECONDS, took);
}

/// With the parity that survives a host and one more disk.
async fn minio(table: &mut Table, hosts: usize) {
    let namespaces = Namespaces::of(hosts);
    let minio = Minio::start(&namespaces, hosts, DISKS, DISKS + 1).await;
    let mut client = minio.client().await;
    for key in (0..OBJECTS).map(|object| object.to_string()) {
        client.put(&key, data(&key, OBJECT_LEN).into()).await;
    }
    settle_disk();
    namespaces.limit(MEGABITS);
    let lost = minio.bytes_on_first_drive();
    minio.replace_first_drive().await;
    let sent_before = namespaces.bytes_sent();
    let took = seconds(minio.until_healed(lost)).await;
    let mut set = |column, value| table.set(&format!("{hosts} hosts, MinIO with EC:{}", DISKS + 1), column, value);
    set(SENT_WHEN_LIMITED, (namespaces.bytes_sent() - sent_before) as f64 / lost as f64);
    set(HOST_SECONDS, took);
}
