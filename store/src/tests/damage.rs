//! Volumes and indexes that are damaged or missing, and files that no record points to.

use super::*;

#[test]
fn damage_to_a_volume_costs_only_what_it_touches_and_the_space_returns_after_repair() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 300_000);
    rig.close().unwrap();
    let victim = rig.record_of(&shards[2]);
    let file = rig.volume_file(&shards[2]);
    let neighbours = || shards.iter().filter(|shard| rig.volume_file(shard) == file);
    let all: Vec<_> = neighbours().map(|shard| shard.key).collect();
    let from_the_victim_on = all.iter().copied().filter(|key| *key >= shards[2].key).collect();
    assert!(all.len() > 3 && all.len() < shards.len());

    type Harm<'a> = &'a dyn Fn(&Path);
    let harms: [(Harm, Vec<ShardKey>); 5] = [
        (&|file| overwrite(file, victim.place.offset + 50_000, b"flipped"), vec![shards[2].key]),
        (&|file| overwrite(file, victim.place.offset + 30, b"its head"), vec![shards[2].key]),
        (
            &|file| fs::File::options().write(true).open(file).unwrap().set_len(victim.end() - 1).unwrap(),
            from_the_victim_on,
        ),
        (&|file| fs::remove_file(file).unwrap(), all.clone()),
        (&|file| fs::remove_dir_all(file.parent().unwrap()).unwrap(), all.clone()),
    ];
    for (harm, lost) in harms {
        let damaged = rig.after_crash(|dir| harm(&dir.join(&file)));
        assert!(!damaged.scrub.had_hole());
        damaged.check_files();
        damaged.reads.verify(shards[2].key).unwrap_err();
        damaged.vacuum_fully();
        let holdings = damaged.inventory.page(None, Detail::Brief).unwrap().holdings;
        let unsound = holdings.iter().filter(|holding| !holding.is_sound());
        assert_eq!(unsound.map(|holding| ShardKey::new(&holding.stripe, 0).unwrap()).collect::<Vec<_>>(), lost);
        assert!(lost.iter().all(|key| *key == shards[2].key || damaged.reported.borrow().contains(key)));
        assert_eq!(damaged.space.upkeep().damaged_volumes, 1);

        shards.iter().for_each(|shard| damaged.keep(shard).unwrap());
        damaged.put_labels(shards.iter().map(|shard| (shard.upload(), shard.label(false))).collect()).unwrap();
        damaged.vacuum_fully();
        assert!(!damaged.config.dir.join(&file).parent().unwrap().exists());
        assert_eq!(damaged.space.upkeep().damaged_volumes, 0);
        assert_eq!(damaged.contents(), labelled(&shards));
    }
}

#[test]
fn deletions_that_are_lost_with_their_volume_stay_in_force_through_a_rebuild() {
    let rig = Rig::new(None);
    let shards = rig.fill(80, 300_000);
    rig.close().unwrap();
    // After a start, the deletions go to a volume of their own. They are too few to have the others vacuumed.
    let rig = rig.after_crash(|_| ());
    let mut deletions = Vec::new();
    for shard in [&shards[0], &shards[40]] {
        rig.log.commit(vec![log::Change::deletion(Key::Shard(shard.key), &rig.record_of(shard))]).unwrap();
        deletions.push(rig.index.applied().offset);
    }
    let file = rig.volumes.file(*rig.volumes.on_disk().unwrap().last().unwrap());
    let file = file.strip_prefix(&rig.config.dir).unwrap();
    rig.close().unwrap();
    let rig = rig.after_crash(|_| ());
    rig.keep(&Shard::new(100, 1000)).unwrap();
    rig.close().unwrap();

    let harms: [&dyn Fn(&Path); 4] = [
        &|file| fs::remove_dir_all(file.parent().unwrap()).unwrap(),
        &|file| overwrite(file, deletions[0] + 20, b"the first"),
        &|file| overwrite(file, deletions[1] + 20, b"the last"),
        &|file| fs::File::options().write(true).open(file).unwrap().set_len(deletions[1]).unwrap(),
    ];
    for harm in harms {
        let damaged = rig.after_crash(|dir| harm(&dir.join(file)));
        damaged.vacuum_fully();
        assert!(!damaged.config.dir.join(file).exists());
        assert_eq!(damaged.without_its_index().contents(), rig.contents());
    }
}

#[test]
fn a_deletion_ends_every_earlier_version_even_if_one_between_is_lost() {
    let mut rig = Rig::new(None);
    let mut files = Vec::new();
    for version in 0..2 {
        let shard = Shard::with_seed(1, 1000, version);
        rig.replace(&shard);
        files.push(rig.volume_file(&shard));
        rig = rig.after_crash(|_| ());
    }
    rig.delete([&Shard::new(1, 1000)]);
    fs::remove_file(rig.config.dir.join(&files[1])).unwrap();
    assert_eq!(rig.without_its_index().contents(), Contents::new());
}

#[test]
fn a_lost_label_is_counted_and_does_not_keep_its_volume() {
    let rig = Rig::new(None);
    let shard = Shard::new(1, 1000);
    rig.keep(&shard).unwrap();
    let rig = rig.after_crash(|_| ());
    rig.put_labels(vec![(shard.upload(), shard.label(false))]).unwrap();
    let newest = *rig.volumes.on_disk().unwrap().last().unwrap();
    rig.close().unwrap();
    let damaged = rig.after_crash(|dir| fs::remove_dir_all(dir.join(format!("volumes/{newest}"))).unwrap());
    damaged.check_files();
    damaged.vacuum_fully();
    assert_eq!((damaged.reads.lost_labels(), damaged.space.upkeep().damaged_volumes), (1, 0));
    assert_eq!(damaged.contents()[&shard.upload()].label, None);
}

