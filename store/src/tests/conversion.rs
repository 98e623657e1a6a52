//! Converting earlier formats. `cli/tests/cluster/stored` has directories that the releases themselves wrote.

use regrow_disk::{checksum::Checksum, record::encode};

use super::*;
use crate::{
    convert::{
        format1::{BodyPlace, ShardRecord},
        format2::{Listing, State},
    },
    index::Index,
    pieces::{PIECE_LEN, crcs},
    record::DELETION_MARKS,
};

const OLD_MARK: Mark = Mark { term: 3, revision: 4 };

/// Shards that are inline, in pieces and in files, in turn, with their labels.
fn of_format_1(count: u64, spoil: impl Fn(u64, &mut ShardRecord)) -> (TempDir, Vec<Shard>) {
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
    (dir, shards)
}

fn copy_of(dir: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    copy_dir(dir, copy.path());
    copy
}

/// Converts until one of its reports of progress, and returns that. `None` if it has finished before.
fn convert_until(dir: &Path, report: u64) -> Option<Progress> {
    let opening = Opening::default();
    opening.cancel_at(report);
    match convert(&config_of(dir), 2, || Ok(()), &opening) {
        Err(Error::Closed) => opening.progress(),
        outcome => outcome.map(|()| None).unwrap(),
    }
}

/// Converts again and again, each time until one report later. Gives the reports at which it was cut short.
fn cuts(dir: &Path) -> impl Iterator<Item = Progress> {
    let mut report = 0;
    let mut has_an_index = false;
    std::iter::from_fn(move || {
        let progress = convert_until(dir, report)?;
        // From then on, an attempt has no old records to read first.
        let has_just_got_one =
            matches!(progress, Progress::MovingShards { .. }) && !std::mem::replace(&mut has_an_index, true);
        report = if has_just_got_one { 0 } else { report + 1 };
        Some(progress)
    })
}

/// Replaces a directory's index with one of format 2 that says the same.
fn give_index_of_format_2(dir: &Path, index: Index) {
    let mut rows: Vec<_> = index
        .records_after(None)
        .map(Result::unwrap)
        .map(|(key, record)| (key.to_vec(), encode(&Record { marker: 0, ..record })))
        .collect();
    for Account { mut name, last_entry, .. } in index.accounts_from(0).map(Result::unwrap) {
        name.marker *= u64::from(name.number > 0);
        rows.push((
            [b"v", &name.number.to_be_bytes()[..]].concat(),
            encode(&Listing { name, last_entry, ..Listing::default() }),
        ));
    }
    rows.extend(index.node_state::<Mark>(MARK).unwrap().map(|mark| (b"nmark".to_vec(), encode(&mark))));
    let marks = index.node_state::<regrow_proto::v1::DeletionMarks>(DELETION_MARKS).unwrap();
    rows.extend(marks.map(|marks| (b"ndeletions".to_vec(), encode(&marks))));

    let scratch = tempfile::tempdir().unwrap();
    let db = sled::Config::new().path(scratch.path()).segment_size(256 << 10).flush_every_ms(None).open().unwrap();
    let mut checksum = Checksum::default();
    for (key, value) in rows {
        checksum.add(&key, &value);
        db.insert(key, value).unwrap();
    }
    let state = State { checksum_before: 0, checksum_after: checksum.0, applied: index.applied() };
    db.open_tree("state").unwrap().insert("state", encode(&state)).unwrap();
    db.flush().unwrap();
    fs::remove_dir_all(dir.join("index")).unwrap();
    fs::remove_file(dir.join("checkpoint")).ok();
    copy_dir(scratch.path(), &dir.join("index/3"));
}

