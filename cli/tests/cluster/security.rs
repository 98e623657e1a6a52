//! Tokens, rights and TLS.

use std::{collections::BTreeSet, fs, os::unix::fs::PermissionsExt, path::Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use prost::Message;
use regrow_proto::{
    check,
    id::UploadId,
    v1::{self, node_client::NodeClient, objects_client::ObjectsClient},
};
use regrow_transport::{
    connect::{Tls, TlsIdentity},
    shard_io::write_messages,
};
use tonic::Code;

use crate::{
    harness::{CODED, Cluster, Daemon, Setup, regrow, run},
    raw::{Caller, fetch},
};

const READ: &str = "secret-of-readers";
const WRITE: &str = "secret-of-writers";
const ADMIN: &str = "secret-of-admins";
const CLUSTER: &str = "secret-of-daemons";
const WRONG: &str = "secret-of-nobody";

/// Every method, under the least token that may call it. A new method fails the test until it is here.
const RIGHTS: [(&str, &str); 4] = [
    (
        READ,
        "Node/ReadShard Node/ReadShards Admin/Status Admin/ConfirmedStatus Admin/Ready Admin/Locate \
         Objects/GetBucket Objects/ListBuckets Objects/ListParts \
         Objects/ListUploads Objects/Open Objects/Stripes Objects/Hold Objects/List Objects/GetSetting \
         Objects/CheckSignature",
    ),
    (
        WRITE,
        "Node/WriteShard Node/WriteShards Objects/CreateBucket Objects/DeleteBucket Objects/Delete Objects/Begin Objects/Place \
         Objects/Record Objects/Commit Objects/CommitAndBegin Objects/Abort Objects/BeginPart \
         Objects/CommitPart Objects/Complete Objects/PutSetting Objects/Amend Admin/ReportCertificates",
    ),
    (
        ADMIN,
        "Admin/Scrub Admin/Drain Admin/Forget Admin/Widen Admin/Recover Admin/Export Admin/Import \
         Admin/SurveyRecode Admin/PrepareRecode Admin/BeginRecode Admin/CommitRecode \
         Admin/ListUndecided Admin/Decide Admin/CreateKey Admin/ListKeys Admin/RemoveKey \
         CatalogAdmin/RemoveMember CatalogAdmin/TakeOver",
    ),
    (
        CLUSTER,
        "Membership/Heartbeat Node/RestoreShard Node/HelperProducts Node/Rebuild Node/Probe Node/Inventory \
         Node/Discard Node/PutLabels Node/Scrub Node/Ping Node/PutBucketPages Node/GetBucketPage \
         Replication/Append Replication/Vote Replication/Transfer Replication/InstallSnapshot Replication/Describe \
         Replication/Join Replication/Offer",
    ),
];

fn with_tokens(nodes: usize) -> Setup {
    let tokens = [("token", CLUSTER), ("admin_token", ADMIN), ("write_token", WRITE), ("read_token", READ)];
    tokens.into_iter().fold(Setup::new(nodes), |setup, (key, token)| setup.with(key, token))
}

/// Each method of the protocol, as `Service/Method`.
fn methods() -> BTreeSet<String> {
    let files = prost_types::FileDescriptorSet::decode(regrow_proto::DESCRIPTORS).unwrap().file;
    let services = files.iter().flat_map(|file| &file.service);
    services
        .flat_map(|service| service.method.iter().map(|call| format!("{}/{}", service.name(), call.name())))
        .collect()
}

fn server_of<'a>(cluster: &'a Cluster, method: &str) -> &'a Daemon {
    if method.starts_with("Node/") { &cluster.nodes[0] } else { &cluster.coordinator }
}

fn is_refusal(code: Code) -> bool {
    matches!(code, Code::Unauthenticated | Code::PermissionDenied)
}

