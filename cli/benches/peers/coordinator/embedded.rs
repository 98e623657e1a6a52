//! Whether an embedded catalog of ten million records starts, refills and empties in as little memory as a small one.

use std::{ops::Range, time::Duration};

use futures::{StreamExt, stream};
use regrow_proto::v1::{self, objects_client::ObjectsClient};
use tokio::time::sleep;

use super::{
    phantom::Phantom,
    put,
    records::{LOADERS, RECORDS_AN_OBJECT},
    start_phantoms, until,
};
use crate::{
    Mode, Table,
    harness::Cluster,
    load::{key, median, seconds},
    table::{LARGE_CATALOG, SMALL_CATALOG},
    usage::{peak_megabytes, settle_disk},
};

const STARTS: usize = 5;
/// Longer than the seconds of writes that a new term checks, which do not depend on the catalog's size.
const QUIET: Duration = Duration::from_secs(10);

struct Loaded {
    column: &'static str,
    objects: u32,
    cluster: Cluster,
    phantoms: Vec<Phantom>,
}

pub async fn by_size(table: &mut Table) {
    for (records, column) in [(100_000u32, SMALL_CATALOG), (10_000_000, LARGE_CATALOG)] {
        let cluster = Mode::Volumes.setup(0).with("grace", "5s").start().await;
        let phantoms = start_phantoms(&cluster).await;
        let mut loaded = Loaded { column, objects: records.div_ceil(RECORDS_AN_OBJECT), cluster, phantoms };
        loaded.load(table, records).await;
        loaded.start(table).await;
        loaded.refill(table).await;
        loaded.delete_all(table).await;
    }
}

impl Loaded {
    async fn put_all(&self, numbers: Range<u32>) {
        let client = ObjectsClient::new(self.cluster.coordinator.channel());
        stream::iter(numbers).for_each_concurrent(LOADERS, |number| put(client.clone(), &self.phantoms, number)).await;
    }

    fn peak(&self) -> f64 {
        peak_megabytes([self.cluster.coordinator.pid()])
    }

    async fn load(&self, table: &mut Table, records: u32) {
        let took = seconds(self.put_all(0..self.objects)).await;
        table.set("embedded: objects loaded a second", self.column, f64::from(self.objects) / took);
        table.set("embedded: peak memory while loading, MB", self.column, self.peak());
        sleep(QUIET).await;
        self.cluster.client.admin().confirmed_status().await.unwrap();
        table.set(
            "embedded: bytes a record",
            self.column,
            self.cluster.coordinator.disk_bytes() as f64 / f64::from(records),
        );
    }

    async fn start(&mut self, table: &mut Table) {
        let (mut starts, mut waits) = (Vec::new(), Vec::new());
        settle_disk();
        for _ in 0..STARTS {
            self.cluster.coordinator.kill().await;
            let start = seconds(self.cluster.coordinator.start()).await;
            let admin = self.cluster.client.admin();
            let healthy = async {
                while !admin.status().await.is_ok_and(|status| status.is_healthy()) {
                    sleep(Duration::from_millis(5)).await;
                }
            };
            starts.push(start);
            waits.push(start + seconds(healthy).await);
        }
        table.set("embedded: a start after SIGKILL, s", self.column, median(starts));
        table.set("embedded: from the start until healthy, s", self.column, median(waits));
    }

    /// A second member joins, while one client puts.
    async fn refill(&mut self, table: &mut Table) {
        let mut joining = self.cluster.setup.daemon("coordinator", self.cluster.path("second"));
        joining.set("peers", self.cluster.coordinator.address());
        joining.start().await;
        let has_both = |catalog: &v1::CatalogStatus| catalog.whole && catalog.members.len() == 2;
        let refilled = seconds(until(&self.cluster, |status| status.catalog.as_ref().is_some_and(has_both)));
        let mut refilled = std::pin::pin!(refilled);
        let mut slowest = 0.0f64;
        let mut objects = self.objects;
        let took = loop {
            slowest = slowest.max(seconds(self.put_all(objects..objects + 1)).await);
            objects += 1;
            if let Ok(took) = tokio::time::timeout(Duration::from_millis(10), &mut refilled).await {
                break took;
            }
        };
        table.set("embedded: refilling a member, s", self.column, took);
        table.set("embedded: slowest put meanwhile, ms", self.column, slowest * 1e3);
        table.set("embedded: peak memory of the leader meanwhile, MB", self.column, self.peak());
        table.set("embedded: peak memory of the new member, MB", self.column, peak_megabytes([joining.pid()]));
        self.cluster.client.admin().remove_catalog_member(joining.address()).await.unwrap();
        self.objects = objects;
    }

    async fn delete_all(&self, table: &mut Table) {
        let client = ObjectsClient::new(self.cluster.coordinator.channel());
        let delete = async |number| {
            let request = v1::DeleteRequest { bucket: "b".into(), key: key(number), ..Default::default() };
            client.clone().delete(request).await.unwrap();
        };
        let all_gone = async {
            stream::iter(0..self.objects).for_each_concurrent(LOADERS, delete).await;
            until(&self.cluster, |status| status.census.is_some_and(|census| census.garbage_uploads == 0)).await;
        };
        table.set(
            "embedded: objects deleted and collected a second",
            self.column,
            f64::from(self.objects) / seconds(all_gone).await,
        );
        table.set("embedded: peak memory while deleting, MB", self.column, self.peak());
    }
}
