//! Moving stored objects to another profile.

mod copy;

use std::{
    fmt,
    num::NonZeroU64,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use futures::{Stream, TryStreamExt, stream};
use parking_lot::Mutex;
use regrow_proto::{
    auto::AUTO,
    v1::{self, survey_recode_response::Pending},
};
use regrow_transport::pacer::Pacer;
use tokio::sync::Semaphore;

use self::copy::Copied;
use crate::{Admin, Error, Profile, Result, admin::admin, client::CALL_DEADLINE};

/// A pause of up to this long is made up for, so that the time between objects does not lower the rate.
const CATCH_UP: Duration = Duration::from_secs(1);
const OBJECTS_AT_ONCE: usize = 16;
/// Objects share this, so one that is larger is copied alone. That bounds both memory and the room in use.
const BYTES_AT_ONCE: u32 = 16 << 20;
const NAMED_FAILURES: usize = 100;

type Watcher = Arc<dyn Fn(&RecodeProgress) + Send + Sync>;

/// A move of stored objects to another profile, which is yet to be run.
///
/// Each object is read and stored again by this client, and stays readable throughout. Its ETag,
/// version, time, attributes, checksums and parts stay as they are. A put or a delete of its key wins.
///
/// ```no_run
/// # async fn example(client: regrow_client::Client) -> Result<(), Box<dyn std::error::Error>> {
/// let done = client.admin().recode("archive", &"clay:n=12,k=8".parse()?).run().await?;
/// println!("{} objects were recoded, and {} could not be read", done.recoded, done.failed);
/// # Ok(()) }
/// ```
#[must_use]
pub struct Recode {
    admin: Admin,
    bucket: String,
    prefix: String,
    profile: String,
    only_underprotected: bool,
    limit: Option<NonZeroU64>,
    watcher: Option<Watcher>,
}

/// How far a [`Recode`] has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecodeProgress {
    /// The objects that were in another profile when it began.
    pub total_objects: u64,
    /// Their bytes.
    pub total_bytes: u64,
    /// The bytes that have been read so far.
    pub copied_bytes: u64,
    /// The objects that have been moved.
    pub recoded: u64,
    /// Those that were in the profile already.
    pub skipped: u64,
    /// Those that were overwritten or deleted while they were being moved.
    pub overtaken: u64,
    /// Those that could not be read, and stay as they were.
    pub failed: u64,
    /// The keys of the first hundred of those, each with what went wrong.
    pub failures: Vec<(String, String)>,
    /// It waits for the nodes to free the shards of the objects that it has moved.
    pub waits_for_room: bool,
}

impl Admin {
    /// Starts to move a bucket and its objects to another profile.
    pub fn recode(&self, bucket: &str, profile: &Profile) -> Recode {
        Recode { profile: profile.to_string(), ..self.recode_to_auto(bucket) }
    }

    /// Starts to move those objects of a bucket with the profile `auto` that are protected less than new ones.
    pub fn recode_underprotected(&self, bucket: &str) -> Recode {
        Recode { only_underprotected: true, ..self.recode_to_auto(bucket) }
    }

    /// Starts to give a bucket the profile `auto`, and to move its objects to the code that it chooses at present.
    pub fn recode_to_auto(&self, bucket: &str) -> Recode {
        Recode {
            admin: self.clone(),
            bucket: bucket.into(),
            prefix: String::new(),
            profile: AUTO.into(),
            only_underprotected: false,
            limit: None,
            watcher: None,
        }
    }
}

impl Recode {
    /// Moves only the objects whose keys start with this, and leaves the bucket's own profile as it is.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Moves at most this many bytes of objects a second.
    pub fn limit(mut self, bytes_a_second: NonZeroU64) -> Self {
        self.limit = Some(bytes_a_second);
        self
    }

    /// Calls back whenever there is progress.
    pub fn on_progress(mut self, callback: impl Fn(&RecodeProgress) + Send + Sync + 'static) -> Self {
        self.watcher = Some(Arc::new(callback));
        self
    }

