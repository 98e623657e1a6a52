use std::{path::Path, time::Duration};

use regrow_proto::{
    codes,
    v1::{BucketPage, Label, StripeInfo},
};

use super::*;

fn config(dir: &Path, spill_above: Option<u64>) -> Config {
    Config {
        listen: ([127, 0, 0, 1], 0).into(),
        dir: dir.to_owned(),
        coordinators: Vec::new(),
        advertise: None,
        advertise_client: None,
        name: String::new(),
        zone: String::new(),
        spill_above,
        reserve: 0,
        capacity: None,
        scrub_every: Duration::MAX,
        scrub_rate: 1,
        disk_timeout: Duration::MAX,
        security: Default::default(),
    }
}

/// Shard 0 of a stripe whose bytes are all `fill`.
fn shard(upload: u64, data_len: usize, fill: u8) -> (CheckedStripe, ShardKey, Vec<u8>) {
    let code = codes::from_profile(&Default::default()).unwrap();
    let data = vec![fill; code.geometry(data_len).shard_len];
    let id = UploadId::new(1, upload).stripe(0, 0);
    let info = StripeInfo {
        id: id.to_vec(),
        code: code.description().to_vec(),
        data_len: data_len as u32,
        data_crc: 0,
        digests: vec![check::digest(&data)],
    };
    (CheckedStripe::new(info).unwrap(), ShardKey { stripe: id, index: 0 }, data)
}

fn read_all(store: &Store, stripe: &CheckedStripe, key: ShardKey) -> Result<Vec<u8>> {
    let (mut reader, mut out) = (store.open_shard(key, &stripe.info.digests[0])?.reader, Vec::new());
    store.read(&mut reader, 0..stripe.geometry.shard_len, &mut out).map(|()| out)
}

fn loose_bytes(store: &Store, dir: &Path) -> usize {
    let pieces = store.database.sled().open_tree("pieces").unwrap();
    let pieces = pieces.iter().values().filter(|piece| !piece.as_ref().unwrap().is_empty()).count();
    let folders = std::fs::read_dir(dir.join("spill")).into_iter().flatten();
    pieces + folders.map(|folder| std::fs::read_dir(folder.unwrap().path()).unwrap().count()).sum::<usize>()
}

#[test]
fn a_shard_is_written_once_and_freed_whole() {
    for (spill_above, data_len) in [(None, 100), (None, 300_000), (Some(0), 300_000)] {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(&config(dir.path(), spill_above)).unwrap();
        let (stripe, key, data) = shard(1, data_len, 7);
        let (other, _, other_data) = shard(1, data_len, 8);
        assert!(matches!(store.put(&stripe, 0, &other_data, Existing::Keep), Err(Error::WrongDigest)));
        store.put(&stripe, 0, &data, Existing::Keep).unwrap();
        store.put(&stripe, 0, &data, Existing::Keep).unwrap();
        assert!(matches!(store.put(&other, 0, &other_data, Existing::Keep), Err(Error::Exists)));
        assert_eq!(read_all(&store, &stripe, key).unwrap(), data);

        store.put(&other, 0, &other_data, Existing::Replace).unwrap();
        assert!(matches!(read_all(&store, &stripe, key), Err(Error::Missing)));
        assert_eq!((store.usage().shards, store.usage().bytes), (1, data.len() as u64));

        store.discard(&[], &[key.stripe.upload]).unwrap();
        assert_eq!(store.usage(), Usage::default());
        assert_eq!(loose_bytes(&store, dir.path()), 0);
    }
}

#[test]
fn a_body_that_a_crash_left_without_a_record_is_freed() {
    for spill_above in [None, Some(0)] {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(&config(dir.path(), spill_above)).unwrap();
        let (kept, kept_key, kept_data) = shard(1, 300_000, 1);
        let _uncommitted = store.stage(&kept, 0, &kept_data, Existing::Keep).unwrap();
        let before = loose_bytes(&store, dir.path());
        let (lost, lost_key, lost_data) = shard(2, 300_000, 2);
        store.bodies.write(&store.database, lost_key, lost.info, &lost_data).unwrap();
        assert!(loose_bytes(&store, dir.path()) > before);

        store.bodies.settle_intents(|key| Ok(store.record(key)?.map(|record| record.body))).unwrap();
        assert_eq!(loose_bytes(&store, dir.path()), before);
        assert_eq!(read_all(&store, &kept, kept_key).unwrap(), kept_data);
    }
}

