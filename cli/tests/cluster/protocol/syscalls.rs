//! Evidence from `strace` that each acknowledgement follows a sync of what it depends on.
//!
//! Every sync is held up before it starts, so an answer that did not wait for one would beat it.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use regrow_proto::v1::{self, node_client::NodeClient, order::Method};

use super::{LATE_TERM, seat, stripe, write_shard};
use crate::harness::{Daemon, NEEDLE_LEN, Setup, data, files_under, until};

const SYNC_DELAY: Duration = Duration::from_millis(300);

/// A write or a sync that succeeded.
struct Call {
    is_sync: bool,
    file: PathBuf,
    /// What was written, as strace prints it.
    text: String,
    began: Duration,
    ended: Duration,
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap()
}

/// Restarts a daemon under strace, which leaves one file a thread in the folder that this returns.
async fn trace(daemon: &mut Daemon) -> PathBuf {
    let dir = daemon.dir.with_extension("trace");
    fs::create_dir(&dir).unwrap();
    let flags = "strace -D -ff -qq -ttt -T -y -xx -s 1048576 --trace=write,pwrite64,writev,pwritev,fsync,fdatasync";
    daemon.wrapper = flags.split(' ').map(String::from).collect();
    daemon.wrapper.push(format!("--inject=fsync,fdatasync:delay_enter={}", SYNC_DELAY.as_micros()));
    daemon.wrapper.push(format!("--output={}/thread", dir.display()));
    daemon.restart().await;
    dir
}

/// Reads a line like `1.5 fsync(3<\x2f\x61>) = 0 (DELAYED) <0.25>`.
fn parse(line: &str) -> Option<Call> {
    let seconds = |text: &str| text.parse().ok().map(Duration::from_secs_f64);
    let (began, rest) = line.split_once(' ')?;
    let (name, rest) = rest.split_once('(')?;
    let (file, rest) = rest.split_once('<')?.1.split_once('>')?;
    let (text, result) = rest.rsplit_once(" = ").filter(|(_, result)| !result.starts_with(['-', '?']))?;
    let began = seconds(began)?;
    let took = seconds(result.rsplit_once('<')?.1.strip_suffix('>')?)?;
    let is_sync = name.contains("sync");
    let file = String::from_utf8(hex::decode(file.replace("\\x", "")).ok()?).ok()?;
    let took = if is_sync { took.max(SYNC_DELAY) } else { took };
    Some(Call { is_sync, file: file.into(), text: text.into(), began, ended: began + took })
}

