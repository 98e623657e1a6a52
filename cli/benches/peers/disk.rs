//! The disk that a node takes, writes and reads, beside the bytes of its shards.

use std::{
    fs::File,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_proto::v1::{self, node_client::NodeClient};
use rustix::fs::{Advice, fadvise};

use crate::{
    MIB, Mode, Table,
    harness::{Cluster, Daemon, data, files_under, seed},
    usage::settle_disk,
};

const MB: usize = 1_000_000;
const OBJECT_LEN: usize = 4 * MB;
const PUTS_AT_ONCE: usize = 2;
const MINUTE: Duration = Duration::from_secs(60);
/// The disk for each live byte at which space counts as having come back.
const AIM: f64 = 1.25;
const RUN_LEN: u32 = 16 << 10;
/// 25 MB a second, which replaces all that a node holds in 40 seconds.
const STEADY_PUT_EVERY: Duration = Duration::from_millis(160);

#[derive(Clone, Copy)]
enum Pace {
    Steady,
    FlatOut,
}

impl Pace {
    fn name(self) -> &'static str {
        match self {
            Self::Steady => "steadily",
            Self::FlatOut => "flat out",
        }
    }

    fn time_a_put(self) -> Duration {
        match self {
            Self::Steady => STEADY_PUT_EVERY,
            Self::FlatOut => Duration::ZERO,
        }
    }
}

/// Two nodes with a whole copy each, so that a node's share of the one disk is not too far from a disk of its own.
struct Pair {
    cluster: Cluster,
    body: Vec<u8>,
    objects: usize,
}

impl Pair {
    async fn holding(mode: Mode, bytes: usize) -> Self {
        let cluster = mode.setup(2).with("default_profile", "rs:n=2,k=1").with("grace", "2s").start().await;
        cluster.client.ensure_bucket("b").await.unwrap();
        let pair = Self { cluster, body: data("object", OBJECT_LEN), objects: bytes / OBJECT_LEN };
        pair.put(0..pair.objects, Pace::FlatOut).await;
        pair.until_it_holds(pair.objects).await;
        pair
    }

    async fn put(&self, numbers: impl IntoIterator<Item = usize>, pace: Pace) {
        let began = Instant::now();
        let put = async |(turn, number): (u32, usize)| {
            tokio::time::sleep_until((began + pace.time_a_put() * turn).into()).await;
            self.cluster.client.put("b", &number.to_string()).send(&self.body[..]).await.unwrap();
        };
        stream::iter((0..).zip(numbers)).for_each_concurrent(PUTS_AT_ONCE, put).await;
    }

    async fn until_it_holds(&self, objects: usize) {
        let holds = |node: &v1::NodeStatus| node.shards == objects as u64;
        self.cluster.until_status("the nodes hold just the objects", |status| status.nodes.iter().all(holds)).await;
    }

    fn node(&self) -> &Daemon {
        &self.cluster.nodes[0]
    }

    /// The disk that the worse node takes for each byte of this many objects.
    fn disk_a_byte(&self, objects: usize) -> f64 {
        self.cluster.nodes.iter().map(Daemon::disk_bytes).max().unwrap() as f64 / (objects * OBJECT_LEN) as f64
    }
}

pub async fn run(table: &mut Table) {
    for mode in Mode::BOTH {
        let mut set = |measure: &str, value| table.set(measure, mode.column(), value);
        let small = Pair::holding(mode, 20 * MB).await;
        set("20 MB a node: disk over the shards' bytes, fresh", small.disk_a_byte(small.objects));
        drop(small);
        for megabytes in [200, 5000] {
            let mut set = |measure: &str, value| set(&format!("{megabytes} MB a node: {measure}"), value);
            delete_half(&Pair::holding(mode, megabytes * MB).await, &mut set).await;
        }
        for pace in [Pace::Steady, Pace::FlatOut] {
            let mut set = |measure: &str, value| set(&format!("overwriting {}: {measure}", pace.name()), value);
            overwrite(&Pair::holding(mode, 1000 * MB).await, pace, &mut set).await;
        }
        cold_runs(mode, &mut set).await;
    }
}

