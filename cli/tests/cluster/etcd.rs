//! Several coordinators on a real etcd. These need the feature `etcd`, and `etcd` and `etcdctl` on the path.

use std::{collections::BTreeSet, time::Duration};

use regrow_client::Error;
use regrow_proto::v1::{self, node_client::NodeClient};
use tokio::{io::AsyncWriteExt, process::Command};

use crate::{
    chaos::{Workload, kill_and_freeze_leaders, rounds},
    harness::{
        STRIPE, Setup, data, etcd_members::EtcdMembers, replicated::Replicated, run, strict_etcd::StrictEtcd, until,
    },
    raw::fetch_from,
};

const ENABLE_AUTHENTICATION: [&str; 3] = ["user add root:hunter2", "user grant-role root root", "auth enable"];

/// Runs commands one after another, each as soon as etcd takes it.
async fn etcdctl(etcd: &EtcdMembers, flags: &[&str], commands: &[&str]) {
    for words in commands {
        until(words, async || {
            let mut etcdctl = Command::new("etcdctl");
            etcdctl.args(["--endpoints", &etcd.urls[0]]).args(flags).args(words.split(' '));
            let ran = run(etcdctl.kill_on_drop(true), &[]).await;
            if ran.success || ran.stderr.contains("already exists") { Ok(()) } else { Err(ran.stderr) }
        })
        .await;
    }
}

/// The sum, over all members, of those of etcd's own series whose lines have all these words.
async fn etcd_metric(etcd: &EtcdMembers, words: &[&str]) -> f64 {
    let mut sum = 0.0;
    for url in &etcd.urls {
        let page = fetch_from(url.trim_start_matches("http://"), "GET /metrics", None).await.body;
        let series = page.lines().filter(|line| words.iter().all(|word| line.contains(word)));
        sum += series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum::<f64>();
    }
    sum
}