#[test]
fn adoption_voids_an_earlier_order_to_discard() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&config(dir.path(), None)).unwrap();
    let (stripe, key, data) = shard(1, 100, 7);
    store.put(&stripe, 0, &data, Existing::Keep).unwrap();
    let serial = || store.probe(&[key.stripe]).unwrap().holdings[0].serial;
    let before = serial();
    store.adopt(key, &stripe.info.digests[0]).unwrap();
    store.discard(&[(key, before)], &[]).unwrap();
    assert_eq!(store.usage().shards, 1);
    store.discard(&[(key, serial())], &[]).unwrap();
    assert_eq!(store.usage().shards, 0);
}

#[test]
fn a_long_label_comes_back_whole_and_retirement_is_final() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&config(dir.path(), None)).unwrap();
    let (stripe, key, data) = shard(1, 100, 7);
    let upload = key.stripe.upload;
    let live =
        Label { upload: upload.to_vec(), retired: false, body: (0..100_000).map(|at| (at % 251) as u8).collect() };
    let retired = Label { upload: upload.to_vec(), retired: true, body: vec![1] };
    store.put(&stripe, 0, &data, Existing::Keep).unwrap();
    for (sent, kept) in [(&live, &live), (&retired, &retired), (&live, &retired)] {
        store.put_label(upload, sent).unwrap();
        assert_eq!(store.label(upload).unwrap().as_ref(), Some(kept));
    }
    store.discard(&[], &[upload]).unwrap();
    assert!(store.labels.is_empty());
}

#[test]
fn orders_from_an_earlier_term_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&config(dir.path(), None)).unwrap();
    store.fence(5).unwrap();
    store.fence(5).unwrap();
    assert!(matches!(store.fence(4), Err(Error::Deposed { given: 4, current: 5 })));
}

#[test]
fn sled_writes_each_piece_once_and_makes_no_blob() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&config(dir.path(), None)).unwrap();
    for upload in 0..30 {
        let (stripe, _, data) = shard(upload, 4 << 20, 7);
        store.put(&stripe, 0, &data, Existing::Keep).unwrap();
    }
    let (file_len, stored) = (store.database.file_len().unwrap(), store.usage().bytes);
    assert!(file_len < stored + stored / 8, "{file_len} bytes hold {stored}");
    assert_eq!(std::fs::read_dir(dir.path().join("sled/blobs")).unwrap().count(), 0);
}

#[test]
fn ids_stay_above_those_in_use_when_a_hole_has_set_the_counter_back() {
    let dir = tempfile::tempdir().unwrap();
    let config = config(dir.path(), Some(0));
    let mut store = Store::open(&config).unwrap();
    let in_use = store.bodies.new_id(&store.database).unwrap() + 1000;
    store.bodies = Bodies::open(store.database.sled(), &config, in_use).unwrap();
    assert!(store.bodies.new_id(&store.database).unwrap() > in_use);

    // A file whose record fell into the hole is in the way of the next body.
    let next = store.bodies.new_id(&store.database).unwrap() + 1;
    let orphan = dir.path().join(format!("spill/{:x}/{:03x}", next >> 12, next & 0xfff));
    std::fs::create_dir_all(orphan.parent().unwrap()).unwrap();
    std::fs::write(&orphan, "kept").unwrap();
    let (stripe, _, data) = shard(1, 100, 7);
    store.put(&stripe, 0, &data, Existing::Keep).unwrap_err();
    store.put(&stripe, 0, &data, Existing::Keep).unwrap();
    assert_eq!(std::fs::read(orphan).unwrap(), b"kept");
}

#[test]
fn a_bucket_page_gives_way_only_to_a_later_one_and_a_damaged_one_counts_as_none() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&config(dir.path(), None)).unwrap();
    let page = |revision: u64| BucketPage {
        number: 7,
        mark: Some(Mark { term: 1, revision }),
        sent_ms: 0,
        hash: check::crc64(&[[revision as u8]]),
        body: vec![revision as u8],
    };
    for (sent, kept) in [(2, 2), (1, 2), (3, 3)] {
        store.put_bucket_page(page(sent)).unwrap();
        assert_eq!((store.bucket_page(7).unwrap(), store.buckets_hash()), (page(kept), page(kept).hash));
    }
    let file = dir.path().join("buckets/07");
    let intact = std::fs::read(&file).unwrap();
    for damaged_at in [0, intact.len() - 1] {
        let mut bytes = intact.clone();
        bytes[damaged_at] ^= 2;
        std::fs::write(&file, bytes).unwrap();
        assert!(BucketPages::open(dir.path()).heads.lock().is_empty());
    }
}
