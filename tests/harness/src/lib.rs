//! Starting clusters, breaking them, and waiting for things to happen.

#![allow(missing_docs, reason = "only the workspace's own tests use it, and most names say it all")]

mod clock;
mod cluster;
mod daemon;
mod damage;
pub mod etcd_members;
#[cfg(target_os = "linux")]
mod grey;
pub mod group;
#[cfg(target_os = "linux")]
mod image;
#[cfg(target_os = "linux")]
mod io;
pub mod layers;
mod liar;
pub mod links;
#[cfg(target_os = "linux")]
pub mod namespaces;
pub mod postgres_server;
pub mod proxy;
pub mod raw;
pub mod replicated;
mod routines;
pub mod s3_load;
pub mod s3_wire;
#[cfg(target_os = "linux")]
pub mod servers;
mod shards;
pub mod strict_etcd;

use std::{
    path::PathBuf,
    process::Stdio,
    sync::LazyLock,
    time::{Duration, Instant},
};

pub use clock::FakeClock;
pub use cluster::{Cluster, Setup};
pub use daemon::Daemon;
pub use damage::{NEEDLE_LEN, copy_dir, files_under, flip_in_file, open_sled};
#[cfg(target_os = "linux")]
pub use image::Image;
pub use proxy::{Proxies, Proxy, settled, traffic};
pub use routines::{ShardBodies, objects};
use tokio::{io::AsyncWriteExt, process::Command};

/// User bytes in a full stripe of the default profile.
pub const STRIPE: usize = 4_198_400;
/// The length of a small object that is still too large for whole copies, and so has a shard on each of n nodes.
pub const CODED: usize = 70_000;
/// Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The run's seed. Using it prints it, which shows if the test fails.
pub fn seed() -> u64 {
    static SEED: LazyLock<u64> = LazyLock::new(|| {
        std::env::var("SEED").map_or_else(|_| rand::random(), |seed| seed.parse().expect("SEED is a number"))
    });
    thread_local!(static SHOWN: () = println!("SEED={}", *SEED));
    SHOWN.with(|()| *SEED)
}

/// Random bytes that depend only on the seed and the label.
pub fn data(label: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed().to_le_bytes()).update(label.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Polls until the probe gives a value. Its error says what it saw instead.
pub async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(saw) if started.elapsed() > PATIENCE => panic!("gave up waiting until {what}; last saw {saw}"),
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// The `regrow` program, without the settings of whoever runs the tests.
pub fn regrow() -> Command {
    without_settings(Command::new(program()))
}

/// Cargo names the program to the tests and benchmarks of its package. One that is run without Cargo finds it above
/// its own folder, `deps`.
fn program() -> PathBuf {
    let above_deps = || std::env::current_exe().unwrap().parent().unwrap().with_file_name("regrow");
    std::env::var_os("CARGO_BIN_EXE_regrow").map_or_else(above_deps, PathBuf::from)
}

fn without_settings(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("REGROW_")) {
        command.env_remove(name);
    }
    command.kill_on_drop(true);
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub success: bool,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// Runs a command to its end, with this input.
pub async fn run(command: &mut Command, input: &[u8]) -> Ran {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let feed = async move { drop(stdin.write_all(input).await) };
    let ended = tokio::time::timeout(PATIENCE, async { tokio::join!(feed, child.wait_with_output()).1 });
    let output = ended.await.expect("the command ends").unwrap();
    Ran {
        success: output.status.success(),
        stdout: output.stdout,
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

impl Ran {
    /// The output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "the command failed: {}", self.stderr);
        String::from_utf8_lossy(&self.stdout).into()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Checks that the command failed, and that its last line has these words.
    #[track_caller]
    pub fn fails_with(&self, words: &str) {
        assert!(!self.success, "the command succeeded: {}", String::from_utf8_lossy(&self.stdout));
        assert!(
            self.stderr.lines().last().is_some_and(|line| line.contains(words)),
            "{words:?} is not in: {}",
            self.stderr
        );
    }
}
