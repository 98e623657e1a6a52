//! Disk, memory and processor time.

use std::{os::unix::fs::MetadataExt, path::Path};

use crate::{
    GIB, MIB, Mode, Table,
    harness::{Cluster, STRIPE},
};

const OBJECT_LEN: usize = 8 * MIB;

/// Writes out what an earlier measurement left in the page cache.
pub fn settle_disk() {
    rustix::fs::sync();
}

/// The largest peak of resident memory among these processes.
pub fn peak_megabytes(pids: impl IntoIterator<Item = u32>) -> f64 {
    let peak = |pid: u32| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim_end_matches("kB").trim().parse::<f64>().ok()
    };
    pids.into_iter().filter_map(peak).fold(0.0, f64::max) * 1024.0 / 1e6
}

/// The time that a process has run for, in user mode and in the kernel.
pub fn processor_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    // In hundredths of a second, as the 12th and 13th fields after the program's name.
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// Bytes of disk under a path.
pub fn allocated(path: &Path) -> u64 {
    let entries = walkdir::WalkDir::new(path).into_iter().flatten();
    entries.filter_map(|entry| entry.metadata().ok()).map(|metadata| metadata.blocks() * 512).sum()
}

pub async fn on_disk(table: &mut Table) {
    let objects = GIB / OBJECT_LEN;
    let per_byte = |cluster: &Cluster, user_bytes: usize| {
        cluster.nodes.iter().map(|node| allocated(&node.dir)).sum::<u64>() as f64 / user_bytes as f64
    };
    for mode in Mode::BOTH {
        let cluster = mode.setup(6).with("grace", "2s").start().await;
        let put_every = async |step: usize| {
            for number in (0..objects).step_by(step) {
                cluster.put(&number.to_string(), OBJECT_LEN).await;
            }
        };
        put_every(1).await;
        table.set("bytes on disk per user byte, fresh (the code's: 2.40)", mode.column(), per_byte(&cluster, GIB));
        for number in (0..objects).step_by(2) {
            cluster.client.delete("b", &number.to_string()).await.unwrap();
        }
        let shards = (objects / 2 * OBJECT_LEN.div_ceil(STRIPE)) as u64;
        cluster.until_status("half is collected", |status| status.nodes.iter().all(|node| node.shards == shards)).await;
        table.set("the same after deleting half", mode.column(), per_byte(&cluster, GIB / 2));
        put_every(2).await;
        table.set("the same after putting that half again", mode.column(), per_byte(&cluster, GIB));
    }
}
