//! The `regrow` program, as a person uses it.

mod changing_files;
mod everyday;
mod file_times;
mod filters;
mod folder_marks;
mod mapped_file;
mod mass_deletion;
#[cfg(target_os = "linux")]
mod racy_files;
#[cfg(target_os = "linux")]
mod replaced_files;
mod standard_streams;
mod sync;

use std::{fs, os::unix::fs::symlink, path::Path};

use futures::TryStreamExt;

use self::mapped_file::MappedFile;
use crate::harness::{CODED, Cluster, STRIPE, Setup, data, regrow, run};

fn write(path: &Path, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// How many were copied, unchanged and deleted.
async fn sync(cluster: &Cluster, args: &[&str]) -> [u64; 3] {
    let report = cluster.cli(&[&["sync", "--json"], args].concat()).await.json();
    ["copied", "unchanged", "deleted"].map(|name| report[name].as_u64().unwrap())
}

async fn keys(cluster: &Cluster) -> Vec<String> {
    cluster.client.list("b").objects().map_ok(|object| object.key).try_collect().await.unwrap()
}

fn files_below(root: &Path) -> Vec<String> {
    let entries = walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file());
    files.map(|entry| entry.path().strip_prefix(root).unwrap().to_str().unwrap().to_owned()).collect()
}

#[tokio::test]
async fn the_demo_repairs_with_less_traffic_than_reed_solomon_and_cleans_up() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("file"), data("demo", STRIPE + 1)).unwrap();
    let report = run(regrow().args(["demo", "file", "--dir", ".", "--json"]).current_dir(&dir), &[]).await.json();
    let figure = |name: &str| report["repair"][name].as_u64().unwrap();
    assert_eq!((report["identical"].as_bool(), report["killed"].as_array().unwrap().len()), (Some(true), 3));
    assert!(figure("bytes_rebuilt") > 0 && figure("network_bytes") < figure("reed_solomon_bytes"), "{report}");
    assert_eq!(files_below(dir.path()), ["file"]);
    run(regrow().args(["demo", "missing"]).current_dir(&dir), &[]).await.fails_with("cannot read missing");
}

#[tokio::test]
async fn objects_go_in_and_out_through_files_and_pipes() {
    let cluster = Setup::new(6).start().await;
    let bytes = data("piped", 100_000);
    run(&mut cluster.command(&["put", "-", "b/odd \u{1b}[31m key/", "--meta", "a=b=c"]), &bytes).await.ok();
    assert!(cluster.cli(&["get", "b/odd \u{1b}[31m key/", "-"]).await.stdout == bytes);
    assert_eq!(cluster.cli(&["get", "b/odd \u{1b}[31m key/", "-", "--range", "10-19"]).await.stdout, bytes[10..20]);
    assert_eq!(cluster.cli(&["ls", "b", "--json"]).await.json()[0]["key"], "odd \u{1b}[31m key/");
    assert!(!cluster.cli(&["ls", "b"]).await.ok().contains('\u{1b}'));
    let stat = cluster.cli(&["stat", "b/odd \u{1b}[31m key/", "--json", "--shards"]).await.json();
    assert_eq!((stat["size"].as_u64(), stat["metadata"]["a"].as_str()), (Some(100_000), Some("b=c")));
    assert_eq!(stat["stripes"][0]["nodes"].as_array().unwrap().len(), 6);

    let status = cluster.cli(&["status", "--wait-healthy", "1m", "--json"]).await.json();
    assert_eq!((status["health"].as_str(), status["repair"]["pending"].as_u64()), (Some("healthy"), Some(0)));
    cluster.cli(&["mb", "b"]).await.fails_with("exists already");
    cluster.cli(&["mb", "Bad Name"]).await.fails_with("not a bucket name");
    cluster.cli(&["rb", "b"]).await.fails_with("not empty");
    cluster.cli(&["rm", "b/missing"]).await.fails_with("no object");
    cluster.cli(&["rm", "-r", "b"]).await.ok();
    assert_eq!(cluster.cli(&["ls", "b", "--json"]).await.json(), serde_json::json!([]));
    cluster.cli(&["rb", "b"]).await.ok();
    assert!(cluster.cli(&["completions", "bash"]).await.ok().contains("wait-healthy"));
}

