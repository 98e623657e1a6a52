//! The reads that one block device is asked for, from the kernel's tracing. It needs root.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

const EVENT: &str = "events/block/block_rq_issue";

/// A tracing instance of its own, which is removed when this is dropped.
pub struct BlockTrace {
    mount_point: tempfile::TempDir,
    instance: PathBuf,
}

pub struct Reads {
    pub count: f64,
    /// Those that do not begin where the one before has ended.
    pub seeks: f64,
}

impl BlockTrace {
    /// Traces the device under a path from now on.
    pub fn of(path: &Path) -> Self {
        let mount_point = tempfile::tempdir().unwrap();
        assert!(
            Command::new("mount").args(["-t", "tracefs", "none"]).arg(mount_point.path()).status().unwrap().success()
        );
        let instance = mount_point.path().join(format!("instances/regrow-{}", std::process::id()));
        fs::create_dir(&instance).unwrap();
        let trace = Self { mount_point, instance };
        let device = fs::metadata(path).unwrap().dev();
        let in_the_kernel = rustix::fs::major(device) << 20 | rustix::fs::minor(device);
        trace.set("buffer_size_kb", "16384");
        trace.set(&format!("{EVENT}/filter"), &format!(r#"dev == {in_the_kernel} && rwbs ~ "R*""#));
        trace.set(&format!("{EVENT}/enable"), "1");
        trace
    }

    fn set(&self, file: &str, value: &str) {
        fs::write(self.instance.join(file), value).unwrap();
    }

    pub async fn during(&self, work: impl Future) -> Reads {
        self.set("trace", "");
        work.await;
        let mut reads = Reads { count: 0.0, seeks: 0.0 };
        let mut position = 0;
        // Each event ends with `() FIRST_SECTOR + SECTORS …`.
        for (_, event) in
            fs::read_to_string(self.instance.join("trace")).unwrap().lines().filter_map(|line| line.split_once("() "))
        {
            let numbers: Vec<u64> = event.split(' ').take(3).flat_map(str::parse).collect();
            reads.count += 1.0;
            reads.seeks += f64::from(numbers[0] != position);
            position = numbers[0] + numbers[1];
        }
        reads
    }
}

impl Drop for BlockTrace {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.instance);
        let _ = Command::new("umount").arg(self.mount_point.path()).status();
    }
}
