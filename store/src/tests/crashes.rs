//! Crashes, and indexes that are behind or gone.

use std::os::unix::fs::FileExt;

use rand::Rng;

use super::*;

/// The index as it is now, to be put back later.
fn save_index(rig: &Rig) -> TempDir {
    let saved = tempfile::tempdir().unwrap();
    rig.index.flush().unwrap();
    copy_dir(&rig.path("index"), saved.path());
    saved
}

fn restore_index(saved: &TempDir, dir: &Path) {
    fs::remove_dir_all(dir.join("index")).unwrap();
    copy_dir(saved.path(), &dir.join("index"));
}

/// Makes one random change to a store, and to what it should hold.
fn change_something(rig: &Rig, expected: &mut Contents, rng: &mut SmallRng) {
    let data_len = [100, 20_000, 400_000, 900_000][rng.random_range(0..4)];
    let shard = Shard::with_seed(rng.random_range(0..16), data_len, rng.random());
    let upload = shard.upload();
    match rng.random_range(0..4) {
        0 | 1 => {
            rig.replace(&shard);
            let label = expected.get(&upload).and_then(|held| held.label.clone());
            expected.insert(upload, Held { info: shard.stripe.info, label });
        }
        2 => {
            let Some(held) = expected.get_mut(&upload) else { return };
            let label = shard.label(held.label.is_some());
            rig.put_labels(vec![(upload, label.clone())]).unwrap();
            held.label = held.label.take().filter(|stored| stored.retired).or(Some(label));
        }
        _ => {
            rig.delete([&shard]);
            expected.remove(&upload);
        }
    }
}

/// The accounts, the queue and the totals are stored, and must be what the records add up to.
fn check_sums(rig: &Rig) {
    let totals = rig.index.totals();
    let accounts: Vec<_> = rig.index.accounts_from(0).map(Result::unwrap).collect();
    for account in &accounts {
        let entries = rig.index.entries_within(record::Place::all_in(account.name.number));
        let spans: Vec<u64> = entries.map(|entry| entry.unwrap().1.span()).collect();
        assert_eq!((account.live_entries, account.live_bytes), (spans.len() as u64, spans.iter().sum()));
    }
    assert_eq!(totals.live_entries, accounts.iter().map(|account| account.live_entries).sum::<u64>());
    // An index that was set back may list a volume that has gone. The vacuum then has nothing more to gain from it.
    let of_the_vacuum = accounts.iter().filter(|account| account.status() != index::Status::Reconciling);
    assert_eq!(totals.reclaimable_bytes, of_the_vacuum.map(Account::reclaimable_bytes).sum::<u64>());
    for rank in 0..=index::rank::LAST {
        let expected = accounts.iter().filter(|account| account.rank() == Some(rank)).count();
        assert_eq!(
            (rig.index.ranked(rank, 0..u64::MAX).count(), totals.volumes_of_rank(rank)),
            (expected, expected as u64)
        );
    }
}

#[test]
fn a_crash_at_any_step_loses_nothing_and_brings_nothing_back_whatever_became_of_the_index() {
    let seed = std::env::var("SEED").map_or_else(|_| rand::random(), |seed| seed.parse().unwrap());
    crash_at_every_step(seed);
}

#[test]
fn crashes_lose_nothing_while_the_vacuum_makes_up_for_a_volume_that_only_an_old_index_lists() {
    crash_at_every_step(14_957_001_733_169_901_652);
}

