//! The commands for buckets and objects.

pub mod buckets;
pub mod copy;
pub mod destination;
mod file_access;
mod file_state;
mod filter;
mod fit;
mod folder_marks;
pub mod get;
pub mod put;
pub mod remove;
pub mod show;
pub mod sync;
mod times;
mod tree;
mod upload;
pub mod usage;

use std::{convert::Infallible, fmt, str::FromStr};

use anyhow::{Result, bail, ensure};
use futures::{Stream, StreamExt};
use indicatif::ProgressBar;
use regrow_client::{Client, List};
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{output, settings::Global};

/// Objects that a recursive command works on at once.
const AT_ONCE: usize = 16;

const SCHEME: &str = "s3://";

/// A bucket's name, as people write it.
pub fn bucket_name(text: &str) -> &str {
    text.strip_prefix(SCHEME).unwrap_or(text).trim_end_matches('/')
}

/// `BUCKET/KEY` or `s3://BUCKET/KEY`, where the key is all that follows the bucket's slash, exactly as given.
#[derive(Clone, Debug)]
pub struct Address {
    pub bucket: String,
    pub key: String,
}

impl FromStr for Address {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let text = text.strip_prefix(SCHEME).unwrap_or(text);
        let (bucket, key) = text.split_once('/').unwrap_or((text, ""));
        Ok(Self { bucket: bucket.into(), key: key.into() })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", output::printable(&self.bucket), output::printable(&self.key))
    }
}

impl Address {
    fn need_key(&self) -> Result<()> {
        ensure!(!self.key.is_empty(), "{self} names no object: give BUCKET/KEY");
        Ok(())
    }

    /// The key as a folder, so that `photos` covers `photos/a` and not `photos-old/a`.
    fn folder(&self) -> String {
        if self.key.is_empty() || self.key.ends_with('/') { self.key.clone() } else { format!("{}/", self.key) }
    }

    /// The listing of a folder that is to be read. One with nothing in it is most likely a slip of the pen.
    async fn list_folder(&self, client: &Client) -> Result<List> {
        let prefix = self.folder();
        let listing = client.list(&self.bucket).prefix(&prefix);
        let has_objects = !listing.clone().limit(1).page().await?.objects.is_empty();
        ensure!(has_objects || prefix.is_empty(), "there is no object under {}/{prefix}", self.bucket);
        Ok(listing)
    }
}

/// Lets many small transfers run at once, and only two large ones, which hold several stripes each.
struct Lanes(Semaphore);

impl Lanes {
    const LARGE: u32 = 12 << 20;

    fn new() -> Self {
        Self(Semaphore::new(2 * Self::LARGE as usize))
    }

    async fn enter(&self, len: u64) -> Result<SemaphorePermit<'_>> {
        Ok(self.0.acquire_many(len.min(Self::LARGE.into()) as u32).await?)
    }
}

/// Whether a failure would only repeat itself for each further object.
fn concerns_all(error: &anyhow::Error) -> bool {
    use regrow_client::Error::*;
    matches!(
        error.downcast_ref(),
        Some(
            Unavailable(_) | AccessDenied(_) | NoSuchBucket(_) | NotEnoughNodes { .. } | Refused(_) | NeedsRecovery(_)
        )
    )
}

/// What a recursive command has done.
#[derive(Clone, Copy, Default)]
struct Totals {
    objects: u64,
    bytes: u64,
}

/// Runs the steps of a recursive command, each of which gives the bytes that it handled. One that
/// fails is reported, and does not stop the others.
async fn run_all(steps: impl Stream<Item = impl Future<Output = Result<u64>>>, bar: &ProgressBar) -> Result<Totals> {
    let mut outcomes = std::pin::pin!(steps.buffer_unordered(AT_ONCE));
    let mut objects = 0;
    let mut bytes = 0;
    let mut failures = 0;
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(len) => {
                objects += 1;
                bytes += len;
            }
            Err(error) if concerns_all(&error) => return Err(error),
            Err(error) => {
                failures += 1;
                bar.suspend(|| output::complain(&format!("skipped: {error:#}")));
            }
        }
        bar.set_message(output::count(objects, "object"));
    }
    bar.finish_and_clear();
    if failures > 0 {
        bail!("{} failed, as listed above; {objects} succeeded", output::count(failures, "object"));
    }
    Ok(Totals { objects, bytes })
}

fn report_all(global: &Global, verb: &str, Totals { objects, bytes }: Totals) -> Result<()> {
    global.report(
        &json!({ "objects": objects, "size": bytes }),
        format!("{verb} {} ({})", output::count(objects, "object"), output::size(bytes)),
    )
}

/// A progress callback that adds one transfer's bytes to a bar that several share. A transfer that starts over
/// adds only what goes beyond its earlier attempts.
fn advance(bar: &ProgressBar) -> impl Fn(u64) + Send + Sync + use<> {
    let bar = bar.clone();
    let furthest = std::sync::atomic::AtomicU64::new(0);
    move |total| bar.inc(total.saturating_sub(furthest.fetch_max(total, std::sync::atomic::Ordering::Relaxed)))
}
