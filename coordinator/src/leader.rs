//! A term: the time for which one coordinator leads, and all that it knows meanwhile.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_daemon::record::decode;
use regrow_proto::{id::UploadId, joined, v1::Mark};
use tokio::{sync::RwLock, time::Instant};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::Instrument;

use crate::{
    Policy,
    bucket_pages::BucketPages,
    catalog::{
        Batch, Catalog,
        backend::Lead,
        keys,
        records::{BucketRecord, ClocksRecord, ClusterRecord},
    },
    clocks::{self, Stopwatch},
    decide::{judgement::Timeouts, members::Members, view::View},
    error::{Error, Result},
    fleet::Fleet,
    labels::Labeller,
    locks::Locks,
    membership::{self, Strangers},
    repair::{self, Repairs},
    survey::{self, Surveys},
};

const REMEMBERED_TERMS: usize = 256;
/// A term is a time in milliseconds, followed by this many random bits.
const RANDOM_TERM_BITS: u32 = 20;
/// How long a new leader waits to hear from every node before it serves without some. Their marks
/// are what shows an old copy of the catalog for what it is.
const WARM_UP: Duration = Duration::from_millis(1500);

/// Wall-clock time that never jumps, and that follows tokio's clock in a simulation.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    origin_ms: u64,
    origin: Instant,
}

impl Clock {
    pub fn starting_at(now_ms: u64) -> Self {
        Self { origin_ms: now_ms, origin: Instant::now() }
    }

    pub fn now_ms(&self) -> u64 {
        self.origin_ms + self.origin.elapsed().as_millis() as u64
    }
}

pub(crate) fn ms(duration: Duration) -> u64 {
    duration.as_millis().min(u128::from(u64::MAX >> 2)) as u64
}

impl Policy {
    pub(crate) fn timeouts(&self) -> Timeouts {
        Timeouts { suspect_after_ms: ms(self.suspect_after), lost_after_ms: ms(self.lost_after) }
    }
}

pub(crate) struct Leader {
    pub policy: Policy,
    pub clock: Clock,
    pub term: u64,
    pub catalog: Catalog,
    pub fleet: Arc<dyn Fleet>,
    pub ended: CancellationToken,
    pub locks: Locks,
    /// As stored. Changed only through [`Leader::change_cluster`].
    pub cluster: Mutex<ClusterRecord>,
    /// As stored. A commit holds this for reading, so that its bucket cannot go meanwhile.
    pub buckets: RwLock<BTreeMap<String, BucketRecord>>,
    pub members: Mutex<Members>,
    pub strangers: Mutex<Strangers>,
    pub stopwatch: Stopwatch,
    pub bucket_pages: BucketPages,
    pub labeller: Labeller,
    pub repairs: Repairs,
    pub surveys: Surveys,
    /// Repair and surveys hold this for reading; recovery and import stop them by writing.
    pub background: RwLock<()>,
    pub rng: Mutex<StdRng>,
    counter: AtomicU64,
    tasks: TaskTracker,
}

impl Leader {
    /// Opens a new term on the catalog, and starts its background work.
    pub async fn start(
        lead: Lead,
        policy: Policy,
        fleet: Arc<dyn Fleet>,
        clock: Clock,
        seed: u64,
    ) -> Result<Arc<Self>> {
        let ended = lead.ended.clone();
        let give_up = ended.clone().drop_guard();
        let mut rng = StdRng::seed_from_u64(seed);
        let (cluster, clocks) = next_term(&lead, clock.now_ms(), &mut rng).await?;
        let term = clocks.term;

        let tasks = TaskTracker::new();
        let (catalog, writer) = Catalog::new(lead, term);
        tasks.spawn(ended.clone().run_until_cancelled_owned(writer));
        let mut opening = Batch::of(keys::CLUSTER.into(), &cluster);
        opening.put(keys::CLOCKS.into(), &clocks);
        catalog.write(opening).await?;
        let (mut nodes, mut scan) = (Vec::new(), catalog.scan(keys::under(keys::NODES)));
        while let Some(record) = scan.next().await? {
            nodes.push(record);
        }
        let (mut buckets, mut scan) = (BTreeMap::new(), catalog.scan(keys::under(keys::BUCKETS)));
        while let Some(bucket) = scan.next::<BucketRecord>().await? {
            buckets.insert(bucket.name.clone(), bucket);
        }

        let now_ms = clock.now_ms();
        let leader = Arc::new(Self {
            members: Mutex::new(Members::new(nodes, &clocks.absences, policy.timeouts(), now_ms)),
            policy,
            clock: Clock::starting_at(now_ms),
            term,
            catalog,
            fleet,
            ended,
            locks: Locks::default(),
            cluster: Mutex::new(cluster),
            buckets: RwLock::new(buckets),
            strangers: Mutex::default(),
            stopwatch: Stopwatch::resume(&clocks, now_ms),
            bucket_pages: BucketPages::default(),
            labeller: Labeller::default(),
            repairs: Repairs::default(),
            surveys: Surveys::starting_at(UploadId::parse(&clocks.survey_position).unwrap_or(UploadId::FIRST)),
            background: RwLock::default(),
            rng: Mutex::new(rng),
            counter: AtomicU64::new(1),
            tasks,
        });
        leader.spawn(membership::watch(leader.clone()));
        leader.spawn(clocks::save(leader.clone()));
        leader.spawn(survey::run(leader.clone()));
        leader.spawn(repair::run(leader.clone()));
        give_up.disarm();
        Ok(leader)
    }