#[tokio::test]
async fn every_method_takes_exactly_the_tokens_of_its_right_and_above() {
    let listed: BTreeSet<_> = RIGHTS.iter().flat_map(|(_, names)| names.split(' ').map(String::from)).collect();
    assert_eq!(methods(), listed, "each method needs a place in RIGHTS");

    let cluster = with_tokens(1).start().await;
    for (needed, (_, names)) in RIGHTS.iter().enumerate() {
        for method in names.split(' ') {
            let path = format!("/regrow.v1.{method}");
            let call = async |token| Caller::new(server_of(&cluster, method), token, None).call(&path).await;
            for token in [None, Some(WRONG), Some(&CLUSTER[..CLUSTER.len() - 1])] {
                assert_eq!(call(token).await, Code::Unauthenticated, "{method} with {token:?}");
            }
            for (held, (token, _)) in RIGHTS.iter().enumerate() {
                let code = call(Some(token)).await;
                if held < needed {
                    assert_eq!(code, Code::PermissionDenied, "{method} with {token}");
                } else {
                    assert!(!is_refusal(code) && code != Code::Unimplemented, "{method} with {token}: {code:?}");
                }
            }
        }
    }
}

#[tokio::test]
async fn only_health_checks_are_open() {
    let cluster = with_tokens(1).start().await;
    let basic = |token: &str| format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{token}")));
    let pages = ["/metrics", "/", "/assets/main.js", "/assets/style.css", "/assets/icon.svg", "/api/status"];
    let absent = ["/api/locate?bucket=b&key=k", "/nowhere", "/healthz/../metrics", "/healthz/"];
    for (daemon, pages) in [(&cluster.coordinator, &pages[..]), (&cluster.nodes[0], &pages[..1])] {
        assert_eq!(fetch(daemon, "GET /healthz", None).await.code, 200);
        for (path, code) in pages.iter().map(|path| (path, 200)).chain(absent.iter().map(|path| (path, 404))) {
            let line = format!("GET {path}");
            for refused in [None, Some(format!("Bearer {WRONG}")), Some(basic(WRONG)), Some("Basic !".into())] {
                let page = fetch(daemon, &line, refused.as_deref()).await;
                assert!(page.code == 401 && page.head.contains("www-authenticate: Basic"), "{path}: {page:?}");
            }
            for admitted in [format!("Bearer {READ}"), basic(READ), basic(ADMIN)] {
                assert_eq!(fetch(daemon, &line, Some(&admitted)).await.code, code, "{path}");
            }
        }
        let stranger = Caller::new(daemon, None, None);
        assert_eq!(stranger.call("/grpc.health.v1.Health/Check").await, Code::Ok);
        for version in ["v1", "v1alpha"] {
            let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
            assert_eq!(stranger.call(&path).await, Code::Unauthenticated);
        }
    }
    // What a form on another site could make a browser send, with the password that it remembers.
    assert_eq!(fetch(&cluster.coordinator, "POST /regrow.v1.Objects/Delete", Some(&basic(ADMIN))).await.code, 415);
}

#[tokio::test]
async fn each_token_does_its_own_work_and_none_is_logged() {
    let cluster = with_tokens(6).with("log", "trace").start().await;
    fs::write(cluster.path("file"), "contents").unwrap();
    let cli = async |token: &str, args: &[&str]| {
        let ran = run(cluster.command(args).env("REGROW_TOKEN", token).env("REGROW_LOG", "trace"), &[]).await;
        assert!(!ran.stderr.contains("secret-of"), "{}", ran.stderr);
        ran
    };
    cli(WRITE, &["put", "file", "b/key"]).await.ok();
    assert_eq!(cli(READ, &["get", "b/key", "-"]).await.ok(), "contents");
    cli(READ, &["status"]).await.ok();
    cli(READ, &["put", "file", "b/other"]).await.fails_with("needs the write token");
    cli(READ, &["rm", "b/key"]).await.fails_with("needs the write token");
    cli(WRITE, &["scrub"]).await.fails_with("needs the admin token");
    cli(ADMIN, &["scrub"]).await.ok();
    cli(WRONG, &["ls"]).await.fails_with("not one of this cluster's");
    cli("", &["ls"]).await.fails_with("REGROW_TOKEN");
    let join = ["node", "--listen", "127.0.0.1:0", "--dir", "intruder"];
    cli(ADMIN, &join).await.fails_with("needs the cluster token");
    assert_eq!(cluster.client.admin().status().await.unwrap().nodes.len(), 6);

    for daemon in cluster.nodes.iter().chain([&cluster.coordinator]) {
        let metrics = fetch(daemon, "GET /metrics", Some(&format!("Bearer {READ}"))).await.body;
        assert!(daemon.log().contains("answered"), "the log is not at its most talkative");
        assert!(!daemon.log().contains("secret-of") && !metrics.contains("secret-of"));
    }
}

