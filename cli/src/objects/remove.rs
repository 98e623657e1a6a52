//! `regrow rm`.

use anyhow::{Result, ensure};
use futures::{StreamExt, stream};
use regrow_client::{Error, ObjectSummary};

use super::{Address, report_all, run_all};
use crate::{output, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// The object, or with -r a prefix
    #[arg(value_name = "BUCKET/KEY")]
    target: Address,
    /// Delete the key and every object under it, as under a folder
    #[arg(short, long)]
    recursive: bool,
}

pub async fn run(Args { target, recursive }: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    if !recursive {
        target.need_key()?;
        let size = match client.stat(&target.bucket, &target.key).await {
            Ok(object) => client.delete(&target.bucket, &target.key).await.map(|_| object.size)?,
            // An object that a recovery has withheld is not found, but can be deleted.
            Err(Error::NoSuchObject(_)) if client.delete(&target.bucket, &target.key).await? => 0,
            Err(error) => return Err(error.into()),
        };
        return global.report(&serde_json::json!({ "objects": 1, "size": size }), format!("deleted {target}"));
    }
    let folder = target.folder();
    let mut itself = client.list(&target.bucket).prefix(&target.key).limit(1).page().await?.objects;
    itself.retain(|object| object.key == target.key && object.key != folder);
    let objects = stream::iter(itself).map(Ok).chain(client.list(&target.bucket).prefix(&folder).objects());
    let delete = async |object: Result<ObjectSummary, Error>| {
        let object = object?;
        client.delete(&target.bucket, &object.key).await?;
        Ok(object.size)
    };
    let done = run_all(objects.map(delete), &output::spinner()).await?;
    ensure!(done.objects > 0 || folder.is_empty(), "there is no object under {}/{folder}", target.bucket);
    report_all(global, "deleted", done)
}
