//! `regrow scrub`, `drain`, `forget` and `widen`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use regrow_client::{Client, Error, reports::ClusterStatus};
use serde_json::json;

use super::{POLL, status::progress, watch};
use crate::{
    objects::Address,
    output::{self, count, printable, size},
    settings::Global,
};

/// Work counts as stuck once all of it has waited for a node this long.
const STUCK_AFTER: Duration = Duration::from_secs(5);
/// Or once none of it has been done for this long, and the cluster has something to say.
const STALLED_AFTER: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Waiting {
    /// Return at once; the work goes on in the cluster
    #[arg(long)]
    no_wait: bool,
}

#[derive(clap::Args)]
pub struct DrainArgs {
    /// The node's id or a prefix of it, its name, or its address
    node: String,
    /// Let the node take shards again
    #[arg(long)]
    cancel: bool,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
pub struct ForgetArgs {
    /// The node's id or a prefix of it, its name, or its address
    node: String,
}

#[derive(clap::Args)]
pub struct WidenArgs {
    /// One object, or a bucket with all its objects and those begun later
    #[arg(value_name = "BUCKET[/KEY]")]
    target: Address,
    /// The new number of shards in a stripe
    #[arg(long)]
    n: usize,
    #[command(flatten)]
    waiting: Waiting,
}

/// Waits until the test passes. Fails if all the work that is left cannot go on.
async fn finish(client: &Client, done: impl Fn(&ClusterStatus) -> bool) -> Result<ClusterStatus> {
    let mut moving = Instant::now();
    let mut changed = Instant::now();
    let mut pending = None;
    let ended = |status: &ClusterStatus| {
        let all_work_waits =
            status.repair.as_ref().is_some_and(|repair| repair.waiting > 0 && repair.pending <= repair.waiting);
        if status.surveying || !all_work_waits {
            moving = Instant::now();
        }
        let before = std::mem::replace(&mut pending, status.repair.as_ref().map(|repair| repair.pending));
        if before != pending || status.pressing_notices().next().is_none() {
            changed = Instant::now();
        }
        let is_done = done(status) && !status.surveying;
        let is_stuck = moving.elapsed() > STUCK_AFTER || changed.elapsed() > STALLED_AFTER;
        is_done || is_stuck
    };
    let status = watch(client, Duration::MAX, ended).await?;
    ensure!(
        changed.elapsed() <= STALLED_AFTER,
        "the work goes on, but has not advanced for a minute: {}",
        printable(&status.notices.join("; "))
    );
    ensure!(done(&status), "{}; the work goes on by itself once a node is added or returns", progress(&status));
    Ok(status)
}

pub async fn scrub(args: Waiting, global: &Global) -> Result<()> {
    let admin = global.client()?.admin();
    let spinner = output::spinner();
    let mut report = admin.start_scrub().await?;
    if args.no_wait {
        return global.report(&report, format!("the scrub has started on {}", count(report.running.into(), "node")));
    }
    // If one of these answers later, it speaks of an earlier scrub.
    let never_started = report.silent_nodes.clone();
    while report.running > 0 {
        spinner.set_message(format!(
            "{} checked ({})",
            count(report.shards_checked, "shard"),
            size(report.bytes_checked)
        ));
        tokio::time::sleep(2 * POLL).await;
        report = admin.scrub_progress().await?;
    }
    spinner.finish_and_clear();
    report.silent_nodes.retain(|node| !never_started.contains(node));
    report.silent_nodes.extend(never_started);
    let mut text = format!("checked {} ({}): ", count(report.shards_checked, "shard"), size(report.bytes_checked));
    text += &match report.shards_damaged {
        0 => "none damaged".into(),
        damaged => {
            format!("{damaged} damaged, on {}; `regrow status` shows their repair", report.damaged_nodes.join(", "))
        }
    };
    if report.shards_unreadable > 0 {
        text += &format!("; {} could not be read, and will be tried again or rebuilt", report.shards_unreadable);
    }
    if !report.silent_nodes.is_empty() {
        text +=
            &format!("; not checked, as they do not serve (see `regrow status`): {}", report.silent_nodes.join(", "));
    }
    global.report(&report, printable(&text))
}

pub async fn drain(args: DrainArgs, global: &Global) -> Result<()> {
    let client = global.client()?;
    if args.cancel {
        let node = client.admin().cancel_drain(&args.node).await?;
        return global.report(&node, format!("{} takes shards again", printable(&node.name)));
    }
    let node = client.admin().drain(&args.node).await?;
    let name = printable(&node.name);
    if args.waiting.no_wait {
        return global.report(&node, format!("{name} is draining"));
    }
    let find = |status: &ClusterStatus| status.nodes.iter().find(|other| other.id == node.id).cloned();
    let status =
        finish(&client, |status| find(status).is_none_or(|node| node.recorded_shards == 0 || !node.draining)).await?;
    let withheld = status.census.map_or(0, |census| census.undecided_objects + census.incomplete_objects);
    match find(&status).filter(|node| node.draining) {
        Some(node) if withheld > 0 && node.shards > 0 => bail!(
            "{name} may still have shards of {}, which are not moved: see `regrow undecided list`, publish or discard \
             them, and drain it again",
            count(withheld, "undecided or incomplete object")
        ),
        Some(node) => global.report(&node, format!("{name} is drained: stop it, and run `regrow forget {}`", node.id)),
        None => bail!("the drain of {name} was cancelled"),
    }
}

pub async fn forget(args: ForgetArgs, global: &Global) -> Result<()> {
    let node = global.client()?.admin().forget(&args.node).await?;
    global.report(&node, format!("{} is forgotten, and its directory can be emptied", printable(&node.name)))
}

pub async fn widen(WidenArgs { target, n, waiting }: WidenArgs, global: &Global) -> Result<()> {
    let client = global.client()?;
    let raise_n = async || match target.key.as_str() {
        "" => client.admin().widen_bucket(&target.bucket, n).await,
        key => client.admin().widen_object(&target.bucket, key, n).await.map(u64::from),
    };
    let mut objects = raise_n().await?;
    if !waiting.no_wait {
        finish(&client, |status| status.whole).await?;
        // A recode that began during the wait may have narrowed the objects again.
        let narrowed = match raise_n().await {
            Err(Error::NoSuchObject(_)) => 0,
            outcome => outcome.context("cannot confirm that no recode has undone the widening")?,
        };
        if narrowed > 0 {
            objects = objects.max(narrowed);
            finish(&client, |status| status.whole).await?;
        }
    }
    let verb = if waiting.no_wait { "widening" } else { "widened" };
    global.report(&json!({ "objects": objects, "n": n }), format!("{verb} {} to n = {n}", count(objects, "object")))
}
