//! `regrow sync`: making a prefix like a local folder, or a folder like a prefix.
//!
//! Each file is replaced whole or not at all, and nothing is remembered between runs. So a run can be stopped at any
//! moment, and the next one does what is left. Nothing is deleted before all of the source has been read.

mod copy_note;
mod deletion_guard;
mod digest;
mod down;
mod likeness;
mod local;
mod origin;
mod sides;
mod up;

use std::cell::{Cell, RefCell};

use anyhow::{Context, Result};
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use regrow_client::Client;
use serde_json::json;

use self::{copy_note::Unconfirmed, sides::Direction};
use super::{AT_ONCE, Lanes, filter::Filter, fit, run_all};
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
    /// Let --delete go ahead even if the source, or a folder at its top, has no file, or if most of the destination would go
    #[arg(long, requires = "delete")]
    allow_mass_delete: bool,
    /// Read and hash every file that has the size of its object, even if its times show no change
    #[arg(long)]
    checksum: bool,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    filter: Filter,
}

/// What the steps of one run share.
struct Run<'a> {
    client: Client,
    global: &'a Global,
    filter: Filter,
    deletes: bool,
    guards_deletions: bool,
    always_hashes: bool,
    is_dry: bool,
    bar: ProgressBar,
    lanes: Lanes,
    tally: Cell<Tally>,
    unconfirmed_notes: RefCell<Vec<Unconfirmed>>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    copied: u64,
    copied_bytes: u64,
    unchanged: u64,
    /// Those of the unchanged that have got a new time.
    retimed: u64,
    deleted: u64,
}

/// What is done about one name, or would be in a dry run.
#[derive(Clone, Copy)]
enum Outcome {
    Copied {
        bytes: u64,
    },
    Unchanged {
        bytes: u64,
    },
    /// Only its time was copied.
    Retimed {
        bytes: u64,
    },
    Deleted,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let direction = Direction::of(&args.source, &args.target)?;
    let run = Run {
        client: global.client()?,
        global,
        filter: args.filter,
        deletes: args.delete,
        guards_deletions: args.delete && !args.allow_mass_delete,
        always_hashes: args.checksum,
        is_dry: args.dry_run,
        bar: output::byte_bar(Some(0)),
        lanes: Lanes::new(),
        tally: Cell::default(),
        unconfirmed_notes: RefCell::default(),
    };
    match direction {
        Direction::Up { folder, prefix } if run.is_dry => up::sync(&run, &folder, &prefix).await?,
        Direction::Up { folder, prefix } => {
            fit::in_bucket(&run.client, &prefix.bucket, None, up::sync(&run, &folder, &prefix)).await?;
        }
        Direction::Down { prefix, folder } => {
            let synced = down::sync(&run, &prefix, &folder).await;
            // A run that fails has written notes too.
            stream::iter(run.unconfirmed_notes.take()).for_each_concurrent(AT_ONCE, Unconfirmed::confirm).await;
            synced?;
        }
    }
    run.report()
}

impl Run<'_> {
    /// Takes the step for each thing in the source, which has `bytes` in all.
    async fn copy_all(&self, steps: impl Iterator<Item = impl Future<Output = Result<()>>>, bytes: u64) -> Result<()> {
        self.bar.set_length(bytes);
        let copied = run_all(stream::iter(steps).map(async |step| step.await.map(|()| 0)), &self.bar).await.map(drop);
        if self.deletes { copied.context("nothing was deleted, as not all of the source was copied") } else { copied }
    }

    /// Counts an outcome. A dry run also prints it.
    fn record(&self, name: &str, outcome: Outcome) -> Result<()> {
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
            Outcome::Retimed { bytes } => {
                tally.unchanged += 1;
                tally.retimed += 1;
                self.bar.dec_length(bytes);
                Some("set the time of")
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
        let Tally { copied, copied_bytes, unchanged, retimed, deleted } = self.tally.get();
        let report = json!({ "copied": copied, "size": copied_bytes, "unchanged": unchanged, "retimed": retimed, "deleted": deleted, "dry_run": self.is_dry });
        let [copy, delete] = if self.is_dry { ["would copy", "delete"] } else { ["copied", "deleted"] };
        let files = output::count(copied, "file");
        let size = output::size(copied_bytes);
        let times = if retimed > 0 { format!(", {retimed} of them but for the time") } else { String::new() };
        let text = format!("{copy} {files} ({size}) and {delete} {deleted}; {unchanged} unchanged{times}");
        self.global.report(&report, text)
    }
}
