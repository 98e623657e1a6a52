//! `regrow plan`.

mod catalog;
mod for_hosts;

use anyhow::{Result, bail};
use regrow_codec::{
    Profile,
    planner::{self, Figures},
};
use regrow_proto::{
    auto::ProfileSpec,
    hosts::{ClusterShape, fewest_hosts},
};
use serde_json::{Value, json};

use crate::{
    output::{count, table},
    settings::Global,
};

const COST_HEADINGS: [&str; 4] = ["STORED", "REPAIR", "TRAFFIC", "DISK READS"];
const LEGEND: &str = "\
STORED      bytes on disk per user byte
REPAIR      network bytes to regrow one shard, per user byte
TRAFFIC     network bytes per lost byte
DISK READS  bytes that the helpers' disks read per lost byte, on average, for objects of 4 MiB and more";
const HOSTS_LEGEND: &str =
    "HOSTS       the fewest hosts on which it survives the loss of one; --hosts and --disks check your own";

#[derive(clap::Args)]
pub struct Args {
    /// A profile to work out, like nmbr:n=6,k=4,d=5, or with --hosts auto
    #[arg(value_name = "SPEC", required_unless_present_any = ["nodes", "survive", "hosts"], conflicts_with_all = ["nodes", "survive"])]
    profile: Option<String>,
    /// List the sensible profiles for a cluster of this many nodes
    #[arg(long, value_name = "N", requires = "survive")]
    nodes: Option<usize>,
    /// How many of those nodes may be lost at once
    #[arg(long, value_name = "F", requires = "nodes")]
    survive: Option<usize>,
    /// List the sensible profiles for this many hosts, or say how SPEC fares on them
    #[arg(long, value_name = "H", requires = "disks", conflicts_with = "nodes")]
    hosts: Option<usize>,
    /// The disks in each of those hosts
    #[arg(long, value_name = "D", requires = "hosts")]
    disks: Option<usize>,
}

pub fn run(args: Args, global: &Global) -> Result<()> {
    match args {
        Args { hosts: Some(hosts), disks: Some(disks), profile, .. } => {
            for_hosts::run(profile.map(|spec| spec.parse()).transpose()?, hosts, disks, global)
        }
        Args { profile: Some(profile), .. } => match profile.parse()? {
            ProfileSpec::Auto => bail!("auto depends on the cluster: give --hosts and --disks too"),
            ProfileSpec::Fixed(profile) => explain(&profile, global),
        },
        Args { nodes: Some(nodes), survive: Some(survive), .. } => advise(nodes, survive, global),
        _ => bail!("give a profile, both --nodes and --survive, or both --hosts and --disks"),
    }
}

/// The figures for equal helpers say nothing of what a rack code is for.
fn cost_of_racks(profile: &Profile) -> Option<String> {
    let per = Some(profile.rack_size()).filter(|&per| per > 1)?;
    let fit = ClusterShape::uniform(profile.n() / per, per).fit(profile)?;
    Some(format!(
        "β is for a repair from any {} shards, and the table for one from all the others. With each {per} shards on a host \
         of their own, that sends {:.2} bytes between hosts per lost byte.",
        profile.k(),
        fit.cross_host_traffic
    ))
}

