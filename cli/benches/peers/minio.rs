//! MinIO: one server on each of some network namespaces, with all their drives in one erasure set.

use std::{
    fs,
    path::PathBuf,
    process::Stdio,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::{
    harness::{namespaces::Namespaces, until},
    http::{Connection, Dialect},
    s3_wire,
};

/// Each namespace has only this server.
const PORT: u16 = 9000;
/// A drive has this file for as long as it is being healed.
const HEALING_MARK: &str = ".minio.sys/buckets/.healing.bin";
const HEALING_PATIENCE: Duration = Duration::from_secs(900);

pub struct Minio {
    servers: Vec<Child>,
    address: String,
    dir: TempDir,
}

impl Minio {
    /// Runs the program that `MINIO` names, or else `minio`. It has a bucket once this returns.
    pub async fn start(namespaces: &Namespaces, hosts: usize, drives: usize, parity: usize) -> Self {
        let program = std::env::var_os("MINIO").unwrap_or("minio".into());
        let dir = tempfile::tempdir().unwrap();
        let url = |host: usize, drive: usize| {
            format!("http://{}:{PORT}{}/{host}-{drive}", namespaces.address(host), dir.path().display())
        };
        let urls: Vec<String> = (0..hosts)
            .flat_map(|host| (0..drives).map(move |drive| (host, drive)))
            .map(|(host, drive)| url(host, drive))
            .collect();
        let start = |host: usize| {
            let wrapper = namespaces.wrapper(host);
            let mut command = Command::new(&wrapper[0]);
            command.args(&wrapper[1..]).arg(&program).args(["server", "--address", &format!(":{PORT}")]).args(&urls);
            command.envs([("MINIO_ROOT_USER", s3_wire::ACCESS_KEY), ("MINIO_ROOT_PASSWORD", s3_wire::SECRET_KEY)]);
            command.envs([("MINIO_CI_CD", "on"), ("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]);
            command.env("MINIO_STORAGE_CLASS_STANDARD", format!("EC:{parity}")).env("HOME", dir.path());
            command.stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap()
        };
        let servers = (0..hosts).map(start).collect();
        let minio = Self { servers, address: format!("{}:{PORT}", namespaces.address(0)), dir };
        let make_bucket =
            async || Connection::open(&minio.address, Dialect::S3).await?.send("PUT", "", Bytes::new()).await;
        until("MinIO makes a bucket; set MINIO if the program is not on the path", make_bucket).await;
        minio
    }

    pub async fn client(&self) -> Connection {
        Connection::open(&self.address, Dialect::S3).await.unwrap()
    }

    pub fn first_pid(&self) -> u32 {
        self.servers[0].id().expect("it runs")
    }

    fn first_drive(&self) -> PathBuf {
        self.dir.path().join("0-0")
    }

    /// What the first drive has of the bucket.
    pub fn bytes_on_first_drive(&self) -> u64 {
        let files = walkdir::WalkDir::new(self.first_drive().join(crate::http::S3_BUCKET)).into_iter().flatten();
        files.filter(|entry| entry.file_type().is_file()).filter_map(|entry| Some(entry.metadata().ok()?.len())).sum()
    }

    /// Empties the first drive, and waits until its server has noticed that.
    pub async fn replace_first_drive(&self) {
        fs::rename(self.first_drive(), self.dir.path().join("removed")).unwrap();
        fs::create_dir(self.first_drive()).unwrap();
        let is_healing =
            async || self.first_drive().join(HEALING_MARK).exists().then_some(()).ok_or("it does not".into());
        until("MinIO heals the drive", is_healing).await;
    }

    /// Waits until the first drive has so many bytes of the bucket again.
    pub async fn until_healed(&self, bytes: u64) {
        let began = Instant::now();
        while self.bytes_on_first_drive() < bytes / 1000 * 999 {
            assert!(began.elapsed() < HEALING_PATIENCE, "MinIO does not heal its drive");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
