//! `regrow recover` and `regrow catalog`.

use std::{io, path::PathBuf};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::{
    fs::File,
    io::{AsyncSeekExt, BufWriter},
};

use crate::{
    input::{self, is_standard_stream},
    objects::destination::{Destination, Readers},
    output::{count, printable, size},
    settings::Global,
};

#[derive(clap::Args)]
pub struct RecoverArgs {
    /// Publish nothing, and delete the shards that make no object, sparing undecided ones. Needs every node up, and a run without it first
    #[arg(long)]
    discard_unclaimed: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a copy of the catalog, while the cluster goes on serving
    Export {
        /// The file to write, or - for standard output
        file: PathBuf,
    },
    /// Load an export into a coordinator whose catalog is empty
    Import {
        /// The export, or - for standard input
        file: PathBuf,
    },
    /// Take a coordinator out of the embedded catalog's members for good
    Remove {
        /// Its id in `regrow status`, or its address
        member: String,
    },
    /// Make a coordinator the only member, when the majority is gone for good. Writes that only the others had are lost
    TakeOver {
        /// The address of that coordinator or server
        address: String,
    },
}

pub async fn recover(args: RecoverArgs, global: &Global) -> Result<()> {
    let admin = global.client()?.admin();
    let report =
        if args.discard_unclaimed { admin.recover_and_discard_unclaimed().await } else { admin.recover().await }?;
    let mut lines = vec![format!(
        "read {}: the catalog has {}, after {} were restored and {} removed",
        count(report.nodes.into(), "node"),
        count(report.objects, "object"),
        report.restored,
        report.removed
    )];
    if report.incomplete > 0 {
        let fate =
            if args.discard_unclaimed { "those will be deleted" } else { "start any other nodes and run this again" };
        lines.push(format!("left out, with too few shards ({fate}): {}", count(report.incomplete, "object")));
        lines.extend(report.incomplete_names.iter().map(|name| format!("  {}", printable(name))));
    }
    if report.undecided > 0 {
        let objects = count(report.undecided, "object");
        lines.push(format!("undecided, and kept until you publish or discard them with `regrow undecided`: {objects}"));
        lines.extend(report.undecided_names.iter().map(|name| format!("  {}", printable(name))));
    }
    if report.unclaimed_uploads > 0 {
        let fate =
            if args.discard_unclaimed { "will be deleted" } else { "are kept; --discard-unclaimed deletes them" };
        lines.push(format!(
            "the shards of {} that no node has a label for {fate}",
            count(report.unclaimed_uploads, "upload")
        ));
    }
    if report.lost_settings > 0 {
        lines
            .push(format!("lost, and not in force until put again: {}", count(report.lost_settings, "bucket setting")));
        lines.extend(report.lost_setting_names.iter().map(|name| format!("  {}", printable(name))));
    }
    if !report.lost_keys.is_empty() {
        lines.push(format!(
            "S3 keys that are lost, and have to be made again: {}",
            printable(&report.lost_keys.join(", "))
        ));
    }
    if !report.removed_keys.is_empty() {
        lines.push(format!(
            "S3 keys that had been removed, and stay so: {}",
            printable(&report.removed_keys.join(", "))
        ));
    }
    global.report(&report, lines.join("\n"))
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let admin = global.client()?.admin();
    match command {
        Command::Remove { member } => {
            admin.remove_catalog_member(&member).await?;
            let text =
                format!("removed {} from the catalog's members; its coordinator can be stopped", printable(&member));
            global.report(&json!({ "member": member }), text)
        }
        Command::TakeOver { address } => {
            global.settings(&())?.client()?.coordinators([&address]).build()?.admin().take_over_catalog().await?;
            let text = format!(
                "{} is now the catalog's only member; `regrow status` says whether the nodes know of later changes",
                printable(&address)
            );
            global.report(&json!({ "member": address }), text)
        }
        Command::Export { file: path } if is_standard_stream(&path) => {
            Ok(admin.export_catalog(BufWriter::new(tokio::io::stdout())).await?)
        }
        Command::Export { file: path } => {
            // It holds the secrets of the S3 keys.
            let (destination, file) = Destination::named(&path, Readers::OwnerOnly)?;
            admin.export_catalog(BufWriter::new(File::from_std(file.try_clone()?))).await?;
            let metadata = file.metadata()?;
            if metadata.is_file() {
                file.sync_data()?;
            }
            destination.finish(&file)?;
            let text = format!("exported the catalog to {} ({})", path.display(), size(metadata.len()));
            global.report(&json!({ "file": path.to_string_lossy(), "size": metadata.len() }), text)
        }
        Command::Import { file: path } => {
            let file = seekable(File::from_std(input::open(&path)?))
                .await
                .with_context(|| format!("cannot read {}", path.display()))?;
            admin.import_catalog(file).await.with_context(|| format!("cannot import {}", path.display()))?;
            let text =
                format!("imported {}; `regrow status` says whether the nodes know of later changes", path.display());
            global.report(&json!({ "file": path.to_string_lossy() }), text)
        }
    }
}

/// An import reads its export twice, so a pipe is copied into a file that has no name.
async fn seekable(mut export: File) -> io::Result<File> {
    if export.metadata().await?.is_file() {
        return Ok(export);
    }
    let mut copy = File::from_std(tempfile::tempfile()?);
    tokio::io::copy(&mut export, &mut copy).await?;
    copy.rewind().await?;
    Ok(copy)
}
