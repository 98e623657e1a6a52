//! Making a prefix like a folder.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::Metadata,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use regrow_client::{
    Condition, Error, ObjectInfo, ObjectSummary,
    gateway::{Amendment, amend},
};
use tokio::time::Instant;

use super::{
    Outcome, Run,
    deletion_guard::DeletionGuard,
    likeness::{self, Likeness},
    origin,
};
use crate::{
    objects::{
        Address,
        destination::is_draft,
        file_state::{FileState, Observation},
        folder_marks::{Listed, identify_all, is_plain_mark},
        put::open_file,
        run_all,
        times::{TIME_METADATA, has_time_of, modified, time_text},
        tree::{self, Entry, Kind},
        upload,
    },
    output,
};

/// Something in the folder, and the object of its name.
type Pair = (Result<Entry>, Option<ObjectSummary>);

pub(super) async fn sync(run: &Run<'_>, folder: &Path, prefix: &Address) -> Result<()> {
    let metadata = std::fs::metadata(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    ensure!(metadata.is_dir(), "{} is not a folder: `regrow put` stores one file", folder.display());
    let mut unmatched = objects_under(run, prefix).await?;
    // The mark of the folder itself.
    unmatched.remove("");
    // The walk passes over the others, so it cannot show that they are gone.
    unmatched.retain(|name, _| run.filter.takes_below(folder, name) && !is_draft(Path::new(name)));

    let mut bytes = 0;
    let mut steps = Vec::new();
    for entry in tree::walk(folder, &run.filter) {
        let object = entry.as_ref().ok().and_then(|entry| unmatched.remove(&entry.name));
        if let Ok(Entry { kind: Kind::File(file), .. }) = &entry {
            bytes += file.len();
        }
        steps.push((entry, object));
    }
    let walk_ended = Instant::now();
    let other_marks = take_marks_of_kept_folders(run, folder, prefix, &steps, &mut unmatched).await?;
    // Nothing is deleted anyway if part of the source cannot be read, and the errors say best what is wrong.
    if run.guards_deletions && steps.iter().all(|(entry, _)| entry.is_ok()) {
        check_deletions(&steps, &unmatched)?;
    }
    let step = async |(entry, object): Pair| {
        let entry = entry?;
        let object = object.or_else(|| other_marks.get(&entry.name).cloned());
        store(run, prefix, entry, object, walk_ended).await
    };
    run.copy_all(steps.into_iter().map(step), bytes).await?;

    if run.deletes {
        let deletions =
            stream::iter(unmatched).map(async |(name, object)| delete(run, prefix, &name, object).await.map(|()| 0));
        run_all(deletions, &output::spinner()).await?;
    }
    Ok(())
}

/// Takes out of `unmatched` the marks that other tools have written for folders which exist or are left out. Returns
/// them by the names of their folders.
async fn take_marks_of_kept_folders(
    run: &Run<'_>,
    folder: &Path,
    prefix: &Address,
    pairs: &[Pair],
    unmatched: &mut BTreeMap<String, ObjectSummary>,
) -> Result<BTreeMap<String, ObjectSummary>> {
    let names = pairs.iter().filter_map(|(entry, _)| Some(entry.as_ref().ok()?.name.as_str()));
    let folders: BTreeSet<_> = names.filter(|name| name.ends_with('/')).chain([""]).collect();
    // A mark with bytes has the very name of its folder, and has been matched by that.
    let empty = stream::iter(unmatched.values().filter(|object| object.size == 0).cloned().map(Ok));
    let listed: Vec<_> = identify_all(&run.client, prefix, empty).try_collect().await?;
    let mut marks = BTreeMap::new();
    for Listed { object, name, is_mark } in listed {
        if is_mark && (folders.contains(name.as_str()) || !run.filter.takes_below(folder, &name)) {
            unmatched.remove(&object.key[prefix.folder().len()..]);
            marks.insert(name, object);
        }
    }
    Ok(marks)
}

fn check_deletions(pairs: &[Pair], unmatched: &BTreeMap<String, ObjectSummary>) -> Result<()> {
    let mut guard = DeletionGuard::default();
    let entries = pairs.iter().filter_map(|(entry, object)| Some((&entry.as_ref().ok()?.name, object.as_ref())));
    entries.clone().for_each(|(name, _)| guard.add_source(name));
    let kept = entries.filter_map(|(name, object)| Some((name, object?, true)));
    for (name, object, is_in_source) in kept.chain(unmatched.iter().map(|(name, object)| (name, object, false))) {
        let marks_a_kept_folder = is_in_source && name.ends_with('/');
        if !marks_a_kept_folder && !is_plain_mark(object) {
            guard.add_destination_file(name, is_in_source);
        }
    }
    guard.check()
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

async fn store(
    run: &Run<'_>,
    prefix: &Address,
    entry: Entry,
    object: Option<ObjectSummary>,
    walk_ended: Instant,
) -> Result<()> {
    let Entry { name, path, kind } = entry;
    let key = format!("{}{name}", prefix.folder());
    let outcome = match (kind, object) {
        (Kind::Folder, _) => return Ok(()),
        (Kind::EmptyFolder, Some(_)) => Outcome::Unchanged { bytes: 0 },
        (Kind::EmptyFolder, None) if run.is_dry => Outcome::Copied { bytes: 0 },
        (Kind::EmptyFolder, None) => {
            Outcome::Copied { bytes: run.client.put(&prefix.bucket, &key).send(tokio::io::empty()).await?.size }
        }
        (Kind::File(file), listed) => match same_object(run, prefix, &path, &file, listed).await? {
            Some(object) if has_time_of(&file, &object) => Outcome::Unchanged { bytes: file.len() },
            Some(object) if run.is_dry || set_time(run, &prefix.bucket, &object, &file).await? => {
                Outcome::Retimed { bytes: file.len() }
            }
            _ if run.is_dry => Outcome::Copied { bytes: file.len() },
            _ => {
                let _lane = run.lanes.enter(file.len()).await?;
                let listed = Observation { state: FileState::of(&file), seen: walk_ended };
                Outcome::Copied { bytes: send(run, &prefix.bucket, &key, &path, listed).await?.size }
            }
        },
    };
    run.record(&name, outcome)
}

async fn send(run: &Run<'_>, bucket: &str, key: &str, path: &Path, listed: Observation) -> Result<ObjectInfo> {
    let input = open_file(path).await?;
    let stored = async {
        let (staged, state) = upload::stage(input.file, &run.bar, async |file, metadata| {
            origin::settle(file, metadata, listed).await;
            upload::typed_put(&run.client, bucket, key).metadata(TIME_METADATA, time_text(modified(metadata)))
        })
        .await?;
        anyhow::Ok(origin::note(staged, &state).commit().await?)
    };
    stored.await.with_context(|| path.display().to_string())
}

/// The listed object, if it has the file's bytes.
async fn same_object(
    run: &Run<'_>,
    prefix: &Address,
    path: &Path,
    file: &Metadata,
    listed: Option<ObjectSummary>,
) -> Result<Option<ObjectInfo>> {
    let Some(listed) = listed.filter(|listed| listed.size == file.len()) else { return Ok(None) };
    let object = match run.client.stat(&prefix.bucket, &listed.key).await {
        Err(Error::NoSuchObject(_)) => return Ok(None),
        object => object?,
    };
    Ok((likeness::compare(path, file, &object, run.always_hashes).await? != Likeness::Different).then_some(object))
}

/// Gives an object its file's time, and says whether it still was its key's.
async fn set_time(run: &Run<'_>, bucket: &str, object: &ObjectInfo, file: &Metadata) -> Result<bool> {
    let mut attributes = object.attributes.clone();
    attributes.metadata.insert(TIME_METADATA.into(), time_text(modified(file)));
    let condition = Some(Condition::Version(object.version.clone()));
    match amend(&run.client, bucket, &object.key, Amendment { attributes: Some(attributes), tags: None, condition })
        .await
    {
        Err(Error::ConditionFailed(_) | Error::NoSuchObject(_)) => Ok(false),
        amended => amended.map(|_| true).with_context(|| format!("{:?}", object.key)),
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
    run.record(name, Outcome::Deleted)
}
