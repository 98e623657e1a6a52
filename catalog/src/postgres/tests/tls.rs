//! What each `sslmode` accepts.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DnType, IsCa, KeyPair, date_time_ymd,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{super::connection::Purpose, *};

struct Authority(CertifiedIssuer<'static, KeyPair>);

struct Files {
    certificate: String,
    key: String,
}

fn about(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

impl Authority {
    fn new(mut params: CertificateParams) -> Self {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn files(&self, server: &PostgresServer, name: &str) -> Files {
        Files::write(server, name, &self.0.pem(), self.0.key())
    }

    fn issue(&self, server: &PostgresServer, name: &str) -> Files {
        let key = KeyPair::generate().unwrap();
        Files::write(server, name, &about(name).signed_by(&key, &self.0).unwrap().pem(), &key)
    }
}

impl Files {
    fn write(server: &PostgresServer, name: &str, certificate: &str, key: &KeyPair) -> Self {
        Self {
            certificate: server.write(&format!("{name}.crt"), certificate),
            key: server.write(&format!("{name}.key"), &key.serialize_pem()),
        }
    }
}

/// Has the server show this certificate, and let `app` in by this rule alone.
async fn serve(server: &mut PostgresServer, files: &Files, rule: &str) {
    for (name, value) in [("ssl_cert_file", &*files.certificate), ("ssl_key_file", &files.key), ("ssl", "on")] {
        server.sql(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
    }
    server.write("data/pg_hba.conf", &format!("local all all trust\n{rule}\n"));
    server.kill();
    server.restart().await;
}

async fn check_connects(url: &str) {
    store(url).tables.prepare().await.unwrap_or_else(|failure| panic!("{url}: {failure}"));
}

/// The version of TLS that a connection gets, or `none`.
async fn encryption(url: &str) -> String {
    let statement = "SELECT coalesce(version, 'none') FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    let rows = store(url).tables.servers.call(Purpose::Read, Duration::from_secs(60), statement, &[]).await;
    rows.unwrap_or_else(|failure| panic!("{url}: {failure}"))[0].get(0)
}

const WITH_OR_WITHOUT_TLS: &str = "host all app 127.0.0.0/8 scram-sha-256";
const ONLY_TLS: &str = "hostssl all app 127.0.0.0/8 scram-sha-256";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_sslmode_checks_what_it_does_in_libpq() {
    let mut server = start().await;
    let url = server.url();
    check_is_refused(&format!("{url}?sslmode=require"), "server does not support TLS").await;

    let authority = Authority::new(about("ours"));
    let ours = authority.files(&server, "ours").certificate;
    let foreign = Authority::new(about("foreign")).files(&server, "foreign").certificate;
    let files = authority.issue(&server, "db.test");
    serve(&mut server, &files, ONLY_TLS).await;
    let by_name = format!("{url}?host=db.test&hostaddr={}", server.host);
    for accepted in [
        url.clone(),
        format!("{url}?sslmode=allow"),
        format!("{url}?sslmode=require&host=/run&hostaddr={}", server.host),
        format!("{url}?sslmode=require&channel_binding=require"),
        format!("{url}?sslmode=verify-ca&sslrootcert={ours}"),
        format!("{by_name}&sslmode=verify-full&sslrootcert={ours}"),
    ] {
        check_connects(&accepted).await;
    }
    for refused in [
        format!("{url}?sslmode=require&sslrootcert={foreign}"),
        format!("{url}?sslmode=verify-ca&sslrootcert={foreign}"),
        format!("{url}?sslmode=verify-full&sslrootcert={ours}"),
        format!("{by_name}&sslmode=verify-full&sslrootcert={foreign}"),
    ] {
        check_is_refused(&refused, "has a certificate that fails the check").await;
    }
    check_is_refused(&format!("{url}?sslmode=disable"), "no encryption").await;

    serve(&mut server, &files, "hostnossl all app 127.0.0.0/8 scram-sha-256").await;
    check_connects(&format!("{url}?sslmode=prefer")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_self_signed_certificate_is_trusted_by_naming_it_until_it_expires() {
    let mut server = start().await;
    let url = format!("{}?sslmode=verify-full&sslrootcert=", server.url());
    let own = Authority::new(about(&server.host)).files(&server, "own");
    let mut params = about(&server.host);
    params.not_after = date_time_ymd(2001, 1, 1);
    let expired = Authority::new(params).files(&server, "expired");

    serve(&mut server, &own, ONLY_TLS).await;
    check_connects(&format!("{url}{}", own.certificate)).await;
    check_is_refused(&format!("{url}{}", expired.certificate), "fails the check").await;
    serve(&mut server, &expired, ONLY_TLS).await;
    check_is_refused(&format!("{url}{}", expired.certificate), "expired").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_certificate_that_cannot_be_read_is_no_reason_to_do_without_tls() {
    let mut server = start().await;
    let mut unknown = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
    unknown.set_criticality(true);
    let mut params = about(&server.host);
    params.custom_extensions.push(unknown);
    let files = Authority::new(params).files(&server, "odd");
    serve(&mut server, &files, "host all app 127.0.0.0/8 password").await;
    check_is_refused(&server.url(), "has a certificate that fails the check").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_client_certificate_logs_in() {
    let mut server = start().await;
    let authority = Authority::new(about("ours"));
    server.set("ssl_ca_file", &authority.files(&server, "ours").certificate).await;
    let files = authority.issue(&server, "db.test");
    serve(&mut server, &files, "hostssl all app 127.0.0.0/8 cert").await;

    let url = format!("postgres://app@{}/app?sslmode=require", server.address());
    check_is_refused(&url, "requires a valid client certificate").await;
    let Files { certificate, key } = authority.issue(&server, "app");
    check_connects(&format!("{url}&sslcert={certificate}&sslkey={key}")).await;
    let withheld = format!("{url}&sslcert={certificate}&sslkey={key}&sslcertmode=disable");
    check_is_refused(&withheld, "requires a valid client certificate").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_version_of_tls_keeps_to_its_bounds_and_only_prefer_does_without_one() {
    let mut server = start().await;
    let url = server.url();
    let files = Authority::new(about("own")).files(&server, "own");
    serve(&mut server, &files, WITH_OR_WITHOUT_TLS).await;
    assert_eq!(encryption(&url).await, "TLSv1.3");
    assert_eq!(encryption(&format!("{url}?ssl_max_protocol_version=TLSv1.2")).await, "TLSv1.2");
    assert_eq!(encryption(&format!("{url}?sslmode=allow")).await, "none");

    server.set("ssl_max_protocol_version", "TLSv1.2").await;
    let too_new = format!("{url}?ssl_min_protocol_version=TLSv1.3");
    assert_eq!(encryption(&too_new).await, "none");
    check_is_refused(&format!("{too_new}&sslmode=require"), "does not agree on TLS").await;
    check_is_refused(&format!("{too_new}&channel_binding=require"), "did not use channel binding").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn prefer_and_allow_check_the_certificate_if_they_have_an_authority() {
    let mut server = start().await;
    let url = server.url();
    let authority = Authority::new(about("ours"));
    let ours = authority.files(&server, "ours").certificate;
    let foreign = Authority::new(about("foreign")).files(&server, "foreign").certificate;
    let files = authority.issue(&server, "db.test");
    serve(&mut server, &files, WITH_OR_WITHOUT_TLS).await;
    assert_eq!(encryption(&format!("{url}?sslrootcert={ours}")).await, "TLSv1.3");
    assert_eq!(encryption(&format!("{url}?sslrootcert={foreign}")).await, "none");

    serve(&mut server, &files, ONLY_TLS).await;
    for mode in ["prefer", "allow"] {
        check_is_refused(&format!("{url}?sslmode={mode}&sslrootcert={foreign}"), "fails the check").await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn prefer_tries_again_only_if_the_server_has_refused_a_login_over_tls() {
    let mut server = start().await;
    let address = server.address();
    check_is_refused(&format!("postgres://app:wrong@{address}/app"), "password authentication failed").await;
    assert_eq!(server.log().matches("password authentication failed").count(), 1);

    let files = Authority::new(about("own")).files(&server, "own");
    serve(&mut server, &files, &format!("{ONLY_TLS}\nhostnossl all app 127.0.0.0/8 trust")).await;
    assert_eq!(encryption(&format!("postgres://app:wrong@{address}/app")).await, "none");
    check_is_refused(&format!("postgres://app@{address}/app"), "password missing").await;
}

/// Takes a connection, agrees to TLS, and hangs up. Returns the client's first message of the handshake.
async fn break_off_a_handshake(listener: &TcpListener) -> Vec<u8> {
    let (mut client, _) = listener.accept().await.unwrap();
    let _request_for_tls = client.read_u64().await.unwrap();
    client.write_all(b"S").await.unwrap();
    let _type_and_version = client.read_exact(&mut [0; 3]).await.unwrap();
    let mut hello = vec![0; client.read_u16().await.unwrap().into()];
    client.read_exact(&mut hello).await.unwrap();
    hello
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn prefer_does_without_tls_if_the_handshake_breaks_off() {
    let server = start().await;
    let listener = TcpListener::bind((&*server.host, 0)).await.unwrap();
    let url = url_of(&[listener.local_addr().unwrap().to_string()]);
    let address = server.address();
    tokio::spawn(async move {
        break_off_a_handshake(&listener).await;
        let (mut client, _) = listener.accept().await.unwrap();
        tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(address).await.unwrap()).await
    });
    assert_eq!(encryption(&url).await, "none");
}

#[tokio::test]
async fn the_handshake_names_the_host_unless_sslsni_is_off() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    for (sslsni, is_named) in [(1, true), (0, false)] {
        let store = store(&format!("postgres://u@db.test:{port}?hostaddr=127.0.0.1&sslmode=require&sslsni={sslsni}"));
        let (hello, _) = tokio::join!(break_off_a_handshake(&listener), store.tables.prepare());
        assert_eq!(String::from_utf8_lossy(&hello).contains("db.test"), is_named);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_statement_is_cancelled_over_tls_too() {
    let mut server = start().await;
    let files = Authority::new(about("own")).files(&server, "own");
    serve(&mut server, &files, ONLY_TLS).await;
    abandoned::check_statements_are_cancelled(&server, &format!("{}?sslmode=require", server.url())).await;
}

/// A PgBouncer that takes only clients with TLS. It is killed when it is dropped.
fn pgbouncer_with_tls(server: &PostgresServer) -> (String, tokio::process::Child) {
    let Files { certificate, key } = Authority::new(about("own")).files(server, "own");
    let PostgresServer { host, port, .. } = server;
    let own_address = std::net::TcpListener::bind((&**host, 0)).unwrap().local_addr().unwrap();
    let settings = [
        format!("[databases]\napp = host={host} port={port} user=app password={}", server::PASSWORD),
        format!("[pgbouncer]\nlisten_addr = {host}\nlisten_port = {}", own_address.port()),
        "unix_socket_dir =\nauth_type = any\npool_mode = transaction\nclient_tls_sslmode = require".into(),
        format!("client_tls_cert_file = {certificate}\nclient_tls_key_file = {key}\n"),
    ];
    let mut pgbouncer = tokio::process::Command::from(server.program("/usr/sbin/pgbouncer"));
    pgbouncer.arg("--quiet").arg(server.write("pgbouncer.ini", &settings.join("\n")));
    (url_of(&[own_address.to_string()]), pgbouncer.kill_on_drop(true).spawn().unwrap())
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn allow_takes_up_tls_for_a_pgbouncer_that_demands_it_and_statements_are_cancelled_there() {
    let server = start().await;
    let (url, mut pgbouncer) = pgbouncer_with_tls(&server);
    abandoned::check_statements_are_cancelled(&server, &format!("{url}?sslmode=allow")).await;
    check_is_refused(&format!("{url}?sslmode=disable"), "SSL required").await;
    pgbouncer.kill().await.unwrap();
}