fn crash_at_every_step(seed: u64) {
    println!("SEED={seed}");
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut rig = Rig::new(Some(300_000));
    let mut expected = Contents::new();
    let mut old_index = save_index(&rig);
    let mut vacuum_steps = 0;
    for round in 0..120 {
        for _ in 0..rng.random_range(0..6) {
            change_something(&rig, &mut expected, &mut rng);
        }
        for _ in 0..rng.random_range(0..5) {
            vacuum_steps += u32::from(rig.vacuum_a_step());
        }
        let crashed = match round % 3 {
            0 => rig.after_crash(|_| ()),
            1 => rig.after_crash(|dir| restore_index(&old_index, dir)),
            _ => rig.without_its_index(),
        };
        assert_eq!(crashed.contents(), expected, "round {round}");
        let labels = expected.values().filter(|held| held.label.is_some()).count();
        assert_eq!(crashed.index.totals().live_entries, (expected.len() + labels) as u64, "round {round}");
        check_sums(&crashed);
        if rng.random_ratio(1, 5) {
            rig = crashed;
        }
        if rng.random_ratio(1, 4) {
            old_index = save_index(&rig);
        }
    }
    assert!(vacuum_steps > 20, "the vacuum took only {vacuum_steps} steps");
}

#[test]
fn an_index_that_is_only_behind_catches_up_and_one_that_is_lost_is_reported() {
    let rig = Rig::new(None);
    let early = save_index(&rig);
    let shards = rig.fill(8, 900_000);
    let caught_up = rig.after_crash(|dir| restore_index(&early, dir));
    assert!(!caught_up.scrub.had_hole());
    assert_eq!(caught_up.contents(), labelled(&shards));

    let rebuilt = rig.without_its_index();
    assert!(rebuilt.scrub.had_hole() && rebuilt.after_crash(|_| ()).scrub.had_hole());
    rebuilt.scrub_fully();
    rebuilt.close().unwrap();
    assert!(!rebuilt.after_crash(|_| ()).scrub.had_hole());
}

#[test]
fn a_deletion_is_remembered_after_the_volume_that_it_was_written_to_has_gone() {
    let rig = Rig::new(None);
    // The first volumes stay, as little of them is deleted.
    let mut shards = rig.fill(100, 100_000);
    let deleted = shards.remove(0);
    let file = rig.volume_file(&deleted);
    rig.log.seal(rig.index.applied().volume);
    rig.put_labels(vec![(deleted.upload(), deleted.label(true))]).unwrap();
    rig.delete([&deleted]);
    let with_the_deletion = rig.index.applied().volume;
    let filler = Shard::new(1000, 4 << 20);
    rig.keep(&filler).unwrap();
    rig.delete([&filler]);
    rig.vacuum_fully();
    assert!(rig.config.dir.join(file).exists() && rig.account(with_the_deletion).is_none());

    let rebuilt = rig.without_its_index();
    assert_eq!(rebuilt.contents(), labelled(&shards));
    assert_eq!(rebuilt.shards.labels.get(deleted.upload()).unwrap(), None);
}

#[test]
fn a_copy_that_a_power_cut_has_torn_never_takes_the_place_of_the_original() {
    let rig = Rig::new(None);
    let shards = rig.fill(2, 900_000);
    let original = rig.record_of(&shards[0]).place;
    let before_the_copy = save_index(&rig);
    rig.note_damage(original.volume);
    while rig.record_of(&shards[0]).place == original {
        assert!(rig.vacuum_a_step());
    }
    let copy = rig.record_of(&shards[0]);

    let file = rig.volume_file(&shards[0]);
    let crashed = rig.after_crash(|dir| {
        restore_index(&before_the_copy, dir);
        let volume = fs::File::options().write(true).open(dir.join(file)).unwrap();
        volume.write_all_at(&[0; 4096], copy.place.offset + 8192).unwrap();
    });
    assert_eq!(crashed.record_of(&shards[0]).place, original);
    // Nor once its volume is no longer the newest, nor once that is gone.
    crashed.log.commit(vec![log::Change::mark(Mark::default())]).unwrap();
    assert_eq!(crashed.without_its_index().contents(), labelled(&shards));
    crashed.note_damage(copy.place.volume);
    while crashed.account(copy.place.volume).unwrap().status() == index::Status::InUse {
        assert!(crashed.vacuum_a_step());
    }
    crashed.volumes.remove(copy.volume()).unwrap();
    assert_eq!(crashed.record_of(&shards[0]).place, original);
    assert_eq!(crashed.without_its_index().contents(), labelled(&shards));
}

