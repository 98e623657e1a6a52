//! Puts and gets, of one large object and of many small ones.

use std::io::Write;

use bytes::Bytes;
use futures::future::join_all;

use crate::{
    GIB, MIB, Mode, RS, Table,
    harness::data,
    load::{CLIENTS, Store, Verb, get_rate, megabytes_a_second, seconds, small_objects},
    seaweed::Seaweed,
    usage::{peak_megabytes, settle_disk},
};

const SMALL_OBJECTS: usize = 8000;
/// Kinds of client, each with the number of its first object.
const SHARED: (&str, usize) = ("tasks of one client", 0);
const APART: (&str, usize) = ("separate clients", SMALL_OBJECTS);
const PUT: &str = "put 1 GiB, MB/s";
const GET: &str = "get 1 GiB, MB/s";
const MEMORY: &str = "peak memory of a daemon meanwhile, MB";

async fn put_rate(store: &mut impl Store, body: &Bytes) -> f64 {
    settle_disk();
    megabytes_a_second(body.len(), seconds(store.put("large", body.clone())).await)
}

pub async fn large(table: &mut Table) {
    let body = Bytes::from(data("large", GIB));
    let mut file = tempfile::tempfile().unwrap();
    settle_disk();
    let synced =
        async { body.chunks(4 * MIB).try_for_each(|run| file.write_all(run).and_then(|()| file.sync_data())).unwrap() };
    table.set(PUT, "raw disk", megabytes_a_second(GIB, seconds(synced).await));
    drop(file);

    let seaweed = Seaweed::start().await;
    let mut filer = seaweed.connect().await;
    table.set(PUT, "SeaweedFS", put_rate(&mut filer, &body).await);
    table.set(GET, "SeaweedFS", get_rate(&mut filer, "large", GIB).await);
    table.set(MEMORY, "SeaweedFS", peak_megabytes(seaweed.processes.iter().filter_map(|process| process.id())));
    drop(seaweed);

    for (profile, mode) in [None, Some(RS)].into_iter().flat_map(|profile| Mode::BOTH.map(|mode| (profile, mode))) {
        let mut cluster = mode.setup(6).start().await;
        let mut client = cluster.client.clone();
        client.create_bucket("b", profile.map(|spec| spec.parse().unwrap()).as_ref()).await.unwrap();
        let mut set = |measure: &str, value| {
            table.set(&profile.map_or(measure.into(), |spec| format!("`{spec}`: {measure}")), mode.column(), value)
        };
        set(PUT, put_rate(&mut client, &body).await);
        let healthy = get_rate(&mut client, "large", GIB).await;
        set(GET, healthy);
        if profile.is_none() {
            set(MEMORY, peak_megabytes(cluster.nodes.iter().map(|node| node.pid())));
        }
        // With six nodes, every stripe loses n−k shards.
        for node in 0..2 {
            cluster.nodes[node].kill().await;
        }
        set("get with n−k nodes down, over the healthy rate", get_rate(&mut client, "large", GIB).await / healthy);
    }
}

async fn puts_then_gets<S: Store>(
    table: &mut Table,
    column: &'static str,
    (kind, first): (&str, usize),
    connect: impl AsyncFn() -> S,
) {
    settle_disk();
    for (verb, name) in [(Verb::Put, "put"), (Verb::Get, "get")] {
        let clients = join_all((0..CLIENTS).map(|_| connect())).await;
        let (rate, p99) = small_objects(clients, verb, first..first + SMALL_OBJECTS).await;
        table.set(&format!("4 KiB, {CLIENTS} {kind}: {name}s a second"), column, rate);
        table.set(&format!("4 KiB, {CLIENTS} {kind}: p99 of {name}s, ms"), column, p99);
    }
}

pub async fn small(table: &mut Table) {
    let seaweed = Seaweed::start().await;
    // HTTP/1 takes a connection for each client either way.
    for kind in [SHARED, APART] {
        puts_then_gets(table, "SeaweedFS", kind, async || seaweed.connect().await).await;
    }
    drop(seaweed);
    for mode in Mode::BOTH {
        let cluster = mode.setup(6).start().await;
        cluster.client.ensure_bucket("b").await.unwrap();
        puts_then_gets(table, mode.column(), SHARED, async || cluster.client.clone()).await;
        let own = async || cluster.setup.client().coordinators([&cluster.coordinator.url]).build().unwrap();
        puts_then_gets(table, mode.column(), APART, own).await;
    }
}
