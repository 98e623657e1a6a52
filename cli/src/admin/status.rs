//! `regrow status`.

use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Result, ensure};
use regrow_client::{
    Client, Error,
    reports::{CatalogMember, CatalogStatus, ClusterStatus, NodeStatus, ProfileStatus, RepairStatus},
};
use regrow_proto::auto::AUTO;

use super::watch;
use crate::{
    output::{self, count, printable, seconds, size, table},
    settings::Global,
    values::Time,
};

const SHOWN_AT_RISK: usize = 10;
const SHOWN_HOSTS: usize = 10;
const SHOWN_EVENTS: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// Wait this long for the cluster to be healthy, and fail if it is not
    #[arg(long, value_name = "TIME")]
    wait_healthy: Option<Time>,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    let Some(Time(patience)) = args.wait_healthy else {
        let status = client.admin().status().await?;
        return global.report(&status, text(&status));
    };
    let status = wait_until_healthy(&client, patience).await?;
    global.report(&status, text(&status))?;
    let why = status.pressing_notices().next().cloned().unwrap_or_else(|| progress(&status));
    ensure!(
        status.is_healthy(),
        "the cluster is still {} after {}: {why}",
        status.health,
        humantime::format_duration(patience)
    );
    Ok(())
}

/// Returns the last status. A `healthy` one is confirmed, even if that takes a moment longer than was asked for.
async fn wait_until_healthy(client: &Client, patience: Duration) -> Result<ClusterStatus> {
    let started = Instant::now();
    loop {
        let status = watch(client, patience.saturating_sub(started.elapsed()), ClusterStatus::is_healthy).await?;
        if !status.is_healthy() {
            return Ok(status);
        }
        let confirmed = client.admin().confirmed_status().await;
        let late = started.elapsed() >= patience;
        match confirmed {
            Ok(status) if !status.is_healthy() && !late => {}
            Err(Error::Unavailable(_)) if !late => {}
            outcome => return Ok(outcome?),
        }
    }
}

/// What repair has left to do.
pub fn progress(status: &ClusterStatus) -> String {
    let repair = status.repair.clone().unwrap_or_default();
    match repair.pending {
        0 if status.surveying => "surveying the catalog".into(),
        0 => "nothing pending".into(),
        pending => {
            let waiting = Some(repair.waiting)
                .filter(|&waiting| waiting > 0)
                .map(|waiting| format!(", {waiting} waiting for a node"));
            let left = repair.seconds_left.map(|left| format!(", about {} left", seconds(left)));
            format!("{} pending{}{}", count(pending, "stripe"), waiting.unwrap_or_default(), left.unwrap_or_default())
        }
    }
}

fn node_row(node: &NodeStatus) -> Vec<String> {
    let mut state = node.state.clone();
    if node.state == "suspect" {
        state += &format!(" {}", seconds(node.absent_ms / 1000));
    }
    if node.draining {
        state += ", draining";
    }
    if node.layout == "converting" {
        state += ", converting";
    }
    if node.faults > 0 {
        state += &format!(", {}", count(node.faults, "fault"));
    }
    let zone = if node.zone.is_empty() { "-" } else { &node.zone };
    let version = if node.version.is_empty() { "-" } else { &node.version };
    let cells = [
        &node.name,
        &node.id,
        &node.host,
        zone,
        &state,
        &node.shards.to_string(),
        &size(node.stored_bytes),
        &size(node.reclaimable_bytes),
        &size(node.free_bytes),
        version,
        &node.address,
    ];
    cells.map(printable).to_vec()
}

fn member_row(member: &CatalogMember) -> Vec<String> {
    let state = match member.state.as_str() {
        "away" => format!("away {}", seconds(member.silent_ms / 1000)),
        state => state.into(),
    };
    let place = format!("{} {}", member.address, member.disk);
    [place.trim_end(), &member.id, &member.role, &state, &member.lag.to_string()].map(printable).to_vec()
}

fn catalog_losses(catalog: &CatalogStatus) -> String {
    let losses = match catalog.may_fail {
        0 if catalog.members.len() == 1 => return "has one member, and stops without it".into(),
        0 => "stops if one more voter fails".into(),
        may_fail => format!("can lose any {}", count(may_fail.into(), "voter")),
    };
    match &catalog.critical_hosts[..] {
        [] => losses,
        hosts => format!(
            "{losses}. It has no majority without {}, and after such a loss for good it needs `regrow catalog take-over`",
            hosts.join(" or without ")
        ),
    }
}

fn writing(profile: &ProfileStatus, auto_profile: &str) -> String {
    let verdict = if profile.writable { "takes puts" } else { "REFUSES puts" };
    let name = if profile.profile == AUTO { format!("{AUTO} ({auto_profile})") } else { profile.profile.clone() };
    format!("{name} {verdict}, and has room for {}", size(profile.free_bytes))
}

