//! A statement that nobody waits for any more leaves no backend behind.

use futures::future::join_all;
use rustix::process::Signal;
use tokio_postgres::{Client, NoTls};

use super::{super::connection::Purpose, *};

const SLEEPING: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
const WAITING_FOR_A_LOCK: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
/// Longer than any test waits.
const HOUR: Duration = Duration::from_secs(3600);

/// A session of the superuser that holds a table's strongest lock, as `VACUUM FULL` does.
async fn lock(server: &PostgresServer, table: &str) -> Client {
    let (locker, wire) = tokio_postgres::connect(&server.as_superuser("app"), NoTls).await.unwrap();
    tokio::spawn(wire);
    locker.batch_execute(&format!("BEGIN; LOCK {table}")).await.unwrap();
    locker
}

pub(super) async fn check_statements_are_cancelled(server: &PostgresServer, url: &str) {
    let store = store(url);
    lead(&store).await.ended.cancel();
    store.close().await;
    let sleep = |purpose, deadline| store.tables.servers.call(purpose, deadline, "SELECT pg_sleep(3600)", &[]);
    for purpose in [Purpose::Read, Purpose::Lease] {
        let overdue = sleep(purpose, Duration::from_millis(500)).await.unwrap_err();
        assert!(overdue.message.contains("a statement took more than"), "{overdue}");
        server.until(SLEEPING, "0").await;

        tokio::select! {
            outcome = sleep(purpose, HOUR) => panic!("the statement has ended: {outcome:?}"),
            () = server.until(SLEEPING, "1") => {}
        }
        server.until(SLEEPING, "0").await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_statement_that_is_overdue_or_dropped_is_cancelled() {
    let server = start().await;
    check_statements_are_cancelled(&server, &server.url()).await;
    check_statements_are_cancelled(&server, &socket_url(&server)).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn a_statement_is_cancelled_through_pgbouncer_too() {
    let server = start().await;
    let bouncer = PgBouncer::before(&server);
    check_statements_are_cancelled(&server, &url_of(std::slice::from_ref(&bouncer.address))).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn a_locked_table_is_named_and_no_backend_is_left_waiting_for_it() {
    let server = start().await;
    let bouncer = PgBouncer::before(&server);
    for url in [server.url(), url_of(std::slice::from_ref(&bouncer.address))] {
        let store = store(&url);
        let term = lead(&store).await;
        for table in ["regrow.regrow_leader", "regrow.regrow_format"] {
            let locker = lock(&server, table).await;
            term.ended.cancelled().await;
            until_error(&store, "is busy: canceling statement due to lock timeout").await;
            server.until(WAITING_FOR_A_LOCK, "0").await;
            locker.batch_execute("COMMIT").await.unwrap();
        }
        lead(&store).await.ended.cancel();
        store.close().await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_connection_counts_until_its_abandoned_statement_has_ended() {
    let server = start().await;
    server.sql("ALTER ROLE app CONNECTION LIMIT 10").await;
    abandon_many(&store(&server.url())).await;
    assert!(!server.log().contains("too many connections"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn pgbouncer_serves_on_after_more_abandoned_statements_than_it_has_connections() {
    let server = start().await;
    let bouncer = PgBouncer::before(&server);
    let store = store(&url_of(std::slice::from_ref(&bouncer.address)));
    let term = QuietTerm::begin(&store).await;
    abandon_many(&store).await;
    server.until(SLEEPING, "0").await;
    term.backend.apply(&put(1)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn pgbouncer_serves_on_after_a_request_to_cancel_has_outlasted_its_connection() {
    let server = start().await;
    let bouncer = PgBouncer::before(&server);
    let store = store(&url_of(std::slice::from_ref(&bouncer.address)));
    let term = QuietTerm::begin(&store).await;
    server.signal(Signal::STOP);
    // The third needs the slot of the first, so that connection has been closed by then.
    for _ in 0..3 {
        assert!(store.tables.renew(term.fence).await.is_err());
    }
    server.signal(Signal::CONT);
    term.backend.apply(&put(1)).await.unwrap();
}

async fn abandon_many(store: &Shared) {
    let abandon = async |_| {
        for _ in 0..5 {
            let call = store.tables.servers.call(Purpose::Read, Duration::from_millis(1), "SELECT pg_sleep(3600)", &[]);
            assert!(call.await.is_err());
        }
    };
    join_all((0..7).map(abandon)).await;
}
