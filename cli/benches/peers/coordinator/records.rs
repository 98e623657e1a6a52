//! Whether a catalog of ten million records in PostgreSQL answers as fast as a small one.

use std::{ops::Range, time::Instant};

use futures::{StreamExt, stream};
use regrow_proto::v1::{self, objects_client::ObjectsClient};
use tonic::transport::Channel;

use super::{
    STRIPES_AN_OBJECT, begin_quiet_term, phantom::Phantom, put, start_phantoms, until_healthy, until_one_is_suspect,
};
use crate::{
    Mode, Table,
    harness::{Cluster, postgres_server::PostgresServer},
    load::{key, median, seconds},
    table::{LARGE_CATALOG, SMALL_CATALOG},
    usage::resident_megabytes,
};

/// Each stripe has its record and its entry in the index, and the object has its summary and its upload.
pub(super) const RECORDS_AN_OBJECT: u32 = 2 * STRIPES_AN_OBJECT + 2;
pub(super) const LOADERS: usize = 128;
const PROBES: u32 = 500;
const PAGE: u32 = 1000;

struct Loaded {
    column: &'static str,
    objects: u32,
    cluster: Cluster,
    phantoms: Vec<Phantom>,
    server: PostgresServer,
}

#[derive(Clone, Copy)]
enum Probe {
    Get,
    List,
    Put,
}

impl Loaded {
    async fn with(records: u32, column: &'static str, table: &mut Table) -> Self {
        let setup = Mode::Volumes.setup(0);
        let server = PostgresServer::start(&setup.host).await;
        let cluster = setup.with("postgres", server.url()).start().await;
        let phantoms = start_phantoms(&cluster).await;
        let mut loaded = Self { column, objects: records.div_ceil(RECORDS_AN_OBJECT), cluster, phantoms, server };
        let took = seconds(loaded.put_all(0..loaded.objects)).await;
        until_healthy(&loaded.cluster).await;

        let rows: f64 = loaded.server.sql("SELECT count(*) FROM regrow.regrow_records").await.parse().unwrap();
        assert!(rows >= f64::from(records), "there are only {rows} records");
        table.set("records", column, rows);
        table.set("objects loaded a second", column, f64::from(loaded.objects) / took);
        table.set("bytes a record", column, loaded.server.catalog_bytes().await / rows);
        table.set("from a restart until healthy, s", column, begin_quiet_term(&mut loaded.cluster).await);
        table.set("coordinator's memory, MB", column, resident_megabytes(loaded.cluster.coordinator.pid()));
        loaded
    }

    fn client(&self) -> ObjectsClient<Channel> {
        ObjectsClient::new(self.cluster.coordinator.channel())
    }

    async fn put_all(&self, numbers: Range<u32>) {
        let client = self.client();
        stream::iter(numbers).for_each_concurrent(LOADERS, |number| put(client.clone(), &self.phantoms, number)).await;
    }

    /// Does the coordinator's part of a request, for a key that no earlier round has used.
    async fn probe(&self, client: &mut ObjectsClient<Channel>, probe: Probe, round: u32) {
        let stored = key(round * (self.objects / PROBES));
        match probe {
            Probe::Get => {
                let open = v1::OpenRequest { bucket: "b".into(), key: stored, stripes: STRIPES_AN_OBJECT };
                let page = client.open(open).await.unwrap().into_inner().page.unwrap();
                assert_eq!(page.stripes.len(), STRIPES_AN_OBJECT as usize);
            }
            Probe::List => {
                // From the first half of the keys, so that even the small catalog fills the page.
                let after = format!("{}{}", round % 8, &stored[1..]);
                let list = v1::ListRequest { bucket: "b".into(), after, limit: PAGE, ..Default::default() };
                assert_eq!(client.list(list).await.unwrap().into_inner().objects.len(), PAGE as usize);
            }
            Probe::Put => put(client.clone(), &self.phantoms, self.objects + round).await,
        }
    }

    /// Seconds from the loss of a node to the first order to rebuild one of its shards.
    async fn start_of_a_repair(&self) -> f64 {
        self.phantoms[0].with(|state| state.is_running = false);
        until_one_is_suspect(&self.cluster).await;
        let lost = Instant::now();
        self.cluster.client.admin().forget("phantom1").await.unwrap();
        let first_order = || self.phantoms.iter().filter_map(|phantom| phantom.with(|state| state.first_order)).min();
        let ordered = crate::harness::until("a repair starts", async || first_order().ok_or("no order".into())).await;
        (ordered - lost).as_secs_f64()
    }
}

pub async fn in_postgres(table: &mut Table) {
    let large = Loaded::with(10_000_000, LARGE_CATALOG, table).await;
    let small = Loaded::with(100_000, SMALL_CATALOG, table).await;
    let both = [small, large];
    for (probe, measure) in
        [(Probe::Get, "a get, ms"), (Probe::List, "a page of 1,000 keys, ms"), (Probe::Put, "a put, ms")]
    {
        let mut clients = both.each_ref().map(Loaded::client);
        let mut times = [Vec::new(), Vec::new()];
        // The two take turns, so that a slow spell of the machine falls on both.
        for round in 0..PROBES {
            for ((loaded, client), times) in both.iter().zip(&mut clients).zip(&mut times) {
                times.push(seconds(loaded.probe(client, probe, round)).await);
            }
        }
        for (loaded, times) in both.iter().zip(times) {
            table.set(measure, loaded.column, median(times) * 1e3);
        }
    }
    // Each is dropped before the next, so that its repair takes no time from the other.
    for loaded in both {
        let took = loaded.start_of_a_repair().await;
        table.set("from a node's loss to its first rebuilt shard, ms", loaded.column, took * 1e3);
    }
}
