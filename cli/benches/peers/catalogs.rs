//! The same cluster on each place for a catalog: its speed, its bytes and its fail-over.

use std::time::Duration;

use futures::future::join_all;
use rustix::process::Signal;

use crate::{
    Mode, Table,
    harness::{Cluster, group::Group, replicated::Replicated},
    load::{CLIENTS, Verb, median, seconds, small_objects},
    scale::audit,
    table::{BASELINE, ONE_MEMBER, POSTGRES, THREE_MEMBERS},
};

const FAIL_OVERS: u32 = 5;
const NODES: usize = 6;
/// The clusters take turns, so that a slow spell of the machine does not fall on one alone.
const ROUNDS: usize = 5;
const OBJECTS_A_ROUND: usize = 4000;
const OBJECTS: usize = ROUNDS * OBJECTS_A_ROUND;
const LONE_PUTS: usize = 200;
const GROWN: &str = "bytes of catalog an object, as it grew";
const PACKED: &str = "the same, packed";

struct Contender<'a> {
    column: &'static str,
    cluster: &'a Cluster,
}

pub async fn compare(table: &mut Table) {
    let alone = Mode::Volumes.setup(NODES).start().await;
    let mut on_postgres = Replicated::on_postgres(Mode::Volumes.setup(0), NODES).await;
    #[cfg(feature = "etcd")]
    let mut on_etcd = Replicated::on_etcd(Mode::Volumes.setup(0), NODES).await;
    let mut group = Group::prepare(Mode::Volumes.setup(0), 3);
    group.start(3).await;
    group.add_nodes(NODES - 3, |_, _| ()).await;
    let baseline = baseline().await;
    let mut contenders = vec![
        Contender { column: ONE_MEMBER, cluster: &alone },
        Contender { column: THREE_MEMBERS, cluster: &group },
        Contender { column: POSTGRES, cluster: &on_postgres },
        #[cfg(feature = "etcd")]
        Contender { column: crate::table::ETCD, cluster: &on_etcd },
    ];
    contenders.extend(baseline.iter().map(|cluster| Contender { column: BASELINE, cluster }));
    rates(table, &contenders).await;

    table.set(GROWN, ONE_MEMBER, alone.coordinator.disk_bytes() as f64 / OBJECTS as f64);
    table.set(GROWN, POSTGRES, on_postgres.database.catalog_bytes().await / OBJECTS as f64);
    on_postgres.database.sql("VACUUM FULL regrow.regrow_records").await;
    table.set(PACKED, POSTGRES, on_postgres.database.catalog_bytes().await / OBJECTS as f64);
    #[cfg(feature = "etcd")]
    etcd_sizes(table, &on_etcd.database.urls[0]).await;

    lone_puts(table, &contenders).await;
    fail_over_in_a_group(table).await;
    fail_over(table, POSTGRES, &mut on_postgres).await;
    #[cfg(feature = "etcd")]
    fail_over(table, crate::table::ETCD, &mut on_etcd).await;
}

