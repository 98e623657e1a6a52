use std::{fs, os::unix::fs::PermissionsExt};

use super::*;
use crate::Secret;

fn resolve(url: &str, variables: &[(&str, &str)]) -> Result<Vec<Endpoint>> {
    let postgres = Postgres { url: Secret::new(url), schema: "regrow".into(), password: None };
    endpoints(&postgres, &|wanted| variables.iter().find(|(name, _)| *name == wanted).map(|(_, value)| (*value).into()))
}

fn names(url: &str, variables: &[(&str, &str)]) -> Vec<String> {
    resolve(url, variables).unwrap().into_iter().map(|endpoint| endpoint.name).collect()
}

fn passwords(url: &str, variables: &[(&str, &str)]) -> Vec<Option<String>> {
    let password =
        |endpoint: &Endpoint| endpoint.config.get_password().map(|text| String::from_utf8_lossy(text).into());
    resolve(url, variables).unwrap().iter().map(password).collect()
}

fn refusal(url: &str, variables: &[(&str, &str)]) -> String {
    resolve(url, variables).err().unwrap_or_else(|| panic!("{url} was taken")).to_string()
}

#[test]
fn servers_come_from_the_authority_the_query_or_the_variables() {
    assert_eq!(names("postgres://u@a:1,b,[::1]:3/db", &[("PGPORT", "9")]), ["a:1", "b:5432", "[::1]:3"]);
    assert_eq!(names("postgresql://u@a,b/db", &[("PGPORT", "9")]), ["a:5432", "b:5432"]);
    assert_eq!(names("postgresql://u@a/db", &[("PGPORT", "9")]), ["a:9"]);
    assert_eq!(names("postgresql://u@/db?host=a,b", &[("PGPORT", " 9 ")]), ["a:9", "b:9"]);
    assert_eq!(names("postgresql://u@ignored/db?host=a,b&port=1,2", &[]), ["a:1", "b:2"]);
    assert_eq!(names("postgresql://u@%2Frun%2Fpg/db", &[]), ["/run/pg:5432"]);
    assert_eq!(names("postgresql://u@/db", &[]), ["/var/run/postgresql:5432"]);
    assert_eq!(names("postgresql://", &[("PGHOST", "a"), ("PGUSER", "u")]), ["a:5432"]);
    assert_eq!(names("postgresql://u@?hostaddr=127.0.0.2", &[]), ["127.0.0.2:5432"]);
}

#[test]
fn a_hostaddr_takes_the_place_of_its_host_unless_it_is_empty() {
    let endpoints = resolve("postgres://u@?host=a,b,/run,/run&hostaddr=127.0.0.2,,::1,&port=1", &[]).unwrap();
    let routes: Vec<_> = endpoints.iter().map(|endpoint| endpoint.route.clone()).collect();
    let address = |text: &str| Route::Addresses(vec![text.parse().unwrap()]);
    let name = Route::Name { host: "b".into(), port: 1 };
    assert_eq!(routes, [address("127.0.0.2:1"), name, address("[::1]:1"), Route::Socket { port: 1 }]);
}

#[test]
fn timeouts_are_read_as_libpq_reads_them_but_always_have_a_bound() {
    let endpoint = |query: &str| resolve(&format!("postgres://u@host?{query}"), &[]).unwrap().remove(0);
    assert_eq!(endpoint("").connect_timeout, DEFAULT_CONNECT_TIMEOUT);
    for (text, seconds) in [("1", 1), ("%205%20", 5), ("100000", 100_000), ("0", 60), ("-1", 60)] {
        assert_eq!(endpoint(&format!("connect_timeout={text}")).connect_timeout.as_secs(), seconds, "{text}");
    }
    assert!(endpoint("keepalives=-1").config.get_keepalives());
    assert_eq!(endpoint("tcp_user_timeout=1500").config.get_tcp_user_timeout(), Some(&Duration::from_millis(1500)));
}

#[test]
fn the_login_is_decoded_and_the_url_wins_over_variables() {
    let variables = [("PGUSER", "other"), ("PGPASSWORD", "other"), ("PGDATABASE", "other")];
    let config = &resolve("postgres://a%40b:p%2F:+w@host/my%20db", &variables).unwrap()[0].config;
    assert_eq!(config.get_user(), Some("a@b"));
    assert_eq!(config.get_password(), Some(&b"p/:+w"[..]));
    assert_eq!(config.get_dbname(), Some("my db"));
    assert_eq!(resolve("postgres://u@host", &[]).unwrap()[0].config.get_dbname(), Some("u"));
    assert_eq!(passwords("postgres://u@host", &[("PGPASSWORD", "secret")]), [Some("secret".into())]);
}

#[test]
fn a_password_file_gives_each_server_its_first_match() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join(".pgpass");
    fs::write(
        &file,
        "#a:*:*:*:comment\na:1:db:other:wrong\na:1:db:u:one\\:\\\\\r\nb:*:*:u:two\nb:*:*:*:late\nc:5432\n",
    )
    .unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
    let at_home = [("HOME", home.path().to_str().unwrap())];
    let named = [("PGPASSFILE", file.to_str().unwrap())];
    let expected = [Some("one:\\".into()), Some("two".into()), None];
    assert_eq!(passwords("postgres://u@a:1,b,c/db", &at_home), expected);
    assert_eq!(passwords("postgres://u@a:1,b,c/db", &named), expected);

    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    assert_eq!(passwords("postgres://u@b/db", &at_home), [None]);
    assert!(refusal("postgres://u@b/db", &named).contains("chmod 600"));
}

