//! Storing, reading and deleting.

use regrow_proto::v1::{BucketPage, DeletionMarks};

use super::*;

#[test]
fn a_shard_is_written_once_and_freed_whole() {
    for (spill_above, data_len) in [(None, 100), (None, 900_000), (Some(0), 300_000)] {
        let rig = Rig::new(spill_above);
        let shard = Shard::new(1, data_len);
        let other = Shard::with_seed(1, data_len, 2);
        assert!(matches!(
            rig.shards.put(&shard.stripe, 0, other.data.clone().into(), Existing::Keep),
            Err(Error::WrongDigest)
        ));
        rig.keep(&shard).unwrap();
        let first = rig.record_of(&shard);
        rig.keep(&shard).unwrap();
        assert!(matches!(rig.keep(&other), Err(Error::Exists)));
        assert_eq!(rig.record_of(&shard), first);
        assert_eq!(rig.read_all(&shard).unwrap(), shard.data);

        rig.replace(&other);
        assert!(matches!(rig.read_all(&shard), Err(Error::Missing)));
        assert_eq!((rig.space.usage().shards, rig.space.usage().bytes), (1, shard.data.len() as u64));

        rig.delete([&shard]);
        assert_eq!(rig.space.usage(), Usage::default());
        assert!(rig.spill_files().is_empty());
    }
}

#[test]
fn one_batch_may_have_a_key_several_times() {
    let rig = Rig::new(None);
    let shard = Shard::new(1, 1000);
    let other = Shard::with_seed(1, 1000, 2);
    let batch = [(&shard, Existing::Keep), (&other, Existing::Keep), (&other, Existing::Replace)];
    let staged =
        batch.map(|(shard, existing)| rig.shards.stage(&shard.stripe, 0, shard.data.clone().into(), existing).unwrap());
    assert!(matches!(rig.shards.put_staged(&staged).unwrap()[..], [Ok(()), Err(Error::Exists), Ok(())]));
    assert_eq!(rig.read_all(&other).unwrap(), other.data);
}

#[test]
fn concurrent_writers_all_get_their_own_shards_stored() {
    let rig = Rig::new(None);
    let store = &rig.store;
    let shards: Vec<_> = (0..96).map(|upload| Shard::new(upload, 200_000)).collect();
    std::thread::scope(|scope| {
        for share in shards.chunks(8) {
            scope.spawn(move || {
                for shard in share {
                    store.shards.put(&shard.stripe, 0, shard.data.clone().into(), Existing::Keep).unwrap();
                    store.put_labels(vec![(shard.upload(), shard.label(false))]).unwrap();
                }
            });
        }
    });
    assert_eq!(rig.contents(), labelled(&shards));
}

#[test]
fn adoption_voids_an_earlier_order_to_discard() {
    let rig = Rig::new(None);
    let shard = Shard::new(1, 100);
    rig.keep(&shard).unwrap();
    let before = rig.record_of(&shard).serial;
    rig.shards.adopt(shard.key, shard.digest()).unwrap();
    for rig in [rig.after_crash(|_| ()), rig.without_its_index(), rig] {
        rig.shards.discard(&[(shard.key, before)], &[]).unwrap();
        assert_eq!(rig.space.usage().shards, 1);
        rig.shards.discard(&[(shard.key, rig.record_of(&shard).serial)], &[]).unwrap();
        assert_eq!(rig.space.usage().shards, 0);
    }
}

#[test]
fn a_long_label_comes_back_whole_and_retirement_is_final() {
    let rig = Rig::new(None);
    let shard = Shard::new(1, 100);
    let upload = shard.upload();
    let live = Label { body: bytes(1, regrow_proto::limits::MAX_LABEL_LEN), ..shard.label(false) };
    let retired = shard.label(true);
    rig.put_labels(vec![(upload, live.clone())]).unwrap();
    assert_eq!(rig.shards.labels.get(upload).unwrap(), None);
    rig.keep(&shard).unwrap();
    for (sent, kept) in [(&live, &live), (&retired, &retired), (&live, &retired)] {
        rig.put_labels(vec![(upload, sent.clone())]).unwrap();
        assert_eq!(rig.shards.labels.get(upload).unwrap().as_ref(), Some(kept));
    }
    rig.delete([&shard]);
    assert_eq!(rig.index.totals().live_entries, 0);
}

