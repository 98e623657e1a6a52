//! `regrow undecided`.

use std::{
    pin::pin,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use regrow_client::{Admin, Keys, reports::DecisionReport};

use crate::{
    objects::Address,
    output::{self, count, printable},
    settings::Global,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the undecided objects, and the incomplete ones, of which a recovery has found too few shards
    List {
        /// What to list; those of all buckets if it is left out
        #[arg(value_name = "BUCKET[/PREFIX]")]
        under: Option<Address>,
    },
    /// Make undecided objects readable again, unless their keys have newer ones
    Publish(Selection),
    /// Delete undecided objects for good
    Discard {
        #[command(flatten)]
        chosen: Selection,
        /// Delete incomplete objects instead, although their nodes might still return
        #[arg(long)]
        incomplete: bool,
    },
}

#[derive(clap::Args)]
pub struct Selection {
    /// The object, or with --prefix the start of the keys
    #[arg(value_name = "BUCKET/KEY")]
    target: Address,
    /// Take every such object whose key begins with KEY, which may be empty
    #[arg(long)]
    prefix: bool,
}

impl Selection {
    fn keys(&self) -> Result<Keys<'_>> {
        let Self { target, prefix } = self;
        ensure!(*prefix || !target.key.is_empty(), "{target} names no object: give BUCKET/KEY, or add --prefix");
        Ok(if *prefix { Keys::Prefix(&target.key) } else { Keys::One(&target.key) })
    }
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let admin = global.client()?.admin();
    let (chosen, report, kind) = match &command {
        Command::List { under } => return list(&admin, under.as_ref(), global).await,
        Command::Publish(chosen) => {
            (chosen, admin.publish_undecided(&chosen.target.bucket, chosen.keys()?).await?, "undecided")
        }
        Command::Discard { chosen, incomplete: false } => {
            (chosen, admin.discard_undecided(&chosen.target.bucket, chosen.keys()?).await?, "undecided")
        }
        Command::Discard { chosen, incomplete: true } => {
            (chosen, admin.discard_incomplete(&chosen.target.bucket, chosen.keys()?).await?, "incomplete")
        }
    };
    ensure!(
        report != DecisionReport::default(),
        "{} names no {kind} object: see `regrow undecided list`. What that marks as incomplete cannot be published, and \
         is discarded only with --incomplete",
        chosen.target
    );
    let mut text = format!("published {} and discarded {}", count(report.published, "object"), report.discarded);
    if report.superseded > 0 {
        text += &format!("\nstill undecided, as their keys have newer objects: {}", count(report.superseded, "object"));
    }
    global.report(&report, text)
}

/// Prints them as they come, as they may not fit in memory.
async fn list(admin: &Admin, under: Option<&Address>, global: &Global) -> Result<()> {
    let (bucket, prefix) = under.map_or(("", ""), |under| (&under.bucket, &under.key));
    let mut objects = pin!(admin.undecided(bucket, prefix));
    let mut is_first = true;
    while let Some(object) = objects.try_next().await? {
        if global.json {
            output::line(format_args!("{} {}", if is_first { "[" } else { "," }, serde_json::to_string(&object)?))?;
        } else {
            let modified = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(object.modified_ms));
            let name = printable(&format!("{}/{}", object.bucket, object.key));
            let remark = if object.incomplete { "  (incomplete)" } else { "" };
            output::line(format_args!("{modified}  {:>12}  {name}{remark}", object.size))?;
        }
        is_first = false;
    }
    if global.json { output::line(if is_first { "[]" } else { "]" }) } else { Ok(()) }
}
