//! Converting the old layout. `cli/tests/cluster/stored` has directories that release 1 itself wrote.

use regrow_disk::record::encode;

use super::*;
use crate::{
    Detail,
    old::{BodyPlace, ShardRecord},
    pieces::{PIECE_LEN, crcs},
};

const OLD_MARK: Mark = Mark { term: 3, revision: 4 };

/// Shards that are inline, in pieces and in files, in turn, with their labels.
fn old_store(count: u64, spoil: impl Fn(u64, &mut ShardRecord)) -> (Rig, Vec<Shard>) {
    let scratch = tempfile::tempdir().unwrap();
    let db = sled::Config::new()
        .path(scratch.path().join("sled"))
        .segment_size(2 << 20)
        .flush_every_ms(None)
        .open()
        .unwrap();
    let [records, pieces, labels] = ["shards", "pieces", "labels"].map(|name| db.open_tree(name).unwrap());
    let kinds = [(BodyPlace::Inline, 1000), (BodyPlace::Pieces, 2_000_000), (BodyPlace::File, 100_000)];
    let mut shards = Vec::new();
    for (number, (place, data_len)) in (1..=count).zip(kinds.into_iter().cycle()) {
        let shard = Shard::new(number, data_len);
        let mut record = ShardRecord {
            info: shard.stripe.info.clone(),
            serial: number,
            body: number,
            place: place.into(),
            len: shard.data.len() as u32,
            crcs: crcs(&shard.data),
            first_piece: number << 16,
            ..ShardRecord::default()
        };
        match place {
            BodyPlace::Inline => record.inline.clone_from(&shard.data),
            BodyPlace::Pieces => {
                for (key, piece) in (record.first_piece..).zip(shard.data.chunks(PIECE_LEN)) {
                    pieces.insert(key.to_be_bytes(), piece).unwrap();
                }
            }
            BodyPlace::File => {
                fs::create_dir_all(scratch.path().join("spill/0")).unwrap();
                fs::write(scratch.path().join(format!("spill/0/{number:03x}")), &shard.data).unwrap();
            }
        }
        spoil(number, &mut record);
        records.insert(shard.key.to_vec(), encode(&record)).unwrap();
        let body = shard.label(false).body;
        let head = Label { body: body[..100].to_vec(), ..Label::default() };
        labels.insert([&shard.upload().0[..], &[0]].concat(), encode(&head)).unwrap();
        labels.insert([&shard.upload().0[..], &[1]].concat(), &body[100..]).unwrap();
        shards.push(shard);
    }
    db.insert(MARK, encode(&OLD_MARK)).unwrap();
    db.flush().unwrap();
    let dir = tempfile::tempdir().unwrap();
    copy_dir(scratch.path(), dir.path());
    (Rig::open(dir, None), shards)
}

#[test]
fn the_old_layout_serves_at_once_is_never_written_and_converts_through_any_crash() {
    let (mut rig, mut shards) = old_store(24, |_, _| ());
    assert!(!rig.node_state.had_hole());
    assert_eq!((rig.contents(), rig.fence.mark()), (labelled(&shards), OLD_MARK));
    assert_eq!(rig.record_of(&shards[4]).serial, 5);
    let old_file = fs::read(rig.path("sled/db")).unwrap();
    rig.delete(&shards.split_off(21));
    assert!(fs::read(rig.path("sled/db")).unwrap() == old_file);

    let mut crashes = 0;
    while rig.path("sled").exists() {
        assert!(rig.space.upkeep().old_layout.is_some() && rig.vacuum_a_step());
        let crashed = rig.after_crash(|_| ());
        assert_eq!(crashed.contents(), labelled(&shards));
        assert_eq!(rig.without_its_index().contents(), labelled(&shards));
        if crashes == 0 {
            rig = crashed;
        }
        crashes += 1;
    }
    assert!(crashes > 2);
    assert_eq!((rig.space.upkeep().old_layout, rig.housekeeping.find_strays().unwrap().count()), (None, 0));
    assert_eq!(rig.without_its_index().fence.mark(), OLD_MARK);
    assert!(rig.disk_bytes() < rig.space.usage().bytes * 6 / 5);
}