#[tokio::test]
async fn an_ordinary_user_keeps_its_term_when_its_token_expires_and_is_told_that_it_cannot_compact() {
    let setup = Setup::new(3).with("default_profile", "rs:n=3,k=2");
    let etcd = EtcdMembers::start("http", &setup.host, &["--auth-token-ttl=1".into(), "--bcrypt-cost=4".into()]);
    let ordinary_user = [
        "user add regrow:secret",
        "role add regrow",
        "role grant-permission regrow --prefix=true readwrite /regrow/",
        "user grant-role regrow regrow",
    ];
    etcdctl(&etcd, &[], &[&ordinary_user[..], &ENABLE_AUTHENTICATION].concat()).await;
    let strict = StrictEtcd::before(&etcd.urls[0], &setup.host);
    let setup = setup.with("etcd", &strict.url).with("etcd_user", "regrow").with("etcd_password", "secret");
    let cluster = setup.start().await;
    cluster.until_notice("etcd refuses to compact its history").await;

    // On a busy machine etcd's own elections can end a term too, so any quiet stretch will do.
    let terms = || cluster.coordinator.log().matches("leading").count();
    let expiries = async || etcd_metric(&etcd, &["grpc_server_handled_total", r#""Unauthenticated""#]).await;
    let streams = async || etcd_metric(&etcd, &["grpc_server_started_total", r#""LeaseKeepAlive""#]).await;
    until("a term and its lease's stream outlast a token", async || {
        let before = (terms(), streams().await);
        let expired = expiries().await;
        until("a token expires", async || (expiries().await > expired).then_some(()).ok_or("none".into())).await;
        cluster.put("k", 1000).await;
        let after = (terms(), streams().await);
        (before == after).then_some(()).ok_or(format!("terms and streams go from {before:?} to {after:?}"))
    })
    .await;
    cluster.check("k", 1000).await;
}

#[tokio::test]
async fn repair_and_collection_go_on_although_no_term_lasts_as_long_as_their_timeouts() {
    let mut cluster = Replicated::on_etcd(Setup::new(0).with("grace", "10s").with("lost_after", "10s"), 6).await;
    cluster.fill_coded(2).await;
    cluster.add_nodes(1, |_, _| ()).await;
    cluster.nodes[0].kill().await;
    cluster.client.delete("b", "o1").await.unwrap();
    until("one object is repaired and the other collected", async || {
        cluster.leader_and_standby().await.0.restart().await;
        // The length of a term.
        tokio::time::sleep(Duration::from_secs(3)).await;
        let held = cluster.held().await;
        let stripes: BTreeSet<_> = held.iter().map(|(stripe, ..)| stripe).collect();
        (held.len() == 6 && stripes.len() == 1).then_some(()).ok_or(format!("{held:?}"))
    })
    .await;
    assert!(!cluster.until_tidy().await.notices.iter().any(|notice| notice.contains("compact")));
}

#[tokio::test]
async fn nothing_is_lost_while_leaders_are_killed_and_frozen_and_etcd_members_die() {
    let rounds = rounds();
    let mut cluster = Replicated::on_etcd(Setup::new(0).with("grace", "5s").with("lost_after", "4s"), 7).await;
    let workload = Workload::start(&cluster.client).await;
    for round in 0..rounds {
        kill_and_freeze_leaders(&mut cluster, &workload).await;

        cluster.database.kill(round % 3);
        cluster.nodes[round % 7].kill().await;
        workload.until_progress().await;
        workload.until_progress().await;
        cluster.database.restart(round % 3);
        cluster.nodes[round % 7].start().await;
    }
    workload.until_progress().await;
    let counts = workload.finish().await;
    cluster.until_tidy().await;
    println!("{rounds} rounds: {counts:?}");
    assert!(counts.puts > 0);
}

#[tokio::test]
async fn a_put_and_a_get_in_flight_survive_a_fail_over_and_nodes_refuse_the_old_term() {
    let mut cluster = Replicated::on_etcd(Setup::new(0), 6).await;
    let len = 6 * STRIPE;
    cluster.put("old", len).await;
    let version = hex::decode(cluster.client.stat("b", "old").await.unwrap().version).unwrap();
    let download = cluster.client.get("b", "old").await.unwrap();
    let (mut input, pipe) = tokio::io::duplex(1 << 16);
    let put = tokio::spawn(cluster.client.put("b", "new").send(pipe));
    let bytes = data("new", len);
    input.write_all(&bytes[..len / 2]).await.unwrap();

    cluster.leader_and_standby().await.0.kill().await;
    input.write_all(&bytes[len / 2..]).await.unwrap();
    drop(input);
    put.await.unwrap().unwrap();
    assert!(download.bytes().await.unwrap() == data("old", len));
    cluster.check("new", len).await;

    // An upload's id starts with the term that issued it.
    let term = u64::from_be_bytes(version[..8].try_into().unwrap());
    for node in &cluster.nodes {
        let discard = async |uploads| {
            let order = v1::DiscardRequest { node: node.number(), term, uploads, ..Default::default() };
            NodeClient::new(node.channel()).discard(order).await
        };
        until("the node has heard of the new term", async || discard(Vec::new()).await.err().ok_or(String::new()))
            .await;
        assert!(discard(vec![version.clone()]).await.unwrap_err().message().contains("has taken the lead"));
    }
    cluster.check("old", len).await;
}

#[tokio::test]
async fn without_a_quorum_writes_fail_clearly_and_nothing_is_lost() {
    let mut cluster = Replicated::on_etcd(Setup::new(0), 6).await;
    cluster.put("before", 50_000).await;
    cluster.database.kill(0);
    cluster.database.kill(1);
    let hasty = cluster.client_without_retries();
    until("the error names etcd", async || match hasty.put("b", "during").send(&b"x"[..]).await {
        Err(Error::Unavailable(why)) if why.contains("etcd") => Ok(()),
        Err(Error::Unavailable(why)) => Err(why),
        other => panic!("a write without a quorum gave {other:?}"),
    })
    .await;

    cluster.database.restart(0);
    cluster.until_healthy().await;
    cluster.put("after", 50_000).await;
    cluster.check("before", 50_000).await;
    assert!(matches!(cluster.client.stat("b", "during").await, Err(Error::NoSuchObject(_))));
}

#[tokio::test]
async fn a_cluster_moves_from_the_embedded_catalog_to_a_secured_etcd_and_back() {
    let mut cluster = Setup::new(6).start().await;
    let host = cluster.setup.host.clone();
    cluster.cli(&["certs", "certs", "--host", &host]).await.ok();
    let [ca, cert, key] =
        ["ca.pem", "daemon.pem", "daemon.key"].map(|name| cluster.path("certs").join(name).display().to_string());
    let flags = [format!("--trusted-ca-file={ca}"), format!("--cert-file={cert}"), format!("--key-file={key}")];
    let etcd = EtcdMembers::start("https", &host, &flags);
    etcdctl(&etcd, &["--cacert", &ca, "--cert", &cert, "--key", &key], &ENABLE_AUTHENTICATION).await;

    let embedded = cluster.coordinator.settings.clone();
    let mut on_etcd = embedded.clone();
    let urls = etcd.urls.join(",");
    let settings = [
        ("etcd", &*urls),
        ("etcd_ca", &ca),
        ("etcd_cert", &cert),
        ("etcd_key", &key),
        ("etcd_user", "root"),
        ("etcd_password", "hunter2"),
    ];
    on_etcd.extend(settings.map(|(key, value)| (key.to_owned(), value.to_owned())));
    let mut application = crate::s3::Application::set_up(&cluster).await;
    for (name, settings) in [("first", on_etcd.clone()), ("second", embedded)] {
        cluster.put(name, STRIPE + 1).await;
        cluster.until_healthy().await;
        cluster.cli(&["catalog", "export", "export"]).await.ok();
        cluster.coordinator.stop().await;
        cluster.coordinator.settings = settings;
        cluster.coordinator.dir = cluster.path(name);
        cluster.coordinator.start().await;
        cluster.cli(&["catalog", "import", "export"]).await.ok();
        cluster.until_healthy().await;
        cluster.check("first", STRIPE + 1).await;
        application.check().await;
    }
    cluster.check("second", STRIPE + 1).await;

    cluster.coordinator.stop().await;
    cluster.coordinator.settings = on_etcd;
    cluster.coordinator.set("etcd_password", "wrong-password");
    cluster.coordinator.start().await;
    let log = || Some(cluster.coordinator.log()).filter(|log| log.contains("authentication failed"));
    assert!(
        !until("the refusal is logged", async || log().ok_or(cluster.coordinator.log()))
            .await
            .contains("wrong-password")
    );
}

#[tokio::test]
async fn a_catalog_of_release_1_in_etcd_builds_its_index_through_kills_and_then_shuts_release_1_out() {
    // Release 1 coded every object.
    let mut cluster = Replicated::on_etcd(Setup::new(0).with("copies_up_to", 0), 7).await;
    let mut objects = crate::harness::objects("o", 400, &[100]);
    cluster.put_all(&objects).await;
    cluster.other.stop().await;
    cluster.coordinator.stop().await;
    etcdctl(&cluster.database, &[], &["del --prefix /regrow/c/x/", "del /regrow/c/m/index"]).await;

    for round in 0..3 {
        cluster.coordinator.start().await;
        objects.push((format!("during{round}"), 100));
        cluster.put_all(&objects[objects.len() - 1..]).await;
        cluster.coordinator.kill().await;
    }
    cluster.coordinator.start().await;
    assert_eq!(cluster.until_healthy().await.census.unwrap().stripes, objects.len() as u64);
    let usage = cluster.client.bucket("b").await.unwrap().usage.unwrap();
    assert_eq!((usage.objects, usage.bytes), (objects.len() as u64, 100 * objects.len() as u64));
    cluster.lose(0).await;
    cluster.until_healthy().await;
    cluster.check_without(&objects[..20], &[&[1, 2]]).await;

    // Release 1 reads this record before it writes, and knows only version 1.
    let mut get = Command::new("etcdctl");
    get.args(["--endpoints", &cluster.database.urls[0], "get", "--print-value-only", "--hex", "/regrow/c/m/cluster"]);
    assert!(run(&mut get, &[]).await.ok().starts_with("\\x03"));
}
