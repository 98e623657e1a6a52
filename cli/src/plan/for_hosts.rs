//! `regrow plan --hosts --disks`.

use anyhow::{Result, ensure};
use regrow_codec::{Profile, planner};
use regrow_proto::{advice::Fit, auto::ProfileSpec, hosts::ClusterShape, limits::MAX_NODES};
use serde_json::{Value, json};

use super::{catalog::CatalogLayout, profile_json};
use crate::{
    output::{count, table},
    settings::Global,
};

const LEGEND: &str = "\
SHARDS         disks that hold each stripe; with more, every read and repair calls more nodes
STORED         bytes on disk per user byte
SURVIVES       what can be lost at once
PUTS           whether puts go on while a host is down
SPARE          whether each host has a disk beside a stripe's shards, so that a dead disk is rebuilt there at once
BETWEEN HOSTS  bytes between hosts per lost byte, when one disk is rebuilt on its own host
TRAFFIC        bytes between nodes per lost byte, in the same repair";
const HOST_COST: &str = "Rebuilding a whole host of several disks moves about one byte between hosts for each byte of \
                         user data that it had shards of.";
const SINGLE_PARITY: &str = "Single parity has no margin: one more fault during a repair loses data, and a put needs a \
                             disk for every shard.";

/// Lists what fits the cluster, or says how one profile fares on it. The report judges the default if none is chosen.
pub fn run(chosen: Option<ProfileSpec>, hosts: usize, disks: usize, global: &Global) -> Result<()> {
    ensure!((1..=MAX_NODES).contains(&hosts.saturating_mul(disks)), "a cluster has from 1 to {MAX_NODES} disks in all");
    let shape = ClusterShape::uniform(hosts, disks);
    let auto = shape.auto_profile();
    let profile = match &chosen {
        Some(ProfileSpec::Auto) => auto.clone(),
        Some(ProfileSpec::Fixed(profile)) => profile.clone(),
        None => Profile::default(),
    };
    profile.check_cluster_limits()?;
    let tolerance = shape.tolerance(&profile);
    let fit = shape.fit(&profile);
    let warning =
        if chosen == Some(ProfileSpec::Auto) { shape.auto_warning(&profile) } else { shape.warning(&profile) };
    let catalog = CatalogLayout::of_servers(hosts, disks);
    let choices = shape.choices();
    let mut report = profile_json(&profile, &planner::figures(&profile));
    report["survives_host"] = tolerance.survives.into();
    report["writable_without_host"] = tolerance.takes_puts.into();
    report["cross_host_traffic"] = json!(fit.as_ref().map(|fit| fit.cross_host_traffic));
    report["host_warning"] = json!(warning);
    report["tolerant_profile"] = json!(shape.tolerant_profile().map(|better| better.to_string()));
    report["choices"] = choices.iter().map(fit_json).collect();
    report["auto_profile"] = auto.to_string().into();
    report["catalog"] = json!(catalog);

    let mut facts = vec![
        (
            "profile",
            if chosen.is_some() {
                profile.to_string()
            } else {
                format!("{profile}, the default of `regrow coordinator`")
            },
        ),
        ("cluster", format!("{} of {}", count(hosts as u64, "host"), count(disks as u64, "disk"))),
        ("has a disk for each shard", answer(profile.n() <= shape.disks())),
        ("survives the loss of a host", answer(tolerance.survives)),
        ("takes puts without a host", answer(tolerance.takes_puts)),
    ];
    facts.extend(fit.map(|fit| ("bytes between hosts per lost byte", format!("{:.2}", fit.cross_host_traffic))));
    let mut parts = if chosen.is_some() { Vec::new() } else { listing(&choices, hosts > 1 && disks > 1) };
    let of_servers =
        [("auto, the default of `regrow server`", auto.to_string()), ("the servers' catalog", catalog.to_string())];
    parts.push(table(&of_servers.map(|(name, value)| vec![name.into(), value])));
    parts.push(table(&Vec::from_iter(facts.into_iter().map(|(name, value)| vec![name.into(), value]))));
    parts.extend(warning.map(|warning| format!("NOTE  {warning}")));
    global.report(&report, parts.join("\n\n"))
}

fn listing(choices: &[Fit], has_hosts_of_several_disks: bool) -> Vec<String> {
    if choices.is_empty() {
        return vec!["No profile with redundancy fits, as each needs at least two disks.".into()];
    }
    let headings = ["PROFILE", "SHARDS", "STORED", "SURVIVES", "PUTS", "SPARE", "BETWEEN HOSTS", "TRAFFIC"]
        .map(String::from)
        .to_vec();
    let row = |fit: &Fit| {
        vec![
            fit.profile.to_string(),
            fit.profile.n().to_string(),
            format!("{:.2}", fit.storage_overhead),
            survives(fit),
            answer(fit.takes_puts_without_host),
            answer(fit.has_spare_disk),
            format!("{:.2}", fit.cross_host_traffic),
            format!("{:.2}", fit.repair_traffic),
        ]
    };
    let mut parts = vec![table(&Vec::from_iter([headings].into_iter().chain(choices.iter().map(row)))), LEGEND.into()];
    parts.extend(choices.iter().any(|fit| fit.survives_disks() == 1).then(|| SINGLE_PARITY.into()));
    parts.extend(has_hosts_of_several_disks.then(|| HOST_COST.into()));
    parts
}

fn answer(holds: bool) -> String {
    if holds { "yes" } else { "no" }.into()
}

fn survives(fit: &Fit) -> String {
    let disks = count(fit.survives_disks() as u64, "disk");
    let hosts = count(fit.survives_hosts as u64, "host");
    let losses = match (fit.survives_hosts, fit.survives_further_disks) {
        (0, _) => disks,
        (_, 0) => format!("{hosts}, or {disks}"),
        (_, further) => format!("{hosts} and {}, or {disks}", count(further as u64, "disk")),
    };
    if fit.survives_disks() == 1 { format!("{losses} (single parity)") } else { losses }
}

fn fit_json(fit: &Fit) -> Value {
    let mut report = profile_json(&fit.profile, &planner::figures(&fit.profile));
    report["survives_hosts"] = fit.survives_hosts.into();
    report["survives_further_disks"] = fit.survives_further_disks.into();
    report["single_parity"] = (fit.survives_disks() == 1).into();
    report["writable_without_host"] = fit.takes_puts_without_host.into();
    report["spare_disk"] = fit.has_spare_disk.into();
    report["cross_host_traffic"] = fit.cross_host_traffic.into();
    report["repair_traffic"] = fit.repair_traffic.into();
    report
}
