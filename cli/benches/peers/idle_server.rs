//! What a server of twelve disks costs while it has nothing to do.

use std::time::Duration;

use crate::{
    Table,
    harness::{namespaces::Namespaces, servers::Servers},
    minio::Minio,
    table::{MINIO, SERVER},
    usage::{processor_seconds, resident_megabytes},
};

const DISKS: usize = 12;
const PARITY: usize = 2;
const WATCH_FOR: Duration = Duration::from_secs(30);

pub async fn run(table: &mut Table) {
    let mut servers = Servers::in_namespaces(1, DISKS).await;
    servers.start_all().await;
    servers.client.ensure_bucket("b").await.unwrap();
    watch(table, SERVER, servers.hosts[0].pid()).await;
    drop(servers);

    let namespaces = Namespaces::of(1);
    let minio = Minio::start(&namespaces, 1, DISKS, PARITY).await;
    watch(table, MINIO, minio.first_pid()).await;
}

async fn watch(table: &mut Table, column: &'static str, pid: u32) {
    let before = processor_seconds(pid);
    tokio::time::sleep(WATCH_FOR).await;
    table.set("idle: resident memory, MB", column, resident_megabytes(pid));
    table.set("idle: % of a core", column, 100.0 * (processor_seconds(pid) - before) / WATCH_FOR.as_secs_f64());
}