#[tokio::test]
async fn a_failed_get_leaves_no_partial_file_and_keeps_the_old_one() {
    let mut cluster = Setup::new(6).start().await;
    cluster.put("k", CODED).await;
    fs::create_dir(cluster.path("out")).unwrap();
    fs::write(cluster.path("out/old"), "precious").unwrap();
    cluster.cli(&["get", "b/k", "out/replaced"]).await.ok();
    cluster.cli(&["get", "b/k", "out/replaced", "--range", "-5"]).await.ok();
    assert_eq!(fs::read(cluster.path("out/replaced")).unwrap(), data("k", CODED)[CODED - 5..]);
    let appending = fs::File::options().append(true).open(cluster.path("out/replaced")).unwrap();
    assert!(cluster.command(&["get", "b/k", "/dev/stdout"]).stdout(appending).status().await.unwrap().success());
    assert_eq!(
        fs::read(cluster.path("out/replaced")).unwrap(),
        [&data("k", CODED)[CODED - 5..], &data("k", CODED)].concat()
    );
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }
    for target in ["out/old", "out/new"] {
        cluster.cli(&["get", "b/k", target]).await.fails_with("there are 3, and 4 are needed");
    }
    assert_eq!(files_below(&cluster.path("out")), ["old", "replaced"]);
    assert_eq!(fs::read(cluster.path("out/old")).unwrap(), b"precious");
}

#[tokio::test]
async fn folders_round_trip_and_no_key_escapes_the_target() {
    let cluster = Setup::new(6).start().await;
    let names = ["a", "deep/er/b", "empty", "sp ace é"];
    for name in names {
        let path = cluster.path("tree").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, if name == "empty" { Vec::new() } else { data(name, 5000) }).unwrap();
    }
    assert_eq!(cluster.cli(&["put", "-r", "tree", "b/t", "--json"]).await.json()["objects"], 4);
    cluster.put("t-other/x", 1).await;
    assert_eq!(cluster.cli(&["put", "tree/a", "b/photos/", "--json"]).await.json()["key"], "photos/a");
    cluster.cli(&["get", "-r", "b/t", "copy"]).await.ok();
    assert_eq!(files_below(&cluster.path("copy")), names);
    assert_eq!(fs::read(cluster.path("copy/deep/er/b")).unwrap(), data("deep/er/b", 5000));

    let jail = cluster.path("jail/in");
    let outside = cluster.path("jail/outside");
    fs::create_dir_all(&jail).unwrap();
    fs::create_dir_all(&outside).unwrap();
    symlink(&outside, jail.join("link")).unwrap();
    symlink(outside.join("target"), jail.join("planted")).unwrap();
    let absolute = format!("e/{}/absolute", outside.display());
    for key in ["e/../up", "e/x/../../up", &absolute, "e/link/through", "e/nul\0", "e/planted", "e/fine"] {
        cluster.put(key, 1).await;
    }
    cluster.cli(&["get", "-r", "b/e", "jail/in"]).await.fails_with("5 objects failed");
    assert_eq!(files_below(&cluster.path("jail")), ["in/fine", "in/planted"]);

    assert_eq!(cluster.cli(&["rm", "-r", "b/t", "--json"]).await.json()["objects"], 4);
    cluster.check("t-other/x", 1).await;
}

#[tokio::test]
async fn settings_are_read_as_people_save_them_and_mistakes_are_named() {
    let cluster = Setup::new(0).with("token", "s3cret").start().await;
    let status = async |config: &str, variables: &[(&str, &str)], flags: &[&str]| {
        fs::write(cluster.path("regrow.toml"), config).unwrap();
        let mut command = regrow();
        command.args(["status", "--config", "regrow.toml"]).args(flags).envs(variables.iter().copied());
        run(command.current_dir(cluster.path("")), &[]).await
    };
    fs::write(cluster.path("token"), "\u{feff}s3cret\r\n").unwrap();
    let good = format!(
        "\u{feff}coordinator = [{:?}]\r\ntoken_file = \"token\"\r\nreserve = 4096\r\n",
        cluster.coordinator.url
    );
    status(&good, &[], &[]).await.ok();
    status(&good, &[("REGROW_TOKEN", "wrong")], &[]).await.fails_with("not one of this cluster's");
    status(&good, &[("REGROW_TOKEN", "wrong")], &["--token-file", "token"]).await.ok();

    status("lost_afer = \"1m\"", &[], &[])
        .await
        .fails_with("lost_afer in regrow.toml is not a setting; did you mean lost_after?");
    status("lost_after = \"soon\"", &[], &[]).await.fails_with("lost_after in regrow.toml: \"soon\" is not a time");
    status("", &[("REGROW_TOKNE", "x")], &[]).await.fails_with("REGROW_TOKNE is not a setting");
    let unquoted = status("token = s3cret", &[], &[]).await;
    unquoted.fails_with("line 1");
    assert!(!unquoted.stderr.contains("s3cret"));

    let open = ["node", "--listen", "0.0.0.0:0", "--dir", "n", "--coordinator", &cluster.coordinator.url];
    run(regrow().args(open).current_dir(cluster.path("")), &[]).await.fails_with("--insecure");
}

#[cfg(not(feature = "etcd"))]
#[tokio::test]
async fn a_build_without_etcd_says_how_to_get_it() {
    let coordinator = ["coordinator", "--listen", "127.0.0.1:0", "--etcd", "http://127.0.0.1:1"];
    run(regrow().args(coordinator), &[]).await.fails_with("--features etcd");
}
