//! What a full disk of 20 TB costs its node. A few hundred of its shards are real, and the rest are made up.

use std::{
    fs::{self, File},
    path::PathBuf,
    time::Duration,
};

use regrow_codec::Code;
use regrow_proto::v1::{self, helper_products_request::Item, node_client::NodeClient};
use regrow_store::{Config, Opening, Store, made_up};
use rustix::fs::{Advice, fadvise};
use tokio::time::sleep;

use crate::{
    MIB, Mode, Table,
    block_trace::BlockTrace,
    harness::{Cluster, Daemon, Image, data},
    load::seconds,
    table::{FEW_SHARDS, MANY_SHARDS},
    usage::{peak_megabytes, processor_seconds, settle_disk},
};

const SHARD_LEN: u32 = 1_679_360;
const OBJECT_LEN: usize = 256 * MIB;
const OBJECTS: usize = 6;
const IDLE_TIME: Duration = Duration::from_secs(60);
const SAMPLES: usize = 15;

pub async fn run(table: &mut Table) {
    for (column, shards) in [(FEW_SHARDS, 100_000), (MANY_SHARDS, 12_000_000)] {
        let mut set = |measure: &str, value| table.set(measure, column, value);
        let mut cluster = Mode::Volumes.setup(0).with("rotational", "true").start().await;
        let disk = Image::made_with(&cluster, 64 << 30, &["-N", "2000000", "-E", "lazy_itable_init=0"]);
        cluster.add_nodes(1, |_, node| node.dir = disk.mount_point.join("node")).await;
        cluster.add_nodes(5, |_, _| ()).await;
        cluster.client.ensure_bucket("b").await.unwrap();
        for number in 0..OBJECTS {
            put(&cluster, number).await;
        }
        let real = cluster.nodes[0].inventory().await;
        let real_files = cluster.nodes[0].volume_files();
        cluster.nodes[0].stop().await;
        make_up(&cluster.nodes[0], shards);

        let trace = remount(&disk);
        set("disk reads before a cold node serves", trace.during(cluster.nodes[0].start()).await.count);
        cluster.until_node_is(0, "up").await;
        // Asking about a scrub that is not running has an audit begin, which lists every shard.
        cluster.client.admin().scrub_progress().await.unwrap();
        set("its audit, s", seconds(until_audited(&cluster)).await);
        let pid = cluster.nodes[0].pid();
        let before = processor_seconds(pid);
        sleep(IDLE_TIME).await;
        set("idle processor time, % of a core", (processor_seconds(pid) - before) / IDLE_TIME.as_secs_f64() * 100.0);

        let node = &cluster.nodes[0];
        let files = [&real_files[..], &node.index_tables()].concat();
        for (what, helps) in [("a shard", false), ("a helper's part", true)] {
            let [with_folders, without] = [Cached::Folders(&files), Cached::Nothing];
            set(&format!("seeks to read {what}"), median_seeks(&trace, node, &real, helps, with_folders).await);
            set(
                &format!("seeks to read {what}, with no folder cached"),
                median_seeks(&trace, node, &real, helps, without).await,
            );
        }
        drop(trace);
        set("peak memory until then, MB", peak_megabytes([pid]));

        // The node gets 107 MB of this, which is a little short of what has its index flushed.
        put(&cluster, OBJECTS).await;
        set("peak memory with a large put, MB", peak_megabytes([pid]));
        cluster.nodes[0].kill().await;
        let trace = remount(&disk);
        set("disk reads before it serves after SIGKILL", trace.during(cluster.nodes[0].start()).await.count);
        cluster.until_node_is(0, "up").await;
        until_audited(&cluster).await;
        set("seeks a GB scrubbed", seeks_a_scrubbed_gigabyte(&trace, &cluster.nodes[0], real.len()).await);
        cluster.nodes[0].kill().await;
    }
}

async fn put(cluster: &Cluster, number: usize) {
    let key = number.to_string();
    cluster.client.put("b", &key).send(&data(&key, OBJECT_LEN)[..]).await.unwrap();
}

