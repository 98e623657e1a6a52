//! One suite for every place that a catalog can be kept in.

use std::time::Duration;

use futures::future::try_join_all;
use regrow_catalog::{Caller, Embedded, Place, Postgres, Secret, backend::CatalogService};
use regrow_disk::record::encode;
use regrow_harness::postgres_server::{PgBouncer, PostgresServer, url_of};
use regrow_proto::codes;

use super::*;
use crate::{
    Policy,
    simulation::{
        Dice,
        world::{BUCKET, World, policy},
    },
};

async fn lead(store: &dyn CatalogService) -> Lead {
    for _ in 0..600 {
        if let Ok(lead) = store.try_lead().await {
            return lead;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    store.try_lead().await.unwrap()
}

async fn term(store: &dyn CatalogService, term: u64) -> Catalog {
    let lead = lead(store).await;
    let ended = lead.ended.clone();
    let (catalog, writer) = Catalog::open(lead, term).await.unwrap();
    tokio::spawn(ended.run_until_cancelled_owned(writer));
    catalog
}

async fn all(catalog: &Catalog, prefix: &[u8]) -> Vec<u64> {
    let mut scan = catalog.scan(keys::under(prefix));
    let mut values = Vec::new();
    while let Some(value) = scan.next().await.unwrap() {
        values.push(value);
    }
    values
}

async fn records_are_ordered_paged_and_kept_across_terms(store: &dyn CatalogService) {
    let catalog = term(store, 1).await;
    let key = |number: u64| [&b"t/"[..], &number.to_be_bytes()].concat();
    // Far more than one transaction takes, from many writers at once, with the same key in several.
    let catalog_ref = &catalog;
    let write = |number: u64| async move {
        let mut batch = Batch::of(key(number), &number);
        batch.put(b"same".into(), &7u64);
        catalog_ref.write(batch).await
    };
    try_join_all((0..700).rev().map(write)).await.unwrap();
    assert!(catalog.mark().revision < 100, "writes share their syncs");
    catalog.write(Batch::of(b"t0".into(), &0u64)).await.unwrap();
    assert_eq!(all(&catalog, b"t/").await, (0..700).collect::<Vec<_>>());
    assert_eq!(catalog.records::<u64>(key(255)..key(300), 2).await.unwrap(), [255, 256]);
    assert_eq!(catalog.get::<u64>(b"t/".into()).await.unwrap(), None);

    let large = (0..40u8).map(|number| (vec![b'l', number], Some(encode(&vec![number; 120 << 10]))));
    catalog.write_in_pieces(Changes::from_iter(large).into()).await.unwrap();
    catalog.clear(key(3)..key(698)).await.unwrap();
    catalog.storage.lead.ended.cancel();
    assert!(catalog.write(Batch::of(key(4), &4u64)).await.is_err());

    let catalog = term(store, 2).await;
    assert_eq!(all(&catalog, b"t/").await, [0, 1, 2, 698, 699]);
    let large: Vec<Vec<u8>> = catalog.records(keys::under(b"l"), 100).await.unwrap();
    assert!(large.len() == 40 && large[39] == [39; 120 << 10]);
    catalog.storage.lead.ended.cancel();
}

async fn a_huge_object_commits_and_pages(store: Arc<dyn CatalogService>, stripes: u32) {
    let policy =
        Policy { grace: Duration::from_secs(3600), ..policy(codes::from_profile(&Default::default()).unwrap()) };
    let world = World::start(policy, Dice::new(0), Some(store));
    (0..6).for_each(|_| _ = world.add_node(String::new(), None));
    while world.status().await.nodes.len() < 6 {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    world.create_bucket(BUCKET).await;
    let upload = world.put("huge", stripes).await.unwrap();

    let open = v1::OpenRequest { bucket: BUCKET.into(), key: "huge".into(), stripes: 0 };
    let size =
        world.ask(async |leader| leader.uploads().open(open.clone()).await).await.unwrap().object.unwrap().part_sizes
            [0];
    let last = v1::StripesRequest { upload: upload.to_vec(), offset: size - 1, len: 1 };
    let page = world.ask(async |leader| leader.uploads().stripes(last.clone()).await).await.unwrap();
    assert_eq!((page.stripes.len(), page.stripes[0].index), (1, stripes - 1));
}

async fn open(place: Place) -> Arc<dyn CatalogService> {
    let caller = Caller { listen_url: "http://127.0.0.1:7400".into(), advertise: None, connector: Default::default() };
    regrow_catalog::open(place, caller).await.unwrap()
}

async fn embedded(dir: &tempfile::TempDir) -> Arc<dyn CatalogService> {
    open(Place::Embedded(Embedded { dir: dir.path().into(), peers: Vec::new() })).await
}

async fn postgres(url: &str) -> Arc<dyn CatalogService> {
    open(Place::Postgres(Postgres { url: Secret::new(url), schema: "regrow".into(), password: None })).await
}

fn own_host() -> String {
    let [a, b] = [(); 2].map(|()| rand::random_range(1..=254u8));
    format!("127.{a}.{b}.1")
}

#[tokio::test]
async fn the_embedded_catalog_keeps_records() {
    let dir = tempfile::tempdir().unwrap();
    records_are_ordered_paged_and_kept_across_terms(&*embedded(&dir).await).await;
}

#[tokio::test]
#[ignore = "takes half a minute"]
async fn the_embedded_catalog_takes_an_object_of_100_000_stripes() {
    let dir = tempfile::tempdir().unwrap();
    a_huge_object_commits_and_pages(embedded(&dir).await, 100_000).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_keeps_records() {
    let server = PostgresServer::start(&own_host()).await;
    records_are_ordered_paged_and_kept_across_terms(&*postgres(&server.url()).await).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn postgres_keeps_records_through_pgbouncer_and_with_the_strictest_isolation() {
    let server = PostgresServer::start(&own_host()).await;
    server.sql("ALTER ROLE app SET default_transaction_isolation = serializable").await;
    let bouncer = PgBouncer::before(&server);
    let store = postgres(&url_of(std::slice::from_ref(&bouncer.address))).await;
    records_are_ordered_paged_and_kept_across_terms(&*store).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL, and takes half a minute"]
async fn postgres_takes_an_object_of_100_000_stripes() {
    let server = PostgresServer::start(&own_host()).await;
    a_huge_object_commits_and_pages(postgres(&server.url()).await, 100_000).await;
}

#[cfg(feature = "etcd")]
mod on_etcd {
    use regrow_catalog::Etcd;
    use regrow_harness::etcd_members::EtcdMembers;

    use super::*;

    async fn store(etcd: &EtcdMembers) -> Arc<dyn CatalogService> {
        open(Place::Etcd(Etcd { urls: etcd.urls.clone(), prefix: "/test/".into(), login: None, tls: None })).await
    }

    #[tokio::test]
    async fn etcd_keeps_records() {
        let etcd = EtcdMembers::start("http", &own_host(), &[]);
        records_are_ordered_paged_and_kept_across_terms(&*store(&etcd).await).await;
    }

    #[tokio::test]
    #[ignore = "takes a minute"]
    async fn etcd_takes_an_object_of_100_000_stripes() {
        let etcd = EtcdMembers::start("http", &own_host(), &[]);
        a_huge_object_commits_and_pages(store(&etcd).await, 100_000).await;
    }
}