/// Nothing for a cluster of one host, which has a notice.
fn host_losses(status: &ClusterStatus) -> Vec<String> {
    if status.hosts.len() < 2 {
        return Vec::new();
    }
    if status.hosts.iter().all(|host| host.survivable) {
        return vec![format!("the loss of any one of the {} hosts is survivable", status.hosts.len())];
    }
    let needed = status.hosts.iter().filter(|host| !host.survivable).take(SHOWN_HOSTS);
    needed
        .map(|host| {
            format!("the loss of {:?} would leave {} unreadable", host.host, count(host.exposed_stripes, "stripe"))
        })
        .collect()
}

fn text(status: &ClusterStatus) -> String {
    let census = status.census.unwrap_or_default();
    let repair = status.repair.clone().unwrap_or_default();
    let up = status.nodes.iter().filter(|node| node.state == "up").count();
    let objects = count(census.objects, "object");
    let bytes = size(census.object_bytes);
    let mut sections = vec![format!("{}: {up} of {} nodes up, {objects} ({bytes})", status.health, status.nodes.len())];
    if !status.nodes.is_empty() {
        let heading =
            ["NODE", "ID", "HOST", "ZONE", "STATE", "SHARDS", "STORED", "RECLAIMABLE", "FREE", "VERSION", "ADDRESS"]
                .map(String::from)
                .to_vec();
        sections.push(table(&[heading].into_iter().chain(status.nodes.iter().map(node_row)).collect::<Vec<_>>()));
    }

    if let Some(catalog) = status.catalog.as_ref().filter(|catalog| catalog.members.len() > 1) {
        let heading = ["CATALOG MEMBER", "ID", "ROLE", "STATE", "LAG"].map(String::from).to_vec();
        sections.push(table(&[heading].into_iter().chain(catalog.members.iter().map(member_row)).collect::<Vec<_>>()));
    }

    let mut facts: Vec<_> =
        status.profiles.iter().map(|profile| ("writing", writing(profile, &status.auto_profile))).collect();
    facts.extend(status.catalog.as_ref().map(|catalog| ("catalog", catalog_losses(catalog))));
    facts.push(("repair", progress(status)));
    if status.nodes.iter().any(|node| !node.version.is_empty() && node.version != status.version) {
        facts.push(("versions", format!("the coordinator runs {}, and some nodes run another", status.version)));
    }
    if repair.shards_rebuilt > 0 {
        facts.push(("rebuilt", format!("{} ({})", count(repair.shards_rebuilt, "shard"), size(repair.bytes_rebuilt))));
        let moved = size(repair.network_bytes);
        let rival = size(repair.reed_solomon_bytes);
        let read = size(repair.disk_read_bytes);
        facts.push(("traffic", format!("{moved}, where Reed-Solomon would move {rival}; {read} read from disk")));
        facts.extend(traffic_between_hosts(&repair).map(|traffic| ("between hosts", traffic)));
    }
    if repair.shards_moved > 0 {
        facts.push(("moved", format!("{} ({})", count(repair.shards_moved, "shard"), size(repair.bytes_moved))));
    }
    for zone in status.zones.iter().filter(|_| status.zones.iter().any(|zone| !zone.zone.is_empty())) {
        let outcome = if zone.survivable {
            "is survivable".into()
        } else {
            format!("would leave {} unreadable", count(zone.exposed_stripes, "stripe"))
        };
        facts.push(("zone", format!("the loss of {:?} {outcome}", zone.zone)));
    }
    facts.extend(host_losses(status).into_iter().map(|loss| ("host", loss)));
    for (at, object) in status.at_risk.iter().enumerate() {
        let lost = object.live < object.needed;
        if lost || at < SHOWN_AT_RISK {
            let shards = format!("{} of {} shards, {} needed", object.live, object.total, object.needed);
            facts.push((
                if lost { "UNREADABLE" } else { "at risk" },
                format!("{}/{}: {shards}", object.bucket, object.key),
            ));
        }
    }
    for event in &status.events[status.events.len().saturating_sub(SHOWN_EVENTS)..] {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(event.time_ms));
        facts.push(("event", format!("{time} {}", event.text)));
    }
    facts.extend(status.notices.iter().map(|notice| ("NOTE", notice.clone())));
    sections.push(output::table(
        &facts.iter().map(|(name, fact)| vec![(*name).into(), printable(fact)]).collect::<Vec<_>>(),
    ));
    sections.join("\n\n")
}

/// `None` on a single host.
fn traffic_between_hosts(repair: &RepairStatus) -> Option<String> {
    let &RepairStatus { cross_host_bytes: ours, reed_solomon_cross_host_bytes: rival, cross_zone_bytes, .. } = repair;
    let zones =
        if cross_zone_bytes > 0 { format!("; {} between zones", size(cross_zone_bytes)) } else { String::new() };
    (ours + rival > 0)
        .then(|| format!("{} of that, where Reed-Solomon without sums would move {}{zones}", size(ours), size(rival)))
}
