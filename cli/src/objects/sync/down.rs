//! Making a folder like a prefix. Nothing is ever written or deleted through a link in the folder.

use std::{
    cell::LazyCell,
    collections::BTreeSet,
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use regrow_client::{ObjectInfo, ObjectSummary};

use super::{
    Outcome, Run, copy_note,
    deletion_guard::DeletionGuard,
    likeness::{self, Likeness},
    local::{self, Wanted},
};
use crate::objects::{
    Address, advance,
    destination::{Destination, make_folders},
    file_state::FileState,
    folder_marks::{Listed, identify_all},
    get,
    times::{file_time, has_time_of, stored_time},
    tree::{self, Found},
};

/// An object, and what it is to become.
struct Item<'a> {
    listed: &'a Listed,
    /// Its path below the folder.
    name: &'a str,
    /// What has to be deleted first, because a file has become a folder or the reverse.
    obstacle: Option<&'a Path>,
}

pub(super) async fn sync(run: &Run<'_>, prefix: &Address, folder: &Path) -> Result<()> {
    let listing = prefix.list_folder(&run.client).await?;
    let listed: Vec<Listed> = identify_all(&run.client, prefix, listing.objects()).try_collect().await?;
    ensure!(folder.is_dir() || !folder.exists(), "{} is not a folder", folder.display());
    let (objects, others): (Vec<_>, Vec<_>) = listed.iter().partition(|listed| run.filter.takes_listed(folder, listed));
    let (items, mut wanted) = plan(&objects, folder);
    spare_files_named_like_marks(&mut wanted, &listed);
    if run.guards_deletions {
        let names = objects.iter().map(|listed| listed.name.as_str());
        let folders_of_others = others.iter().filter_map(|listed| listed.name.split_inclusive('/').next());
        let source = names.chain(folders_of_others.filter(|top| top.ends_with('/')));
        check_deletions(run, source, folder, &wanted)?;
    }
    if !run.is_dry {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        local::remove_abandoned_drafts(folder, &wanted);
    }

    // Only an obstacle calls for this walk.
    let spared = LazyCell::new(|| spared_paths(run, folder));
    let bucket = &prefix.bucket;
    let copy_or_check = async |item: &Item<'_>| match item.obstacle {
        None => copy(run, bucket, item, folder).await,
        Some(obstacle) => check_may_replace(run, bucket, &item.listed.object, &folder.join(obstacle), &spared).await,
    };
    let bytes = objects.iter().filter(|listed| !listed.is_mark).map(|listed| listed.object.size).sum();
    run.copy_all(items.iter().map(copy_or_check), bytes).await?;

    if run.deletes && folder.exists() {
        delete_others(run, folder, &wanted)?;
        for item in items.iter().filter(|item| item.obstacle.is_some()) {
            copy(run, bucket, item, folder).await?;
        }
    }
    Ok(())
}

fn plan<'a>(objects: &[&'a Listed], folder: &Path) -> (Vec<Item<'a>>, Wanted) {
    let mut wanted = Wanted::default();
    let mut items = Vec::new();
    for listed in objects {
        // The mark of the prefix itself has no name.
        let name = if listed.is_mark { listed.name.strip_suffix('/') } else { Some(listed.name.as_str()) };
        let Some(name) = name else { continue };
        wanted.add(name, listed.is_mark);
        items.push(Item { listed, name, obstacle: None });
    }
    for item in &mut items {
        item.obstacle = wanted.obstacle(folder, item.name);
    }
    (items, wanted)
}

/// A file such as `dir_$folder$` may be what its mark was made from. A file `dir` has to give way to the folder.
fn spare_files_named_like_marks(wanted: &mut Wanted, listed: &[Listed]) {
    for Listed { name, own_name, .. } in listed.iter().filter(|listed| listed.is_mark) {
        if Path::new(own_name) != Path::new(name) {
            wanted.spare_file(own_name);
        }
    }
}

fn check_deletions<'a>(
    run: &Run<'_>,
    source: impl Iterator<Item = &'a str>,
    folder: &Path,
    wanted: &Wanted,
) -> Result<()> {
    let mut guard = DeletionGuard::default();
    source.for_each(|name| guard.add_source(name));
    // What cannot be listed cannot be deleted either.
    for Found { entry, name, is_taken } in tree::search(folder, &run.filter).flatten() {
        if is_taken && !entry.file_type().is_dir() {
            guard.add_destination_file(&name, wanted.has(entry.path().strip_prefix(folder)?, &entry));
        }
    }
    guard.check()
}

/// An obstacle is deleted only for an object that has just been read to its end.
async fn check_may_replace(
    run: &Run<'_>,
    bucket: &str,
    object: &ObjectSummary,
    obstacle: &Path,
    spared: &BTreeSet<PathBuf>,
) -> Result<()> {
    ensure!(run.deletes, "{} is in the way of {:?}, and only --delete replaces it", obstacle.display(), object.key);
    ensure!(
        !spared.contains(obstacle),
        "{} is in the way of {:?}, but it or something in it is left out, and so is not deleted",
        obstacle.display(),
        object.key
    );
    if run.is_dry {
        return Ok(());
    }
    let _lane = run.lanes.enter(object.size).await?;
    let read = async {
        let mut reader = run.client.get(bucket, &object.key).await?.into_reader();
        anyhow::Ok(tokio::io::copy(&mut reader, &mut tokio::io::sink()).await?)
    };
    read.await.map(drop).with_context(|| format!("{:?}", object.key))
}

