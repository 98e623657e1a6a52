//! Work that must not grow with the store. A volume that is out of reach shows whether anything has looked at it.

use super::*;

/// Has every attempt to use a volume's folder fail, with an error that nothing takes for the volume's own fault.
fn make_a_trap_of(folder: &Path) {
    fs::remove_dir_all(folder).unwrap();
    std::os::unix::fs::symlink(folder, folder).unwrap();
}

fn folder_of(rig: &Rig, shard: &Shard) -> PathBuf {
    rig.volume_file(shard).parent().unwrap().to_owned()
}

#[test]
fn a_start_after_a_crash_touches_only_the_latest_volumes_even_if_nothing_has_flushed_the_index() {
    let rig = Rig::new(None);
    let shards = rig.fill(70, 900_000);
    let early: std::collections::BTreeSet<_> = shards[..30].iter().map(|shard| folder_of(&rig, shard)).collect();
    let crashed = rig.after_crash(|dir| early.iter().for_each(|folder| make_a_trap_of(&dir.join(folder))));
    assert_eq!(crashed.space.usage(), rig.space.usage());
    assert!(crashed.read_all(&shards[69]).unwrap() == shards[69].data);
}

#[test]
fn a_lost_volume_has_only_those_scanned_that_it_deleted_from_and_a_restart_does_not_end_that() {
    let rig = Rig::new(None);
    let shards = rig.fill(80, 300_000);
    let rig = rig.after_crash(|_| ());
    for shard in [&shards[20], &shards[60]] {
        rig.log.commit(vec![log::Change::deletion(Key::Shard(shard.key), &rig.record_of(shard))]).unwrap();
    }
    let lost = rig.account(rig.index.applied().volume).unwrap().name;
    rig.close().unwrap();
    let untouched = folder_of(&rig, &shards[40]);
    let damaged = rig.after_crash(|dir| {
        fs::remove_dir_all(dir.join(format!("volumes/{lost}"))).unwrap();
        make_a_trap_of(&dir.join(&untouched));
    });
    damaged.note_damage(lost.number);
    while damaged.account(lost.number).is_some_and(|account| account.status() == index::Status::InUse) {
        assert!(damaged.vacuum_a_step());
    }
    assert_eq!(damaged.account(lost.number).unwrap().status(), index::Status::Reconciling);
    damaged.close().unwrap();

    let Rig { store, vacuum, _dir: dir, .. } = damaged;
    drop((store, vacuum));
    let restarted = Rig::open(dir, None);
    restarted.vacuum_fully();
    assert_eq!(restarted.account(lost.number), None);
    fs::remove_file(restarted.config.dir.join(&untouched)).unwrap();
    copy_dir(&rig.config.dir.join(&untouched), &restarted.config.dir.join(&untouched));
    assert_eq!(restarted.without_its_index().contents(), rig.contents());
}