#[tokio::test]
async fn a_writer_cannot_replace_or_remove_committed_shards() {
    let cluster = with_tokens(6).start().await;
    cluster.put("key", CODED).await;
    cluster.until_healthy().await;
    let writer = Caller::new(&cluster.coordinator, Some(WRITE), None);
    let mut objects = ObjectsClient::new(writer.channel.clone());
    let open = v1::OpenRequest { bucket: "b".into(), key: "key".into(), stripes: 1 };
    let opened = objects.open(writer.request(open)).await.unwrap().into_inner();
    let upload = opened.object.unwrap().summary.unwrap().upload;
    let page = opened.page.unwrap();
    let shard_len = cluster.client.admin().locate("b", "key", 0).await.unwrap().stripes[0].shard_len;

    for (index, holder) in cluster.holders("key").await.into_iter().enumerate() {
        let writer = Caller::new(&cluster.nodes[holder], Some(WRITE), None);
        let mut node = NodeClient::new(writer.channel.clone());
        let seat = v1::Seat { index: index as u32, node: page.stripes[0].nodes[index], url: String::new() };
        let other = vec![7; shard_len as usize];
        let mut info = page.stripes[0].info(UploadId::parse(&upload).unwrap(), &page.code);
        info.digests[index] = check::digest(&other);
        let messages = || writer.request(write_messages(&seat, info.clone(), other.clone().into()));
        assert_eq!(node.write_shard(messages()).await.unwrap_err().code(), Code::AlreadyExists);
        assert_eq!(node.restore_shard(messages()).await.unwrap_err().code(), Code::PermissionDenied);
        let discard =
            v1::DiscardRequest { node: seat.node, term: 9, uploads: vec![upload.clone()], ..Default::default() };
        assert_eq!(node.discard(writer.request(discard)).await.unwrap_err().code(), Code::PermissionDenied);
    }
    cluster.check("key", CODED).await;
}

/// Makes an authority and a certificate in `dir`, and returns a daemon's credentials.
async fn certificates(dir: &Path, host: &str) -> Tls {
    run(regrow().arg("certs").arg(dir).args(["--host", host]), &[]).await.ok();
    let read = |name: &str| fs::read(dir.join(name)).unwrap();
    Tls {
        authority: read("ca.pem"),
        identity: Some(TlsIdentity { certificate: read("daemon.pem"), key: read("daemon.key") }),
    }
}

