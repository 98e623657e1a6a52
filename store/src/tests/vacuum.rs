//! Giving space back.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

#[test]
fn deleting_half_gives_its_space_back_and_deleting_all_leaves_next_to_nothing() {
    let rig = Rig::new(None);
    let shards = rig.fill(160, 300_000);
    let per_live_byte = || rig.disk_bytes() as f64 / rig.space.usage().bytes as f64;
    assert!(!rig.vacuum_a_step());
    assert!(per_live_byte() < 1.06, "{}", per_live_byte());

    rig.delete(shards.iter().skip(1).step_by(2));
    let reclaimable = rig.space.upkeep().reclaimable_bytes as f64 / rig.space.usage().bytes as f64;
    assert!((1.0..1.1).contains(&reclaimable), "{reclaimable}");
    let serial = rig.record_of(&shards[0]).serial;
    rig.vacuum_fully();
    assert!(per_live_byte() < 1.22, "{}", per_live_byte());
    assert_eq!(rig.contents(), labelled(shards.iter().step_by(2)));
    assert_eq!(rig.record_of(&shards[0]).serial, serial);

    rig.delete(&shards);
    rig.vacuum_fully();
    assert!(allocated(&rig.path("volumes")) < 64 << 10);
}

#[test]
fn small_shards_their_labels_and_their_records_give_their_space_back() {
    let rig = Rig::new(None);
    let shards = rig.fill(12_000, 1000);
    rig.index.flush().unwrap();
    let full = rig.disk_bytes();
    let set_aside = rig.space.measure_room().map(|room| room.available - room.unreserved).unwrap();

    let (kept, deleted): (Vec<_>, Vec<_>) = shards.iter().partition(|shard| shard.data[0] < 13);
    rig.put_labels(deleted.iter().map(|shard| (shard.upload(), shard.label(true))).collect()).unwrap();
    rig.delete(deleted);
    assert!(rig.disk_bytes() < full + set_aside, "deleting took {} of {set_aside}", rig.disk_bytes() - full);
    rig.vacuum_fully();
    assert!(rig.disk_bytes() < full / 8, "{} of {full} are left", rig.disk_bytes());
    for rig in [rig.after_crash(|_| ()), rig.without_its_index(), rig] {
        assert_eq!(rig.contents(), labelled(kept.iter().copied()));
    }
}

#[test]
fn a_read_in_progress_survives_the_removal_of_its_volume() {
    for spill_above in [None, Some(0)] {
        let rig = Rig::new(spill_above);
        let shards = rig.fill(4, 500_000);
        let shard = &shards[0];
        let mut begun = rig.reads.open_shard(shard.key, shard.digest()).unwrap().reader;
        let mut only_opened = rig.reads.open_shard(shard.key, shard.digest()).unwrap().reader;
        let mut out = Vec::new();
        rig.reads.read(&mut begun, 0..1000, &mut out).unwrap();
        begun.pause();

        let file = rig.volume_file(shard);
        rig.note_damage(rig.record_of(shard).place.volume);
        rig.vacuum_fully();
        assert!(!rig.config.dir.join(file).exists());
        rig.reads.read(&mut begun, 1000..shard.data.len(), &mut out).unwrap();
        rig.reads.read(&mut only_opened, 0..shard.data.len(), &mut out).unwrap();
        assert!(out == shard.data.repeat(2));
        assert!(rig.record_of(shard).is_sound());
    }
}

#[test]
fn puts_deletions_and_reads_race_with_the_vacuum() {
    let rig = Rig::new(None);
    let store = &rig.store;
    let steady = rig.fill(8, 200_000);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut vacuum = store.vacuum();
            while !is_done.load(Ordering::Relaxed) {
                // Every volume in turn, and not only the emptiest.
                let mut accounts = store.index.accounts_from(0).map(Result::unwrap);
                accounts.find(|account| !account.has_bad_bytes).inspect(|oldest| store.note_damage(oldest.name.number));
                vacuum.step(&|shard, error| panic!("{shard}: {error}")).unwrap();
            }
        });
        let work = || {
            for round in 0..60 {
                let shard = Shard::with_seed(100 + round % 4, 200_000, round);
                rig.replace(&shard);
                assert!(rig.read_all(&shard).unwrap() == shard.data);
                let old = &steady[round as usize % steady.len()];
                assert!(rig.read_all(old).unwrap() == old.data);
                rig.delete([&Shard::new(100 + (round + 1) % 4, 100)]);
            }
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    assert_eq!(rig.space.usage().shards, 8 + 3);
    assert_eq!(rig.without_its_index().contents(), rig.contents());
}

