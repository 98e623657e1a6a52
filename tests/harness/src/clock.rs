//! Wrong clocks for daemons, by libfaketime.

use std::{
    fs,
    path::{Path, PathBuf},
};

use regrow_proto::v1::{ExpiryRule, Setting, SettingKind, expiry_rule::Expiry};

use super::{Cluster, Daemon};

/// The time of day on one host. Its steady clocks are left alone.
pub struct FakeClock {
    /// Holds the offset, which libfaketime reads again every second.
    file: PathBuf,
}

fn library() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    libraries.find(|library| library.exists()).expect("Debian's libfaketime is installed")
}

/// libfaketime removes these only if its process exits by itself, and they are in the way of the next with that id.
pub(super) fn remove_shared_memory_of(pid: u32) {
    for name in [format!("faketime_shm_{pid}"), format!("sem.faketime_sem_{pid}")] {
        let _if_it_is_there = fs::remove_file(Path::new("/dev/shm").join(name));
    }
}

impl FakeClock {
    /// It is right at first.
    pub fn new(cluster: &Cluster, host: &str) -> Self {
        let clock = Self { file: cluster.path(&format!("{host}.clock")) };
        clock.set_days_ahead(0);
        clock
    }

    pub fn set_days_ahead(&self, days: i64) {
        let next = self.file.with_extension("next");
        fs::write(&next, format!("{days:+}d")).unwrap();
        fs::rename(next, &self.file).unwrap();
    }

    /// Has a daemon go by this clock from its next start.
    pub fn give_to(&self, daemon: &mut Daemon) {
        daemon.variables = vec![
            ("LD_PRELOAD", library().into()),
            ("FAKETIME_TIMESTAMP_FILE", self.file.clone().into()),
            ("FAKETIME_CACHE_DURATION", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ];
    }
}

impl Cluster {
    /// Gives a bucket a lifecycle that deletes all its objects after so many days.
    pub async fn expire_after_days(&self, bucket: &str, days: u32) {
        let rule = ExpiryRule { expiry: Some(Expiry::AfterDays(days)), ..Default::default() };
        let setting = Setting { document: String::new(), rules: vec![rule] };
        regrow_client::gateway::put_setting(&self.client, bucket, SettingKind::Lifecycle, Some(setting)).await.unwrap();
    }
}
