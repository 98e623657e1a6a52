//! Copying, adding up, small clusters, signals, and the reference of the commands.

use std::{fs, process::Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::process::{Child, Command};

use super::files_below;
use crate::harness::{Cluster, Proxies, STRIPE, Setup, data, regrow, run, until};

#[tokio::test]
async fn a_copy_has_the_bytes_and_attributes_of_its_source_and_du_counts_it() {
    let cluster = Setup::new(6).start().await;
    let bytes = data("large", STRIPE + 1);
    let source = cluster.client.put("b", "d/large").content_type("a/b").metadata("by", "me");
    cluster.cli(&["mb", "s3://b/", "--profile", "4+2"]).await.ok();
    let source = source.send(&bytes[..]).await.unwrap();
    cluster.put("d/d/small", 10).await;
    cluster.put("d-other", 5).await;

    assert_eq!(cluster.cli(&["cp", "s3://b/d/large", "s3://c", "--json"]).await.json()["key"], "large");
    let copy = cluster.client.get("c", "large").await.unwrap();
    assert_eq!(copy.info().attributes, source.attributes);
    assert!(copy.bytes().await.unwrap() == bytes);
    assert_eq!(cluster.cli(&["cp", "-r", "b/d", "c/e", "--json"]).await.json()["objects"], 2);
    cluster.cli(&["cp", "b/d/large", "b/d/"]).await.fails_with("onto itself");
    cluster.cli(&["cp", "-r", "b/d", "b/d/again"]).await.fails_with("into itself");
    cluster.cli(&["cp", "-r", "b/d", "b"]).await.fails_with("1 object failed");
    cluster.cli(&["cp", "-r", "b/missing", "unmade"]).await.fails_with("there is no object under");

    let du = async |args: &[&str]| {
        let report = cluster.cli(&[&["du", "--json"], args].concat()).await.json();
        json!([report["objects"], report["bytes"]])
    };
    assert_eq!(du(&["s3://c/e/"]).await, json!([2, STRIPE + 11]));
    assert_eq!(du(&["c"]).await, json!([3, 2 * STRIPE + 12]));
    assert_eq!(du(&[]).await, json!([7, 4 * STRIPE + 29]));
    cluster.cli(&["du", "unmade"]).await.fails_with("there is no bucket");
}

#[tokio::test]
async fn a_put_that_a_small_cluster_refuses_leaves_nothing_and_names_a_profile_that_works() {
    for nodes in [2, 3, 4] {
        let cluster = Setup::new(nodes).start().await;
        fs::create_dir(cluster.path("tree")).unwrap();
        fs::write(cluster.path("tree/large"), data("k", 2_000_000)).unwrap();
        let mut named = String::new();
        for command in [&["put", "tree/large", "b/k"][..], &["put", "-r", "tree", "b"], &["sync", "./tree", "b"]] {
            let refused = cluster.cli(command).await;
            refused.fails_with(&format!("a profile that fits {nodes} nodes"));
            assert_eq!(cluster.client.buckets().await.unwrap(), []);
            named = refused.stderr.rsplit("such as ").next().unwrap().trim().trim_end_matches(')').to_owned();
        }
        let stored = cluster.cli(&["put", "tree/large", "b/first", "--profile", &named]).await;
        assert_eq!((stored.success, &*stored.stderr), (true, ""));
        cluster.cli(&["put", "tree/large", "b/k"]).await.ok();
        cluster.check("k", 2_000_000).await;
        cluster.until_healthy().await;

        let made = cluster.cli(&["mb", "wide"]).await;
        assert!(made.success && made.stderr.contains("warning") && made.stderr.contains(&named), "{made:?}");
        cluster.cli(&["put", "tree/large", "wide/k"]).await.fails_with("too few nodes");
        cluster.cli(&["rb", "s3://wide"]).await.ok();
    }
}

#[tokio::test]
async fn empty_folders_come_back() {
    let cluster = Setup::new(6).start().await;
    fs::create_dir_all(cluster.path("tree/a/hollow")).unwrap();
    assert_eq!(cluster.cli(&["put", "-r", "tree", "b/t", "--json"]).await.json()["objects"], 1);
    cluster.cli(&["get", "-r", "b/t", "copy"]).await.ok();
    assert!(cluster.path("copy/a/hollow").is_dir());
}

/// Starts a command that writes to the folder `out`, and waits until its transfer has stalled.
async fn stalled(cluster: &Cluster, proxies: &Proxies, command: &mut Command) -> Child {
    let stalls = || proxies.clients.iter().map(|proxy| proxy.stalls()).sum::<u64>();
    let before = stalls();
    proxies.clients.iter().for_each(|proxy| proxy.stall_transfers());
    let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let is_under_way = || stalls() > before && files_below(&cluster.path("out")).len() == 1;
    until("it is reading", async || is_under_way().then_some(()).ok_or("not yet".into())).await;
    child
}

#[tokio::test]
async fn no_signal_leaves_a_temporary_file_for_good() {
    let mut cluster = Setup::new(0).start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    cluster.put("k", STRIPE).await;
    fs::create_dir(cluster.path("out")).unwrap();
    let send =
        |child: &Child, signal| kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
    let release = || proxies.clients.iter().for_each(|proxy| proxy.release());
    // `env` sets how a signal is inherited, as whoever runs the tests may ignore some.
    let through_env = |disposition: &str, args: &[&str]| {
        let command = cluster.command(args);
        let command = command.as_std();
        let mut wrapped = Command::new("env");
        wrapped.arg(disposition).arg(command.get_program()).args(command.get_args()).env_clear();
        wrapped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        wrapped.current_dir(cluster.path("")).kill_on_drop(true);
        wrapped
    };

    let usual = [Signal::HUP, Signal::QUIT, Signal::INT, Signal::TERM];
    let rare = [Signal::USR1, Signal::ALARM, Signal::XFSZ, Signal::VTALARM, Signal::IO, Signal::POWER];
    for signal in usual.into_iter().chain(rare) {
        let mut get = stalled(&cluster, &proxies, &mut through_env("--default-signal", &["get", "b/k", "out/k"])).await;
        send(&get, signal);
        assert_eq!(get.wait().await.unwrap().code(), Some(1), "{signal:?}");
        assert_eq!(files_below(&cluster.path("out")), [""; 0], "{signal:?}");
        release();
    }

    let mut killed = stalled(&cluster, &proxies, &mut cluster.command(&["sync", "b", "./out"])).await;
    killed.kill().await.unwrap();
    release();
    cluster.cli(&["sync", "b", "./out"]).await.ok();
    assert_eq!(files_below(&cluster.path("out")), ["k"]);

    fs::remove_file(cluster.path("out/k")).unwrap();
    let mut under_nohup =
        stalled(&cluster, &proxies, &mut through_env("--ignore-signal=HUP", &["get", "b/k", "out/k"])).await;
    send(&under_nohup, Signal::HUP);
    release();
    assert!(under_nohup.wait().await.unwrap().success());
}

#[tokio::test]
async fn status_shows_the_version_of_each_node() {
    let cluster = Setup::new(1).start().await;
    let status = cluster.cli(&["status", "--json"]).await.json();
    assert_eq!([&status["version"], &status["nodes"][0]["version"]], [env!("CARGO_PKG_VERSION"); 2]);
    assert!(cluster.cli(&["status"]).await.ok().contains(env!("CARGO_PKG_VERSION")));
}

#[tokio::test]
async fn the_reference_of_the_commands_is_current() {
    let printed = run(regrow().arg("manual"), &[]).await.ok();
    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md")).unwrap();
    assert!(printed == page, "run `cargo run -- manual > docs/commands.md`");
}
