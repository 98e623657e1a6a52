//! `regrow get`.

use std::{
    fs::File,
    io::{self, IoSlice, Write},
    os::fd::AsFd,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future};
use regrow_client::{Client, Download};
use regrow_proto::blocking;
use serde_json::json;

use super::{
    Address, Lanes, Totals, advance,
    destination::{Destination, Readers, is_descriptor, make_folders},
    filter::Filter,
    folder_marks::{Listed, identify_all},
    report_all, run_all,
    times::stored_time,
};
use crate::{output, settings::Global};

const RUNS_A_WRITE: usize = 256;

#[derive(clap::Args)]
pub struct Args {
    /// The object, or with -r a prefix
    #[arg(value_name = "BUCKET/KEY")]
    source: Address,
    /// A file, - for standard output, or a folder. A file is replaced only by a whole new one
    #[arg(value_name = "FILE|-|DIR")]
    target: PathBuf,
    /// Only these bytes, counted from 0: FIRST-LAST, FIRST- or -COUNT for the last ones
    #[arg(long, value_name = "FIRST-LAST", conflicts_with = "recursive", allow_hyphen_values = true)]
    range: Option<ByteRange>,
    /// Fetch every object under the prefix into the folder
    #[arg(short, long)]
    recursive: bool,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Clone, Copy)]
enum ByteRange {
    Between { first: u64, last: u64 },
    From(u64),
    Last(u64),
}

impl FromStr for ByteRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let range = match text.split_once('-').map(|(first, last)| (first, last, first.parse(), last.parse())) {
            Some((_, _, Ok(first), Ok(last))) if first <= last => Self::Between { first, last },
            Some((_, "", Ok(first), _)) => Self::From(first),
            Some(("", _, _, Ok(count))) if count > 0 => Self::Last(count),
            _ => return Err("give it like 0-1023, with FIRST no greater than LAST"),
        };
        Ok(range)
    }
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    let to_stdout = args.target == Path::new("-");
    if args.recursive {
        ensure!(!to_stdout, "-r needs a folder to write to");
        return report_all(global, "fetched", get_folder(&client, &args.source, &args.target, &args.filter).await?);
    }
    ensure!(args.filter.is_empty(), "--exclude and --include choose among the objects of a prefix, which needs -r");
    args.source.need_key()?;
    let download = client.get(&args.source.bucket, &args.source.key).await?;
    let size = download.info().size;
    let download = match args.range {
        Some(ByteRange::Between { first, last }) => download.range(first..=last)?,
        Some(ByteRange::From(first)) => download.range(first..)?,
        Some(ByteRange::Last(count)) => download.range(size.saturating_sub(count)..)?,
        None => download,
    };
    let len = download.span().end - download.span().start;
    let download = download.on_progress(advance(&output::byte_bar(Some(len))));
    if to_stdout {
        return copy(download, io::stdout().as_fd().try_clone_to_owned()?.into()).await.map(drop);
    }
    let (destination, file) = if args.target.is_dir() {
        Destination::below(&args.target, args.source.key.rsplit('/').next().unwrap_or_default())?
    } else {
        Destination::named(&args.target, Readers::AsUsual)?
    };
    let time = stored_time(download.info()).filter(|_| args.range.is_none());
    let path = destination.with_time(time).finish(&copy(download, file).await?)?;
    // The report goes to the same place as the bytes if the file is /dev/stdout.
    if is_descriptor(&path) {
        return Ok(());
    }
    let text =
        format!("fetched {} to {} ({})", args.source, output::printable(&path.to_string_lossy()), output::size(len));
    global.report(
        &json!({ "bucket": args.source.bucket, "key": args.source.key, "file": path.to_string_lossy(), "size": len }),
        text,
    )
}

/// Writes the runs as they came from the nodes, without copying them together first.
pub(super) async fn copy(download: Download, mut file: File) -> Result<File> {
    let mut batches = download.ready_chunks(RUNS_A_WRITE);
    while let Some(batch) = batches.next().await {
        let runs: Vec<Bytes> = batch.into_iter().collect::<Result<_, _>>()?;
        file = blocking(move || write_runs(&mut file, &runs).map(|()| file)).await?;
    }
    Ok(file)
}

fn write_runs(file: &mut File, runs: &[Bytes]) -> io::Result<()> {
    let mut slices: Vec<_> = runs.iter().filter(|run| !run.is_empty()).map(|run| IoSlice::new(run)).collect();
    let mut left = &mut slices[..];
    while !left.is_empty() {
        match file.write_vectored(left) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut left, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

async fn get_folder(client: &Client, source: &Address, root: &Path, filter: &Filter) -> Result<Totals> {
    let bar = output::byte_bar(None);
    let lanes = Lanes::new();
    let listing = source.list_folder(client).await?;
    std::fs::create_dir_all(root).with_context(|| format!("cannot make {}", root.display()))?;

    let fetch = async |listed: &Listed| -> Result<u64> {
        let Listed { object, name, is_mark, .. } = listed;
        if *is_mark {
            bar.suspend(|| listed.warn_of_filler());
            return name.strip_suffix('/').map(|folders| make_folders(root, folders)).transpose().map(|_| 0);
        }
        listed.check_is_file()?;
        let _lane = lanes.enter(object.size).await?;
        let (destination, file) = Destination::below(root, name)?;
        let download = client.get(&source.bucket, &object.key).await?.on_progress(advance(&bar));
        let size = download.info().size;
        destination.with_time(stored_time(download.info())).finish(&copy(download, file).await?).map(|_| size)
    };
    let step = async |listed: Result<Listed>| {
        let listed = listed?;
        fetch(&listed).await.with_context(|| format!("{:?}", listed.object.key))
    };
    let taken = identify_all(client, source, listing.objects())
        .try_filter(|listed| future::ready(filter.takes_listed(root, listed)));
    run_all(taken.err_into().map(step), &bar).await
}
