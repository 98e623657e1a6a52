//! Cutting the power to a whole cluster. This needs root, for a loop device.
//!
//! All the daemons share one ext4 image. Shutting that down without a flush of its journal drops
//! whatever was not synced, which SIGKILL does not. A disk's own cache is not modelled.

use std::time::Duration;

use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    chaos::Workload,
    harness::{Cluster, Daemon, Image, Setup, seed},
    storage::until_the_vacuum_is_copying,
};

const CUTS: usize = 6;
const IMAGE_LEN: u64 = 4 << 30;

fn daemons(cluster: &mut Cluster) -> impl Iterator<Item = &mut Daemon> {
    cluster.nodes.iter_mut().chain([&mut cluster.coordinator])
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_power_cut_loses_nothing_that_was_acknowledged() {
    let mut cluster = Setup::new(0).with("grace", "4s").with("audit_every", "5s").start().await;
    let disk = Image::mounted(&cluster, IMAGE_LEN);
    cluster.coordinator.dir = disk.mount_point.join("coordinator");
    cluster.coordinator.restart().await;
    let on_the_disk = |number: usize, node: &mut Daemon| {
        node.dir = disk.mount_point.join(format!("node{number}"));
        node.set("volume_size", "1MiB");
        if number % 3 == 2 {
            node.set("spill_above", "4KiB");
        }
    };
    cluster.add_nodes(6, on_the_disk).await;

    let mut rng = StdRng::seed_from_u64(seed());
    let workload = Workload::start(&cluster.client).await;
    for cut in 0..CUTS {
        workload.until_progress().await;
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..3000))).await;
        if cut % 2 == 1 {
            until_the_vacuum_is_copying(&cluster).await;
        }
        disk.cut_power();
        join_all(daemons(&mut cluster).map(Daemon::kill)).await;
        disk.unmount();
        disk.mount();
        join_all(daemons(&mut cluster).map(Daemon::start)).await;
    }
    workload.until_progress().await;
    let counts = workload.finish().await;
    cluster.until_tidy().await;
    println!("{CUTS} power cuts: {counts:?}");
    assert!(counts.objects > 0, "nothing was left to check");
    let saw_damage = |daemon: &mut Daemon| {
        ["has a hole", "is damaged", "is being rebuilt", "is missing or cut short"]
            .iter()
            .any(|words| daemon.log().contains(words))
    };
    assert!(!daemons(&mut cluster).any(saw_damage), "a power cut was taken for damage");
}
