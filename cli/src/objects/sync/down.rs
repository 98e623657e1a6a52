//! Making a folder like a prefix. No link in the folder is ever followed.

use std::{
    collections::BTreeSet,
    fs::{self, Metadata},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use regrow_client::ObjectSummary;
use walkdir::WalkDir;

use super::{
    Outcome, Run,
    likeness::{self, Source},
};
use crate::objects::{
    Address, advance,
    destination::{Destination, check_below, is_abandoned, is_draft, make_folders},
    get,
    tree::marks_a_folder,
};

/// The paths below the folder that the source has, with all the folders that they lie in.
type Wanted = BTreeSet<PathBuf>;

pub(super) async fn sync(run: &Run<'_>, prefix: &Address, folder: &Path) -> Result<()> {
    let objects: Vec<ObjectSummary> = prefix.list_folder(&run.client).await?.objects().try_collect().await?;
    let prefix_len = prefix.folder().len();
    let paths = objects.iter().flat_map(|object| Path::new(&object.key[prefix_len..]).ancestors());
    let wanted: Wanted = paths.map(Path::to_owned).collect();
    ensure!(folder.is_dir() || !folder.exists(), "{} is not a folder", folder.display());
    if !run.is_dry {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        remove_abandoned_drafts(folder, &wanted);
    }

    let step = async |object: &ObjectSummary| {
        let name = &object.key[prefix_len..];
        let outcome = if !marks_a_folder(object) {
            fetch(run, &prefix.bucket, object, folder, name).await
        } else if let Some(name) = name.strip_suffix('/') {
            make_folder(run, folder, name)
        } else {
            // It is the mark of the prefix itself.
            return Ok(());
        };
        run.note(name, outcome.with_context(|| format!("{:?}", object.key))?)
    };
    run.copy_all(objects.iter().map(step), objects.iter().map(|object| object.size).sum()).await?;

    if run.deletes && folder.exists() {
        delete_others(run, folder, &wanted)?;
    }
    Ok(())
}

/// What has this name below the folder, unless the way there leads through a link.
fn existing(folder: &Path, name: &str) -> Result<Option<Metadata>> {
    check_below(name)?;
    let mut parents = Path::new(name).ancestors().skip(1).filter(|parent| !parent.as_os_str().is_empty());
    let is_real = parents.all(|parent| fs::symlink_metadata(folder.join(parent)).is_ok_and(|found| found.is_dir()));
    Ok(fs::symlink_metadata(folder.join(name)).ok().filter(|_| is_real))
}

fn make_folder(run: &Run<'_>, folder: &Path, name: &str) -> Result<Outcome> {
    if existing(folder, name)?.is_some_and(|found| found.is_dir()) {
        return Ok(Outcome::Unchanged { bytes: 0 });
    }
    if !run.is_dry {
        make_folders(folder, name)?;
    }
    Ok(Outcome::Copied { bytes: 0 })
}

async fn fetch(run: &Run<'_>, bucket: &str, listed: &ObjectSummary, folder: &Path, name: &str) -> Result<Outcome> {
    if let Some(file) = existing(folder, name)?.filter(|found| found.is_file() && found.len() == listed.size) {
        let object = run.client.stat(bucket, &listed.key).await?;
        if likeness::are_same(&folder.join(name), &file, &object, Source::Object).await? {
            return Ok(Outcome::Unchanged { bytes: listed.size });
        }
    }
    if run.is_dry {
        return Ok(Outcome::Copied { bytes: listed.size });
    }
    let _lane = run.lanes.enter(listed.size).await?;
    let (destination, file) = Destination::below(folder, name)?;
    let download = run.client.get(bucket, &listed.key).await?.on_progress(advance(&run.bar));
    let bytes = download.info().size;
    let time = likeness::file_time(download.info());
    let file = get::copy(download, file).await?;
    // After a power cut, a file with the right size and time must not turn out to be empty.
    let file = regrow_proto::blocking(move || file.sync_data().map(|()| file)).await?;
    file.set_modified(time)?;
    destination.finish(&file).map(|_| Outcome::Copied { bytes })
}

/// A run that was killed could not remove its own.
fn remove_abandoned_drafts(folder: &Path, wanted: &Wanted) {
    for entry in WalkDir::new(folder).into_iter().flatten() {
        let is_wanted = || entry.path().strip_prefix(folder).is_ok_and(|name| wanted.contains(name));
        if entry.file_type().is_file() && is_draft(entry.path()) && !is_wanted() && is_abandoned(entry.path()) {
            let _or_it_stays = fs::remove_file(entry.path());
        }
    }
}

fn delete_others(run: &Run<'_>, folder: &Path, wanted: &Wanted) -> Result<()> {
    for entry in WalkDir::new(folder).min_depth(1).contents_first(true) {
        let entry = entry?;
        let path = entry.path();
        let name = path.strip_prefix(folder)?;
        if wanted.contains(name) || is_draft(path) {
            continue;
        }
        if !run.is_dry {
            let removed = if entry.file_type().is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) };
            removed.with_context(|| format!("cannot delete {}", path.display()))?;
        }
        run.note(&name.to_string_lossy(), Outcome::Deleted)?;
    }
    Ok(())
}
