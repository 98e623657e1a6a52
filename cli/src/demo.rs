//! `regrow demo`: the whole story on a throwaway cluster.

use std::{
    io::Cursor,
    path::PathBuf,
    pin::Pin,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use rand::RngCore;
use regrow_client::{
    ObjectInfo,
    reports::{ClusterStatus, RepairStatus},
};
use serde::Serialize;
use serde_json::json;
use tokio::io::AsyncRead;
use tokio_util::io::InspectReader;

use crate::{
    admin::watch,
    local::{self, Cluster, Launcher},
    objects::put::open_file,
    output::{self, count, size},
    settings::Global,
};

const NODES: usize = 8;
const MADE_UP_LEN: usize = 32 << 20;
const BUCKET: &str = "demo";
const KEY: &str = "file";
const REPAIR_DEADLINE: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args, Serialize)]
pub struct Args {
    /// The file to store, or - for standard input [default: 32 MiB of random bytes]
    #[serde(skip)]
    file: Option<PathBuf>,
    /// Where to make the cluster's temporary folder [default: the system's]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// Keep shards above this size in files, not in sled
    #[arg(long, value_name = "SIZE")]
    spill_above: Option<String>,
}

/// What the demo stores.
struct Source {
    reader: Pin<Box<dyn AsyncRead + Send>>,
    /// If it is known.
    len: Option<u64>,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let mut settings = global.settings(&args)?;
    // The story is told for the default profile.
    settings.given.remove("default_profile");
    let source = match &args.file {
        Some(path) => open_file(path).await.map(|input| Source { reader: Box::pin(input.file), len: input.len })?,
        None => {
            let mut bytes = vec![0; MADE_UP_LEN];
            rand::rng().fill_bytes(&mut bytes);
            Source { reader: Box::pin(Cursor::new(bytes)), len: Some(MADE_UP_LEN as u64) }
        }
    };
    let parent = settings.dir.clone().unwrap_or_else(std::env::temp_dir);
    let dir = tempfile::tempdir_in(&parent).with_context(|| format!("cannot make a folder in {}", parent.display()))?;
    let launcher =
        Launcher::new(dir.path(), &settings, &[("suspect_after", "2s"), ("lost_after", "3s"), ("reserve", "128MiB")])?;
    let cluster = Cluster::start(&launcher, &settings, "127.0.0.1:0", NODES).await?;
    let mut demo = Demo { cluster, json: global.json };
    let outcome = demo.tell(source).await;
    local::stop(demo.cluster.nodes.into_iter().chain([demo.cluster.coordinator])).await;
    outcome
}

struct Demo {
    cluster: Cluster,
    json: bool,
}

impl Demo {
    fn say(&self, text: String) -> Result<()> {
        if self.json { Ok(()) } else { output::line(text) }
    }

    async fn tell(&mut self, source: Source) -> Result<()> {
        self.say(format!("Started a coordinator and {NODES} nodes, each a process of its own."))?;
        let started = Instant::now();
        let (object, hash) = self.store(source).await?;
        let profile = &object.profile;
        let took = started.elapsed();
        self.say(format!(
            "Stored {} in {took:.1?} as {profile}: any {} of a stripe's {} shards give it back.",
            size(object.size),
            profile.k(),
            profile.n()
        ))?;

        let first = self.kill_holder(0).await?;
        let repair = self.await_repair(&first).await?;
        let saving = repair.reed_solomon_bytes as f64 / repair.network_bytes as f64;
        self.say(format!(
            "Regrew {} ({}) on the other nodes, and the cluster is healthy again.\n\n{}\n",
            count(repair.shards_rebuilt, "shard"),
            size(repair.bytes_rebuilt),
            output::table(&[
                vec!["    moved between nodes".into(), size(repair.network_bytes)],
                vec![
                    format!("    Reed-Solomon ({}, {}) would move", profile.n(), profile.k()),
                    size(repair.reed_solomon_bytes),
                    if saving > 1.0 {
                        format!("{saving:.1} times as much")
                    } else {
                        "(too small an object to gain)".into()
                    },
                ],
                vec!["    read from the helpers' disks".into(), size(repair.disk_read_bytes)],
            ])
        ))?;

        // The regrown shard is spared, so that reading back depends on it.
        let killed = [first, self.kill_holder(1).await?, self.kill_holder(2).await?];
        let started = Instant::now();
        let read_back = self.read_hash(object.size).await?;
        ensure!(read_back == hash, "the file came back changed: its BLAKE3 hash was {hash}, and is {read_back}");
        self.say(format!(
            "Read it back in {:.1?} with 3 of {NODES} nodes dead: identical (BLAKE3 {}).",
            started.elapsed(),
            &hash.to_hex()[..16]
        ))?;
        if self.json {
            let report = json!({ "size": object.size, "profile": profile.to_string(), "killed": killed, "repair": repair, "identical": true });
            output::line(serde_json::to_string_pretty(&report)?)?;
        }
        Ok(())
    }

    async fn store(&self, Source { reader, len }: Source) -> Result<(ObjectInfo, blake3::Hash)> {
        let client = &self.cluster.client;
        let bar = output::byte_bar(len);
        client.ensure_bucket(BUCKET).await?;
        let mut hasher = blake3::Hasher::new();
        let reader = InspectReader::new(reader, |bytes: &[u8]| _ = hasher.update(bytes));
        let object = client.put(BUCKET, KEY).on_progress(move |bytes| bar.set_position(bytes)).send(reader).await?;
        watch(client, REPAIR_DEADLINE, |status| status.is_healthy()).await?;
        Ok((object, hasher.finalize()))
    }

    /// Kills the node with this shard of the first stripe, and returns its name.
    async fn kill_holder(&mut self, shard: usize) -> Result<String> {
        let layout = self.cluster.client.admin().locate(BUCKET, KEY, 0).await?;
        let holder = layout.stripes.first().and_then(|stripe| stripe.nodes.get(shard));
        let node =
            self.cluster.nodes.iter_mut().find(|node| node.id.as_ref() == holder).context("a shard has no node")?;
        node.child.kill().await?;
        let name = node.name.clone();
        let pid = node.pid;
        self.say(format!("Killed {name} (pid {pid}) with SIGKILL."))?;
        Ok(name)
    }

    async fn await_repair(&self, killed: &str) -> Result<RepairStatus> {
        let healed = |status: &ClusterStatus| {
            status.is_healthy() && status.nodes.iter().any(|node| node.name == killed && node.state == "lost")
        };
        let stuck = |status: &ClusterStatus| {
            let none_suspect = status.nodes.iter().all(|node| node.state != "suspect");
            none_suspect
                && !status.surveying
                && status.nodes.iter().any(|node| node.state == "up" && node.free_bytes == 0)
        };
        let status = watch(&self.cluster.client, REPAIR_DEADLINE, |status| healed(status) || stuck(status)).await?;
        ensure!(healed(&status), "the disk has no room for the repair: try a smaller file, or another disk with --dir");
        Ok(status.repair.unwrap_or_default())
    }

    async fn read_hash(&self, len: u64) -> Result<blake3::Hash> {
        let bar = output::byte_bar(Some(len));
        let mut download =
            self.cluster.client.get(BUCKET, KEY).await?.on_progress(move |bytes| bar.set_position(bytes));
        let mut hasher = blake3::Hasher::new();
        while let Some(run) = download.try_next().await? {
            hasher.update(&run);
        }
        Ok(hasher.finalize())
    }
}