async fn copy(run: &Run<'_>, bucket: &str, item: &Item<'_>, folder: &Path) -> Result<()> {
    let Item { listed, name, .. } = item;
    let outcome = async {
        if listed.is_mark {
            run.bar.suspend(|| listed.warn_of_filler());
            return make_folder(run, folder, name);
        }
        listed.check_is_file()?;
        fetch(run, bucket, &listed.object, folder, name).await
    };
    run.record(name, outcome.await.with_context(|| format!("{:?}", listed.object.key))?)
}

fn make_folder(run: &Run<'_>, folder: &Path, name: &str) -> Result<Outcome> {
    if local::has_folder(folder, name)? {
        return Ok(Outcome::Unchanged { bytes: 0 });
    }
    if !run.is_dry {
        make_folders(folder, name)?;
    }
    Ok(Outcome::Copied { bytes: 0 })
}

async fn fetch(run: &Run<'_>, bucket: &str, listed: &ObjectSummary, folder: &Path, name: &str) -> Result<Outcome> {
    if let Some(file) = local::file(folder, name)?.filter(|found| found.len() == listed.size) {
        let object = run.client.stat(bucket, &listed.key).await?;
        let path = folder.join(name);
        let likeness = likeness::compare(&path, &file, &object, run.always_hashes).await?;
        let needs_its_time = || stored_time(&object).is_some() && !has_time_of(&file, &object) && !path.is_symlink();
        let set_time = || File::open(&path).and_then(|file| file.set_modified(file_time(&object)));
        match likeness {
            Likeness::Different => {}
            _ if !needs_its_time() => {
                if likeness == Likeness::Unnoted && !run.is_dry {
                    note_hashed_file(run, path, &FileState::of(&file), &object);
                }
                return Ok(Outcome::Unchanged { bytes: listed.size });
            }
            // It gets no note, as the new time would hide a write since the hash.
            _ if file.nlink() == 1 && (run.is_dry || set_time().is_ok()) => {
                return Ok(Outcome::Retimed { bytes: listed.size });
            }
            // A file that has other names too, or another owner, is fetched anew.
            _ => {}
        }
    }
    if run.is_dry {
        return Ok(Outcome::Copied { bytes: listed.size });
    }
    let _lane = run.lanes.enter(listed.size).await?;
    let (destination, file) = Destination::below(folder, name)?;
    let download = run.client.get(bucket, &listed.key).await?.on_progress(advance(&run.bar));
    let object = download.info().clone();
    let file = get::copy(download, file).await?;
    // After a power cut, a file that is noted as a copy must not turn out to be empty.
    let file = regrow_proto::blocking(move || file.sync_data().map(|()| file)).await?;
    file.set_modified(file_time(&object))?;
    let written = FileState::of(&file.metadata()?);
    // The note comes last, as a new name is a new ctime.
    let path = destination.finish(&file)?;
    run.unconfirmed_notes.borrow_mut().extend(copy_note::write(&file, path, &written, &object));
    Ok(Outcome::Copied { bytes: object.size })
}

/// Spares later runs the hashing, unless the file has changed since it was `hashed`, or the path is a link.
fn note_hashed_file(run: &Run<'_>, path: PathBuf, hashed: &FileState, object: &ObjectInfo) {
    let is_as_hashed = |found: fs::Metadata| FileState::of(&found) == *hashed;
    if fs::symlink_metadata(&path).is_ok_and(is_as_hashed)
        && let Ok(file) = File::open(&path)
        && file.metadata().is_ok_and(is_as_hashed)
    {
        run.unconfirmed_notes.borrow_mut().extend(copy_note::write(&file, path, hashed, object));
    }
}

/// What the filter leaves out of the folder, and the folders that lead to that.
fn spared_paths(run: &Run<'_>, folder: &Path) -> BTreeSet<PathBuf> {
    let mut spared = BTreeSet::new();
    for Found { entry, .. } in tree::search(folder, &run.filter).flatten().filter(|found| !found.is_taken) {
        spared.extend(entry.path().ancestors().map(Path::to_owned));
    }
    spared
}

fn delete_others(run: &Run<'_>, folder: &Path, wanted: &Wanted) -> Result<()> {
    let mut unwanted = Vec::new();
    let mut spared = BTreeSet::new();
    for found in tree::search(folder, &run.filter) {
        let Found { entry, is_taken, .. } = found?;
        if !is_taken {
            spared.extend(entry.path().ancestors().map(Path::to_owned));
        } else if !wanted.has(entry.path().strip_prefix(folder)?, &entry) {
            unwanted.push(entry);
        }
    }
    // A folder goes after its contents.
    for entry in unwanted.iter().rev().filter(|entry| !spared.contains(entry.path())) {
        let path = entry.path();
        if !run.is_dry {
            let removed = if entry.file_type().is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) };
            removed.with_context(|| format!("cannot delete {}", path.display()))?;
        }
        run.record(&path.strip_prefix(folder)?.to_string_lossy(), Outcome::Deleted)?;
    }
    Ok(())
}