fn make_up(node: &Daemon, shards: u64) {
    let config = Config {
        dir: node.dir.clone(),
        boot_id: String::new(),
        spill_above: None,
        volume_size: 32 << 20,
        reserve: 0,
        capacity: None,
        rotational: None,
    };
    let store = Store::open(&config, &Opening::default()).unwrap();
    made_up::add_shards(&store, shards).unwrap();
    store.close().unwrap();
}

fn remount(disk: &Image) -> BlockTrace {
    disk.unmount();
    disk.mount();
    BlockTrace::of(&disk.mount_point)
}

async fn until_audited(cluster: &Cluster) {
    while cluster.client.admin().status().await.unwrap().surveying {
        sleep(Duration::from_millis(100)).await;
    }
}

/// What the kernel still has in memory when a read begins.
#[derive(Clone, Copy)]
enum Cached<'a> {
    /// The file system's own records, and nothing of these files.
    Folders(&'a [PathBuf]),
    Nothing,
}

impl Cached<'_> {
    fn bring_about(self) {
        settle_disk();
        match self {
            Self::Folders(files) => {
                files.iter().flat_map(File::open).for_each(|file| fadvise(file, 0, None, Advice::DontNeed).unwrap());
            }
            Self::Nothing => fs::write("/proc/sys/vm/drop_caches", "3").unwrap(),
        }
    }
}

async fn median_seeks(trace: &BlockTrace, node: &Daemon, real: &[v1::Holding], helps: bool, cached: Cached<'_>) -> f64 {
    let mut seeks = Vec::new();
    for holding in real.iter().step_by(real.len() / SAMPLES) {
        // The node keeps a few megabytes of its index in memory. Listing other shards pushes these out.
        for number in (0..100_000).step_by(100) {
            let stripes = vec![regrow_proto::id::UploadId::new(u64::MAX / 2, number).stripe(0, 0).to_vec()];
            NodeClient::new(node.channel())
                .probe(v1::ProbeRequest { node: node.number(), stripes, verify: Vec::new() })
                .await
                .unwrap();
        }
        cached.bring_about();
        seeks.push(trace.during(read(node, holding, helps)).await.seeks);
    }
    seeks.sort_by(f64::total_cmp);
    seeks[seeks.len() / 2]
}

async fn read(node: &Daemon, holding: &v1::Holding, helps: bool) {
    let v1::Holding { stripe, index, digest, .. } = holding.clone();
    let shard = Some(v1::ShardName { stripe, index, digest });
    let mut client = NodeClient::new(node.channel());
    if helps {
        let code = Code::new(&Default::default()).unwrap();
        let lost = (index + 1) % code.n() as u32;
        let item = Item {
            shard,
            code: code.description().into(),
            lost,
            data_len: SHARD_LEN / code.alpha() as u32 * code.message_symbols() as u32,
            helpers: (0..code.n() as u32).filter(|&helper| helper != lost).collect(),
            gathered: Vec::new(),
        };
        let request = v1::HelperProductsRequest { node: node.number(), items: vec![item] };
        let mut frames = client.helper_products(request).await.unwrap().into_inner();
        while let Some(frame) = frames.message().await.unwrap() {
            assert_eq!(frame.faults, []);
        }
    } else {
        let request = v1::ReadShardRequest {
            node: node.number(),
            shard,
            ranges: vec![v1::ByteRange { offset: 0, len: SHARD_LEN }],
        };
        let mut frames = client.read_shard(request).await.unwrap().into_inner();
        while frames.message().await.unwrap().is_some() {}
    }
}

/// The real shards come first, and the count ends before the scrub has met a made-up one.
async fn seeks_a_scrubbed_gigabyte(trace: &BlockTrace, node: &Daemon, real_shards: usize) -> f64 {
    Cached::Nothing.bring_about();
    let mut progress = v1::ScrubProgress::default();
    let scrub = async {
        let mut start = true;
        while progress.shards_checked < real_shards as u64 * 9 / 10 {
            let request = v1::NodeScrubRequest { node: node.number(), start: std::mem::take(&mut start) };
            progress = NodeClient::new(node.channel()).scrub(request).await.unwrap().into_inner();
            sleep(Duration::from_millis(2)).await;
        }
    };
    trace.during(scrub).await.seeks / (progress.bytes_checked as f64 / 1e9)
}
