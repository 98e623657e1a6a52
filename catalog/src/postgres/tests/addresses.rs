//! A host name that stands for several addresses, and a Unix socket.

use std::net::{SocketAddr, TcpListener};

use super::{
    super::{address::Route, connection::Purpose},
    *,
};

/// The server of this URL, as if its name stood for these addresses.
fn at_addresses(url: &str, addresses: &[SocketAddr]) -> Servers {
    let postgres = Postgres { url: Secret::new(url), schema: "regrow".into(), password: None };
    let mut endpoints = address::endpoints(&postgres, &|_| None).unwrap();
    endpoints[0].route = Route::Addresses(addresses.to_vec());
    Servers::new(endpoints)
}

async fn ask(servers: &Servers, purpose: Purpose) -> Result<(), Failure> {
    servers.call(purpose, LEASE, "SELECT", &[]).await.map(drop)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn silent_and_read_only_addresses_are_passed_over_and_the_one_that_works_is_remembered() {
    let server = start().await;
    let standby = server.start_standby("standby").await;
    let silent = TcpListener::bind((&*server.host, 0)).unwrap();
    silent.set_nonblocking(true).unwrap();
    let [standby_address, primary_address] = [&standby, &server].map(|server| server.address().parse().unwrap());
    let servers = at_addresses(&server.url(), &[silent.local_addr().unwrap(), standby_address, primary_address]);

    ask(&servers, Purpose::Lease).await.unwrap();
    assert!(silent.accept().is_ok());
    ask(&servers, Purpose::Read).await.unwrap();
    assert!(silent.accept().is_err(), "the second connection has tried the silent address");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_refused_login_counts_although_another_address_of_the_name_does_not_answer() {
    let server = start().await;
    let silent = TcpListener::bind((&*server.host, 0)).unwrap();
    let [silent, real] = [silent.local_addr().unwrap(), server.address().parse().unwrap()];
    for addresses in [[silent, real], [real, silent]] {
        let servers = at_addresses("postgres://app:wrong@db.test/app", &addresses);
        let failure = ask(&servers, Purpose::Lease).await.unwrap_err();
        assert_eq!(failure.cause, Cause::Setup, "{failure}");
        assert!(failure.message.contains(&format!("({}) does not answer", server.host)), "{failure}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_socket_is_used_without_tls_whatever_the_sslmode() {
    let server = start().await;
    let url = socket_url(&server);
    store(&format!("{url}&sslmode=verify-full")).tables.prepare().await.unwrap();
    check_is_refused(&format!("{url}&channel_binding=require"), "did not use channel binding").await;
}
