//! Replacing the tokens, certificates and keys of daemons that serve, and certificates that expire.

use std::{cell::Cell, fs, path::PathBuf};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair};
use regrow_transport::connect::{Tls, TlsIdentity};
use rustix::process::Signal;
use tempfile::TempDir;
use time::{Duration, OffsetDateTime};
use tonic::Code;
use x509_cert::{Certificate, der::Decode};

use crate::{
    harness::s3_wire::{ACCESS_KEY, Credentials, Request, SECRET_KEY},
    harness::{Cluster, Daemon, Setup, data, regrow, run, until},
    raw::Caller,
};

const RELOADED: &str = "reloaded the tokens";
const RENEWED: &str = "took up the renewed certificates";
const NOT_RELOADED: &str = "keeps the old credentials";
const NOT_RENEWED: &str = "keeps the old certificates";
const STATUS: &str = "/regrow.v1.Admin/Status";
const HEARTBEAT: &str = "/regrow.v1.Membership/Heartbeat";

/// A cluster whose daemons all read their credentials from one folder. Its gateway serves plain HTTP.
struct Secured {
    cluster: Cluster,
    gateway: Daemon,
    files: Files,
}

/// The files that daemons read, and the folders `old` and `new` with an authority and a certificate each.
struct Files(TempDir);

impl Files {
    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.path("draft"), text).unwrap();
        fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    fn install_certificate_of(&self, folder: &str) {
        for name in ["daemon.pem", "daemon.key"] {
            self.write(name, self.read(&format!("{folder}/{name}")));
        }
    }

    /// Installs a certificate of the old authority that expires after this time.
    fn install_certificate_for(&self, life: Duration, host: &str) {
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "Regrow cluster authority");
        let issuer = Issuer::new(authority, KeyPair::from_pem(&self.read("old/ca.key")).unwrap());
        let mut params = CertificateParams::new([host.to_owned()]).unwrap();
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.not_after = OffsetDateTime::now_utc() + life;
        let key = KeyPair::generate().unwrap();
        self.write("daemon.pem", params.signed_by(&key, &issuer).unwrap().pem());
        self.write("daemon.key", key.serialize_pem());
    }

    /// The credentials of a daemon that trusts both authorities, and has the certificate of one.
    fn member(&self, folder: &str) -> Option<Tls> {
        let read = |name: &str| self.read(&format!("{folder}/{name}")).into_bytes();
        let identity = TlsIdentity { certificate: read("daemon.pem"), key: read("daemon.key") };
        Some(Tls { authority: self.both_authorities().into(), identity: Some(identity) })
    }

    fn both_authorities(&self) -> String {
        self.read("old/ca.pem") + &self.read("new/ca.pem")
    }
}

impl Secured {
    async fn start(nodes: usize) -> Self {
        let files = Files(tempfile::tempdir().unwrap());
        let mut setup = Setup::new(0).with("suspect_after", "10s").with("token", "old-cluster");
        for folder in ["old", "new"] {
            run(regrow().arg("certs").arg(files.path(folder)).args(["--host", &setup.host]), &[]).await.ok();
        }
        files.install_certificate_of("old");
        files.write("ca.pem", files.read("old/ca.pem"));
        files.write("token", "old-cluster\n");
        files.write("write_token", "old-write\n");
        files.write("keys", format!("{ACCESS_KEY} {SECRET_KEY} read-write\n"));
        for (key, name) in [
            ("tls_ca", "ca.pem"),
            ("tls_cert", "daemon.pem"),
            ("tls_key", "daemon.key"),
            ("write_token_file", "write_token"),
        ] {
            setup = setup.with(key, files.path(name).display());
        }
        let use_token_file = |daemon: &mut Daemon, name: &str| {
            daemon.settings.remove("token");
            daemon.set("token_file", files.path(name).display());
        };
        let mut cluster = setup.start().await;
        use_token_file(&mut cluster.coordinator, "token");
        cluster.coordinator.restart().await;
        cluster.add_nodes(nodes, |_, node| use_token_file(node, "token")).await;
        cluster.client.ensure_bucket("b").await.unwrap();

        let mut gateway = cluster.setup.daemon("gateway", cluster.path("gateway"));
        gateway.settings.retain(|key, _| !["tls_cert", "tls_key", "write_token_file"].contains(&key.as_str()));
        use_token_file(&mut gateway, "write_token");
        gateway.set("s3_keys_file", files.path("keys").display());
        gateway.start().await;
        Self { cluster, gateway, files }
    }

    fn members(&self) -> Vec<&Daemon> {
        self.cluster.nodes.iter().chain([&self.cluster.coordinator]).collect()
    }

    fn daemons(&self) -> Vec<&Daemon> {
        [vec![&self.gateway], self.members()].concat()
    }

