//! Volumes and indexes that are damaged or missing, and files that no record points to.

use std::os::unix::fs::FileExt;

use super::*;

fn overwrite(file: &Path, offset: u64, bytes: &[u8]) {
    fs::File::options().write(true).open(file).unwrap().write_all_at(bytes, offset).unwrap();
}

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
        assert!(!damaged.had_hole());
        damaged.call_the_roll(&|shard, error| damaged.report(shard, error)).unwrap();
        damaged.verify(shards[2].key).unwrap_err();
        damaged.vacuum_fully();
        let holdings = damaged.inventory(None, false).unwrap().holdings;
        let unsound = holdings.iter().filter(|holding| !holding.is_sound());
        assert_eq!(unsound.map(|holding| ShardKey::new(&holding.stripe, 0).unwrap()).collect::<Vec<_>>(), lost);
        assert!(lost.iter().all(|key| *key == shards[2].key || damaged.reported.borrow().contains(key)));
        assert_eq!(damaged.upkeep().damaged_volumes, 1);

        shards.iter().for_each(|shard| damaged.keep(shard).unwrap());
        damaged.put_labels(shards.iter().map(|shard| (shard.upload(), shard.label(false))).collect()).unwrap();
        damaged.vacuum_fully();
        assert!(!damaged.config.dir.join(&file).parent().unwrap().exists());
        assert_eq!(damaged.upkeep().damaged_volumes, 0);
        assert_eq!(damaged.contents(), labelled(&shards));
    }
}

#[test]
fn a_volume_that_is_only_out_of_reach_counts_again_when_it_returns() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 300_000);
    rig.close().unwrap();
    let away = rig.after_crash(|dir| fs::rename(dir.join("volumes"), dir.join("unmounted")).unwrap());
    away.call_the_roll(&|_, _| ()).unwrap();
    away.vacuum_fully();
    assert!(away.inventory(None, false).unwrap().holdings.iter().all(|holding| holding.unreadable));

    copy_dir(&away.path("unmounted"), &away.path("volumes"));
    assert_eq!(away.contents(), labelled(&shards));
}

#[test]
fn an_index_with_a_hole_or_that_sled_cannot_open_is_rebuilt() {
    let rig = Rig::new(None);
    let shards = rig.fill(24, 100_000);
    rig.delete(&shards[12..]);
    rig.close().unwrap();
    let punch_a_hole = |dir: &Path| {
        let copy = dir.join("tampered");
        copy_dir(&dir.join("index/1"), &copy);
        let index = sled::Config::new().path(&copy).segment_size(256 << 10).flush_every_ms(None).open().unwrap();
        index.remove(Key::Shard(shards[3].key).to_vec()).unwrap().unwrap();
        index.flush().unwrap();
        fs::remove_dir_all(dir.join("index/1")).unwrap();
        copy_dir(&copy, &dir.join("index/1"));
    };
    let spoil_its_settings = |dir: &Path| fs::write(dir.join("index/1/conf"), "not what sled wrote").unwrap();
    let empty_its_file = |dir: &Path| fs::write(dir.join("index/1/db"), "").unwrap();
    for damaged in [rig.after_crash(punch_a_hole), rig.after_crash(spoil_its_settings), rig.after_crash(empty_its_file)]
    {
        assert!(damaged.had_hole());
        assert_eq!(damaged.contents(), labelled(&shards[..12]));
    }
}

#[test]
fn only_files_without_a_record_are_strays() {
    let rig = Rig::new(Some(0));
    let shards = rig.fill(3, 10_000);
    let shard = Shard::new(10, 10_000);
    let on_its_way = rig.stage(&shard.stripe, 0, shard.data.clone().into(), Existing::Keep).unwrap();
    fs::write(rig.path("spill/notes.txt"), "not the node's").unwrap();
    assert_eq!(rig.find_strays().unwrap().count(), 0);

    let crashed = rig.after_crash(|_| ());
    drop(on_its_way);
    crashed.vacuum_fully();
    let strays = crashed.find_strays().unwrap();
    assert_eq!((strays.count(), strays.bytes), (1, shard.data.len() as u64));
    crashed.free_strays(&strays).unwrap();
    assert_eq!(crashed.spill.settled_files().unwrap().len(), 3);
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
    assert_eq!(returned.find_strays().unwrap().count(), 1);
    assert_eq!(returned.without_its_index().contents(), labelled(&shards));
}
