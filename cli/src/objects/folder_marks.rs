//! Telling the objects that stand for folders from those that stand for files. Tools mark a folder in several ways.

use anyhow::{Result, ensure};
use futures::{Stream, StreamExt, TryStreamExt, future::try_join_all, stream};
use regrow_client::{Client, Error, ObjectInfo, ObjectSummary};

use super::{AT_ONCE, Address};
use crate::output;

/// Hadoop and EMR mark the folder `dir` with an empty `dir_$folder$`.
const HADOOP_SUFFIX: &str = "_$folder$";
/// s3fs and Swift's clients mark it with an empty `dir` of one of these media types.
const FOLDER_TYPES: [&str; 3] = ["application/x-directory", "application/directory", "httpd/unix-directory"];
/// Some tools put a line end or a word into the mark `dir/`. More bytes than this may be somebody's data.
const LONGEST_FILLER: u64 = 16;

/// An object below a prefix, and the file or folder that it stands for.
pub struct Listed {
    pub object: ObjectSummary,
    /// Its path below the prefix. That of a folder ends in a slash, and that of the prefix itself is empty.
    pub name: String,
    /// Its key below the prefix.
    pub own_name: String,
    pub is_mark: bool,
}

impl Listed {
    /// Refuses an object that is no mark, and has a key which no file can have.
    pub fn check_is_file(&self) -> Result<()> {
        ensure!(
            !self.object.key.ends_with('/'),
            "its key is that of a folder, but it holds {}: fetch it by itself with `regrow get`",
            output::size(self.object.size)
        );
        Ok(())
    }

    /// Says so if this mark has bytes, since a folder has no place for them.
    pub fn warn_of_filler(&self) {
        let ObjectSummary { key, size, .. } = &self.object;
        if *size > 0 {
            let size = output::size(*size);
            output::complain(&format!("warning: {key:?} marks a folder, so its contents ({size}) are not fetched"));
        }
    }
}

/// What a listing tells without a further call.
pub fn may_be_mark(object: &ObjectSummary) -> bool {
    object.size == 0 || object.key.ends_with('/')
}

/// Finds out what each object of a listing of `prefix` stands for, and keeps their order.
pub fn identify_all(
    client: &Client,
    prefix: &Address,
    objects: impl Stream<Item = Result<ObjectSummary, Error>>,
) -> impl Stream<Item = Result<Listed, Error>> {
    // In batches, so that no call is left half made while the reader is busy.
    let batches = objects.try_chunks(AT_ONCE).map_err(|failed| failed.1);
    let identified = batches
        .and_then(move |batch| try_join_all(batch.into_iter().map(move |object| identify(client, prefix, object))));
    identified.map_ok(|batch| stream::iter(batch).map(Ok)).try_flatten()
}

async fn identify(client: &Client, prefix: &Address, object: ObjectSummary) -> Result<Listed, Error> {
    let folder = marked_folder(client, &prefix.bucket, &object).await?;
    let name = folder.as_ref().unwrap_or(&object.key)[prefix.folder().len()..].to_owned();
    let own_name = object.key[prefix.folder().len()..].to_owned();
    Ok(Listed { object, name, own_name, is_mark: folder.is_some() })
}

/// The prefix of the folder that an object marks, if it marks one.
async fn marked_folder(client: &Client, bucket: &str, object: &ObjectSummary) -> Result<Option<String>, Error> {
    let ObjectSummary { key, size, .. } = object;
    // A listing does not have the media type.
    let stat = async |key: &str| match client.stat(bucket, key).await {
        Err(Error::NoSuchObject(_)) => Ok(None),
        found => found.map(Some),
    };
    if key.ends_with('/') {
        let is_mark = *size <= LONGEST_FILLER || stat(key).await?.as_ref().is_some_and(has_folder_type);
        return Ok(is_mark.then(|| key.clone()));
    }
    if *size > 0 {
        return Ok(None);
    }
    Ok(match key.strip_suffix(HADOOP_SUFFIX) {
        Some(folder) if folder.is_empty() || folder.ends_with('/') => Some(folder.into()),
        // A file of the folder's name needs that name more than the mark does.
        Some(folder) => stat(folder).await?.as_ref().is_none_or(is_typed_mark).then(|| format!("{folder}/")),
        None => stat(key).await?.as_ref().is_some_and(is_typed_mark).then(|| format!("{key}/")),
    })
}

pub fn is_typed_mark(object: &ObjectInfo) -> bool {
    object.size == 0 && has_folder_type(object)
}

fn has_folder_type(object: &ObjectInfo) -> bool {
    let content_type = object.attributes.content_type.as_deref().unwrap_or_default();
    let without_parameters = content_type.split(';').next().unwrap_or_default().trim();
    FOLDER_TYPES.iter().any(|folder_type| without_parameters.eq_ignore_ascii_case(folder_type))
}