    fn caller(&self, token: &str, authority: &str) -> Caller {
        Caller::new(&self.cluster.coordinator, Some(token), self.files.member(authority))
    }

    async fn list_as(&self, key: &Credentials) -> String {
        Request::new(&self.gateway.url, "GET", "/b").signed_by(key).send("").await.code().into()
    }
}

/// Makes a change, and waits until each of these daemons has logged these words once more.
async fn until_logged(daemons: &[&Daemon], words: &str, change: impl FnOnce()) {
    let count = |daemon: &&Daemon| daemon.log().matches(words).count();
    let before: Vec<_> = daemons.iter().map(count).collect();
    change();
    for (daemon, before) in daemons.iter().zip(before) {
        until(words, async || if count(daemon) > before { Ok(()) } else { Err(daemon.log()) }).await;
    }
}

async fn reload(daemon: &Daemon, outcome: &str) {
    until_logged(&[daemon], outcome, || daemon.signal(Signal::HUP)).await;
}

#[tokio::test]
async fn the_tokens_and_the_authority_are_rotated_without_one_failed_request() {
    let mut secured = Secured::start(6).await;
    let (rounds, is_rotated) = (Cell::new(0), Cell::new(false));
    let load = async {
        while !is_rotated.get() {
            let body = data(&rounds.get().to_string(), [1000, 200_000][rounds.get() % 2]);
            let request = |method| Request::new(&secured.gateway.url, method, "/b/k");
            assert_eq!(request("PUT").send(&body).await.code(), "200");
            assert!(request("GET").send("").await.body == body);
            rounds.set(rounds.get() + 1);
        }
    };
    let until_used = async || {
        let goal = rounds.get() + 2;
        until("the load goes on", async || (rounds.get() > goal).then_some(()).ok_or("no request".into())).await;
    };
    let files = &secured.files;
    let of_the_old_authority = secured.caller("new-cluster", "old");
    let rotation = async {
        for generations in [&["old", "new"][..], &["new", "old"], &["new"]] {
            for (file, right) in [("token", "cluster"), ("write_token", "write")] {
                files.write(file, generations.iter().map(|age| format!("{age}-{right}\n")).collect::<String>());
            }
            for daemon in secured.daemons() {
                reload(daemon, RELOADED).await;
                until_used().await;
            }
        }
        assert_eq!(of_the_old_authority.call(STATUS).await, Code::Ok);

        until_logged(&secured.daemons(), RENEWED, || files.write("ca.pem", files.both_authorities())).await;
        until_logged(&secured.members(), RENEWED, || files.install_certificate_of("new")).await;
        until_logged(&secured.daemons(), RENEWED, || files.write("ca.pem", files.read("new/ca.pem"))).await;
        until("its connection is closed", async || match of_the_old_authority.call(STATUS).await {
            Code::Ok => Err("it is served".into()),
            _ => Ok(()),
        })
        .await;
        until_used().await;
        is_rotated.set(true);
    };
    tokio::join!(load, rotation);

    for token in ["old-cluster", "old-write"] {
        assert_eq!(secured.caller(token, "new").call(STATUS).await, Code::Unauthenticated);
    }
    assert_eq!(secured.caller("new-cluster", "new").call(HEARTBEAT).await, Code::InvalidArgument);

    // Every connection to a node is now made anew, by daemons that have never been restarted.
    let client = secured.cluster.setup.client().token("new-cluster").coordinators([&secured.cluster.coordinator.url]);
    secured.cluster.client = client.build().unwrap();
    for node in &mut secured.cluster.nodes {
        node.restart().await;
    }
    secured.cluster.until_healthy().await;
    secured.cluster.put("last", 200_000).await;
    let read = async || match Request::new(&secured.gateway.url, "GET", "/b/last").send("").await {
        answer if answer.body == data("last", 200_000) => Ok(()),
        answer => Err(answer.code().into()),
    };
    until("the gateway reads from the nodes", read).await;
}

