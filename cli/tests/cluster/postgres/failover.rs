//! Coordinators and databases that die, freeze and are replaced.

use std::collections::BTreeSet;

use regrow_client::{Condition, Error};
use rustix::process::Signal;

use super::*;
use crate::{
    chaos::{Workload, kill_and_freeze_leaders, rounds},
    harness::{CODED, Proxy, data, postgres_server::PgBouncer, until},
};

async fn survive_chaos(setup: Setup, server: PostgresServer) {
    let mut cluster = Replicated::start(setup.with("grace", "5s").with("lost_after", "4s"), 7, server).await;
    let workload = Workload::start(&cluster.client).await;
    for round in 0..rounds() {
        kill_and_freeze_leaders(&mut cluster, &workload).await;

        cluster.database.kill();
        cluster.nodes[round % 7].kill().await;
        // In every other round the database is away for longer than a lease.
        if round % 2 == 1 {
            cluster.until_nobody_leads().await;
        }
        cluster.database.restart().await;
        workload.until_progress().await;
        workload.until_progress().await;
        cluster.nodes[round % 7].start().await;
    }
    workload.until_progress().await;
    let counts = workload.finish().await;
    cluster.until_tidy().await;
    println!("{} rounds: {counts:?}", rounds());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn nothing_is_lost_while_leaders_are_killed_and_frozen_and_the_database_is_killed() {
    let setup = Setup::new(0);
    let server = PostgresServer::start(&setup.host).await;
    // With this, a commit that did not override it would be lost to a kill.
    server.set("synchronous_commit", "off").await;
    survive_chaos(setup.with("postgres", server.url()), server).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn nothing_is_lost_in_the_same_chaos_through_pgbouncer() {
    let setup = Setup::new(0);
    let server = PostgresServer::start(&setup.host).await;
    server.set("synchronous_commit", "off").await;
    let bouncer = PgBouncer::before(&server);
    survive_chaos(setup.with("postgres", url_of(std::slice::from_ref(&bouncer.address))), server).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_synchronous_standby_is_promoted_under_load_and_nothing_is_lost() {
    // A frozen primary is like a machine that has gone: it neither answers nor closes a connection.
    for signal in [Signal::KILL, Signal::STOP] {
        let mut cluster = start_on_a_pair(Setup::new(0).with("grace", "5s")).await;
        cluster.database.primary.set("synchronous_standby_names", "standby").await;
        cluster.database.primary.until("SELECT sync_state FROM pg_stat_replication", "sync").await;
        let workload = Workload::start(&cluster.client).await;
        for _ in 0..10 {
            workload.until_progress().await;
        }
        match signal {
            Signal::KILL => cluster.database.primary.kill(),
            _ => cluster.database.primary.signal(signal),
        }
        cluster.database.standby.promote().await;
        for _ in 0..10 {
            workload.until_progress().await;
        }
        workload.finish().await;
        cluster.until_tidy().await;
    }
}

/// Cuts the standby off, so that it gets none of the later writes.
async fn let_the_standby_fall_behind(pair: &Pair) {
    let position = pair.primary.sql("SELECT pg_current_wal_flush_lsn()").await;
    pair.standby.until(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'"), "t").await;
    pair.standby.set("primary_conninfo", "").await;
    pair.primary.until("SELECT count(*) FROM pg_stat_replication", "0").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_standby_that_was_behind_is_noticed_by_the_nodes_and_nothing_is_deleted() {
    let mut cluster = start_on_a_pair(Setup::new(0)).await;
    let mut objects = cluster.fill(4).await;
    // To the standby, this upload looks abandoned.
    let staged = cluster.client.put("b", "staged").stage(&data("staged", CODED)[..]).await.unwrap();
    let_the_standby_fall_behind(&cluster.database).await;
    staged.commit().await.unwrap();
    cluster.put("later", 30_000).await;
    objects.extend([("staged".into(), CODED), ("later".into(), 30_000)]);
    cluster.until_tidy().await;
    let held = cluster.held().await;

    cluster.other.kill().await;
    cluster.coordinator.kill().await;
    cluster.nodes[0].stop().await;
    cluster.database.primary.kill();
    cluster.database.standby.promote().await;
    for (key, value) in [("grace", "500ms"), ("audit_every", "500ms"), ("lost_after", "3s")] {
        cluster.coordinator.set(key, value);
    }
    cluster.coordinator.start().await;
    cluster.check_refuses("old copy").await;
    // By now the grace time has passed several times over.
    cluster.until_node_is(0, "lost").await;
    cluster.nodes[0].start().await;
    cluster.until_noticed().await;
    assert_eq!(cluster.held().await, held);

    cluster.restart_coordinator(&[("grace", "10m"), ("lost_after", "1h")]).await;
    cluster.until_noticed().await;
    cluster.cli(&["recover"]).await.ok();
    cluster.check_all(&objects).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_standby_that_lacks_a_write_of_which_no_node_has_heard_is_noticed_by_the_leader() {
    let mut cluster = start_on_a_pair(Setup::new(0)).await;
    cluster.other.stop().await;
    cluster.fill(1).await;
    cluster.until_tidy().await;
    for node in &mut cluster.nodes {
        node.stop().await;
    }
    let_the_standby_fall_behind(&cluster.database).await;
    cluster.client.create_bucket("new", None).await.unwrap();
    cluster.database.primary.kill();
    cluster.database.standby.promote().await;
    cluster.check_refuses("it lacks changes that this coordinator has made").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_whose_answer_is_lost_is_made_once_and_reported_as_made() {
    let setup = Setup::new(6);
    let server = PostgresServer::start(&setup.host).await;
    let proxy = Proxy::start(&setup.host).await;
    proxy.lead_to(&server.address());
    let addresses = [proxy.url.trim_start_matches("http://").to_owned(), server.address()];
    let cluster = setup.with("postgres", url_of(&addresses)).start().await;
    cluster.fill(1).await;
    let staged =
        cluster.client.put("b", "once").condition(Condition::Absent).stage(&data("once", 30_000)[..]).await.unwrap();

    // The commit's transaction waits for this lock, and its answer then stays in the proxy.
    let lock = "BEGIN; LOCK regrow.regrow_records IN SHARE MODE; SELECT pg_sleep(600)";
    let lose_the_answer = async {
        server.until("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'", "1").await;
        let interfere = async {
            server.until("SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'relation'", "t").await;
            proxy.stall_answers();
            server.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'").await;
            proxy.until_stalled().await;
            proxy.refuse();
        };
        tokio::join!(staged.commit(), interfere).0
    };
    let (_, committed) = tokio::join!(server.try_sql("app", lock), lose_the_answer);
    committed.unwrap();
    cluster.check("once", 30_000).await;
    cluster.until_tidy().await;
    let stripes: BTreeSet<_> = cluster.held().await.into_iter().map(|(stripe, ..)| stripe).collect();
    assert_eq!(stripes.len(), 2);
    assert_eq!(cluster.client.bucket("b").await.unwrap().usage.unwrap().objects, 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn without_the_database_writes_fail_clearly_and_nothing_is_lost() {
    let mut cluster = Replicated::on_postgres(Setup::new(0), 6).await;
    cluster.put("before", 50_000).await;
    cluster.database.kill();
    let hasty = cluster.client_without_retries();
    until("the error names the server", async || match hasty.put("b", "during").send(&b"x"[..]).await {
        Err(Error::Unavailable(why)) if why.contains(&format!("PostgreSQL at {}", cluster.database.address())) => {
            Ok(())
        }
        Err(Error::Unavailable(why)) => Err(why),
        other => panic!("a write without a database gave {other:?}"),
    })
    .await;

    cluster.database.restart().await;
    cluster.until_healthy().await;
    cluster.check("before", 50_000).await;
    assert!(matches!(cluster.client.stat("b", "during").await, Err(Error::NoSuchObject(_))));
}