#[test]
fn a_volume_whose_folder_has_become_a_file_holds_up_neither_a_start_nor_the_vacuum() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 300_000);
    let folder = rig.volume_file(&shards[0]).parent().unwrap().to_owned();
    rig.close().unwrap();
    let damaged = rig.after_crash(|dir| {
        fs::remove_dir_all(dir.join(&folder)).unwrap();
        fs::write(dir.join(&folder), "what a repair of the file system left").unwrap();
    });
    damaged.delete(&shards);
    damaged.vacuum_fully();
    damaged.strays.free(&damaged.find_strays()).unwrap();
    assert_eq!(fs::read_dir(damaged.after_crash(|_| ()).path("volumes")).unwrap().count(), 1);
}

#[test]
fn a_stray_volume_still_learns_of_deletions() {
    let rig = Rig::new(None);
    let shards = rig.fill(3, 1000);
    let rig = rig.after_crash(|_| ());
    rig.delete(&shards);
    let rig = rig.after_crash(|_| ());
    rig.keep(&Shard::new(10, 1000)).unwrap();
    rig.index.transact(|index| index.change_account(1, |account| account.is_partly_read = true)).unwrap();
    rig.vacuum_fully();
    assert_eq!(rig.find_strays().count(), 1);
    assert_eq!(rig.without_its_index().contents(), rig.contents());
}

#[test]
fn a_volume_that_is_only_out_of_reach_counts_again_when_it_returns() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 300_000);
    rig.close().unwrap();
    let away = rig.after_crash(|dir| fs::rename(dir.join("volumes"), dir.join("unmounted")).unwrap());
    away.check_files();
    away.vacuum_fully();
    assert!(away.inventory.page(None, Detail::Brief).unwrap().holdings.iter().all(|holding| holding.unreadable));

    copy_dir(&away.path("unmounted"), &away.path("volumes"));
    assert_eq!(away.contents(), labelled(&shards));
    away.check_files();
    assert_eq!(away.space.upkeep().damaged_volumes, 0);
}

#[test]
fn an_index_that_cannot_be_opened_is_rebuilt() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 100_000);
    rig.delete(&shards[12..]);
    rig.close().unwrap();
    let table = |dir: &Path| dir.join("index/tree/tables").read_dir().unwrap().next().unwrap().unwrap().path();
    let harms: [&dyn Fn(&Path); 4] = [
        &|dir| fs::remove_file(table(dir)).unwrap(),
        &|dir| fs::write(table(dir), "").unwrap(),
        &|dir| overwrite(&dir.join("index/tree/current"), 10, b"flipped"),
        &|dir| fs::remove_file(dir.join("index/tree/current")).unwrap(),
    ];
    for damaged in harms.map(|harm| rig.after_crash(harm)) {
        assert!(damaged.scrub.had_hole());
        assert_eq!(damaged.contents(), labelled(&shards[..12]));
    }
}

#[test]
fn damage_that_shows_only_in_use_fails_the_store_and_has_its_index_rebuilt() {
    let rig = Rig::new(None);
    let shards = rig.fill(3000, 1000);
    rig.close().unwrap();
    let digest = shards[1500].digest();
    let damaged = rig.after_crash(|dir| {
        for table in dir.join("index/tree/tables").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            memchr::memmem::find(&fs::read(&table).unwrap(), digest)
                .inspect(|&at| overwrite(&table, at as u64, b"flip"));
        }
    });
    assert!(!damaged.scrub.had_hole() && damaged.read_all(&shards[0]).is_ok());
    assert!(!damaged.discard_index_if_damaged().unwrap());
    assert!(matches!(damaged.read_all(&shards[1500]), Err(Error::Io(_))) && damaged.log.write_failure().is_some());
    damaged.close().unwrap_err();
    assert!(damaged.discard_index_if_damaged().unwrap());
    assert_eq!(damaged.after_crash(|_| ()).contents(), labelled(&shards));
}

#[test]
fn only_files_without_a_record_are_strays() {
    let rig = Rig::new(Some(0));
    let shards = rig.fill(3, 10_000);
    let shard = Shard::new(10, 10_000);
    let on_its_way = rig.shards.stage(&shard.stripe, 0, shard.data.clone().into(), Existing::Keep).unwrap();
    fs::write(rig.path("spill/notes.txt"), "not the node's").unwrap();
    assert_eq!(rig.find_strays().count(), 0);

    let crashed = rig.after_crash(|_| ());
    drop(on_its_way);
    crashed.vacuum_fully();
    let strays = crashed.find_strays();
    assert_eq!((strays.count(), strays.bytes), (1, shard.data.len() as u64));
    crashed.strays.free(&strays).unwrap();
    assert_eq!(crashed.spill_files().len(), 3);
    assert!(crashed.path("spill/notes.txt").exists());
    assert_eq!(crashed.contents(), labelled(&shards));
}

#[test]
fn a_volume_that_the_index_does_not_know_is_a_stray_and_not_an_empty_volume() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 300_000);
    let folder = rig.volume_file(&shards[0]).parent().unwrap().to_owned();
    let rebuilt = rig.after_crash(|dir| {
        fs::remove_dir_all(dir.join("index")).unwrap();
        fs::rename(dir.join(&folder), dir.join("away")).unwrap();
    });
    rebuilt.close().unwrap();
    let returned = rebuilt.after_crash(|dir| fs::rename(dir.join("away"), dir.join(&folder)).unwrap());
    returned.vacuum_fully();
    assert_eq!(returned.find_strays().count(), 1);
    assert_eq!(returned.without_its_index().contents(), labelled(&shards));
}
