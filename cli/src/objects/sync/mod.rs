//! `regrow sync`: making a prefix like a local folder, or a folder like a prefix.
//!
//! Each file is replaced whole or not at all, and nothing is remembered between runs. So a run can be stopped at any
//! moment, and the next one does what is left. Nothing is deleted before all of the source has been read.

mod down;
mod likeness;
mod local;
mod sides;
mod up;

use std::cell::Cell;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use regrow_client::Client;
use serde_json::json;

use self::sides::Direction;
use super::{Lanes, fit, run_all};
use crate::{output, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// A local folder, which starts with /, . or ~, or else s3://BUCKET[/PREFIX]
    #[arg(value_name = "SRC")]
    source: String,
    /// The other of the two. One side may be a bare name, and is then of the kind that the other is not
    #[arg(value_name = "DST")]
    target: String,
    /// Also delete what only the destination has, if all of the source could be read
    #[arg(long)]
    delete: bool,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// What the steps of one run share.
struct Run<'a> {
    client: Client,
    global: &'a Global,
    deletes: bool,
    is_dry: bool,
    bar: ProgressBar,
    lanes: Lanes,
    tally: Cell<Tally>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    copied: u64,
    copied_bytes: u64,
    unchanged: u64,
    deleted: u64,
}

/// What is done about one name, or would be in a dry run.
#[derive(Clone, Copy)]
enum Outcome {
    Copied { bytes: u64 },
    Unchanged { bytes: u64 },
    Deleted,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let direction = Direction::of(&args.source, &args.target)?;
    let run = Run {
        client: global.client()?,
        global,
        deletes: args.delete,
        is_dry: args.dry_run,
        bar: output::byte_bar(Some(0)),
        lanes: Lanes::new(),
        tally: Cell::default(),
    };
    match direction {
        Direction::Up { folder, prefix } if run.is_dry => up::sync(&run, &folder, &prefix).await?,
        Direction::Up { folder, prefix } => {
            fit::in_bucket(&run.client, &prefix.bucket, None, up::sync(&run, &folder, &prefix)).await?;
        }
        Direction::Down { prefix, folder } => down::sync(&run, &prefix, &folder).await?,
    }
    run.report()
}

impl Run<'_> {
    /// An empty source is most likely the wrong bucket, or a disk that is not mounted.
    fn check_may_empty_destination(&self) -> Result<()> {
        ensure!(
            !self.deletes,
            "nothing was deleted, as the source is empty; if the destination is to be emptied, use `rm -r` or `regrow rm -r`"
        );
        Ok(())
    }

    /// Takes the step for each thing in the source, which has `bytes` in all.
    async fn copy_all(&self, steps: impl Iterator<Item = impl Future<Output = Result<()>>>, bytes: u64) -> Result<()> {
        self.bar.set_length(bytes);
        let copied = run_all(stream::iter(steps).map(async |step| step.await.map(|()| 0)), &self.bar).await.map(drop);
        if self.deletes { copied.context("nothing was deleted, as not all of the source was copied") } else { copied }
    }

    /// Counts an outcome. A dry run also prints it.
    fn note(&self, name: &str, outcome: Outcome) -> Result<()> {
        let mut tally = self.tally.get();
        let verb = match outcome {
            Outcome::Copied { bytes } => {
                tally.copied += 1;
                tally.copied_bytes += bytes;
                Some("copy")
            }
            Outcome::Unchanged { bytes } => {
                tally.unchanged += 1;
                self.bar.dec_length(bytes);
                None
            }
            Outcome::Deleted => {
                tally.deleted += 1;
                Some("delete")
            }
        };
        self.tally.set(tally);
        let Some(verb) = verb.filter(|_| self.is_dry) else { return Ok(()) };
        let line = format!("would {verb} {}", output::printable(name));
        // With --json, standard output has the report alone.
        self.bar.suspend(|| {
            if self.global.json {
                output::complain(&line);
                return Ok(());
            }
            output::line(line)
        })
    }

    fn report(&self) -> Result<()> {
        let Tally { copied, copied_bytes, unchanged, deleted } = self.tally.get();
        let report = json!({ "copied": copied, "size": copied_bytes, "unchanged": unchanged, "deleted": deleted, "dry_run": self.is_dry });
        let [copy, delete] = if self.is_dry { ["would copy", "delete"] } else { ["copied", "deleted"] };
        let files = output::count(copied, "file");
        let size = output::size(copied_bytes);
        self.global.report(&report, format!("{copy} {files} ({size}) and {delete} {deleted}; {unchanged} unchanged"))
    }
}