    /// Moves the objects, and returns when all have had their turn. It changes nothing if the cluster
    /// lacks the nodes or the room. It can be dropped at any point, and a later one goes on from there.
    pub async fn run(self) -> Result<RecodeProgress> {
        let survey = self.survey().await?;
        if self.only_underprotected && survey.objects == 0 {
            return Ok(RecodeProgress { skipped: survey.done, ..Default::default() });
        }
        let request = v1::PrepareRecodeRequest {
            bucket: self.bucket.clone(),
            profile: self.profile.clone(),
            whole_bucket: self.prefix.is_empty() && !self.only_underprotected,
            needed_bytes: survey.peak_growth,
            resumes: survey.done > 0,
            begun: survey.begun,
        };
        let prepared = admin!(self.admin, CALL_DEADLINE, prepare_recode, request).await?;
        let progress =
            RecodeProgress { total_objects: survey.objects, total_bytes: survey.bytes, ..Default::default() };
        let run = Run {
            recode: &self,
            begun: survey.begun,
            room_to_keep: prepared.room_to_keep.into(),
            patience: Duration::from_millis(prepared.patience_ms),
            pacer: Pacer::new(self.limit, CATCH_UP),
            lanes: Semaphore::new(BYTES_AT_ONCE as usize),
            progress: Mutex::new(progress),
        };
        let pending = self.pages().map_ok(|page| {
            run.report(|progress| progress.skipped += page.done);
            stream::iter(page.pending.into_iter().map(Ok))
        });
        pending.try_flatten().try_for_each_concurrent(OBJECTS_AT_ONCE, |object| run.take_turn(object)).await?;
        Ok(run.progress.into_inner())
    }

    fn pages(&self) -> impl Stream<Item = Result<v1::SurveyRecodeResponse>> + Send {
        stream::try_unfold(Some(String::new()), move |after| async move {
            let Some(after) = after else { return Ok(None) };
            let request = v1::SurveyRecodeRequest {
                bucket: self.bucket.clone(),
                prefix: self.prefix.clone(),
                profile: self.profile.clone(),
                after,
                only_underprotected: self.only_underprotected,
            };
            let page = admin!(self.admin, CALL_DEADLINE, survey_recode, request).await?;
            let next = Some(page.next.clone()).filter(|next| !next.is_empty());
            Ok(Some((page, next)))
        })
    }

    async fn survey(&self) -> Result<Survey> {
        let mut survey = Survey::default();
        let mut pages = std::pin::pin!(self.pages());
        while let Some(page) = pages.try_next().await? {
            survey.begun = survey.begun.or(page.surveyed);
            survey.done += page.done;
            page.pending.iter().for_each(|object| survey.add(object));
        }
        Ok(survey)
    }
}

impl fmt::Debug for Recode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { bucket, prefix, profile, .. } = self;
        f.debug_struct("Recode")
            .field("bucket", bucket)
            .field("prefix", prefix)
            .field("profile", profile)
            .finish_non_exhaustive()
    }
}

/// What the objects that are to move come to.
#[derive(Default)]
struct Survey {
    begun: Option<v1::Mark>,
    /// The objects that need not move.
    done: u64,
    objects: u64,
    bytes: u64,
    old_shard_bytes: u64,
    new_shard_bytes: u64,
    /// The most by which the nodes' shards will have grown at any point.
    peak_growth: u64,
}

impl Survey {
    /// An object's new shards are all there before its old ones go.
    fn add(&mut self, object: &Pending) {
        self.objects += 1;
        self.bytes += object.size;
        self.new_shard_bytes += object.new_shard_bytes;
        self.peak_growth = self.peak_growth.max(self.new_shard_bytes.saturating_sub(self.old_shard_bytes));
        self.old_shard_bytes += object.old_shard_bytes;
    }
}

struct Run<'a> {
    recode: &'a Recode,
    /// When its survey began, as the coordinator orders events.
    begun: Option<v1::Mark>,
    /// Room on the nodes that is left to other writers, unless the run cannot go on without it.
    room_to_keep: AtomicU64,
    /// How long the nodes may take to free the shards of an object that has moved.
    patience: Duration,
    pacer: Pacer,
    lanes: Semaphore,
    progress: Mutex<RecodeProgress>,
}

impl Run<'_> {
    fn report(&self, change: impl FnOnce(&mut RecodeProgress)) {
        let mut progress = self.progress.lock();
        change(&mut progress);
        if let Some(watcher) = &self.recode.watcher {
            watcher(&progress);
        }
    }

    /// Fails only for what would make the other objects fail too.
    async fn take_turn(&self, object: Pending) -> Result<()> {
        let _lane = self.lanes.acquire_many(object.size.min(BYTES_AT_ONCE.into()) as u32).await;
        match self.copy_whole(&object.key).await {
            Ok(Copied::Now) => self.report(|progress| progress.recoded += 1),
            Ok(Copied::Before) => self.report(|progress| progress.skipped += 1),
            Err(Error::NoSuchObject(_) | Error::ConditionFailed(_)) => self.report(|progress| progress.overtaken += 1),
            Err(error @ (Error::NotEnoughShards { .. } | Error::Damaged(_))) => self.report(|progress| {
                progress.failed += 1;
                if progress.failures.len() < NAMED_FAILURES {
                    progress.failures.push((object.key, error.to_string()));
                }
            }),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
