//! Making a prefix like a folder.

use std::{collections::BTreeMap, fs::Metadata, path::Path};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use regrow_client::{Condition, Error, ObjectInfo, ObjectSummary, Put};

use super::{
    Outcome, Run,
    likeness::{self, ORIGIN_CHECKSUM, Source, TIME_METADATA},
};
use crate::{
    objects::{
        Address, advance,
        destination::is_draft,
        put::open_file,
        run_all,
        tree::{self, Entry, Kind},
    },
    output,
};

pub(super) async fn sync(run: &Run<'_>, folder: &Path, prefix: &Address) -> Result<()> {
    let metadata = std::fs::metadata(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    ensure!(metadata.is_dir(), "{} is not a folder: `regrow put` stores one file", folder.display());
    let mut unmatched = objects_under(run, prefix).await?;
    // The mark of the folder itself.
    unmatched.remove("");
    // The walk passes over files with such names, so it cannot show that they are gone.
    unmatched.retain(|name, _| !is_draft(Path::new(name)));

    let mut bytes = 0;
    let mut steps = Vec::new();
    for entry in tree::walk(folder) {
        let object = entry.as_ref().ok().and_then(|entry| unmatched.remove(&entry.name));
        if let Ok(Entry { kind: Kind::File(file), .. }) = &entry {
            bytes += file.len();
        }
        steps.push((entry, object));
    }
    if steps.is_empty() && !unmatched.is_empty() {
        run.check_may_empty_destination()?;
    }
    let step = async |(entry, object): (Result<Entry>, _)| store(run, prefix, entry?, object).await;
    run.copy_all(steps.into_iter().map(step), bytes).await?;

    if run.deletes {
        let deletions =
            stream::iter(unmatched).map(async |(name, object)| delete(run, prefix, &name, object).await.map(|()| 0));
        run_all(deletions, &output::spinner()).await?;
    }
    Ok(())
}

/// By their names below the prefix.
async fn objects_under(run: &Run<'_>, prefix: &Address) -> Result<BTreeMap<String, ObjectSummary>> {
    let folder = prefix.folder();
    let objects = run.client.list(&prefix.bucket).prefix(&folder).objects();
    match objects.map_ok(|object| (object.key[folder.len()..].to_owned(), object)).try_collect().await {
        Err(Error::NoSuchBucket(_)) if run.is_dry => Ok(BTreeMap::new()),
        listed => Ok(listed?),
    }
}

async fn store(run: &Run<'_>, prefix: &Address, entry: Entry, object: Option<ObjectSummary>) -> Result<()> {
    let Entry { name, path, kind } = entry;
    let put = run.client.put(&prefix.bucket, &format!("{}{name}", prefix.folder()));
    let outcome = match (kind, object) {
        (Kind::Folder, _) => return Ok(()),
        (Kind::EmptyFolder, Some(_)) => Outcome::Unchanged { bytes: 0 },
        (Kind::EmptyFolder, None) if run.is_dry => Outcome::Copied { bytes: 0 },
        (Kind::EmptyFolder, None) => Outcome::Copied { bytes: put.send(tokio::io::empty()).await?.size },
        (Kind::File(file), Some(object)) if is_stored(run, prefix, &path, &file, &object).await? => {
            Outcome::Unchanged { bytes: file.len() }
        }
        (Kind::File(file), _) if run.is_dry => Outcome::Copied { bytes: file.len() },
        (Kind::File(file), _) => {
            let _lane = run.lanes.enter(file.len()).await?;
            Outcome::Copied { bytes: upload(put.on_progress(advance(&run.bar)), &path, &file).await?.size }
        }
    };
    run.note(&name, outcome)
}

/// The times in `file` are from before its bytes are read, so a change meanwhile shows in the next run.
async fn upload(put: Put, path: &Path, file: &Metadata) -> Result<ObjectInfo> {
    let input = open_file(path).await?;
    let stored = async {
        let staged = input.stage(put.metadata(TIME_METADATA, likeness::time_text(file))).await?;
        staged.checksum(ORIGIN_CHECKSUM, likeness::origin_text(file)).commit().await
    };
    stored.await.with_context(|| path.display().to_string())
}

async fn is_stored(
    run: &Run<'_>,
    prefix: &Address,
    path: &Path,
    file: &Metadata,
    listed: &ObjectSummary,
) -> Result<bool> {
    if listed.size != file.len() {
        return Ok(false);
    }
    match run.client.stat(&prefix.bucket, &listed.key).await {
        Err(Error::NoSuchObject(_)) => Ok(false),
        object => likeness::are_same(path, file, &object?, Source::File).await,
    }
}

async fn delete(run: &Run<'_>, prefix: &Address, name: &str, object: ObjectSummary) -> Result<()> {
    if !run.is_dry {
        match run.client.delete_if(&prefix.bucket, &object.key, Condition::Etag(object.etag)).await {
            // Somebody else has written or deleted it since it was listed.
            Err(Error::ConditionFailed(_) | Error::NoSuchObject(_)) => return Ok(()),
            deleted => deleted.with_context(|| format!("{:?}", object.key))?,
        }
    }
    run.note(name, Outcome::Deleted)
}
