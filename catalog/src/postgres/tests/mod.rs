//! The store against a real PostgreSQL.

mod abandoned;
mod addresses;
mod leading;
mod refusals;
mod tls;
mod writes;

use regrow_harness::postgres_server::{self as server, PgBouncer, PostgresServer, url_of};

use super::*;
use crate::{
    Secret,
    backend::{Backend, Changes},
    keys,
    suite::lead,
};

async fn start() -> PostgresServer {
    let [a, b] = [(); 2].map(|()| rand::random_range(1..=254u8));
    PostgresServer::start(&format!("127.{a}.{b}.1")).await
}

fn socket_url(server: &PostgresServer) -> String {
    format!("postgres://app@/app?host={}&port={}", server.path("").display(), server.port)
}

fn store_in(url: &str, schema: &str, name: &str) -> Shared {
    Shared::new(&Postgres { url: Secret::new(url), schema: schema.into(), password: None }, name.into()).unwrap()
}

fn store(url: &str) -> Shared {
    store_in(url, "regrow", "only")
}

/// A term whose lease is never renewed and never runs out, so that a test can take its time.
struct QuietTerm {
    backend: Arc<Fenced>,
    fence: Fence,
    ended: CancellationToken,
}

impl QuietTerm {
    async fn begin(store: &Shared) -> Self {
        for _ in 0..600 {
            if let Ok(Election::Won(fence)) = store.campaign(&mut *store.memory.lock().await).await {
                let ended = CancellationToken::new();
                return Self {
                    backend: Arc::new(Fenced::new(store.tables.clone(), fence, ended.clone())),
                    fence,
                    ended,
                };
            }
            sleep(Duration::from_millis(100)).await;
        }
        panic!("the store does not get the lead");
    }
}

fn put(value: u8) -> Changes {
    [(b"k".to_vec(), Some(vec![value]))].into()
}

/// What `put` has left.
async fn stored(backend: &dyn Backend) -> Option<u8> {
    backend.range(keys::under(b"k"), 1).await.unwrap().pop().map(|(_, value)| value[0])
}

/// The first error of an attempt to lead that has these words.
async fn until_error(store: &Shared, words: &str) -> Error {
    let mut last = String::new();
    for _ in 0..100 {
        match store.try_lead().await {
            Err(error) if error.to_string().contains(words) => return error,
            Err(error) => last = error.to_string(),
            Ok(_) => panic!("it leads, where it should say {words:?}"),
        }
        sleep(Duration::from_millis(100)).await;
    }
    panic!("{words:?} is not in: {last}");
}

/// Checks that a coordinator which starts with this URL exits, with these words.
async fn check_is_refused(url: &str, words: &str) {
    let error = until_error(&store(url), words).await;
    assert!(matches!(error, Error::Refused(_)), "{error:?}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn keys_are_any_bytes_in_byte_order_whatever_the_collation() {
    let server = start().await;
    assert_eq!(server.sql("SELECT 'a' < 'B'").await, "t");
    let term = QuietTerm::begin(&store(&server.url())).await;
    let keys: [&[u8]; _] = [
        b"\0",
        b"\0\0",
        b"'; DROP TABLE regrow_records; --",
        b"B",
        b"\\x00",
        b"a",
        b"a\0",
        "é".as_bytes(),
        b"\xfe\xff",
    ];
    term.backend.apply(&keys.iter().map(|key| (key.to_vec(), Some(key.to_vec()))).collect()).await.unwrap();
    for limit in 1..=keys.len() {
        let expected: Vec<_> = keys[..limit].iter().map(|key| (key.to_vec(), key.to_vec())).collect();
        assert_eq!(term.backend.range(Vec::new()..vec![0xff], limit).await.unwrap(), expected);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn plans_that_were_made_for_an_empty_table_do_not_scan_a_full_one() {
    let server = start().await;
    server.set("autovacuum", "off").await;
    let store = store(&server.url());
    let term = QuietTerm::begin(&store).await;
    server.sql("VACUUM ANALYZE").await;
    let change: Changes = [(b"j".to_vec(), None), (b"k".to_vec(), Some(vec![1]))].into();
    let work = async || {
        for _ in 0..10 {
            term.backend.apply(&change).await.unwrap();
            assert_eq!(term.backend.range(b"k".to_vec()..vec![0xff], 1).await.unwrap().len(), 1);
        }
    };
    work().await;
    server
        .sql("INSERT INTO regrow.regrow_records SELECT 'z' || int4send(n), '' FROM generate_series(1, 10000) n")
        .await;
    work().await;

    // A server's process reports what it has read when it ends.
    drop((term, store));
    server.until("SELECT count(*) FROM pg_stat_activity WHERE usename = 'app'", "0").await;
    let rows_read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'regrow_records'";
    let rows_read: u64 = server.sql(rows_read).await.parse().unwrap();
    assert!((20..200).contains(&rows_read), "{rows_read} rows were read");
}