#[test]
fn a_label_that_a_crash_left_without_shards_is_not_copied() {
    let rig = Rig::new(None);
    let shard = rig.fill(1, 900_000).remove(0);
    let key = Key::Shard(shard.key);
    rig.log.commit(vec![log::Change::deletion(key, &rig.record_of(&shard))]).unwrap();
    assert_eq!(rig.index.totals().live_entries, 1);
    rig.vacuum_fully();
    assert_eq!(rig.index.totals().live_entries, 0);
}

#[test]
fn the_mark_outlives_every_volume_that_it_was_written_to() {
    let rig = Rig::new(None);
    let mark = Mark { term: 7, revision: 9 };
    rig.fence.raise_mark(mark);
    rig.delete(&rig.fill(8, 900_000));
    rig.vacuum_fully();
    assert_eq!(rig.volumes.on_disk().unwrap().len(), 1);
    assert_eq!([rig.after_crash(|_| ()).fence.mark(), rig.without_its_index().fence.mark()], [mark; 2]);
}

#[test]
fn a_mark_that_the_vacuum_has_queued_does_not_undo_a_later_one() {
    let rig = Rig::new(None);
    let queued = log::Change::mark(rig.fence.mark());
    let later = Mark { term: 7, revision: 9 };
    rig.fence.raise_mark(later);
    rig.log.commit(vec![queued]).unwrap();
    assert_eq!([rig.after_crash(|_| ()).fence.mark(), rig.without_its_index().fence.mark()], [later; 2]);
}

/// Takes the name that the volume with this file gets while it is removed. Returns the folder that does so.
fn obstruct_removal(file: &Path) -> PathBuf {
    let folder = file.parent().unwrap();
    let obstacle = folder.with_file_name(format!("trash-{}", folder.file_name().unwrap().display()));
    fs::create_dir_all(obstacle.join("in the way")).unwrap();
    obstacle
}

#[test]
fn a_crash_while_a_volume_is_being_removed_is_not_taken_for_its_loss() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 300_000);
    let file = rig.volume_file(&shards[0]);
    rig.delete(&shards[..12]);
    obstruct_removal(&rig.config.dir.join(&file));
    let mut vacuum = rig.vacuum();
    assert!((0..100).any(|_| vacuum.step(&|_, _| ()).is_err()));

    let just_before = rig.after_crash(|_| ());
    let just_after = rig.after_crash(|dir| fs::remove_dir_all(dir.join(&file).parent().unwrap()).unwrap());
    for crashed in [just_before, just_after] {
        crashed.check_files();
        assert_eq!(crashed.space.upkeep().damaged_volumes, 0);
        crashed.find_strays();
        crashed.vacuum_fully();
        assert!(!crashed.config.dir.join(&file).exists());
        assert_eq!(crashed.contents(), labelled(&shards[12..]));
    }
}

#[test]
fn a_task_that_keeps_failing_holds_up_no_other() {
    let rig = Rig::new(None);
    let shards = rig.fill(36, 300_000);
    let stuck = rig.config.dir.join(rig.volume_file(&shards[0]));
    let other = rig.config.dir.join(rig.volume_file(&shards[18]));
    rig.delete(&shards[..30]);
    let obstacle = obstruct_removal(&stuck);

    let mut vacuum = rig.vacuum();
    let errors = (0..200).filter(|_| vacuum.step(&|_, _| ()).is_err()).count();
    assert!(errors > 0 && stuck.exists() && !other.exists());
    fs::remove_dir_all(obstacle).unwrap();
    for _ in 0..20 {
        vacuum.step(&|_, _| ()).unwrap();
    }
    assert!(!stuck.exists());
}
