//! `regrow dev`: a standing local cluster.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use futures::future::select_all;
use serde::Serialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::{
    gateway,
    input::read_text,
    local::{self, Cluster, Launcher, Process},
    output, secrets,
    settings::{DEFAULT_LISTEN, Global, Settings},
};

/// Short enough to watch a repair.
const LOST_AFTER: &str = "10s";

#[derive(clap::Args, Serialize)]
pub struct Args {
    /// Where to keep the data and the logs [default: regrow-data]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// How many nodes to run
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=512))]
    #[serde(skip)]
    nodes: u16,
    /// Where the coordinator listens [default: 127.0.0.1:7400]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where the S3 gateway listens [default: 127.0.0.1:7480, or a free port with --listen]
    #[arg(long, value_name = "ADDR")]
    s3_listen: Option<String>,
    /// Silence after which a node's shards are rebuilt elsewhere [default: 10s]
    #[arg(long, value_name = "TIME")]
    lost_after: Option<String>,
    /// Keep shards above this size in files, not in sled
    #[arg(long, value_name = "SIZE")]
    spill_above: Option<String>,
}

pub async fn run(args: Args, global: &Global, stop: CancellationToken) -> Result<()> {
    let settings = global.settings(&args)?;
    let dir = settings.dir.clone().unwrap_or_else(|| "regrow-data".into());
    let launcher = Launcher::new(&dir, &settings, &[("lost_after", LOST_AFTER)])?;
    let listen = settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN);
    let Some(cluster) = stop.run_until_cancelled(Cluster::start(&launcher, &settings, listen, args.nodes.into())).await
    else {
        return Ok(());
    };
    let Cluster { coordinator, nodes, .. } = cluster?;
    let url = coordinator.url.clone();
    let gateway = Gateway::start(&launcher, &settings, &dir, &url).await?;
    let s3 = gateway.instructions();
    let summary = json!({
        "coordinator": coordinator,
        "gateway": gateway.process,
        "nodes": nodes,
        "dir": dir,
        "s3_access_key": gateway.secret_key.as_ref().map(|_| ACCESS_KEY),
        "s3_secret_key": gateway.secret_key,
    });
    let mut processes: Vec<Process> = [coordinator, gateway.process].into_iter().chain(nodes).collect();

    let mut rows = vec![["NAME", "PID", "ADDRESS"].map(String::from).to_vec()];
    rows.extend(
        processes.iter().map(|process| vec![process.name.clone(), process.pid.to_string(), process.url.clone()]),
    );
    let victim = processes.last().map_or(0, |node| node.pid);
    let export = if listen == DEFAULT_LISTEN { String::new() } else { format!("  export REGROW_COORDINATOR={url}\n") };
    let text = format!(
        "{}\n\nData and logs are in {}, and the dashboard is at {url}. In another terminal:\n\n{export}  regrow put FILE \
         bucket/key\n  kill -9 {victim}\n  regrow status\n\nOr through S3:\n\n{s3}\n\nCtrl-C stops the cluster.",
        output::table(&rows),
        dir.display()
    );
    if global.json { output::line(summary) } else { output::line(text) }?;

    // A node that dies stays dead, so that its repair can be watched.
    while let Some(at) = stop.run_until_cancelled(first_to_end(&mut processes)).await {
        let name = processes.remove(at).name;
        output::complain(&format!("{name} has stopped; it starts again with the next `regrow dev`"));
        if processes.is_empty() {
            bail!("every process has stopped");
        }
    }
    local::stop(processes).await;
    Ok(())
}

async fn first_to_end(processes: &mut [Process]) -> usize {
    let (_, position, _) = select_all(processes.iter_mut().map(|process| Box::pin(process.child.wait()))).await;
    position
}

/// The access key that the gateway is given, if the settings name none.
const ACCESS_KEY: &str = "regrow";

/// The gateway of the cluster.
struct Gateway {
    process: Process,
    /// The secret of [`ACCESS_KEY`], if it was given that.
    secret_key: Option<String>,
}

impl Gateway {
    async fn start(launcher: &Launcher, settings: &Settings, dir: &Path, coordinator: &str) -> Result<Self> {
        // A cluster that is not on the usual port is probably not the only one.
        let is_usual = settings.listen.as_deref().is_none_or(|listen| listen == DEFAULT_LISTEN);
        let listen =
            settings.s3_listen.as_deref().unwrap_or(if is_usual { gateway::DEFAULT_LISTEN } else { "127.0.0.1:0" });
        let secret_key = if gateway::keys(settings)?.is_empty() { Some(kept_secret(dir)?) } else { None };
        let mut own = vec![("listen", listen), ("coordinator", coordinator)];
        if let Some(secret) = &secret_key {
            own.extend([("s3_access_key", ACCESS_KEY), ("s3_secret_key", secret)]);
        }
        Ok(Self { process: launcher.start("gateway", "gateway", &own).await?, secret_key })
    }

    /// Shell lines that connect a client. A key from the settings is not shown.
    fn instructions(&self) -> String {
        let access = if self.secret_key.is_some() { ACCESS_KEY } else { "…" };
        let secret = self.secret_key.as_deref().unwrap_or("…");
        format!(
            "  export AWS_ACCESS_KEY_ID={access} AWS_SECRET_ACCESS_KEY={secret}\n  aws --endpoint-url {} s3 ls",
            self.process.url
        )
    }
}

/// A secret that is made on the first run and kept in `dir`, so that clients stay set up.
fn kept_secret(dir: &Path) -> Result<String> {
    Ok(read_text(&secrets::make_once(dir, "s3_secret_key")?)?.trim().into())
}