async fn delete_half(pair: &Pair, set: &mut impl FnMut(&str, f64)) {
    set("disk over the shards' bytes, fresh", pair.disk_a_byte(pair.objects));
    settle_disk();
    for number in (0..pair.objects).step_by(2) {
        pair.cluster.client.delete("b", &number.to_string()).await.unwrap();
    }
    tokio::time::sleep(Duration::from_secs(2)).await;
    let grace_ended = Instant::now();
    let left = pair.objects / 2;
    while pair.disk_a_byte(left) > AIM && grace_ended.elapsed() < 10 * MINUTE {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    set(
        &format!("seconds from deleting half, after `grace`, until that is {AIM}"),
        grace_ended.elapsed().as_secs_f64(),
    );
    tokio::time::sleep(MINUTE.saturating_sub(grace_ended.elapsed())).await;
    set("the same ratio after a minute, or then", pair.disk_a_byte(left));
}

/// Replaces objects at random. The first round only brings the volumes into their steady state.
async fn overwrite(pair: &Pair, pace: Pace, set: &mut impl FnMut(&str, f64)) {
    const ROUNDS: usize = 2;
    let mut rng = StdRng::seed_from_u64(seed());
    let mut random_objects = |count| (0..count).map(|_| rng.random_range(0..pair.objects)).collect::<Vec<_>>();
    pair.put(random_objects(pair.objects), pace).await;

    let written_before = pair.node().io_count("write_bytes");
    let began = Instant::now();
    let mut ratios = Vec::new();
    let sample = async {
        loop {
            // Replaced objects are the node's to keep until their grace has ended.
            let held = pair.node().inventory().await.len();
            ratios.push(pair.node().disk_bytes() as f64 / (held * OBJECT_LEN) as f64);
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    };
    tokio::select! {
        () = pair.put(random_objects(ROUNDS * pair.objects), pace) => {}
        () = sample => {}
    }
    let put_bytes = (ROUNDS * pair.objects * OBJECT_LEN) as f64;
    set("MB/s", put_bytes / 1e6 / began.elapsed().as_secs_f64());
    set("disk over the shards' bytes, mean", ratios.iter().sum::<f64>() / ratios.len() as f64);
    set("the same at its worst", ratios.into_iter().fold(0.0, f64::max));
    let written = pair.node().io_count("write_bytes") - written_before;
    set("bytes that a node writes for each byte put", written as f64 / put_bytes);
}

/// Reads one run at a random offset from each shard of a node that has just started, with nothing in the page cache.
async fn cold_runs(mode: Mode, set: &mut impl FnMut(&str, f64)) {
    let mut cluster = mode.setup(6).start().await;
    cluster.put("large", 1024 * MIB).await;
    cluster.until_healthy().await;
    let shard_len = cluster.stripes("b", "large").await[0].shard_len as u32;
    cluster.nodes[0].restart().await;
    cluster.until_noticed().await;
    cluster.until_healthy().await;
    let node = &cluster.nodes[0];
    let mut holdings = node.inventory().await;
    // The last stripe is short.
    holdings.pop();
    settle_disk();
    for file in files_under(&node.dir) {
        fadvise(File::open(file).unwrap(), 0, None, Advice::DontNeed).unwrap();
    }

    let counts = || ["rchar", "read_bytes"].map(|name| node.io_count(name));
    let before = counts();
    let mut rng = StdRng::seed_from_u64(seed());
    let mut client = NodeClient::new(node.channel());
    for v1::Holding { stripe, index, digest, .. } in holdings.clone() {
        let request = v1::ReadShardRequest {
            node: node.number(),
            shard: Some(v1::ShardName { stripe, index, digest }),
            ranges: vec![v1::ByteRange { offset: rng.random_range(0..shard_len - RUN_LEN), len: RUN_LEN }],
        };
        let mut frames = client.read_shard(request).await.unwrap().into_inner();
        while frames.message().await.unwrap().is_some() {}
    }
    let after = counts();
    let asked = holdings.len() as f64 * f64::from(RUN_LEN);
    set(
        "a cold run of 16 KiB: bytes that the node asks the kernel for, over the run",
        (after[0] - before[0]) as f64 / asked,
    );
    set(
        "a cold run of 16 KiB: bytes that the kernel reads from the disk, over the run",
        (after[1] - before[1]) as f64 / asked,
    );
}
