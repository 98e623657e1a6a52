//! Who leads, and what the others can do.

use futures::future::join_all;
use tokio_postgres::NoTls;

use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn of_coordinators_that_start_at_once_one_makes_the_tables_and_one_leads() {
    let server = start().await;
    let stores: Vec<_> = (0..5).map(|number| store_in(&server.url(), "regrow", &format!("number {number}"))).collect();
    let campaign = async |store: &Shared| loop {
        match store.campaign(&mut *store.memory.lock().await).await {
            Ok(Election::Won(_)) => return true,
            Ok(Election::Lost { .. }) => return false,
            Err(failure) => assert_ne!(failure.cause, Cause::Setup, "{failure}"),
        }
    };
    let wins = join_all(stores.iter().map(campaign)).await;
    assert_eq!(wins.iter().filter(|&&has_won| has_won).count(), 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_silent_leader_is_deposed_and_can_then_neither_write_nor_read() {
    let server = start().await;
    let first = store_in(&server.url(), "regrow", "first");
    let second = store_in(&server.url(), "regrow", "second");
    let deposed = QuietTerm::begin(&first).await;
    deposed.backend.apply(&put(1)).await.unwrap();
    until_error(&second, "it stands by while first leads").await;

    let successor = QuietTerm::begin(&second).await;
    // The successor's count of writes is now the one that the deposed leader expects.
    successor.backend.apply(&put(2)).await.unwrap();
    assert!(deposed.backend.apply(&put(3)).await.is_err());
    assert!(deposed.ended.is_cancelled());
    let unaware = Fenced::new(first.tables.clone(), deposed.fence, CancellationToken::new());
    assert!(unaware.range(keys::under(b"k"), 1).await.is_err());
    first.tables.release(deposed.fence, 0).await.unwrap();
    assert_eq!(stored(&*successor.backend).await, Some(2));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn time_without_the_server_does_not_count_against_the_leader() {
    let mut server = start().await;
    let standby = store_in(&server.url(), "regrow", "second");
    QuietTerm::begin(&store_in(&server.url(), "regrow", "first")).await;
    until_error(&standby, "it stands by while first leads").await;
    server.kill();
    standby.memory.lock().await.sighting.as_mut().unwrap().unchanged_since -= LEASE;
    until_error(&standby, "does not answer").await;
    server.restart().await;
    until_error(&standby, "it stands by while first leads").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tables_that_vanish_are_not_made_again() {
    let server = start().await;
    let store = store(&server.url());
    let term = lead(&store).await;
    server.sql("DROP SCHEMA regrow CASCADE").await;
    term.ended.cancelled().await;
    until_error(&store, "lacks the catalog's tables").await;
    assert_eq!(server.sql("SELECT count(*) FROM pg_namespace WHERE nspname = 'regrow'").await, "0");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_leader_renews_its_lease_and_hands_it_back_when_it_stops() {
    let server = start().await;
    let first = store(&server.url());
    let term = lead(&first).await;
    server.until("SELECT renewals > 1 FROM regrow.regrow_leader", "t").await;
    term.ended.cancel();
    first.close().await;
    assert!(store(&server.url()).try_lead().await.is_ok());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_leader_that_froze_in_the_middle_of_a_write_does_not_block_its_successor() {
    let server = start().await;
    QuietTerm::begin(&store(&server.url())).await;
    let (frozen, wire) = tokio_postgres::connect(&server.url(), NoTls).await.unwrap();
    tokio::spawn(wire);
    let write = r"BEGIN; SELECT regrow.regrow_write((SELECT fence FROM regrow.regrow_leader), 1, '{k}', '{v}', '{}')";
    frozen.batch_execute(write).await.unwrap();

    let successor = QuietTerm::begin(&store(&server.url())).await;
    assert!(frozen.batch_execute("COMMIT").await.is_err());
    assert_eq!(stored(&*successor.backend).await, None);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn clusters_in_two_schemas_have_a_leader_and_records_each() {
    let server = start().await;
    let east = QuietTerm::begin(&store_in(&server.url(), "east", "east")).await;
    // A word of SQL, which works only in quotes.
    let west = QuietTerm::begin(&store_in(&server.url(), "select", "west")).await;
    east.backend.apply(&put(1)).await.unwrap();
    assert_eq!(stored(&*west.backend).await, None);
    west.backend.apply(&put(2)).await.unwrap();
    assert_eq!(stored(&*east.backend).await, Some(1));
}

#[test]
fn a_schema_whose_name_would_need_escaping_is_refused() {
    for schema in ["", "Regrow", "a\"b", "a'b", "a$b", "pg_x", &"x".repeat(64)] {
        let postgres = Postgres { url: Secret::new("postgres://u@host"), schema: schema.into(), password: None };
        let error = Shared::new(&postgres, String::new()).err().unwrap();
        assert!(error.to_string().contains("postgres_schema cannot be"), "{error}");
    }
}
