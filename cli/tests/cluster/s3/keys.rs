//! The keys in the catalog, and the settings of buckets.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use hmac::{Hmac, KeyInit, Mac};
use regrow_client::KeyRights;
use regrow_proto::v1::{self, objects_client::ObjectsClient};
use sha2::Sha256;

use super::wire::{Credentials, Request};
use crate::{
    harness::{Cluster, Daemon, Setup, run, until},
    operations::recover::switch_catalog,
    raw::Caller,
};

const READ: &str = "secret-of-readers";
const WRITE: &str = "secret-of-writers";

const PUBLIC: &str =
    r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::app/*"}}"#;
/// The query of each setting, a document for it, and a word of that.
const SETTINGS: [(&str, &str, &str); 4] = [
    ("/app?policy=", PUBLIC, "s3:GetObject"),
    ("/app?tagging=", "<Tagging><TagSet><Tag><Key>team</Key><Value>web</Value></Tag></TagSet></Tagging>", "web"),
    (
        "/app?cors=",
        "<CORSConfiguration><CORSRule><AllowedOrigin>https://app.test</AllowedOrigin><AllowedMethod>GET</AllowedMethod>\
         </CORSRule></CORSConfiguration>",
        "app.test",
    ),
    (
        "/app?lifecycle=",
        "<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix>tmp/</Prefix><Expiration><Days>7</Days></Expiration>\
         </Rule></LifecycleConfiguration>",
        "tmp/",
    ),
];

/// A gateway without keys of its own.
async fn gateway(cluster: &Cluster, name: &str, token: Option<&str>) -> Daemon {
    let mut gateway = cluster.setup.daemon("gateway", cluster.path(name));
    token.into_iter().for_each(|token| gateway.set("token", token));
    gateway.settings.retain(|key, _| !key.ends_with("_token"));
    gateway.start().await;
    gateway
}

/// A key, and a bucket with every setting and with a tagged object, for tests that take a catalog elsewhere.
pub struct Application {
    gateway: Daemon,
    key: Credentials,
}

impl Application {
    pub async fn set_up(cluster: &Cluster) -> Self {
        let key = cluster.client.admin().create_key("app", ["app"], KeyRights::ReadWrite).await.unwrap();
        let application = Self { gateway: gateway(cluster, "application", None).await, key: Credentials::of(&key) };
        assert_eq!(application.request("PUT", "/app").send("").await.code(), "200");
        assert_eq!(application.request("PUT", "/app/k").send("data").await.code(), "200");
        let tags = "<Tagging><TagSet><Tag><Key>a</Key><Value>1</Value></Tag></TagSet></Tagging>";
        assert_eq!(application.request("PUT", "/app/k?tagging=").send(tags).await.code(), "200");
        for (target, document, _) in SETTINGS {
            assert!(application.request("PUT", target).send(document).await.code().starts_with('2'), "{target}");
        }
        application
    }

    pub fn save_key(&self, path: &Path) {
        fs::write(path, format!("{} {}", self.key.access_key, self.key.secret_key)).unwrap();
    }

    /// For a cluster on which one was set up, and saved its key to this file.
    pub async fn resume(cluster: &Cluster, key_file: &Path) -> Self {
        let saved = fs::read_to_string(key_file).unwrap();
        let (access_key, secret_key) = saved.split_once(' ').unwrap();
        let key = Credentials { access_key: access_key.into(), secret_key: secret_key.into() };
        Self { gateway: gateway(cluster, "application", None).await, key }
    }

    fn request(&self, method: &'static str, target: &str) -> Request {
        Request::new(&self.gateway.url, method, target).signed_by(&self.key)
    }

    /// A gateway that has just started remembers nothing.
    pub async fn check(&mut self) {
        self.gateway.restart().await;
        for (target, _, word) in SETTINGS {
            let answer = self.request("GET", target).send("").await;
            assert!(answer.code() == "200" && String::from_utf8_lossy(&answer.body).contains(word), "{target}");
        }
        assert_eq!(self.request("GET", "/app/k?tagging=").send("").await.elements("Value"), ["1"]);
        assert_eq!(self.request("GET", "/app/k").send_unsigned().await.body, b"data");
        assert_eq!(self.request("GET", "/b").send("").await.code(), "AccessDenied");
    }
}

async fn until_answered(request: &Request, is_signed: bool, code: &str) {
    until(&format!("the answer is {code}"), async || {
        let answer = if is_signed { request.send("").await } else { request.send_unsigned().await };
        (answer.code() == code).then_some(()).ok_or_else(|| answer.code().into())
    })
    .await;
}

#[tokio::test]
async fn the_commands_make_list_and_remove_keys_and_show_a_secret_once() {
    let cluster = Setup::new(0).start().await;
    let made =
        cluster.cli(&["key", "create", "web", "--bucket", "b", "a", "--bucket", "c,a", "--read-only", "--json"]).await;
    assert!(made.stderr.contains("there is no bucket \"a\" yet"));
    let mut made = made.json();
    let secret = made.as_object_mut().unwrap().remove("secret_key").unwrap();
    assert_eq!((&made["buckets"], &made["read_only"]), (&vec!["a", "b", "c"].into(), &true.into()));
    assert_eq!(cluster.cli(&["key", "ls", "--json"]).await.json()[0], made);
    let table = cluster.cli(&["key", "ls"]).await.ok();
    assert!(table.contains(made["access_key"].as_str().unwrap()) && !table.contains(secret.as_str().unwrap()));

    cluster.cli(&["key", "create", "web", "--bucket", "b"]).await.fails_with("exists already");
    cluster.cli(&["key", "create", "a b", "--bucket", "b"]).await.fails_with("the name of a key");
    cluster.cli(&["key", "create", "all", "--bucket", "*"]).await.fails_with("is not a bucket name");
    cluster.cli(&["key", "rm", made["access_key"].as_str().unwrap()]).await.fails_with("of the key \"web\"");
    cluster.cli(&["key", "rm", "web"]).await.ok();
    cluster.cli(&["key", "rm", "web"]).await.fails_with("there is no key");
    assert_eq!(cluster.client.admin().keys().await.unwrap(), []);
}

#[tokio::test]
async fn every_gateway_follows_a_change_without_a_restart() {
    let cluster = Setup::new(6).start().await;
    let other = gateway(&cluster, "other", None).await;
    let read = Request::new(&other.url, "GET", "/app/k");
    assert_eq!(read.send_unsigned().await.code(), "AccessDenied");

    let application = Application::set_up(&cluster).await;
    let read = read.signed_by(&application.key);
    assert_eq!(read.send("").await.code(), "200");
    until_answered(&read, false, "200").await;
    assert_eq!(application.request("DELETE", "/app?policy=").send("").await.code(), "204");
    assert_eq!(application.request("GET", "/app/k").send_unsigned().await.code(), "AccessDenied");
    until_answered(&read, false, "AccessDenied").await;
    assert_eq!(read.send("").await.code(), "200");
    cluster.client.admin().remove_key("app").await.unwrap();
    until_answered(&read, true, "InvalidAccessKeyId").await;
}

#[tokio::test]
async fn no_token_is_given_a_key_that_is_stronger_than_itself() {
    let tokens = [("token", "secret-of-daemons"), ("write_token", WRITE), ("read_token", READ), ("log", "trace")];
    let cluster = tokens.into_iter().fold(Setup::new(6), |setup, (key, token)| setup.with(key, token)).start().await;
    cluster.put("k", 10).await;
    let admin = cluster.client.admin();
    let writer = admin.create_key("writer", ["b"], KeyRights::ReadWrite).await.unwrap();
    let reader = admin.create_key("reader", ["b"], KeyRights::ReadOnly).await.unwrap();

    let scope = "20260101/r/s3/aws4_request";
    let mac = |key: Vec<u8>, text: &str| {
        Hmac::<Sha256>::new_from_slice(&key).unwrap().chain_update(text).finalize().into_bytes().to_vec()
    };
    for (token, key, is_lent) in [(READ, &writer, false), (READ, &reader, true), (WRITE, &writer, true)] {
        let caller = Caller::new(&cluster.coordinator, Some(token), None);
        let signing_key = scope.split('/').fold(format!("AWS4{}", key.secret_key).into_bytes(), mac);
        let check = async |signature: Vec<u8>| {
            let request = v1::CheckSignatureRequest {
                access_key: key.info.access_key.clone(),
                scope: Some(scope.into()),
                strings_to_sign: vec!["text".into()],
                signature,
            };
            ObjectsClient::new(caller.channel.clone())
                .check_signature(caller.request(request))
                .await
                .unwrap()
                .into_inner()
        };
        let right = mac(signing_key.clone(), "text");
        for wrong in [Vec::new(), right[..31].to_vec(), vec![0; 32]] {
            assert_eq!(check(wrong).await, v1::CheckSignatureResponse { key_exists: true, ..Default::default() });
        }
        let answer = check(right).await;
        assert_eq!(answer.key.unwrap().name, key.info.name);
        assert_eq!(answer.signing_key, if is_lent { signing_key } else { Vec::new() });
    }
    for command in [&["key", "ls"][..], &["key", "rm", "reader"], &["key", "create", "new", "--bucket", "b"]] {
        run(cluster.command(command).env("REGROW_TOKEN", WRITE), &[]).await.fails_with("needs the admin token");
    }

    // Such a gateway still serves the reads of a key that may write.
    let read_only = gateway(&cluster, "read-only", Some(READ)).await;
    assert_eq!(
        Request::new(&read_only.url, "GET", "/b/k").signed_by(&Credentials::of(&writer)).send("").await.code(),
        "200"
    );
    assert_eq!(
        Request::new(&read_only.url, "PUT", "/b/k").signed_by(&Credentials::of(&writer)).send("").await.code(),
        "AccessDenied"
    );
    for daemon in [&read_only, &cluster.coordinator] {
        assert!(!daemon.log().contains(&writer.secret_key));
    }
}

#[tokio::test]
async fn keys_and_settings_come_back_from_an_export_and_not_from_the_nodes() {
    let mut cluster = Setup::new(6).with("suspect_after", "4s").start().await;
    let mut application = Application::set_up(&cluster).await;
    cluster.cli(&["catalog", "export", "export"]).await.ok();
    assert_eq!(fs::metadata(cluster.path("export")).unwrap().permissions().mode() & 0o077, 0, "it holds secrets");
    cluster.put("later", 10).await;

    switch_catalog(&mut cluster, "imported").await;
    cluster.cli(&["catalog", "import", "export"]).await.ok();
    cluster.cli(&["recover"]).await.ok();
    application.check().await;

    switch_catalog(&mut cluster, "empty").await;
    let report = cluster.cli(&["recover"]).await.ok();
    assert!(report.contains("app: policy") && report.contains("made again: app"), "{report}");
    let read = application.request("GET", "/app/k");
    until_answered(&read, false, "AccessDenied").await;
    until_answered(&read, true, "InvalidAccessKeyId").await;
}
