//! Fail-over, and what the catalog takes in etcd.

use std::time::Duration;

use rustix::process::Signal;

use crate::{
    Mode, Table,
    harness::{replicated::Replicated, run},
    load::{CLIENTS, Verb, seconds, small_objects},
    scale::audit,
};

const FAIL_OVERS: u32 = 5;
const OBJECTS: usize = 20_000;

pub async fn measure(table: &mut Table) {
    let mut cluster = Replicated::start(Mode::Volumes.setup(0), 6).await;
    let mut set = |measure: &str, value| table.set(&format!("etcd: {measure}"), Mode::Volumes.column(), value);
    let client = cluster.client.clone();
    client.ensure_bucket("b").await.unwrap();
    let clients = || vec![client.clone(); CLIENTS];
    for numbers in [0..OBJECTS / 10, OBJECTS / 10..OBJECTS] {
        let count = numbers.end;
        set(&format!("{count} objects: 4 KiB puts a second"), small_objects(clients(), Verb::Put, numbers).await.0);
        let took = audit(&client, count).await;
        set(&format!("{count} objects: audit, µs an object"), took * 1e6 / count as f64);
    }
    set("4 KiB gets a second", small_objects(clients(), Verb::Get, 0..OBJECTS).await.0);
    let (grown, compacted) = database_sizes(&cluster.etcd.urls[0]).await;
    set("bytes of its database an object, as it grew", grown / OBJECTS as f64);
    set("the same, compacted and defragmented", compacted / OBJECTS as f64);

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

/// The size of a member's database, with and without its history and its free pages.
async fn database_sizes(url: &str) -> (f64, f64) {
    let etcdctl = async |words: &[&str]| {
        run(tokio::process::Command::new("etcdctl").args(["--endpoints", url, "--command-timeout=1m"]).args(words), &[])
            .await
    };
    let status = async || etcdctl(&["endpoint", "status", "-w", "json"]).await.json()[0]["Status"].clone();
    let grown = status().await["dbSize"].as_f64().unwrap();
    etcdctl(&["compact", "--physical", &status().await["header"]["revision"].to_string()]).await.ok();
    etcdctl(&["defrag"]).await.ok();
    (grown, status().await["dbSize"].as_f64().unwrap())
}
