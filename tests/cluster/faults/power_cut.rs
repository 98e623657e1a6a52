//! Cutting the power to a whole cluster. This needs root, for a loop device.
//!
//! All the daemons share one ext4 image. Shutting that down without a flush of its journal drops
//! whatever was not synced, which SIGKILL does not. A disk's own cache is not modelled.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::Command,
    time::Duration,
};

use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::StdRng};
use rustix::ioctl::{Setter, ioctl, opcode};

use crate::{
    chaos::Workload,
    harness::{Cluster, Daemon, Setup, seed},
};

const CUTS: usize = 6;
const IMAGE_LEN: u64 = 4 << 30;

/// A file system of its own, which is unmounted when this is dropped.
struct Disk {
    image: PathBuf,
    mount_point: PathBuf,
}

fn must_succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

impl Disk {
    fn format(cluster: &Cluster) -> Self {
        let disk = Self { image: cluster.path("image"), mount_point: cluster.path("disk") };
        File::create(&disk.image).unwrap().set_len(IMAGE_LEN).unwrap();
        fs::create_dir(&disk.mount_point).unwrap();
        must_succeed(Command::new("mkfs.ext4").arg("-q").arg(&disk.image));
        disk
    }

    fn mount(&self) {
        must_succeed(Command::new("mount").args(["-o", "loop"]).arg(&self.image).arg(&self.mount_point));
    }

    #[allow(unsafe_code, reason = "this ioctl has no safe wrapper")]
    fn cut_power(&self) {
        const SHUTDOWN: rustix::ioctl::Opcode = opcode::read::<u32>(b'X', 125);
        const NO_LOG_FLUSH: u32 = 2;
        let root = File::open(&self.mount_point).unwrap();
        // SAFETY: EXT4_IOC_SHUTDOWN reads one u32, and writes nothing.
        unsafe { ioctl(&root, Setter::<SHUTDOWN, u32>::new(NO_LOG_FLUSH)) }.unwrap();
    }

    fn unmount(&self) {
        must_succeed(Command::new("umount").arg(&self.mount_point));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.mount_point).output();
    }
}

fn daemons(cluster: &mut Cluster) -> impl Iterator<Item = &mut Daemon> {
    cluster.nodes.iter_mut().chain([&mut cluster.coordinator])
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_power_cut_loses_nothing_that_was_acknowledged() {
    let mut cluster = Setup::new(0).with("grace", "4s").with("audit_every", "5s").start().await;
    let disk = Disk::format(&cluster);
    disk.mount();
    cluster.coordinator.dir = disk.mount_point.join("coordinator");
    cluster.coordinator.restart().await;
    let on_the_disk = |number: usize, node: &mut Daemon| {
        node.dir = disk.mount_point.join(format!("node{number}"));
        if number % 2 == 1 {
            node.set("spill_above", "4KiB");
        }
    };
    cluster.add_nodes(6, on_the_disk).await;

    let mut rng = StdRng::seed_from_u64(seed());
    let workload = Workload::start(&cluster.client).await;
    for _ in 0..CUTS {
        workload.until_progress().await;
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..3000))).await;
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
    let saw_damage =
        |daemon: &mut Daemon| ["has a hole", "is damaged"].iter().any(|words| daemon.log().contains(words));
    assert!(!daemons(&mut cluster).any(saw_damage), "a power cut was taken for damage");
}