#[test]
fn a_deletion_from_the_old_layout_is_remembered_after_its_volume_has_gone() {
    let (rig, mut shards) = old_store(6, |_, _| ());
    rig.delete(&shards.split_off(3));
    rig.index.ledger.note_damage(1);
    while rig.index.ledger.account(1).is_some() {
        assert!(rig.vacuum_a_step());
    }
    assert!(rig.path("sled").exists());
    assert_eq!(rig.without_its_index().contents(), labelled(&shards));
}

#[test]
fn a_damaged_shard_keeps_the_old_layout_only_until_it_is_repaired() {
    let (rig, shards) = old_store(6, |number, record| record.crcs[0] ^= u32::from(number == 2));
    rig.vacuum_fully();
    assert_eq!(*rig.reported.borrow(), [shards[1].key]);
    assert!(rig.space.upkeep().old_layout.unwrap().waits_for_repair);
    rig.keep(&shards[1]).unwrap();
    rig.vacuum_fully();
    assert!(!rig.path("sled").exists());
    assert_eq!(rig.contents(), labelled(&shards));
}

#[test]
fn an_old_database_that_no_longer_opens_costs_only_the_shards_still_in_it() {
    let (rig, shards) = old_store(6, |_, _| ());
    rig.replace(&shards[0]);
    rig.close().unwrap();
    let damaged = rig.after_crash(|dir| fs::write(dir.join("sled/conf"), "not what sled wrote").unwrap());
    damaged.housekeeping.check_volume_files(&|shard, error| damaged.report(shard, error)).unwrap();
    assert_eq!(*damaged.reported.borrow(), shards[1..].iter().map(|shard| shard.key).collect::<Vec<_>>());
    assert!(damaged.read_all(&shards[0]).unwrap() == shards[0].data);

    shards.iter().for_each(|shard| damaged.keep(shard).unwrap());
    damaged.vacuum_fully();
    assert!(!damaged.path("sled").exists());
    assert_eq!(damaged.contents().len(), shards.len());
}

#[test]
fn damage_anywhere_in_the_old_database_is_no_reason_to_panic() {
    let (rig, _) = old_store(24, |_, _| ());
    rig.close().unwrap();
    let intact = fs::read(rig.path("sled/db")).unwrap();
    for offset in (0..intact.len()).step_by(intact.len() / 12) {
        let damaged = rig.after_crash(|dir| {
            let mut bytes = intact.clone();
            bytes[offset..].iter_mut().take(64).for_each(|byte| *byte = !*byte);
            fs::write(dir.join("sled/db"), bytes).unwrap();
        });
        damaged.housekeeping.check_volume_files(&|shard, error| damaged.report(shard, error)).unwrap();
        damaged.vacuum_fully();
        for holding in damaged.inventory.page(None, Detail::Brief).unwrap().holdings {
            let key = ShardKey::new(&holding.stripe, 0).unwrap();
            assert!(damaged.reads.verify(key).is_ok() || damaged.reported.borrow().contains(&key), "at {offset}");
        }
    }
}

#[test]
fn an_index_that_release_1_has_outdated_is_not_used() {
    let (first_attempt, _) = old_store(3, |_, _| ());
    first_attempt.close().unwrap();
    let (later, shards) = old_store(6, |_, _| ());
    let dir = tempfile::tempdir().unwrap();
    for part in ["sled", "spill"] {
        copy_dir(&later.path(part), &dir.path().join(part));
    }
    copy_dir(&first_attempt.path("index"), &dir.path().join("index"));
    let config = Config { dir: dir.path().to_owned(), ..later.config.clone() };
    Store::remove_stale_index(&config).unwrap();
    assert_eq!(Store::open(&config).unwrap().space.usage().shards, shards.len() as u64);
}