#[test]
fn a_volume_that_ends_anywhere_keeps_the_entries_before_that() {
    let rig = Rig::new(None);
    let empty = save_index(&rig);
    let shards = [Shard::new(0, 1000), Shard::new(1, 700_000), Shard::new(2, 1000)];
    shards.iter().for_each(|shard| rig.keep(shard).unwrap());
    let file = rig.volume_file(&shards[0]);
    let middle = rig.record_of(&shards[1]);
    for len in [3, 20, middle.chunks[0], middle.chunks[1] - 1, middle.chunks[2], middle.span() - 1] {
        let crashed = rig.after_crash(|dir| {
            restore_index(&empty, dir);
            fs::File::options().write(true).open(dir.join(&file)).unwrap().set_len(middle.place.offset + len).unwrap();
        });
        assert!(!crashed.scrub.had_hole());
        assert_eq!(crashed.contents().into_keys().collect::<Vec<_>>(), [shards[0].upload()]);
    }
}

#[test]
fn a_new_process_learns_which_one_had_the_store_and_how_far_its_log_reached_unless_it_is_damaged() {
    let rig = Rig::new(None);
    assert_eq!(rig.hand_over_to(1).unwrap(), None);
    let shards = rig.fill(8, 300_000);
    let earlier = rig.after_crash(|_| ());
    rig.delete(&shards[7..]);

    let resumed = rig.after_crash(|_| ()).hand_over_to(2).unwrap().unwrap();
    assert_eq!((resumed.previous_process, resumed.log_end), (1, Some(rig.clean_restart.log_end())));
    assert_ne!(earlier.hand_over_to(2).unwrap().unwrap().log_end, resumed.log_end);

    let file = rig.volume_file(&shards[0]);
    assert_eq!(rig.after_crash(|dir| fs::remove_file(dir.join(&file)).unwrap()).hand_over_to(2).unwrap(), None);
    assert_eq!(rig.without_its_index().hand_over_to(2).unwrap(), None);
    fs::write(rig.config.dir.join(&file), vec![0; fs::metadata(rig.config.dir.join(&file)).unwrap().len() as usize])
        .unwrap();
    rig.reads.verify(shards[0].key).unwrap_err();
    rig.close().unwrap();
    assert_eq!(rig.after_crash(|_| ()).hand_over_to(2).unwrap(), None);
}

#[test]
fn a_start_finds_the_volumes_beyond_one_that_is_lost_and_vouches_for_nothing_after_it() {
    let rig = Rig::new(None);
    rig.hand_over_to(1).unwrap();
    let shards = rig.fill(24, 500_000);
    let marks =
        regrow_proto::v1::DeletionMarks { caught_up: Some(Mark { term: 2, revision: 5 }), ..Default::default() };
    rig.deletion_marks.raise(&marks).unwrap();
    let lost = rig.volume_file(&shards[10]);
    let crashed = rig.after_crash(|dir| fs::remove_dir_all(dir.join(&lost).parent().unwrap()).unwrap());
    let left = shards.iter().filter(|shard| rig.volume_file(shard) != lost).map(Shard::upload);
    assert_eq!(crashed.contents().into_keys().collect::<Vec<_>>(), left.collect::<Vec<_>>());
    assert_eq!((crashed.hand_over_to(2).unwrap(), crashed.deletion_marks.durable()), (None, Default::default()));
}

#[test]
fn an_index_that_is_set_back_beyond_the_removal_of_volumes_is_rebuilt() {
    let rig = Rig::new(None);
    let early = save_index(&rig);
    let shards = rig.fill(70, 900_000);
    rig.delete(&shards[..66]);
    rig.vacuum_fully();
    let set_back = rig.after_crash(|dir| restore_index(&early, dir));
    assert!(set_back.scrub.had_hole());
    assert_eq!(set_back.contents(), labelled(&shards[66..]));
}
