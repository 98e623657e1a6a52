//! `regrow cp`.

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use regrow_client::{Client, Download, ObjectInfo, ObjectSummary};

use super::{Address, Lanes, Totals, advance, fit, report_all, run_all, show};
use crate::{output, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// The object, or with -r a prefix
    #[arg(value_name = "BUCKET/KEY")]
    source: Address,
    /// Where to copy it. The bucket is made if it is missing; with no key, or one that ends in /, the object's name is added
    #[arg(value_name = "BUCKET/KEY")]
    target: Address,
    /// Copy every object under the prefix, as under a folder
    #[arg(short, long)]
    recursive: bool,
}

pub async fn run(Args { source, mut target, recursive }: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    if recursive {
        let totals = fit::in_bucket(&client, &target.bucket, None, copy_folder(&client, &source, &target)).await?;
        return report_all(global, "copied", totals);
    }
    source.need_key()?;
    if target.key == target.folder() {
        target.key += source.key.rsplit('/').next().unwrap_or_default();
    }
    target.need_key()?;
    ensure!(source.bucket != target.bucket || source.key != target.key, "{source} cannot be copied onto itself");
    let download = client.get(&source.bucket, &source.key).await?;
    let bar = output::byte_bar(Some(download.info().size));
    let copy = fit::in_bucket(&client, &target.bucket, None, store(&client, download, &target, &bar)).await?;
    bar.finish_and_clear();
    let text = format!("copied {source} to {target} ({})", output::size(copy.size));
    global.report(&show::describe(&target.bucket, &copy), text)
}

async fn copy_folder(client: &Client, source: &Address, target: &Address) -> Result<Totals> {
    let source_prefix = source.folder();
    let target_prefix = target.folder();
    // A copy there would be copied in its turn, or would replace an object that has yet to be read.
    let is_in_source = |key: &str| source.bucket == target.bucket && key.starts_with(&source_prefix);
    ensure!(!is_in_source(&target_prefix), "{source} cannot be copied into itself");
    let listing = source.list_folder(client).await?;
    let bar = output::byte_bar(None);
    let lanes = Lanes::new();
    let copy = async |object: &ObjectSummary| {
        let key = format!("{target_prefix}{}", &object.key[source_prefix.len()..]);
        // The mark of the folder itself has no name in the root of a bucket.
        if key.is_empty() && object.size == 0 {
            return Ok(0);
        }
        ensure!(!is_in_source(&key), "its copy {key:?} would lie in the source");
        let _lane = lanes.enter(object.size).await?;
        let download = client.get(&source.bucket, &object.key).await?;
        Ok(store(client, download, &Address { bucket: target.bucket.clone(), key }, &bar).await?.size)
    };
    let step = async |object: Result<ObjectSummary>| {
        let object = object?;
        copy(&object).await.with_context(|| format!("{:?}", object.key))
    };
    run_all(listing.objects().err_into().map(step), &bar).await
}

/// The copy has the profile of its own bucket, and the attributes and tags of its source.
async fn store(client: &Client, source: Download, target: &Address, bar: &ProgressBar) -> Result<ObjectInfo> {
    let ObjectInfo { size, attributes, checksums, part_sizes, .. } = source.info().clone();
    let put = client.put(&target.bucket, &target.key).attributes(attributes).expected_size(size);
    let mut staged = put.on_progress(advance(bar)).stage(source.into_reader()).await?;
    // Those of an object in parts may be of its parts, and the copy is whole.
    if part_sizes.is_empty() {
        staged = checksums.into_iter().fold(staged, |staged, (name, value)| staged.checksum(name, value));
    }
    Ok(staged.commit().await?)
}
