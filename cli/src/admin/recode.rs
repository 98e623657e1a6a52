//! `regrow recode`.

use std::num::NonZeroU64;

use anyhow::{Context, Result, ensure};
use regrow_client::{Profile, RecodeProgress};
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
    #[arg(value_name = "BUCKET[/PREFIX]")]
    target: Address,
    /// The profile to move them to, like clay:n=12,k=8
    #[arg(long, value_name = "SPEC")]
    profile: String,
    /// The most bytes of objects to move a second, like 50MiB
    #[arg(long, value_name = "SIZE")]
    limit: Option<Size>,
}

pub async fn run(Args { target, profile, limit }: Args, global: &Global) -> Result<()> {
    let profile: Profile = profile.parse()?;
    let mut recode = global.client()?.admin().recode(&target.bucket, &profile).prefix(target.key);
    if let Some(Size(limit)) = limit {
        recode = recode.limit(NonZeroU64::new(limit).context("--limit must be more than 0")?);
    }
    let spinner = output::spinner();
    spinner.set_message("counting the objects");
    let shown = spinner.clone();
    let done = recode.on_progress(move |progress| shown.set_message(so_far(progress))).run().await?;
    spinner.finish_and_clear();

    for (key, why) in &done.failures {
        output::complain(&format!("cannot read {}/{key}: {why}", target.bucket));
    }
    let report = json!({
        "profile": profile.to_string(),
        "objects": done.recoded,
        "bytes": done.copied_bytes,
        "skipped": done.skipped,
        "overtaken": done.overtaken,
        "failed": done.failed,
    });
    global.report(&report, printable(&outcome(&done, &profile)))?;
    ensure!(
        done.failed == 0,
        "{} could not be read: see `regrow status`, and run this again",
        count(done.failed, "object")
    );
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

fn outcome(done: &RecodeProgress, profile: &Profile) -> String {
    let mut text = format!("recoded {} ({}) to {profile}", count(done.recoded, "object"), size(done.copied_bytes));
    if done.skipped > 0 {
        text += &format!("; {} had that profile already", done.skipped);
    }
    if done.overtaken > 0 {
        text += &format!("; {} changed meanwhile", done.overtaken);
    }
    text
}
