//! Fail-over, and what the catalog takes in etcd.

use std::time::Duration;

use rustix::process::Signal;

use crate::{
    Mode, Table,
    harness::{replicated::Replicated, run},
    load::{CLIENTS, Verb, seconds, small_objects},
};

const FAIL_OVERS: u32 = 5;
const OBJECTS: usize = 20_000;

pub async fn measure(table: &mut Table) {
    let mut cluster = Replicated::start(Mode::Sled.setup(0), 6).await;
    let mut set = |measure: &str, value| table.set(&format!("etcd: {measure}"), Mode::Sled.column(), value);
    let client = cluster.client.clone();
    client.ensure_bucket("b").await.unwrap();
    let clients = || vec![client.clone(); CLIENTS];
    set("4 KiB puts a second", small_objects(clients(), Verb::Put, 0..OBJECTS).await.0);
    set("4 KiB gets a second", small_objects(clients(), Verb::Get, 0..OBJECTS).await.0);
    set("bytes of its database an object", compacted_size(&cluster.etcd.urls[0]).await / OBJECTS as f64);

    for (signal, name) in [(Signal::KILL, "killed"), (Signal::STOP, "frozen"), (Signal::TERM, "stopped")] {
        let mut slowest = 0.0f64;
        for round in 0..FAIL_OVERS {
            cluster.until_healthy().await;
            // At different points between two renewals of the lease.
            tokio::time::sleep(Duration::from_millis(130) * round).await;
            let (leader, _) = cluster.leader_and_standby().await;
            leader.signal(signal);
            slowest = slowest.max(seconds(async { client.put("b", "probe").send(&b"x"[..]).await.unwrap() }).await);
            leader.kill().await;
            leader.start().await;
        }
        set(&format!("leader {name}, slowest of {FAIL_OVERS} puts begun just then, s"), slowest);
    }
}

/// The size of a member's database without its history and its free pages.
async fn compacted_size(url: &str) -> f64 {
    let etcdctl = async |words: &[&str]| {
        run(tokio::process::Command::new("etcdctl").args(["--endpoints", url, "--command-timeout=1m"]).args(words), &[])
            .await
    };
    let status = async || etcdctl(&["endpoint", "status", "-w", "json"]).await.json()[0]["Status"].clone();
    etcdctl(&["compact", "--physical", &status().await["header"]["revision"].to_string()]).await.ok();
    etcdctl(&["defrag"]).await.ok();
    status().await["dbSize"].as_f64().unwrap()
}
