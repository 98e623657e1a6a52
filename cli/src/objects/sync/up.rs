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
        folder_marks::{identify_all, is_typed_mark, may_be_mark},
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

/// By their names below the prefix.
type Objects = BTreeMap<String, ObjectSummary>;

/// The folder marks that have the name of nothing in the folder.
#[derive(Default)]
struct Marks {
    /// By the names of their folders.
    of_kept_folders: Objects,
    to_delete: Objects,
}

pub(super) async fn sync(run: &Run<'_>, folder: &Path, prefix: &Address) -> Result<()> {
    let metadata = std::fs::metadata(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    ensure!(metadata.is_dir(), "{} is not a folder: `regrow put` stores one file", folder.display());
    let mut objects = objects_under(run, prefix).await?;
    // An empty name is the mark of the folder itself.
    objects.retain(|name, _| !name.is_empty() && !is_draft(Path::new(name)));
    // The walk passes over the others, so it cannot show that they are gone.
    let (mut unmatched, left_out): (Objects, Objects) =
        objects.into_iter().partition(|(name, _)| run.filter.takes_below(folder, name));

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
    let marks = take_marks(run, folder, prefix, &steps, &mut unmatched, left_out).await?;
    // Nothing is deleted anyway if part of the source cannot be read, and the errors say best what is wrong.
    if run.guards_deletions && steps.iter().all(|(entry, _)| entry.is_ok()) {
        check_deletions(&steps, &unmatched)?;
    }
    let step = async |(entry, object): Pair| {
        let entry = entry?;
        let object = object.or_else(|| marks.of_kept_folders.get(&entry.name).cloned());
        store(run, prefix, entry, object, walk_ended).await
    };
    run.copy_all(steps.into_iter().map(step), bytes).await?;

    if run.deletes {
        let deletions = stream::iter(unmatched.into_iter().chain(marks.to_delete))
            .map(async |(name, object)| delete(run, prefix, &name, object).await.map(|()| 0));
        run_all(deletions, &output::spinner()).await?;
    }
    Ok(())
}

/// Takes all marks out of `unmatched`. A pattern that matches a folder takes its mark from among those `left_out`.
async fn take_marks(
    run: &Run<'_>,
    folder: &Path,
    prefix: &Address,
    pairs: &[Pair],
    unmatched: &mut Objects,
    left_out: Objects,
) -> Result<Marks> {
    let names = pairs.iter().filter_map(|(entry, _)| Some(entry.as_ref().ok()?.name.as_str()));
    let folders: BTreeSet<_> = names.filter(|name| name.ends_with('/')).chain([""]).collect();
    let candidates = unmatched.values().chain(left_out.values()).filter(|object| may_be_mark(object));
    let listed: Vec<_> =
        identify_all(&run.client, prefix, stream::iter(candidates.cloned().map(Ok))).try_collect().await?;
    let mut marks = Marks::default();
    for mark in listed.into_iter().filter(|listed| listed.is_mark) {
        unmatched.remove(&mark.own_name);
        if folders.contains(mark.name.as_str()) {
            marks.of_kept_folders.insert(mark.name, mark.object);
        } else if run.filter.takes_listed(folder, &mark) && run.filter.takes_below(folder, &mark.name) {
            marks.to_delete.insert(mark.own_name, mark.object);
        }
    }
    Ok(marks)
}

fn check_deletions(pairs: &[Pair], unmatched: &Objects) -> Result<()> {
    let mut guard = DeletionGuard::default();
    let entries = pairs.iter().filter_map(|(entry, object)| Some((&entry.as_ref().ok()?.name, object.as_ref())));
    entries.clone().for_each(|(name, _)| guard.add_source(name));
    let kept = entries.filter(|(name, object)| object.is_some() && !name.ends_with('/'));
    kept.for_each(|(name, _)| guard.add_destination_file(name, true));
    unmatched.keys().for_each(|name| guard.add_destination_file(name, false));
    guard.check()
}

async fn objects_under(run: &Run<'_>, prefix: &Address) -> Result<Objects> {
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
        Ok(object) if is_typed_mark(&object) => return Ok(None),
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
