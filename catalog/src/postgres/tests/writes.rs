//! What an acknowledged write is worth, and what becomes of one whose answer is lost.

use rustix::process::{Pid, Signal, kill_process};

use super::{super::tables::Leadership, *};

const WAITING_FOR_A_STANDBY: &str = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename = 'app'";

/// Makes every commit wait, once it is on the server's own disk.
async fn demand_an_absent_standby(server: &PostgresServer) {
    server.set("synchronous_standby_names", "absent").await;
    // The setting takes effect when the checkpointer has read it, as it has after a checkpoint.
    server.sql("CHECKPOINT").await;
}

async fn until_a_commit_waits(server: &PostgresServer) -> String {
    server.until(&format!("SELECT count(*) {WAITING_FOR_A_STANDBY}"), "1").await;
    server.sql(&format!("SELECT pid {WAITING_FOR_A_STANDBY}")).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_acknowledged_write_survives_a_crash_although_synchronous_commit_is_off() {
    let mut server = start().await;
    server.set("synchronous_commit", "off").await;
    server.set("wal_writer_delay", "10s").await;
    let term = QuietTerm::begin(&store(&server.url())).await;
    for value in 1..=20 {
        term.backend.apply(&put(value)).await.unwrap();
    }
    server.kill();
    server.restart().await;
    assert_eq!(stored(&*term.backend).await, Some(20));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_write_is_neither_acknowledged_nor_shown_until_the_synchronous_standby_has_it() {
    let server = start().await;
    server.sql("ALTER ROLE app SET synchronous_commit = local; ALTER ROLE app SET client_min_messages = error").await;
    let term = QuietTerm::begin(&store(&server.url())).await;
    // After the first the server would report success, and after the second it gives no answer.
    for (value, interruption) in [(1, "pg_cancel_backend"), (2, "pg_terminate_backend")] {
        demand_an_absent_standby(&server).await;
        let backend = term.backend.clone();
        let write = tokio::spawn(async move { backend.apply(&put(value)).await });
        let waiting = until_a_commit_waits(&server).await;
        server.sql(&format!("SELECT {interruption}({waiting})")).await;

        server.until(&format!("SELECT count(*) {WAITING_FOR_A_STANDBY} AND pid <> {waiting}"), "1").await;
        let backend = term.backend.clone();
        let read = tokio::spawn(async move { stored(&*backend).await });
        server
            .until("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle' AND query LIKE '%regrow_read%'", "1")
            .await;
        assert_eq!(server.sql("SELECT get_byte(value, 0) FROM regrow.regrow_records").await, value.to_string());
        assert!(!write.is_finished() && !read.is_finished());

        server.set("synchronous_standby_names", "").await;
        write.await.unwrap().unwrap();
        assert_eq!(read.await.unwrap(), Some(value));
        assert!(!term.ended.is_cancelled());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_standby_coordinator_names_the_missing_synchronous_standby() {
    let server = start().await;
    let term = QuietTerm::begin(&store(&server.url())).await;
    demand_an_absent_standby(&server).await;
    tokio::spawn(async move { term.backend.apply(&put(1)).await });
    until_a_commit_waits(&server).await;
    until_error(&store(&server.url()), "waits for a synchronous standby").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_copy_of_a_write_that_arrives_late_undoes_nothing() {
    let server = start().await;
    let store = store(&server.url());
    let term = QuietTerm::begin(&store).await;
    term.backend.apply(&put(1)).await.unwrap();
    term.backend.apply(&put(2)).await.unwrap();
    let late = store.tables.write(term.fence, 1, &put(1)).await.unwrap();
    assert!(matches!(late, Leadership::Leading { stored_writes: 2 }));
    assert_eq!(stored(&*term.backend).await, Some(2));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_lacks_an_acknowledged_write_ends_the_term_at_its_first_use() {
    let server = start().await;
    let store = store(&server.url());
    for first_use in ["read", "write", "renewal"] {
        let term = QuietTerm::begin(&store).await;
        term.backend.apply(&put(1)).await.unwrap();
        server.sql("DELETE FROM regrow.regrow_records; UPDATE regrow.regrow_leader SET writes = 0").await;
        match first_use {
            "read" => assert!(term.backend.range(keys::under(b"k"), 1).await.is_err()),
            "write" => assert!(term.backend.apply(&put(2)).await.is_err()),
            _ => timeout(Duration::from_secs(60), term.backend.keep_lease()).await.unwrap(),
        }
        assert!(term.ended.is_cancelled(), "{first_use}");
        assert_eq!(server.sql("SELECT count(*) FROM regrow.regrow_records").await, "0");
        assert_eq!(store.tables.leader().await.unwrap().fence, term.fence, "no other coordinator may come first");
    }
}

const CONNECTIONS: &str = "SELECT pid FROM pg_stat_activity WHERE usename = 'app' ORDER BY pid";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_write_or_a_read_whose_connection_goes_silent_is_repeated_on_another() {
    let server = start().await;
    let term = QuietTerm::begin(&store(&server.url())).await;
    let freeze_connections = async || {
        for pid in server.sql(CONNECTIONS).await.lines() {
            kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), Signal::STOP).unwrap();
        }
    };
    freeze_connections().await;
    term.backend.apply(&put(1)).await.unwrap();
    assert_eq!(stored(&*term.backend).await, Some(1));
    freeze_connections().await;
    assert_eq!(stored(&*term.backend).await, Some(1));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_read_that_gets_no_connection_leaves_the_writer_its_own() {
    let server = start().await;
    let store = store(&server.url());
    let term = QuietTerm::begin(&store).await;
    server.sql("ALTER ROLE app CONNECTION LIMIT 0").await;
    let refusal = store.tables.read(term.fence, &keys::under(b"k"), 1).await.err().unwrap();
    assert!(refusal.may_pass() && refusal.message.contains("has no free connection"), "{refusal}");
    term.backend.apply(&put(1)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_read_that_meets_a_lock_leaves_no_process_waiting_for_it() {
    let server = start().await;
    let store = store(&server.url());
    let term = QuietTerm::begin(&store).await;
    let (locker, wire) = tokio_postgres::connect(&server.url(), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(wire);
    locker.batch_execute("BEGIN; LOCK regrow.regrow_records").await.unwrap();
    assert!(store.tables.read(term.fence, &keys::under(b"k"), 1).await.is_err());
    server.until("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'relation'", "0").await;
}