/// A directory that format 2 has half converted, in which it has deleted the first shard of each half.
fn half_converted() -> (TempDir, Vec<Shard>) {
    let (dir, mut shards) = of_format_1(45, |_, _| ());
    let all_bytes: u64 = shards.iter().map(|shard| shard.data.len() as u64).sum();
    let is_half_way =
        |progress| matches!(progress, Progress::MovingShards { left_bytes } if left_bytes < all_bytes / 2);
    assert!(cuts(dir.path()).any(is_half_way));
    // Today's store does not mind the old database, as long as nothing is read from it.
    let store = Store::open(&config_of(dir.path()), &Opening::default()).unwrap();
    let deleted = [shards.remove(43), shards.remove(1)];
    let volumes =
        deleted.each_ref().map(|shard| store.reads.record(Key::Shard(shard.key)).unwrap().unwrap().place.volume);
    assert!(volumes[0] == 0 && volumes[1] > 0, "{volumes:?}");
    store.shards.discard(&[], &deleted.each_ref().map(Shard::upload)).unwrap();
    store.close().unwrap();
    give_index_of_format_2(dir.path(), Index::open(dir.path()).unwrap().unwrap());
    (dir, shards)
}

fn check_is_converted(rig: &Rig, shards: &[Shard]) {
    assert_eq!((rig.contents(), rig.fence.mark()), (labelled(shards), OLD_MARK));
    rig.check_files();
    assert_eq!(rig.space.upkeep().damaged_volumes, 0);
    rig.vacuum_fully();
    assert!(!rig.path("sled").exists() && !rig.path("index/3").exists() && rig.account(0).is_none());
    assert!(rig.disk_bytes() < rig.space.usage().bytes * 6 / 5);
}

#[test]
fn a_conversion_that_is_cut_short_anywhere_goes_on_whatever_became_of_its_index() {
    for (dir, shards) in [of_format_1(45, |_, _| ()), half_converted()] {
        let mut cuts_while_moving = 0;
        for progress in cuts(dir.path()) {
            if !matches!(progress, Progress::ReadingOldRecords { .. }) {
                cuts_while_moving += 1;
                let without_index = copy_of(dir.path());
                fs::remove_dir_all(without_index.path().join("index/tree")).unwrap();
                assert_eq!(Rig::open(without_index, None).contents(), labelled(&shards));
            }
        }
        assert!(cuts_while_moving >= 2);
        let rig = Rig::open(dir, None);
        assert!(!rig.scrub.had_hole());
        assert_eq!(rig.record_of(&shards[0]).serial, 1);
        check_is_converted(&rig, &shards);
        assert_eq!(rig.find_strays().count(), 0);
        check_is_converted(&rig.without_its_index(), &shards);
    }
}

#[test]
fn an_index_of_format_2_is_copied_without_a_look_at_the_sealed_volumes_unless_it_has_a_hole() {
    let rig = Rig::new(None);
    let mut shards = rig.fill(24, 300_000);
    let marks = regrow_proto::v1::DeletionMarks { caught_up: Some(OLD_MARK), ..Default::default() };
    rig.deletion_marks.raise(&marks).unwrap();
    rig.index.flush().unwrap();
    let behind = copy_of(&rig.config.dir);
    rig.delete(&shards.split_off(20));
    let dir = copy_of(&rig.config.dir);
    give_index_of_format_2(dir.path(), Index::open(behind.path()).unwrap().unwrap());

    let with_a_hole = copy_of(dir.path());
    let file = with_a_hole.path().join("index/3/db");
    overwrite(&file, memchr::memmem::rfind(&fs::read(&file).unwrap(), shards[3].digest()).unwrap() as u64, b"flip");
    let rebuilt = Rig::open(with_a_hole, None);
    assert!(rebuilt.scrub.had_hole());
    assert_eq!(rebuilt.contents(), labelled(&shards));

    let first = dir.path().join(rig.volume_file(&shards[0]));
    fs::rename(&first, dir.path().join("aside")).unwrap();
    let converted = Rig::open(dir, None);
    fs::rename(converted.path("aside"), first).unwrap();
    assert_eq!((converted.scrub.had_hole(), converted.deletion_marks.durable()), (false, marks));
    assert_eq!(converted.contents(), labelled(&shards));
}

