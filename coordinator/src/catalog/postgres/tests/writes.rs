//! What an acknowledged write is worth, and what becomes of one whose answer is lost.

use super::{super::tables::Standing, *};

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
    assert!(matches!(late, Standing::Leading { stored_writes: 2 }));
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
