//! Staging a file's bytes so that they are ones which the file held all at one moment.

use std::{
    fs::{File, Metadata},
    io::{self, Read, Seek, SeekFrom},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use regrow_client::{Client, Put, Staged};
use regrow_proto::blocking;
use tokio::{io::AsyncSeekExt, time::sleep};

use super::{advance, file_state::FileState};

const ATTEMPTS: u32 = 3;
/// A file that has changed is read again only after it has been left alone for this long. Otherwise the next attempt
/// would store the stump of a file that is being written anew.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// How often a file is looked at while it is sent, so that a spoilt upload ends early and a growing file ends at all.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A put with the media type that the key's extension stands for, if there is one.
pub fn typed_put(client: &Client, bucket: &str, key: &str) -> Put {
    let put = client.put(bucket, key);
    match mime_guess::from_path(key).first_raw().filter(|_| !key.ends_with('/')) {
        Some(media_type) => put.content_type(media_type),
        None => put,
    }
}

/// Stages the rest of a file, and returns the state that it was read in. A pipe or a device is taken as it comes.
///
/// `prepare` makes the put for each attempt, after the file's state is taken and before its bytes are read.
pub async fn stage(
    mut reader: tokio::fs::File,
    bar: &ProgressBar,
    prepare: impl AsyncFn(&Arc<File>, &Metadata) -> Put,
) -> Result<(Staged, FileState)> {
    let file = Arc::new(reader.try_clone().await?.into_std().await);
    let progress = Arc::new(advance(bar));
    let new_put = async |metadata: &Metadata| {
        let progress = progress.clone();
        prepare(&file, metadata).await.on_progress(move |total| progress(total))
    };
    let metadata = file.metadata()?;
    // Standard input may be a file of which the start has been read.
    let Some(start) = (&*file).stream_position().ok().filter(|_| metadata.is_file()) else {
        return Ok((new_put(&metadata).await.stage(reader).await?, FileState::of(&metadata)));
    };

    for attempt in 0..ATTEMPTS {
        let metadata = file.metadata()?;
        let reading = Reading { file: &file, start, before: FileState::of(&metadata) };
        if attempt > 0 {
            sleep(QUIET_TIME).await;
            if reading.is_spoilt()? {
                continue;
            }
            reader.seek(SeekFrom::Start(start)).await?;
        }
        let put = new_put(&metadata).await.expected_size(reading.expected_size());
        let staged = tokio::select! {
            staged = put.stage(&mut reader) => staged?,
            spoilt = reading.until_spoilt() => { spoilt?; continue }
        };
        if reading.is_consistent(&staged).await? {
            return Ok((staged, reading.before));
        }
    }
    bail!(
        "it kept changing while it was read, so nothing was stored after {ATTEMPTS} attempts; \
         try again when nothing writes to it, or store a snapshot"
    )
}

/// One pass over a file.
struct Reading<'a> {
    file: &'a Arc<File>,
    start: u64,
    before: FileState,
}

impl Reading<'_> {
    fn expected_size(&self) -> u64 {
        self.before.size.saturating_sub(self.start)
    }

    fn is_spoilt(&self) -> io::Result<bool> {
        Ok(FileState::of(&self.file.metadata()?).shows_write_since(&self.before))
    }

    async fn until_spoilt(&self) -> io::Result<()> {
        loop {
            sleep(POLL_INTERVAL).await;
            if self.is_spoilt()? {
                return Ok(());
            }
        }
    }

    async fn is_consistent(&self, staged: &Staged) -> io::Result<bool> {
        let after = FileState::of(&self.file.metadata()?);
        if after.shows_write_since(&self.before) {
            return Ok(false);
        }
        let has_its_size = staged.size() == self.expected_size();
        if !has_its_size && self.is_made_up_when_read() {
            return Ok(true);
        }
        if has_its_size && after == self.before && !after.is_recent() {
            return Ok(true);
        }
        // The times prove nothing. But bytes on which two passes agree were all in the file between the passes.
        Ok(self.hash_again(staged.size() + 1).await?.to_hex().as_str() == staged.digest())
    }

    /// File systems such as /proc and /sys have no blocks. The sizes of their files mean nothing.
    fn is_made_up_when_read(&self) -> bool {
        rustix::fs::fstatvfs(self.file).is_ok_and(|file_system| file_system.f_blocks == 0)
    }

    async fn hash_again(&self, max_len: u64) -> io::Result<blake3::Hash> {
        let (file, start) = (self.file.clone(), self.start);
        blocking(move || {
            (&*file).seek(SeekFrom::Start(start))?;
            Ok(blake3::Hasher::new().update_reader((&*file).take(max_len))?.finalize())
        })
        .await
    }
}