#[test]
fn sslmode_defaults_to_prefer_and_is_off_for_a_socket() {
    let mode = |url, variables| resolve(url, variables).unwrap()[0].tls.mode;
    assert_eq!(mode("postgres://u@host", &[]), Mode::Prefer);
    assert_eq!(mode("postgres://u@host", &[("PGSSLMODE", "require")]), Mode::Require);
    assert_eq!(mode("postgres://u@?sslmode=verify-full", &[]), Mode::Disable);
    assert_eq!(mode("postgres://u@?host=/run,db&sslmode=require", &[]), Mode::Disable);
}

#[test]
fn the_older_ways_to_require_tls_are_honoured() {
    let mode = |url, variables: &[_]| resolve(url, variables).unwrap()[0].tls.mode;
    assert_eq!(mode("postgres://u@host", &[("PGREQUIRESSL", "1")]), Mode::Require);
    assert_eq!(mode("postgres://u@host", &[("PGREQUIRESSL", "0")]), Mode::Prefer);
    assert_eq!(mode("postgres://u@host?requiressl=1", &[]), Mode::Require);
    assert_eq!(mode("postgres://u@host?ssl=true", &[]), Mode::Require);
    assert!(refusal("postgres://u@host?sslmode=prefer", &[("PGREQUIRESSL", "1")]).contains("one of the two"));
}

#[test]
fn a_demand_that_cannot_be_met_is_refused_in_the_url_and_in_a_variable() {
    for (name, variable, refused, taken) in [
        ("gssencmode", "PGGSSENCMODE", "require", Some("prefer")),
        ("requiressl", "PGREQUIRESSL", "yes", Some("1")),
        ("sslcertmode", "PGSSLCERTMODE", "require", Some("allow")),
        ("sslnegotiation", "PGSSLNEGOTIATION", "direct", Some("postgres")),
        ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", "TLSv1.4", Some("tlsv1")),
        ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", "TLSv1.1", Some("TLSv1.2")),
        ("min_protocol_version", "PGMINPROTOCOLVERSION", "3.2", Some("3.0")),
        ("sslcrl", "PGSSLCRL", "/revoked", None),
        ("sslcrldir", "PGSSLCRLDIR", "/revoked", None),
        ("require_auth", "PGREQUIREAUTH", "scram-sha-256", None),
        ("requirepeer", "PGREQUIREPEER", "postgres", None),
        ("service", "PGSERVICE", "catalog", None),
    ] {
        let url = "postgres://u@?host=db,/run";
        for refusal in [refusal(&format!("{url}&{name}={refused}"), &[]), refusal(url, &[(variable, refused)])] {
            assert!(refusal.contains(&format!("cannot honour {name}")) && refusal.contains(variable), "{refusal}");
        }
        if let Some(taken) = taken {
            assert!(resolve(&format!("{url}&{name}={taken}"), &[(variable, refused)]).is_ok(), "{name}");
        }
    }
    assert!(resolve("postgres://u@db?requirepeer=postgres", &[]).is_ok(), "it is only about sockets");
    assert!(refusal("postgres://u@db", &[("PGTARGETSESSIONATTRS", "standby")]).contains("only the primary"));
}

#[test]
fn a_list_of_revoked_certificates_that_libpq_would_read_is_not_passed_over() {
    let home = tempfile::tempdir().unwrap();
    let at_home = [("HOME", home.path().to_str().unwrap())];
    fs::create_dir(home.path().join(".postgresql")).unwrap();
    fs::write(home.path().join(".postgresql/root.crl"), "").unwrap();
    assert!(resolve("postgres://u@db?sslmode=require", &at_home).is_ok());
    assert!(refusal("postgres://u@db?sslmode=verify-ca&sslrootcert=/ca", &at_home).contains("root.crl"));
}

#[test]
fn a_bad_url_is_refused_with_its_fault_and_without_its_password() {
    for (url, fault) in [
        ("host=db password=s3cr3t", "must look like"),
        ("postgres://u:x@s3cr3t@host/db", "%40"),
        ("postgres://u:1/s3cr3t@host/db", "%2F"),
        ("postgres://s3cr3t:1?options=x@host/db", "%3F"),
        ("postgres://u:s3cr3t%@host/db", "%25"),
        ("postgres://u:s3cr3t", "port"),
        ("postgres://u@host:0", "port"),
        ("postgres://u@?host=%40abstract", "abstract namespace"),
        ("postgres://u@[::1/db", "`]`"),
        ("postgres://u@host?password=x&s3cr3t", "without `=`"),
        ("postgres://u@host?password=x&s3cr3t=y", "has a parameter, which"),
        ("postgres://u:s3cr3t@host?ssl_mode=require", "has ssl_mode, which"),
        ("postgres://u:s3cr3t@host?sslmode=verify", "verify-full for sslmode"),
        ("postgres://u:s3cr3t@host?sslmode=verify-full", "add sslrootcert"),
        ("postgres://u:s3cr3t@host?sslmode=require&sslrootcert=system", "needs sslmode=verify-full"),
        ("postgres://u:s3cr3t@host?sslmode=require&sslrootcert=/no/such/file", "cannot use /no/such/file"),
        ("postgres://u:s3cr3t@host?sslcert=/a", "both sslcert and sslkey"),
        ("postgres://u:s3cr3t@a,b,c?port=1,2", "one for each host"),
        ("postgres://u:s3cr3t@a,b?hostaddr=127.0.0.1", "one hostaddr for each host"),
        ("postgres://u:s3cr3t@host?connect_timeout=soon", "whole number for connect_timeout"),
        ("postgres://u:s3cr3t@host?target_session_attrs=standby", "only the primary"),
    ] {
        let refusal = refusal(url, &[]);
        assert!(refusal.contains(fault) && !refusal.contains("s3cr3t"), "{url}: {refusal}");
    }
}
