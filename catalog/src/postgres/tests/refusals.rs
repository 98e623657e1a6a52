//! Each thing that keeps a coordinator from using a server is named.

use super::{server::PASSWORD, *};

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_wrong_login_is_refused_at_the_start() {
    let server = start().await;
    let address = server.address();
    check_is_refused(&format!("postgres://app:wrong@{address}/app"), "password authentication failed").await;
    check_is_refused(&format!("postgres://app@{address}/app"), "password missing").await;
    check_is_refused(&format!("postgres://app:{PASSWORD}@{address}/other"), r#"database "other" does not exist"#).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn a_wrong_login_is_refused_through_pgbouncer_too() {
    let server = start().await;
    let bouncer = PgBouncer::before(&server);
    let address = &bouncer.address;
    check_is_refused(&format!("postgres://app:wrong@{address}/app"), "authentication failed").await;
    check_is_refused(&format!("postgres://app:{PASSWORD}@{address}/other"), "refuses the login").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_missing_right_is_named_and_a_schema_of_its_own_is_all_that_the_user_needs() {
    let server = start().await;
    server.sql("ALTER DATABASE app OWNER TO postgres").await;
    check_is_refused(&server.url(), "denies the user a right (permission denied for database app)").await;
    server.sql("CREATE SCHEMA regrow").await;
    check_is_refused(&server.url(), "denies the user a right (permission denied for schema regrow)").await;
    server.sql("ALTER SCHEMA regrow OWNER TO app").await;
    let store = store(&server.url());
    let term = lead(&store).await;

    // A coordinator that has been running waits for the right to come back.
    server.sql("REVOKE UPDATE ON regrow.regrow_leader FROM app").await;
    term.ended.cancelled().await;
    assert!(matches!(until_error(&store, "permission denied for table regrow_leader").await, Error::Unavailable(_)));
    server.sql("GRANT UPDATE ON regrow.regrow_leader TO app").await;
    lead(&store).await.backend.apply(&put(1)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_read_only_server_is_named_waited_for_and_passed_over_for_a_primary() {
    let server = start().await;
    let standby = server.start_standby("standby").await;
    let error = until_error(&store(&standby.url()), "is read-only (it is a standby)").await;
    assert!(matches!(error, Error::Unavailable(_)));

    let store = store(&url_of(&[standby.address(), server.address()]));
    let term = lead(&store).await;
    server.set("default_transaction_read_only", "on").await;
    term.ended.cancelled().await;
    until_error(&store, "is read-only (default_transaction_read_only is on)").await;
    server.set("default_transaction_read_only", "off").await;
    lead(&store).await.backend.apply(&put(1)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_does_not_sync_is_refused() {
    let server = start().await;
    server.set("fsync", "off").await;
    check_is_refused(&server.url(), "fsync = off").await;

    let standby = server.start_standby("standby").await;
    check_is_refused(&url_of(&[server.address(), standby.address()]), "fsync = off").await;
    check_is_refused(&url_of(&[standby.address(), server.address()]), "fsync = off").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tables_of_a_later_version_are_refused_and_left_alone() {
    let server = start().await;
    store(&server.url()).tables.prepare().await.unwrap();
    server.sql("UPDATE regrow.regrow_format SET version = 3").await;
    check_is_refused(&server.url(), "of version 3").await;
    assert_eq!(server.sql("SELECT fence FROM regrow.regrow_leader").await, "0");
}