    /// Waits for the term to end, and for its work to stop.
    pub async fn finished(&self) {
        self.ended.cancelled().await;
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Runs background work until it or the term ends. If it panics the term ends, so that the
    /// next one starts the work afresh.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let ended = self.ended.clone();
        self.tasks.spawn(async move {
            let on_panic = ended.clone().drop_guard();
            ended.run_until_cancelled(work).await;
            on_panic.disarm();
        });
    }

    /// Runs a change to its end even if the caller hangs up, so that no lock is released while
    /// its write is still on its way.
    pub async fn detached<T: Send + 'static, F>(self: &Arc<Self>, change: impl FnOnce(Arc<Self>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        joined(tokio::spawn(change(self.clone()).in_current_span())).await
    }

    pub fn now_ms(&self) -> u64 {
        self.clock.now_ms()
    }

    pub fn age(&self) -> Duration {
        self.clock.origin.elapsed()
    }

    pub fn view(&self) -> Arc<View> {
        self.members.lock().view()
    }

    /// A mark that no other call, in any term, returns. Later calls return later ones.
    pub fn unique(&self) -> Mark {
        Mark { term: self.term, revision: self.counter.fetch_add(1, Ordering::Relaxed) }
    }

    pub async fn change_cluster(&self, change: impl FnOnce(&mut ClusterRecord)) -> Result<()> {
        let _lock = self.locks.lock(keys::CLUSTER.into()).await;
        let mut cluster = self.cluster.lock().clone();
        change(&mut cluster);
        self.catalog.write(Batch::of(keys::CLUSTER.into(), &cluster)).await?;
        *self.cluster.lock() = cluster;
        Ok(())
    }

    /// Refuses while the catalog cannot be trusted, with what to do about it.
    pub fn check_trusted(&self) -> Result<()> {
        let cluster = self.cluster.lock();
        let advice = if cluster.importing {
            "an import of the catalog has not finished: run `regrow catalog import` again".to_owned()
        } else if !cluster.distrust.is_empty() {
            format!(
                "{}. Nothing has been deleted. Run `regrow recover`, unless the coordinator can be started on an intact, \
                 current catalog",
                cluster.distrust
            )
        } else {
            drop(cluster);
            return self.check_not_empty_by_mistake();
        };
        Err(Error::NeedsRecovery(advice))
    }

    pub fn is_warming_up(&self) -> bool {
        self.age() < WARM_UP && self.view().awaits_anyone()
    }

    /// Refuses unless clients can be served.
    pub fn check_ready(&self) -> Result<()> {
        self.check_trusted()?;
        if self.is_warming_up() {
            return Err(Error::Unavailable("the coordinator has just started, and is waiting for the nodes".into()));
        }
        Ok(())
    }

    /// Shards are deleted only once every node that may know a later catalog has had its say.
    pub fn may_delete(&self) -> bool {
        self.check_trusted().is_ok() && !self.view().awaits_anyone()
    }
}

/// The cluster's record with its last term closed and a new one opened, or a new cluster's, and
/// the clocks for the new term.
async fn next_term(lead: &Lead, now_ms: u64, rng: &mut StdRng) -> Result<(ClusterRecord, ClocksRecord)> {
    let read = async |key: &[u8]| Ok::<_, Error>(lead.backend.range(key.to_vec()..keys::after(key), 1).await?.pop());
    let mut cluster: ClusterRecord = match read(keys::CLUSTER).await? {
        Some((_, value)) => decode(&value)?,
        None => ClusterRecord { id: rng.random::<u64>().max(1), ..ClusterRecord::default() },
    };
    let written: Mark = read(keys::REVISION).await?.map(|(_, value)| decode(&value)).transpose()?.unwrap_or_default();
    if let Some(last) = cluster.terms.last_mut().filter(|last| last.term == written.term) {
        last.revision = last.revision.max(written.revision);
    }
    let last = cluster.terms.last().map_or(0, |mark| mark.term).max(written.term);
    // An old copy of the catalog must not use a term again. The time of day puts its terms after
    // those that it has missed, and the random bits keep them apart even if the clock was set back.
    let after_the_last = (last.max(cluster.forgiven_before) >> RANDOM_TERM_BITS) + 1;
    let term = now_ms.max(after_the_last) << RANDOM_TERM_BITS | rng.random_range(0..1 << RANDOM_TERM_BITS);
    cluster.terms.push(Mark { term, revision: 0 });
    if cluster.terms.len() > REMEMBERED_TERMS {
        cluster.terms.remove(0);
        cluster.forgiven_before = cluster.forgiven_before.max(cluster.terms[0].term);
    }
    let stored = read(keys::CLOCKS).await?.map(|(_, value)| decode(&value)).transpose()?;
    Ok((cluster, clocks::inherit(stored, last, term, now_ms)))
}
