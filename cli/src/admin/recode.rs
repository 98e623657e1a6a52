//! `regrow recode`.

use std::num::NonZeroU64;

use anyhow::{Context, Result, ensure};
use regrow_client::{Client, Recode, RecodeProgress};
use regrow_proto::auto::ProfileSpec;
use serde_json::json;

use crate::{
    objects::Address,
    output::{self, count, printable, size},
    settings::Global,
    values::Size,
};

#[derive(clap::Args)]
pub struct Args {
    /// The objects whose keys start with a prefix, or a bucket with all its objects and those begun later
    #[arg(value_name = "BUCKET[/PREFIX]", required_unless_present = "underprotected")]
    target: Option<Address>,
    /// The profile to move them to, like auto or clay:n=12,k=8
    #[arg(long, value_name = "SPEC", required_unless_present = "underprotected")]
    profile: Option<String>,
    /// Move only the objects that `auto` protects less than new ones, by default in every bucket that has it
    #[arg(long, conflicts_with = "profile")]
    underprotected: bool,
    /// The most bytes of objects to move a second, like 50MiB
    #[arg(long, value_name = "SIZE")]
    limit: Option<Size>,
}

pub async fn run(Args { target, profile, underprotected, limit }: Args, global: &Global) -> Result<()> {
    let profile = profile.map_or(Ok(ProfileSpec::Auto), |profile| profile.parse())?;
    let limit = limit.map(|Size(limit)| NonZeroU64::new(limit).context("--limit must be more than 0")).transpose()?;
    let client = global.client()?;
    let mut done = RecodeProgress::default();
    for Address { bucket, key } in targets(&client, target, underprotected).await? {
        let admin = client.admin();
        let mut recode = match &profile {
            _ if underprotected => admin.recode_underprotected(&bucket),
            ProfileSpec::Auto => admin.recode_to_auto(&bucket),
            ProfileSpec::Fixed(profile) => admin.recode(&bucket, profile),
        };
        if let Some(limit) = limit {
            recode = recode.limit(limit);
        }
        run_and_add(recode.prefix(key), &bucket, &mut done).await?;
    }
    let report = json!({
        "profile": profile.to_string(),
        "objects": done.recoded,
        "bytes": done.copied_bytes,
        "skipped": done.skipped,
        "overtaken": done.overtaken,
        "failed": done.failed,
    });
    global.report(&report, printable(&outcome(&done, &profile, underprotected)))?;
    ensure!(
        done.failed == 0,
        "{} could not be read: see `regrow status`, and run this again",
        count(done.failed, "object")
    );
    Ok(())
}

async fn targets(client: &Client, named: Option<Address>, underprotected: bool) -> Result<Vec<Address>> {
    if let Some(target) = named {
        let fits = !underprotected || client.bucket(&target.bucket).await?.is_auto;
        ensure!(fits, "{} does not have the profile auto: give --profile instead", target.bucket);
        return Ok(vec![target]);
    }
    let with_auto = client.buckets().await?.into_iter().filter(|bucket| bucket.is_auto);
    Ok(with_auto.map(|bucket| Address { bucket: bucket.name, key: String::new() }).collect())
}

async fn run_and_add(recode: Recode, bucket: &str, total: &mut RecodeProgress) -> Result<()> {
    let spinner = output::spinner();
    spinner.set_message("counting the objects");
    let shown = spinner.clone();
    let done = recode.on_progress(move |progress| shown.set_message(so_far(progress))).run().await?;
    spinner.finish_and_clear();
    for (key, why) in &done.failures {
        output::complain(&format!("cannot read {bucket}/{key}: {why}"));
    }
    total.recoded += done.recoded;
    total.copied_bytes += done.copied_bytes;
    total.skipped += done.skipped;
    total.overtaken += done.overtaken;
    total.failed += done.failed;
    Ok(())
}

fn so_far(progress: &RecodeProgress) -> String {
    format!(
        "{} of {}, {} of {}{}",
        progress.recoded,
        count(progress.total_objects, "object"),
        size(progress.copied_bytes),
        size(progress.total_bytes),
        if progress.waits_for_room { "; waiting for the old shards to be freed" } else { "" }
    )
}

fn outcome(done: &RecodeProgress, profile: &ProfileSpec, underprotected: bool) -> String {
    let mut text = format!("recoded {} ({}) to {profile}", count(done.recoded, "object"), size(done.copied_bytes));
    if done.skipped > 0 {
        let why = if underprotected { "were protected well enough" } else { "had that profile already" };
        text += &format!("; {} {why}", done.skipped);
    }
    if done.overtaken > 0 {
        text += &format!("; {} changed meanwhile", done.overtaken);
    }
    text
}