#[tokio::test]
async fn a_reload_takes_all_of_the_files_or_none() {
    let secured = Secured::start(0).await;
    let Secured { cluster: Cluster { coordinator, .. }, gateway, files } = &secured;
    let first = Credentials { access_key: ACCESS_KEY.into(), secret_key: SECRET_KEY.into() };
    let second = Credentials { access_key: "second".into(), secret_key: "second-secret".into() };
    files.write("keys", "second second-secret read-only\nhalf a line");
    reload(gateway, NOT_RELOADED).await;
    assert_eq!([secured.list_as(&first).await, secured.list_as(&second).await], ["200", "InvalidAccessKeyId"]);
    files.write("keys", "second second-secret read-only\n");
    reload(gateway, RELOADED).await;
    assert_eq!([secured.list_as(&first).await, secured.list_as(&second).await], ["InvalidAccessKeyId", "200"]);

    let breakages: [&dyn Fn(); 8] = [
        &|| files.write("write_token", ""),
        &|| files.write("write_token", "new-cluster"),
        &|| files.write("daemon.key", files.read("new/daemon.key")),
        &|| files.write("daemon.pem", &files.read("old/daemon.pem")[..200]),
        &|| files.write("ca.pem", files.read("old/ca.key")),
        &|| files.install_certificate_of("new"),
        &|| files.install_certificate_for(Duration::days(99), "another.example.com"),
        &|| files.install_certificate_for(Duration::days(-1), &secured.cluster.setup.host),
    ];
    files.write("token", "new-cluster");
    for (number, breakage) in breakages.into_iter().enumerate() {
        files.write("write_token", "old-write");
        files.write("ca.pem", files.read("old/ca.pem"));
        files.install_certificate_of("old");
        breakage();
        reload(coordinator, NOT_RELOADED).await;
        assert_eq!(secured.caller("old-cluster", "old").call(STATUS).await, Code::Ok, "breakage {number}");
        assert_eq!(secured.caller("new-cluster", "old").call(STATUS).await, Code::Unauthenticated, "breakage {number}");
    }
    for cause in ["it is empty", "daemon.pem is damaged or cut short", "only a restart drops a name"] {
        assert!(coordinator.log().contains(cause), "{cause}");
    }
    let has_said_why = async || coordinator.log().contains(NOT_RENEWED).then_some(()).ok_or(coordinator.log());
    until("the files are refused without a signal too", has_said_why).await;
}

#[tokio::test]
async fn a_reload_follows_the_file_of_settings_and_never_turns_the_tokens_off() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("regrow.toml");
    fs::write(&config, "token = 'first'").unwrap();
    let mut coordinator = Setup::new(0).with("config", config.display()).daemon("coordinator", dir.path().join("c"));
    coordinator.start().await;
    let is_accepted = async |token| Caller::new(&coordinator, token, None).call(STATUS).await != Code::Unauthenticated;

    fs::write(&config, "token = ['with,comma', 'third']").unwrap();
    reload(&coordinator, RELOADED).await;
    fs::write(&config, "").unwrap();
    reload(&coordinator, NOT_RELOADED).await;
    for (token, accepted) in [
        (Some("with,comma"), true),
        (Some("third"), true),
        (Some("with"), false),
        (Some("first"), false),
        (None, false),
    ] {
        assert_eq!(is_accepted(token).await, accepted, "{token:?}");
    }
}

#[tokio::test]
async fn status_warns_of_every_daemons_certificate_until_it_is_renewed() {
    let Secured { mut cluster, mut gateway, files } = Secured::start(1).await;
    assert!(cluster.client.admin().status().await.unwrap().certificate_warnings.is_empty());
    files.install_certificate_for(Duration::days(29), &cluster.setup.host);
    gateway.set("s3_tls_cert", files.path("daemon.pem").display());
    gateway.set("s3_tls_key", files.path("daemon.key").display());
    gateway.restart().await;

    cluster.until_notice("a certificate in s3_tls_cert of the gateway on ").await;
    let status = cluster.until_notice("(and of 1 more) is valid only until").await;
    assert!(status.certificate_warnings.iter().any(|warning| warning.contains("in tls_cert of the coordinator on ")));
    assert!(cluster.cli(&["status"]).await.ok().contains("renew it"));
    assert!(cluster.nodes.remove(0).log().contains("renew it"));

    files.install_certificate_for(Duration::days(31), &cluster.setup.host);
    let only_the_node = |warnings: &[String]| matches!(warnings, [only] if only.contains("of the node on "));
    cluster.until_status("the others have renewed theirs", |status| only_the_node(&status.certificate_warnings)).await;
}

#[tokio::test]
async fn a_plain_gateway_of_a_cluster_with_tls_is_pinged_with_the_same_settings() {
    let Secured { cluster, gateway, files: _files } = Secured::start(0).await;
    cluster.cli(&["ping", "--gateway", &gateway.url]).await.ok();
}

#[tokio::test]
async fn a_new_certificate_is_one_that_apples_systems_accept() {
    let dir = tempfile::tempdir().unwrap();
    run(regrow().arg("certs").arg(dir.path()), &[]).await.ok();
    let identity = TlsIdentity { certificate: fs::read(dir.path().join("daemon.pem")).unwrap(), key: Vec::new() };
    let validity = Certificate::from_der(&identity.chain().unwrap()[0]).unwrap().tbs_certificate.validity;
    let life = validity.not_after.to_unix_duration() - validity.not_before.to_unix_duration();
    assert!((Duration::days(730)..Duration::days(825)).contains(&Duration::try_from(life).unwrap()), "{life:?}");
}