#[test]
fn a_stub_keeps_only_a_retired_label_and_outlasts_the_index_and_the_vacuum() {
    for spill_above in [None, Some(0)] {
        let rig = Rig::new(spill_above);
        let shards = rig.fill(100, 60_000);
        let [retired, live] = [&shards[0], &shards[1]];
        rig.put_labels(vec![(retired.upload(), retired.label(true))]).unwrap();
        for _ in 0..2 {
            rig.shards.discard_but_for_stubs(&[retired.upload(), live.upload()]).unwrap();
        }
        rig.delete(&shards[2..]);
        rig.vacuum_fully();

        for rig in [rig.without_its_index(), rig] {
            let [stub] = &rig.inventory.page(None, Detail::Full).unwrap().holdings[..] else { panic!("one is left") };
            assert_eq!(stub.label, Some(retired.label(true)));
            assert!(stub.stub && stub.label_retired);
            assert_eq!((rig.space.usage().shards, rig.space.usage().stubs), (0, 1));
            assert_eq!((rig.reads.verify(retired.key).unwrap(), rig.space.usage().bytes), (0, 0));
            assert!(matches!(rig.read_all(retired), Err(Error::Missing)));
            rig.delete([retired]);
            assert_eq!(rig.index.totals().live_entries, 0);
        }
    }
}

#[test]
fn orders_from_an_earlier_term_are_refused() {
    let rig = Rig::new(None);
    rig.fence.check_term(5).unwrap();
    rig.fence.check_term(5).unwrap();
    assert!(matches!(rig.fence.check_term(4), Err(Error::Deposed { given: 4, current: 5 })));
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_costs_little_more_than_itself_and_the_reader_counts_what_the_kernel_does() {
    const RUN: usize = 16 << 10;
    let read_so_far = || -> u64 {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
    };
    let rig = Rig::new(None);
    let shard = Shard::new(1, 4 << 20);
    rig.keep(&shard).unwrap();
    for start in [0, 1, 130_000, 1_000_001] {
        let mut reader = rig.reads.open_shard(shard.key, shard.digest()).unwrap().reader;
        let before = read_so_far();
        rig.reads.read(&mut reader, start..start + RUN, &mut Vec::new()).unwrap();
        let by_the_kernel = read_so_far() - before;
        // The kernel also counts the reading of its own figures.
        assert!((reader.bytes_read()..reader.bytes_read() + 256).contains(&by_the_kernel), "{by_the_kernel}");
        assert!(reader.bytes_read() < RUN as u64 * 105 / 100);
    }
}

#[test]
fn a_bucket_page_gives_way_only_to_a_later_one_and_a_damaged_one_counts_as_none() {
    let rig = Rig::new(None);
    let page = |revision: u64| BucketPage {
        number: 7,
        mark: Some(Mark { term: 1, revision }),
        sent_ms: 0,
        hash: check::crc64(&[[revision as u8]]),
        body: vec![revision as u8],
    };
    for (sent, kept) in [(2, 2), (1, 2), (3, 3)] {
        rig.bucket_pages.put(page(sent)).unwrap();
        assert_eq!((rig.bucket_pages.get(7).unwrap(), rig.bucket_pages.hash()), (page(kept), page(kept).hash));
    }
    let file = rig.path("buckets/07");
    let intact = fs::read(&file).unwrap();
    for damaged_at in [0, intact.len() - 1] {
        let mut bytes = intact.clone();
        bytes[damaged_at] ^= 0x80;
        fs::write(&file, bytes).unwrap();
        assert!(BucketPages::open(&rig.config.dir, rig.watchdog.clone()).heads().is_empty());
    }
}

#[test]
fn a_label_gives_way_only_to_a_later_amendment_or_to_retirement() {
    let rig = Rig::new(None);
    let shard = Shard::new(1, 1000);
    rig.keep(&shard).unwrap();
    let amended_at = |revision: u64| Label {
        amended: Some(Mark { term: 1, revision }),
        body: revision.to_be_bytes().into(),
        ..shard.label(false)
    };
    let put = |labels: &[Label]| {
        rig.put_labels(labels.iter().map(|label| (shard.upload(), label.clone())).collect()).unwrap();
        rig.shards.labels.get(shard.upload()).unwrap().unwrap()
    };
    put(&[shard.label(false)]);
    assert_eq!(put(&[amended_at(1), amended_at(3), amended_at(2)]), amended_at(3));
    assert_eq!(put(&[amended_at(2), shard.label(false)]), amended_at(3));
    let listed = rig.without_its_index().inventory.page(None, Detail::Brief).unwrap();
    assert_eq!(listed.holdings[0].label_amended, amended_at(3).amended);
    assert!(put(&[shard.label(true)]).retired && put(&[amended_at(4)]).retired);
}

#[test]
fn deletion_marks_outlast_a_crash_and_not_the_index() {
    let rig = Rig::new(None);
    rig.fill(1, 100);
    let marks = DeletionMarks { caught_up: Some(Mark { term: 2, revision: 5 }), ..DeletionMarks::default() };
    rig.deletion_marks.raise(&marks).unwrap();
    rig.deletion_marks.raise(&DeletionMarks::default()).unwrap();
    let reported = |rig: Rig| rig.inventory.page(None, Detail::Full).unwrap().deletion_marks;
    assert_eq!(reported(rig.after_crash(|_| ())), Some(marks));
    assert_eq!(reported(rig.without_its_index()), Some(DeletionMarks::default()));
}