/// Checks that these bytes went to a file that was then synced, all before `acknowledged`. For a
/// file of its own, so was the folder that names it. Returns the file.
async fn check_durable(trace: &Path, what: &str, bytes: &[u8], acknowledged: Duration) -> PathBuf {
    let needle: String = bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect();
    let evidence = async || {
        let threads: Vec<_> = files_under(trace).iter().map(|file| fs::read_to_string(file).unwrap()).collect();
        let calls: Vec<_> = threads.iter().flat_map(|thread| thread.lines()).filter_map(parse).collect();
        let writes = calls.iter().filter(|call| call.file.is_absolute() && call.text.contains(&needle));
        let write = writes.min_by_key(|call| call.began).ok_or("no write of it")?;
        let synced = |file: &Path| {
            let mut syncs = calls.iter().filter(|call| call.is_sync && call.file == file);
            syncs.any(|sync| sync.began >= write.ended && sync.ended <= acknowledged)
        };
        let is_appended = write.file.ends_with("db") || write.file.extension().is_some_and(|kind| kind == "wal");
        let named = is_appended || synced(write.file.parent().unwrap());
        Ok((write.file.clone(), synced(&write.file) && named))
    };
    let (file, durable) = until(&format!("{what} shows in the trace"), evidence).await;
    assert!(durable, "{what} was acknowledged before {} was synced", file.display());
    file
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_node_acknowledges_shards_labels_and_rebuilds_only_after_their_syscalls_to_sync() {
    let mut cluster = Setup::new(2).with("spill_above", "64KiB").start().await;
    // With nobody else to call on the node, each sync is there for the call that the test makes.
    cluster.coordinator.stop().await;
    let trace = trace(&mut cluster.nodes[0]).await;
    let [traced, helper] = &cluster.nodes[..] else { unreachable!() };
    let node = traced.number();
    let mut client = NodeClient::new(traced.channel());
    let check_shard = async |what: &str, info: &v1::StripeInfo, shard: &[u8], spilled: bool| {
        let acknowledged = now();
        // A volume has a checksum after every 512 bytes.
        let last_run = (shard.len() - NEEDLE_LEN) / NEEDLE_LEN * NEEDLE_LEN;
        for end in [&shard[..NEEDLE_LEN], &shard[last_run..][..NEEDLE_LEN]] {
            let file = check_durable(&trace, what, end, acknowledged).await;
            assert_eq!(!file.ends_with("db"), spilled, "{what} went to {}", file.display());
        }
        check_durable(&trace, &format!("the record of {what}"), &info.digests[2], acknowledged).await;
    };

    for (number, (len, spilled)) in (0..).zip([(3000, false), (60_000, false), (300_000, true)]) {
        let (info, shards) = stripe(2 * number, len);
        write_shard(traced, &info, 2, &shards[2]).await.unwrap();
        check_shard(&format!("a written shard of {len}"), &info, &shards[2], spilled).await;

        let body = data(&format!("label {number}"), 100);
        let labels =
            vec![v1::Label { amended: None, upload: info.id[..16].to_vec(), retired: false, body: body.clone() }];
        let mark = Some(v1::Mark { term: LATE_TERM, revision: 0 });
        client.put_labels(v1::PutLabelsRequest { node, mark, labels }).await.unwrap();
        check_durable(&trace, "a label", &body, now()).await;

        let (info, shards) = stripe(2 * number + 1, len);
        for index in [0, 1] {
            write_shard(helper, &info, index, &shards[index as usize]).await.unwrap();
        }
        let sources = vec![seat(helper, 0), seat(helper, 1)];
        let targets = vec![seat(traced, 2)];
        let order = v1::Order {
            method: Method::Regenerate.into(),
            stripe: Some(info.clone()),
            sources,
            targets,
            receivers: vec![2; 2],
        };
        let answer = client.rebuild(v1::RebuildRequest { node, term: LATE_TERM, orders: vec![order] }).await;
        assert_eq!(answer.unwrap().into_inner().outcomes[0].stored, [2]);
        check_shard(&format!("a regenerated shard of {len}"), &info, &shards[2], spilled).await;
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn the_coordinator_acknowledges_buckets_and_commits_only_after_their_syscalls_to_sync() {
    let mut cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").with("suspect_after", "10s").start().await;
    let trace = trace(&mut cluster.coordinator).await;
    cluster.until_healthy().await;
    let client = &cluster.client;
    let bucket = hex::encode(data("bucket", 16));
    client.create_bucket(&bucket, None).await.unwrap();
    check_durable(&trace, "a bucket", bucket.as_bytes(), now()).await;

    // An object's hash first reaches the catalog with its commit.
    let object = client.put(&bucket, "k").send(&data("k", 100)[..]).await.unwrap();
    check_durable(&trace, "a commit", &hex::decode(object.digest).unwrap(), now()).await;
    let upload = client.put(&bucket, "k").multipart().await.unwrap();
    let etag = upload.put_part(1, &data("part", 100)[..]).await.unwrap().etag;
    check_durable(&trace, "a part", &hex::decode(&etag).unwrap(), now()).await;
    let object = upload.complete(&[(1, etag)], None).await.unwrap();
    check_durable(&trace, "a completion", &hex::decode(object.digest).unwrap(), now()).await;
}
