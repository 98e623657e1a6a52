//! What each `sslmode` accepts.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DnType, IsCa, KeyPair, date_time_ymd,
};

use super::*;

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
}
