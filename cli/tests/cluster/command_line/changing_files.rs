//! Files that change while `put` or `sync` reads them.

use std::{
    fs::{self, File},
    io::{Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    process::Stdio,
    time::Duration,
};

use super::{MappedFile, write};
use crate::harness::{Cluster, Proxies, STRIPE, Setup, data, run, until};

const SYNC: &[&str] = &["sync", "./tree", "b"];
const PUT: &[&str] = &["put", "tree/f", "b/f"];
const PUT_FOLDER: &[&str] = &["put", "-r", "tree", "b"];
const PUT_STANDARD_INPUT: &[&str] = &["put", "-", "b/f"];

async fn stored(cluster: &Cluster, key: &str) -> Vec<u8> {
    cluster.client.get("b", key).await.unwrap().bytes().await.unwrap().into()
}

async fn proxied_cluster() -> (Cluster, Proxies) {
    let mut cluster = Setup::new(0).start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    (cluster, proxies)
}

/// Changes `tree/f` while the command waits for the nodes, and checks that the object is the changed file.
async fn check_upload(cluster: &Cluster, proxies: &Proxies, args: &[&str], change: impl FnOnce()) {
    let stalls = || proxies.clients.iter().map(|proxy| proxy.stalls()).sum::<u64>();
    let before = stalls();
    proxies.clients.iter().for_each(|proxy| proxy.stall_answers());
    let input = File::open(cluster.path("tree/f")).unwrap();
    let mut child = cluster.command(args).stdin(input).stdout(Stdio::null()).spawn().unwrap();
    until("it is sending", async || (stalls() > before).then_some(()).ok_or("not yet".into())).await;
    change();
    proxies.clients.iter().for_each(|proxy| proxy.release());
    assert!(child.wait().await.unwrap().success(), "{args:?}");
    assert!(stored(cluster, "f").await == fs::read(cluster.path("tree/f")).unwrap(), "{args:?}");
}

#[tokio::test]
async fn a_file_that_changes_during_its_upload_is_read_again() {
    let (cluster, proxies) = proxied_cluster().await;
    let grow = |file: &File| file.write_all_at(b"more", file.metadata().unwrap().len()).unwrap();
    let shrink = |file: &File| file.set_len(10).unwrap();
    let rewrite = |file: &File| file.write_all_at(b"other bytes", 0).unwrap();
    let rewrite_and_put_time_back = |file: &File| {
        let time = file.metadata().unwrap().modified().unwrap();
        rewrite(file);
        file.set_modified(time).unwrap();
    };
    type Change<'a> = &'a dyn Fn(&File);
    let cases: [(_, Change); 5] = [
        (PUT, &shrink),
        (PUT_FOLDER, &grow),
        (PUT_STANDARD_INPUT, &rewrite),
        (PUT, &rewrite_and_put_time_back),
        (SYNC, &rewrite_and_put_time_back),
    ];
    for (number, (args, change)) in cases.into_iter().enumerate() {
        write(&cluster.path("tree/f"), data(&number.to_string(), STRIPE + 1));
        let file = File::options().write(true).open(cluster.path("tree/f")).unwrap();
        check_upload(&cluster, &proxies, args, || change(&file)).await;
    }
}

#[tokio::test]
async fn a_write_that_moves_no_time_is_noticed_during_an_upload() {
    let (cluster, proxies) = proxied_cluster().await;
    write(&cluster.path("tree/f"), data("f", 100_000));
    let mut mapped = MappedFile::new(&cluster.path("tree/f"));
    mapped.set_first_byte(1);
    check_upload(&cluster, &proxies, PUT, || mapped.set_first_byte(2)).await;
}

#[tokio::test]
async fn a_file_that_never_rests_leaves_its_object_alone_and_holds_up_no_other() {
    let cluster = Setup::new(6).start().await;
    cluster.put("f", 10).await;
    write(&cluster.path("tree/f"), data("growing", STRIPE));
    let mut file = File::options().append(true).open(cluster.path("tree/f")).unwrap();
    for args in [SYNC, PUT_FOLDER, PUT] {
        write(&cluster.path("tree/other"), args[1]);
        let keep_appending = async {
            loop {
                file.write_all(b"a line\n").unwrap();
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        let ran = tokio::select! { ran = cluster.cli(args) => ran, never = keep_appending => never };
        assert!(!ran.success && ran.stderr.contains("tree/f: it kept changing"), "{ran:?}");
        cluster.check("f", 10).await;
        if args != PUT {
            assert_eq!(stored(&cluster, "other").await, args[1].as_bytes());
        }
    }
}

#[tokio::test]
async fn what_has_no_fixed_size_is_stored_as_it_comes() {
    let cluster = Setup::new(6).start().await;
    // Every read of it gives other bytes.
    cluster.cli(&["put", "/proc/sys/kernel/random/uuid", "b/uuid"]).await.ok();
    assert_eq!(stored(&cluster, "uuid").await.len(), 37);
    run(&mut cluster.command(&["put", "/dev/stdin", "b/pipe"]), b"piped").await.ok();
    assert_eq!(stored(&cluster, "pipe").await, b"piped");

    write(&cluster.path("table"), "header rows");
    let mut begun = File::open(cluster.path("table")).unwrap();
    begun.seek(SeekFrom::Start(7)).unwrap();
    assert!(cluster.command(PUT_STANDARD_INPUT).stdin(begun).output().await.unwrap().status.success());
    assert_eq!(stored(&cluster, "f").await, b"rows");
}
