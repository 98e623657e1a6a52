//! One suite for every place that a catalog can be kept in.

use std::time::Duration;

use futures::future::try_join_all;
use regrow_disk::record::encode;
use regrow_proto::codes;

use super::{backend::CatalogService, embedded::Embedded, *};
use crate::{
    Policy,
    simulation::{
        Dice,
        world::{BUCKET, World, policy},
    },
};

pub(super) async fn lead(store: &dyn CatalogService) -> Lead {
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

pub(super) async fn records_are_ordered_paged_and_kept_across_terms(store: &dyn CatalogService) {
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

pub(super) async fn a_huge_object_commits_and_pages(store: Box<dyn CatalogService>, stripes: u32) {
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

#[tokio::test]
async fn sled_keeps_records() {
    let dir = tempfile::tempdir().unwrap();
    records_are_ordered_paged_and_kept_across_terms(&Embedded::open(dir.path()).unwrap()).await;
    // sled would not sync these.
    assert_eq!(std::fs::read_dir(dir.path().join("sled/blobs")).unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "takes half a minute"]
async fn sled_takes_an_object_of_100_000_stripes() {
    let dir = tempfile::tempdir().unwrap();
    a_huge_object_commits_and_pages(Box::new(Embedded::open(dir.path()).unwrap()), 100_000).await;
}

#[cfg(feature = "etcd")]
mod on_etcd {
    use regrow_harness::etcd_members::EtcdMembers;

    use super::*;

    fn start() -> EtcdMembers {
        let [a, b] = [(); 2].map(|()| rand::random_range(1..=254u8));
        EtcdMembers::start("http", &format!("127.{a}.{b}.1"), &[])
    }

    fn store(etcd: &EtcdMembers, name: &str) -> etcd::Shared {
        let place = crate::Etcd { urls: etcd.urls.clone(), prefix: "/test/".into(), login: None, tls: None };
        etcd::Shared::new(place, name.into()).unwrap()
    }

    #[tokio::test]
    async fn etcd_keeps_records() {
        records_are_ordered_paged_and_kept_across_terms(&store(&start(), "only")).await;
    }

    #[tokio::test]
    #[ignore = "takes a minute"]
    async fn etcd_takes_an_object_of_100_000_stripes() {
        let etcd = start();
        a_huge_object_commits_and_pages(Box::new(store(&etcd, "only")), 100_000).await;
    }

    #[tokio::test]
    async fn etcd_has_one_leader_and_refuses_the_writes_of_a_deposed_one() {
        let etcd = start();
        let first = store(&etcd, "first");
        let second = store(&etcd, "second");
        let deposed = lead(&first).await;
        assert!(second.try_lead().await.err().unwrap().to_string().contains("first leads"));
        deposed.ended.cancel();
        let successor = lead(&second).await;
        let change: Changes = [(b"k".to_vec(), Some(vec![1]))].into();
        assert!(deposed.backend.apply(&change).await.is_err());
        assert_eq!(successor.backend.range(keys::under(b"k"), 1).await.unwrap(), []);
        successor.backend.apply(&change).await.unwrap();
    }
}
