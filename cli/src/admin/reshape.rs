//! `regrow scrub`, `drain`, `forget` and `widen`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use regrow_client::{
    Client, Error,
    reports::{CatalogMember, ClusterStatus, NodeStatus},
};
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
    #[command(flatten)]
    nodes: Nodes,
    /// Let the node take shards again
    #[arg(long)]
    cancel: bool,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Nodes {
    /// The node's id or a prefix of it, its name, or its address
    node: Option<String>,
    /// All the nodes of this host
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
}

impl Nodes {
    /// Those of the host, if one is named.
    async fn of_host(&self, client: &Client) -> Result<Vec<NodeStatus>> {
        let Some(host) = &self.host else { return Ok(Vec::new()) };
        let mut nodes = client.admin().status().await?.nodes;
        nodes.retain(|node| node.host == *host);
        ensure!(!nodes.is_empty(), "no host is called {host:?}: see `regrow status`");
        ensure!(
            nodes.iter().all(|node| node.zone == nodes[0].zone),
            "several zones have a host {host:?}: name each node"
        );
        Ok(nodes)
    }

    /// Changes each of them, and returns what they are then.
    async fn change(
        &self,
        client: &Client,
        change: impl AsyncFn(&str) -> Result<NodeStatus, Error>,
    ) -> Result<Vec<NodeStatus>> {
        if let Some(node) = &self.node {
            return Ok(vec![change(node).await?]);
        }
        let mut nodes = self.of_host(client).await?;
        let all = nodes.len();
        for (done, node) in nodes.iter_mut().enumerate() {
            *node =
                change(&node.id).await.with_context(|| format!("stopped after {done} of the host's {all} nodes"))?;
        }
        Ok(nodes)
    }

    /// `text` is given what to call them. JSON has one node, or a list of a host's.
    fn report(&self, nodes: &[NodeStatus], global: &Global, text: impl FnOnce(&str) -> String) -> Result<()> {
        match &self.host {
            Some(host) => global.report(&nodes, printable(&text(host))),
            None => global.report(&nodes[0], printable(&text(&nodes[0].name))),
        }
    }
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

pub async fn drain(DrainArgs { nodes: named, cancel, waiting }: DrainArgs, global: &Global) -> Result<()> {
    let client = global.client()?;
    if cancel {
        let nodes = named.change(&client, async |node| client.admin().cancel_drain(node).await).await?;
        return named.report(&nodes, global, |name| format!("{name} takes shards again"));
    }
    let nodes = named.change(&client, async |node| client.admin().drain(node).await).await?;
    if waiting.no_wait {
        return named.report(&nodes, global, |name| format!("{name} is draining"));
    }
    let find = |status: &ClusterStatus| -> Vec<NodeStatus> {
        status.nodes.iter().filter(|other| nodes.iter().any(|node| node.id == other.id)).cloned().collect()
    };
    let status =
        finish(&client, |status| find(status).iter().all(|node| node.recorded_shards == 0 || !node.draining)).await?;
    let drained = find(&status);
    let name = printable(named.host.as_ref().unwrap_or(&nodes[0].name));
    ensure!(
        drained.len() == nodes.len() && drained.iter().all(|node| node.draining),
        "the drain of {name} was cancelled"
    );
    let withheld = status.census.map_or(0, |census| census.undecided_objects + census.incomplete_objects);
    ensure!(
        withheld == 0 || drained.iter().all(|node| node.shards == 0),
        "{name} may still have shards of {}, which are not moved: see `regrow undecided list`, publish or discard \
         them, and drain it again",
        count(withheld, "undecided or incomplete object")
    );
    until_catalog_has_left(&client, &drained, named.host.is_some()).await?;
    let forget = named.host.as_ref().map_or(nodes[0].id.clone(), |host| format!("--host {host}"));
    named.report(&drained, global, |name| format!("{name} is drained: stop it, and run `regrow forget {forget}`"))
}

/// A server's member of the catalog leaves a drained disk by itself, if another disk can take it.
async fn until_catalog_has_left(client: &Client, drained: &[NodeStatus], is_a_host: bool) -> Result<()> {
    let is_on_one = |member: &CatalogMember| {
        let is_beside = |node: &NodeStatus| node.address == member.address && (is_a_host || node.disk == member.disk);
        !member.disk.is_empty() && member.role != "learner" && member.state != "away" && drained.iter().any(is_beside)
    };
    let began = Instant::now();
    let has_left_or_stays = |status: &ClusterStatus| {
        let Some(catalog) = &status.catalog else { return true };
        let is_moving = !catalog.whole && catalog.members.iter().all(|member| member.state != "away");
        !(catalog.members.iter().any(is_on_one) && (is_moving || began.elapsed() < STUCK_AFTER))
    };
    let status = watch(client, Duration::MAX, has_left_or_stays).await?;
    match status.catalog.into_iter().flat_map(|catalog| catalog.members).find(is_on_one) {
        None => Ok(()),
        Some(voter) => bail!(
            "the shards have moved, but the catalog has a voter in {} and no other disk for it: add one, or run \
             `regrow catalog remove {}`",
            printable(&voter.disk),
            voter.id
        ),
    }
}

pub async fn forget(named: Nodes, global: &Global) -> Result<()> {
    let client = global.client()?;
    // Each that is forgotten would cost its stripes a shard, until one was refused for being the last that they can spare.
    let is_in_use = |node: &NodeStatus| node.state == "up" && (node.recorded_shards > 0 || !node.draining);
    ensure!(
        !named.of_host(&client).await?.iter().any(is_in_use),
        "that host is in use: first run `regrow drain --host`, or stop it"
    );
    let nodes = named.change(&client, async |node| client.admin().forget(node).await).await?;
    let what = if nodes.len() == 1 { "directory" } else { "directories" };
    named.report(&nodes, global, |name| format!("{name} is forgotten, and its {what} can be emptied"))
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