fn explain(profile: &Profile, global: &Global) -> Result<()> {
    let own = planner::figures(profile);
    let others = planner::comparisons(profile);
    let alternatives = planner::alternatives(profile);
    let refusal = regrow_proto::codes::from_profile(profile).err().map(|error| error.to_string());
    let mut report = profile_json(profile, &own);
    report["comparisons"] = others.iter().map(figures_json).collect();
    report["alternatives"] = alternatives.iter().map(figures_json).collect();
    report["cluster_refusal"] = json!(refusal);

    let share_of_bound = 100.0 * own.message_symbols as f64 / own.cut_set_bound as f64;
    let or_a_host = fewest_hosts(profile).map(|hosts| format!(", or of a host if it is spread over {hosts} or more"));
    let or_a_host = or_a_host.unwrap_or_default();
    let facts = [
        ("profile", format!("{profile} (q={}, b={})", profile.q(), profile.b())),
        ("survives", format!("the loss of {}{or_a_host}", count(own.survives as u64, "node"))),
        ("α, a shard", count(own.alpha, "symbol")),
        ("β, a helper product", count(own.beta, "symbol")),
        ("B, a message", count(own.message_symbols, "symbol")),
        ("cut-set bound", format!("{}, of which B is {share_of_bound:.1}%", count(own.cut_set_bound, "symbol"))),
    ];
    let mut rows = vec![headings(&["SCHEME", "FIELD", "B", "RATE"], &[])];
    for figures in [&own].into_iter().chain(&alternatives).chain(&others) {
        let field = figures.field_order.map_or("-".into(), |q| format!("GF({q})"));
        let sizes = [figures.name.clone(), field, figures.message_symbols.to_string(), format!("{:.4}", figures.rate)];
        rows.push([sizes, costs(figures)].concat());
    }
    let mut parts = vec![table(&facts.map(|(name, value)| vec![name.into(), value])), table(&rows), LEGEND.into()];
    parts.extend(cost_of_racks(profile));
    parts.extend(refusal.map(|refusal| format!("A cluster would refuse this profile as {refusal}")));
    global.report(&report, parts.join("\n\n"))
}

fn advise(nodes: usize, survive: usize, global: &Global) -> Result<()> {
    let choices = planner::choices(nodes, survive)?;
    let mut report = Vec::new();
    let mut rows = vec![headings(&["PROFILE"], &["HOSTS", "PICK IT FOR"])];
    for choice in &choices {
        let mut entry = profile_json(&choice.profile, &choice.figures);
        entry["pick_for"] = choice.pick_for.into();
        report.push(entry);
        let hosts = fewest_hosts(&choice.profile).map_or("-".into(), |hosts| hosts.to_string());
        let last = [hosts, choice.pick_for.into()];
        rows.push([&[choice.profile.to_string()][..], &costs(&choice.figures), &last].concat());
    }
    let mut parts = vec![table(&rows), format!("{LEGEND}\n{HOSTS_LEGEND}")];
    if choices.iter().any(|choice| choice.profile.n() == nodes) {
        parts.push(format!("With n={nodes} no node is spare, so a lost shard regrows only once a new node joins."));
    }
    global.report(&report, parts.join("\n\n"))
}

fn headings(before: &[&str], after: &[&str]) -> Vec<String> {
    [before, &COST_HEADINGS, after].concat().into_iter().map(String::from).collect()
}

fn costs(figures: &Figures) -> [String; 4] {
    [
        format!("{:.2}", figures.storage_overhead),
        format!("{:.3}", figures.repair_share),
        format!("{:.2}", figures.repair_traffic),
        format!("{:.2}", figures.cold_disk_reads),
    ]
}

fn figures_json(figures: &Figures) -> Value {
    json!({
        "name": figures.name,
        "q": figures.field_order,
        "survives": figures.survives,
        "alpha": figures.alpha,
        "beta": figures.beta,
        "message_symbols": figures.message_symbols,
        "cut_set_bound": figures.cut_set_bound,
        "rate": figures.rate,
        "storage_overhead": figures.storage_overhead,
        "repair_traffic": figures.repair_traffic,
        "repair_share": figures.repair_share,
        "helper_disk_reads": figures.helper_disk_reads,
        "mean_helper_disk_reads": figures.mean_helper_disk_reads,
        "cold_disk_reads": figures.cold_disk_reads,
    })
}

fn profile_json(profile: &Profile, figures: &Figures) -> Value {
    let mut report = figures_json(figures);
    report["profile"] = profile.to_string().into();
    report["fewest_hosts"] = json!(fewest_hosts(profile));
    for (key, value) in [("n", profile.n()), ("k", profile.k()), ("d", profile.d()), ("b", profile.b())] {
        report[key] = value.into();
    }
    report
}