#[tokio::test]
async fn tls_covers_every_link_and_daemons_must_show_a_certificate() {
    let dir = tempfile::tempdir().unwrap();
    let setup = with_tokens(7).with("suspect_after", "5s").with("lost_after", "6s");
    let own = dir.path().join("own");
    let foreign = dir.path().join("foreign");
    let member = certificates(&own, &setup.host).await;
    let outsider = certificates(&foreign, &setup.host).await;
    let files = [("tls_ca", "ca.pem"), ("tls_cert", "daemon.pem"), ("tls_key", "daemon.key")];
    let setup = files.into_iter().fold(setup, |setup, (key, name)| setup.with(key, own.join(name).display()));
    let mut cluster = setup.start().await;

    let client = Tls { identity: None, ..member.clone() };
    let impostor = Tls { identity: outsider.identity, ..member.clone() };
    for method in RIGHTS[3].1.split(' ') {
        let path = format!("/regrow.v1.{method}");
        let call = async |token, tls: &Tls| {
            Caller::new(server_of(&cluster, method), Some(token), Some(tls.clone())).call(&path).await
        };
        assert!(!is_refusal(call(CLUSTER, &member).await), "{method}");
        assert_eq!(call(CLUSTER, &client).await, Code::PermissionDenied, "{method}");
        assert_eq!(call(ADMIN, &member).await, Code::PermissionDenied, "{method}");
    }
    for daemon in [&cluster.coordinator, &cluster.nodes[0]] {
        let health = "/grpc.health.v1.Health/Check";
        assert_eq!(Caller::new(daemon, None, Some(client.clone())).call(health).await, Code::Ok);
        assert_ne!(Caller::new(daemon, None, Some(impostor.clone())).call(health).await, Code::Ok);
        assert_ne!(Caller::new(daemon, None, None).call(health).await, Code::Ok);
        cluster.cli(&["ping", &daemon.url]).await.ok();
    }
    let mistrusting = run(cluster.command(&["ls"]).env("REGROW_TLS_CA", foreign.join("ca.pem")), &[]).await;
    mistrusting.fails_with("certificate");
    run(cluster.command(&["ls"]).env_remove("REGROW_TLS_CA"), &[]).await.fails_with("tls_ca");

    cluster.put("key", 300_000).await;
    cluster.until_healthy().await;
    let victim = cluster.holders("key").await[0];
    cluster.nodes[victim].kill().await;
    cluster.until_node_is(victim, "lost").await;
    let repair = cluster.until_healthy().await.repair.unwrap();
    assert!(repair.shards_rebuilt > 0 && repair.network_bytes > 0, "{repair:?}");
    cluster.check("key", 300_000).await;
    cluster.cli(&["ping", &cluster.nodes[victim].url]).await.fails_with("is not serving");
}

#[tokio::test]
async fn generated_secrets_are_private_kept_and_enough_for_the_example_config() {
    let dir = tempfile::tempdir().unwrap();
    let cli = async |args: &[&str]| run(regrow().args(args).current_dir(&dir), &[]).await;
    cli(&["secrets", "etc", "--show", "token"]).await.fails_with("cannot read");
    let files = cli(&["secrets", "etc", "--json"]).await.json();
    let paths = || files.as_object().unwrap().values().map(|path| dir.path().join(path.as_str().unwrap()));
    let secrets = || paths().map(|path| fs::read_to_string(path).unwrap()).collect::<BTreeSet<_>>();
    let first = secrets();
    assert!(first.len() == 5 && paths().all(|path| path.metadata().unwrap().permissions().mode() & 0o077 == 0));
    cli(&["secrets", "etc"]).await.ok();
    assert_eq!(secrets(), first);

    let example = include_str!("../../../deploy/regrow.example.toml");
    let example = example.replace("/etc/regrow", dir.path().join("etc").to_str().unwrap());
    fs::write(dir.path().join("regrow.toml"), &example).unwrap();
    let mut coordinator = Setup::new(0).daemon("coordinator", dir.path().join("coordinator"));
    coordinator.set("config", dir.path().join("regrow.toml").display());
    coordinator.start().await;
    let token = cli(&["secrets", "etc", "--show", "read_token"]).await.ok();
    assert_eq!(fetch(&coordinator, "GET /metrics", Some(&format!("Bearer {}", token.trim()))).await.code, 200);
    assert_eq!(fetch(&coordinator, "GET /metrics", None).await.code, 401);

    // With its commented settings switched on, it is read as far as the certificates that it lacks.
    let is_setting = |line: &&str| line.split(' ').nth(1) == Some("=");
    let all: Vec<_> = example.lines().map(|line| line.trim_start_matches("# ")).filter(is_setting).collect();
    fs::write(dir.path().join("all.toml"), all.join("\n")).unwrap();
    cli(&["ping", &coordinator.url, "--config", "all.toml"]).await.fails_with("ca.pem");
}
