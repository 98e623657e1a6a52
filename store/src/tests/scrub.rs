//! The scrub.

use super::*;

#[test]
fn a_scrub_goes_in_the_order_of_the_disk_and_resumes_after_a_restart() {
    let rig = Rig::new(None);
    let shards: Vec<_> = [5, 1, 7, 3, 6, 0, 2, 4].map(|upload| Shard::new(upload, 900_000)).into();
    shards.iter().for_each(|shard| rig.keep(shard).unwrap());
    for shard in &shards {
        overwrite(&rig.config.dir.join(rig.volume_file(shard)), rig.record_of(shard).place.offset + 5000, b"flipped");
    }
    rig.scrub.start(Pace::Throttled).unwrap();
    assert!(rig.scrub_a_step());
    rig.close().unwrap();
    let restarted = rig.after_crash(|_| ());
    while restarted.scrub_a_step() {}
    let reported = [rig.reported.take(), restarted.reported.take()].concat();
    assert_eq!(reported, shards.iter().map(|shard| shard.key).collect::<Vec<_>>());
    assert_eq!(restarted.scrub.state().progress.shards_damaged, 8);
}

#[test]
fn a_scrub_checks_each_shard_once_wherever_the_vacuum_moves_it_and_ends_although_puts_go_on() {
    for spill_above in [None, Some(100_000)] {
        let rig = Rig::new(spill_above);
        let shards = rig.fill(24, 300_000);
        if let Some(file) = rig.record_of(&shards[23]).summary.file {
            overwrite(&rig.shards.spill.path(file), 0, b"flipped");
        }
        rig.scrub.start(Pace::Throttled).unwrap();
        for upload in 100.. {
            rig.note_damage(rig.record_of(&shards[23]).place.volume);
            rig.vacuum_fully();
            rig.keep(&Shard::new(upload, 3 << 20)).unwrap();
            if !rig.scrub_a_step() {
                break;
            }
        }
        let progress = rig.scrub.state().progress;
        assert_eq!((progress.shards_checked, progress.shards_damaged), (24, spill_above.is_some().into()));
    }
}

#[test]
fn the_scrub_after_a_rebuild_goes_on_where_it_was() {
    let rig = Rig::new(None);
    rig.fill(8, 900_000);
    let rebuilt = rig.without_its_index();
    rebuilt.scrub.resume(1).unwrap();
    assert!(rebuilt.scrub_a_step());
    rebuilt.close().unwrap();
    let restarted = rebuilt.after_crash(|_| ());
    restarted.scrub.resume(2).unwrap();
    assert_eq!(restarted.scrub.state(), rebuilt.scrub.state());
}