#[test]
fn a_damaged_shard_keeps_the_old_database_only_until_it_is_repaired() {
    let (dir, shards) = of_format_1(6, |number, record| record.first_piece += u64::from(number == 2));
    let rig = Rig::open(dir, None);
    rig.check_files();
    rig.vacuum_fully();
    assert!(matches!(rig.read_all(&shards[1]), Err(Error::Damaged)));
    assert!(rig.volumes.file(rig.account(0).unwrap().name).exists());
    assert_eq!(rig.scrub_fully().shards_damaged, 1);
    rig.keep(&shards[1]).unwrap();
    rig.vacuum_fully();
    check_is_converted(&rig, &shards);
}

#[test]
fn an_old_database_that_no_longer_opens_costs_only_the_shards_still_in_it() {
    let (dir, shards) = half_converted();
    fs::write(dir.path().join("sled/conf"), "not what sled wrote").unwrap();
    let rig = Rig::open(dir, None);
    let lost = shards.iter().filter(|shard| rig.read_all(shard).is_err()).count();
    assert!(0 < lost && lost < shards.len() / 2, "{lost}");
    shards.iter().for_each(|shard| rig.keep(shard).unwrap());
    rig.vacuum_fully();
    check_is_converted(&rig, &shards);
}

#[test]
fn damage_anywhere_in_the_old_database_is_no_reason_to_panic_or_to_give_wrong_bytes() {
    let (dir, shards) = of_format_1(24, |_, _| ());
    let len = fs::metadata(dir.path().join("sled/db")).unwrap().len();
    let mut converted = 0;
    for offset in (0..len).step_by(len as usize / 12) {
        let damaged = copy_of(dir.path());
        overwrite(&damaged.path().join("sled/db"), offset, &[0x55; 64]);
        if convert(&config_of(damaged.path()), 1, || Ok(()), &Opening::default()).is_ok() {
            converted += 1;
            let rig = Rig::open(damaged, None);
            assert!(
                shards.iter().all(|shard| rig.read_all(shard).ok().is_none_or(|read| read == shard.data)),
                "at {offset}"
            );
        }
    }
    assert!(converted > 0);
}

#[test]
fn an_index_that_release_1_has_outdated_is_not_used() {
    let first_attempt = Rig::open(of_format_1(3, |_, _| ()).0, None);
    let (dir, shards) = of_format_1(6, |_, _| ());
    copy_dir(&first_attempt.path("index"), &dir.path().join("index"));
    convert(&config_of(dir.path()), 1, || Ok(()), &Opening::default()).unwrap();
    check_is_converted(&Rig::open(dir, None), &shards);
}

#[test]
fn a_store_converts_onto_another_disk_and_its_old_directory_can_never_start_again() {
    let (old, shards) = half_converted();
    let identity = r#"{"format": 2, "role": "node", "node": "00000000000000ab"}"#;
    fs::write(old.path().join("regrow.json"), identity).unwrap();
    let new = tempfile::tempdir().unwrap();
    let config = config_of(new.path());
    let refusal = |old: &Path, config: &Config| begin_relocation(old, config).unwrap_err().to_string();
    assert!(refusal(&old.path().join("typo"), &config).contains("is not a node's directory"));
    assert!(refusal(old.path(), &config_of(old.path())).contains("choose an empty directory"));
    assert!(refusal(old.path(), &config_of(&old.path().join("spill"))).contains("choose an empty directory"));

    for report in (0..).step_by(10).take_while(|_| !new.path().join("sled").exists()) {
        begin_relocation(old.path(), &config).unwrap();
        assert!(convert_until(new.path(), report).is_some());
    }
    fs::rename(old.path().join("sled"), old.path().join("unmounted")).unwrap();
    let unmounted = convert(&config, 2, || Ok(()), &Opening::default()).unwrap_err();
    assert!(unmounted.to_string().contains("out of reach"), "{unmounted}");
    fs::rename(old.path().join("unmounted"), old.path().join("sled")).unwrap();
    assert_eq!(fs::read_to_string(new.path().join("regrow.json")).unwrap(), identity);
    assert!(regrow_disk::directory::Directory::open(old.path(), "node").is_err());
    let rig = Rig::open(new, None);
    check_is_converted(&rig, &shards);
    assert!(old.path().join("sled/db").exists());
    drop(old);
    assert_eq!(rig.without_its_index().contents(), labelled(&shards));
}