/// A cluster whose coordinator is the program that `BASELINE` names, if that is set.
async fn baseline() -> Option<Cluster> {
    let program = std::env::var("BASELINE").ok()?;
    let mut cluster = Mode::Volumes.setup(0).start().await;
    cluster.coordinator.wrapper = ["sh", "-c", r#"shift; exec "$0" "$@""#, &program].map(String::from).to_vec();
    cluster.coordinator.wipe().await;
    cluster.add_nodes(NODES, |_, _| ()).await;
    Some(cluster)
}

async fn rates(table: &mut Table, contenders: &[Contender<'_>]) {
    for Contender { cluster, .. } in contenders {
        cluster.client.ensure_bucket("b").await.unwrap();
    }
    for (verb, measure) in [(Verb::Put, "4 KiB puts a second"), (Verb::Get, "4 KiB gets a second")] {
        let mut rates = vec![Vec::new(); contenders.len()];
        for round in 0..ROUNDS {
            for (Contender { cluster, .. }, rates) in contenders.iter().zip(&mut rates) {
                let numbers = round * OBJECTS_A_ROUND..(round + 1) * OBJECTS_A_ROUND;
                rates.push(small_objects(vec![cluster.client.clone(); CLIENTS], verb, numbers).await.a_second);
                cluster.until_healthy().await;
            }
        }
        for (contender, rates) in contenders.iter().zip(rates) {
            table.set(measure, contender.column, median(rates));
        }
    }
    for Contender { column, cluster } in contenders {
        table.set("audit, µs an object", column, audit(&cluster.client, OBJECTS).await * 1e6 / OBJECTS as f64);
    }
}

/// With one client, no two commits share a transaction.
async fn lone_puts(table: &mut Table, contenders: &[Contender<'_>]) {
    for Contender { column, cluster } in contenders {
        let rate = small_objects(vec![cluster.client.clone()], Verb::Put, OBJECTS..OBJECTS + LONE_PUTS).await.a_second;
        table.set("4 KiB puts a second, from one client", column, rate);
    }
}

async fn fail_over<Database>(table: &mut Table, column: &'static str, cluster: &mut Replicated<Database>) {
    let client = cluster.client.clone();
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
        table.set(&format!("leader {name}, slowest of {FAIL_OVERS} puts begun just then, s"), column, slowest);
    }
}

async fn fail_over_in_a_group(table: &mut Table) {
    let mut group = Group::prepare(Mode::Volumes.setup(0), 3);
    group.link().await;
    group.start(3).await;
    group.add_nodes(NODES - 3, |_, _| ()).await;
    group.put("probe", 1).await;
    for name in ["killed", "frozen", "stopped", "cut off", "killed with a node"] {
        let mut slowest = 0.0f64;
        for round in 0..FAIL_OVERS {
            group.until_members(3).await;
            group.until_healthy().await;
            tokio::time::sleep(Duration::from_millis(130) * round).await;
            let leader = group.leader().await;
            match name {
                "frozen" => group.members[leader].signal(Signal::STOP),
                "stopped" => group.members[leader].signal(Signal::TERM),
                "cut off" => group.links.as_ref().unwrap().isolate(leader),
                _ => group.members[leader].signal(Signal::KILL),
            }
            if name == "killed with a node" {
                group.nodes[0].kill().await;
            }
            // A leader that is stopping may still answer the first few.
            let mut has_new_leader = false;
            while !has_new_leader {
                let others = (0..3).filter(|&other| other != leader).map(|other| group.own_answer(other));
                has_new_leader = join_all(others).await.iter().any(Result::is_ok);
                let put = async { group.client.put("b", "probe").send(&b"x"[..]).await.unwrap() };
                slowest = slowest.max(seconds(put).await);
            }
            group.links.as_ref().unwrap().mend();
            group.members[leader].kill().await;
            group.members[leader].start().await;
            if !group.nodes[0].is_running() {
                group.nodes[0].start().await;
            }
        }
        table.set(&format!("leader {name}, slowest of {FAIL_OVERS} puts begun just then, s"), THREE_MEMBERS, slowest);
    }
}

/// The size of a member's database, with and without its history and its free pages.
#[cfg(feature = "etcd")]
async fn etcd_sizes(table: &mut Table, url: &str) {
    let etcdctl = async |words: &[&str]| {
        let mut etcdctl = tokio::process::Command::new("etcdctl");
        crate::harness::run(etcdctl.args(["--endpoints", url, "--command-timeout=1m"]).args(words), &[]).await
    };
    let status = async || etcdctl(&["endpoint", "status", "-w", "json"]).await.json()[0]["Status"].clone();
    let bytes_an_object = async || status().await["dbSize"].as_f64().unwrap() / OBJECTS as f64;
    table.set(GROWN, crate::table::ETCD, bytes_an_object().await);
    etcdctl(&["compact", "--physical", &status().await["header"]["revision"].to_string()]).await.ok();
    etcdctl(&["defrag"]).await.ok();
    table.set(PACKED, crate::table::ETCD, bytes_an_object().await);
}
