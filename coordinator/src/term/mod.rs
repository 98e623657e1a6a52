//! A term: the time for which one coordinator leads, and what all of its parts need meanwhile.

mod calendar;
mod clock;
mod locks;
mod opening;
pub(crate) mod receipts;
mod stopwatch;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use rand::{SeedableRng, rngs::StdRng};
use regrow_catalog::backend::{Key, Lead};
use regrow_daemon::job::{Jobs, Periodic};
use regrow_proto::{id::UploadId, v1::Mark};
use tokio::{
    sync::{RwLock, RwLockReadGuard, RwLockWriteGuard},
    time::Instant,
};

use self::{calendar::Calendar, locks::Locks, opening::Opening, stopwatch::Stopwatch};
pub(crate) use self::{calendar::WallClock, clock::Clock, locks::Locked};
use crate::{
    catalog::{
        Batch, Catalog, keys,
        records::{AbsenceRecord, ClocksRecord, ClusterRecord, HandoverRecord, Stamp},
    },
    config::{Policy, ms},
    decide::timekeeping::Timekeeper,
    error::{Error, Result},
    fleet::Fleet,
};

/// What a term takes from the world outside the catalog. A simulation supplies its own.
pub(crate) struct Environment {
    pub policy: Policy,
    pub fleet: Arc<dyn Fleet>,
    pub wall_clock: WallClock,
    /// For all of the term's random choices.
    pub seed: u64,
    /// From this coordinator's last term, if it has had one.
    pub witnessed: Option<Witnessed>,
}

/// How far a cluster's catalog is known to have got. Nodes hear of that a heartbeat later, so only
/// the coordinator that made the last writes can miss them in a database that has failed over.
#[derive(Clone, Copy)]
pub(crate) struct Witnessed {
    pub cluster: u64,
    pub mark: Mark,
}

/// How far the parts of one term have got, so that the next need not begin again.
pub(crate) struct Progress {
    pub absences: Vec<AbsenceRecord>,
    pub survey_position: UploadId,
}

/// What a term finds of the one before it.
pub(crate) struct Inheritance {
    pub progress: Progress,
    /// `None` if all nodes have to be audited.
    pub handover: Option<HandoverRecord>,
    /// The first upload of its last seconds; without a handover, the first of this term.
    pub recent_from: UploadId,
}

pub(crate) struct Term {
    number: u64,
    policy: Policy,
    clock: Clock,
    /// When its parts had been loaded, and it could first hear nodes and clients.
    began: OnceLock<Instant>,
    stopwatch: Stopwatch,
    calendar: Calendar,
    catalog: Catalog,
    fleet: Arc<dyn Fleet>,
    locks: Locks,
    /// As stored.
    cluster: Mutex<ClusterRecord>,
    /// The catalog has been whole and trusted throughout this term.
    may_hand_over: AtomicBool,
    background: RwLock<()>,
    rng: Mutex<StdRng>,
    next_serial: AtomicU64,
    /// They stop when the term ends, and end it if one panics, so that the next term starts the work afresh.
    jobs: Jobs,
}

impl Term {
    /// Opens a new term on the catalog. Also returns what the one before it has handed on.
    pub async fn open(lead: Lead, environment: Environment) -> Result<(Arc<Self>, Inheritance)> {
        let Environment { policy, fleet, wall_clock, seed, witnessed } = environment;
        let date_ms = wall_clock();
        let clock = Clock::starting_at(date_ms);
        let ended = lead.ended.clone();
        let end_on_failure = ended.clone().drop_guard();
        let mut rng = StdRng::seed_from_u64(seed);
        let Opening { cluster, clocks, time } = Opening::prepare(&lead, date_ms, &mut rng).await?;
        let timekeeper = Timekeeper::resume(time, clock.now_ms());

        let jobs = Jobs::until(ended);
        let (catalog, writer) = Catalog::open(lead, clocks.term).await?;
        jobs.spawn(writer);
        let mut opening = Batch::of_cluster(&cluster);
        opening.remove(keys::DOUBT.into());
        let is_trusted = cluster.needs_recovery.is_empty() && !cluster.importing;
        if !is_trusted {
            opening.remove(keys::HANDOVER.into());
            catalog.stop_journal();
        }
        opening.put(keys::CLOCKS.into(), &clocks);
        opening.put(keys::TIME.into(), &timekeeper.record());
        let calendar = Calendar::new(timekeeper, clock, wall_clock);
        opening.put(keys::COVERAGE.into(), &catalog.index().coverage());
        catalog.write(opening).await?;
        let handover = match catalog.get(keys::HANDOVER.into()).await {
            Err(Error::Unreadable(_)) => None,
            found => found?,
        };

        let term = Self {
            number: clocks.term,
            policy,
            clock,
            began: OnceLock::new(),
            stopwatch: Stopwatch::resume(&clocks, clock),
            calendar,
            catalog,
            fleet,
            locks: Locks::default(),
            may_hand_over: AtomicBool::new(is_trusted),
            cluster: Mutex::new(cluster),
            background: RwLock::default(),
            rng: Mutex::new(rng),
            next_serial: AtomicU64::new(1),
            jobs,
        };
        if witnessed.is_some_and(|seen| seen.cluster == term.cluster_id() && term.is_shown_outdated_by(seen.mark)) {
            let why = "this catalog is an old copy: it lacks changes that this coordinator has made";
            term.require_recovery(why.into()).await?;
        }
        let survey_position = UploadId::parse(&clocks.survey_position).unwrap_or(UploadId::FIRST);
        end_on_failure.disarm();
        let handover = handover.filter(|_| term.may_hand_over.load(Ordering::SeqCst));
        let progress = Progress { absences: clocks.absences, survey_position };
        let recent_from =
            handover.as_ref().and_then(|handover: &HandoverRecord| UploadId::parse(&handover.recent_from).ok());
        let recent_from = recent_from.unwrap_or(UploadId::new(clocks.term, 0));
        Ok((Arc::new(term), Inheritance { progress, handover, recent_from }))
    }

    /// Starts the term's age and its stopwatch. The time that loading has taken counts for neither,
    /// as nobody could be heard meanwhile.
    pub fn begin(&self) {
        self.began.get_or_init(Instant::now);
        self.stopwatch.skip_to_now();
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn fleet(&self) -> &dyn Fleet {
        &*self.fleet
    }

    pub fn rng(&self) -> MutexGuard<'_, StdRng> {
        self.rng.lock()
    }

    pub fn calendar(&self) -> &Calendar {
        &self.calendar
    }

    /// The steady time, for timers within this term. Dates come from the calendar.
    pub fn now_ms(&self) -> u64 {
        self.clock.now_ms()
    }

    /// For how long nodes and clients have been able to reach this term.
    pub fn age(&self) -> Duration {
        self.began.get().map_or(Duration::ZERO, Instant::elapsed)
    }

    pub fn stopwatch(&self) -> &Stopwatch {
        &self.stopwatch
    }

    /// The steady time at which the stopwatch will have run for so long since a reading.
    pub fn when_elapsed_ms(&self, reading_ms: u64, time: Duration) -> u64 {
        (self.now_ms() + ms(time)).saturating_add_signed(-self.stopwatch.since(reading_ms))
    }

    /// Stores the stopwatch and the parts' progress for the next term.
    pub async fn save(&self, progress: Progress) -> Result<()> {
        let clocks = ClocksRecord {
            term: self.number,
            stopwatch_ms: self.stopwatch.read(),
            stopwatch_origin_ms: self.stopwatch.origin_ms(),
            absences: progress.absences,
            survey_position: progress.survey_position.to_vec(),
        };
        self.catalog.write(Batch::of(keys::CLOCKS.into(), &clocks)).await
    }

    /// A stamp that no other call, in any term, returns. Later calls return later ones.
    pub fn next_stamp(&self) -> Stamp {
        Stamp { term: self.number, serial: self.next_serial.fetch_add(1, Ordering::Relaxed) }
    }

    pub fn new_upload_id(&self) -> UploadId {
        self.next_stamp().upload_id()
    }

    /// Locks one key of the catalog. `locks.rs` gives the order in which to take several.
    pub async fn lock(&self, key: Key) -> Locked<'_> {
        self.locks.lock(key).await
    }

    /// Repair and surveys keep this guard for each step of their work.
    pub async fn enter_background_work(&self) -> RwLockReadGuard<'_, ()> {
        self.background.read().await
    }

    /// Waits for the steps of repair and surveys that are under way, and lets no other begin until
    /// the guard is dropped.
    pub async fn pause_background_work(&self) -> RwLockWriteGuard<'_, ()> {
        self.background.write().await
    }

    pub fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    /// Runs a task until it or the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.jobs.spawn(work);
    }

    /// Starts a job that takes one step of `part` after another, until the term ends.
    pub fn repeat<T: Send + Sync + 'static, Step: Future<Output = Result<Duration>> + Send + 'static>(
        &self,
        name: &'static str,
        first_rest: Duration,
        part: &Arc<T>,
        step: fn(Arc<T>) -> Step,
    ) {
        let part = part.clone();
        self.jobs.start(Periodic { name, first_rest, step: move || step(part.clone()) });
    }

    pub fn end(&self) {
        self.jobs.stop();
    }

    pub fn has_ended(&self) -> bool {
        self.jobs.has_stopped()
    }

    /// Waits for the term to end, and for its tasks to stop.
    pub async fn finished(&self) {
        self.jobs.finished().await;
    }

    pub fn cluster(&self) -> ClusterRecord {
        self.cluster.lock().clone()
    }

    pub fn cluster_id(&self) -> u64 {
        self.cluster.lock().id
    }

    pub fn is_importing(&self) -> bool {
        self.cluster.lock().importing
    }

    /// Whether the upload was begun before the catalog was last found empty, outdated or damaged.
    pub fn may_have_lost(&self, upload: UploadId) -> bool {
        upload < UploadId::new(self.cluster.lock().incomplete_before, 0)
    }

    /// Whether a node's mark is the first sign that this catalog is an old copy.
    pub fn is_shown_outdated_by(&self, mark: Mark) -> bool {
        let cluster = self.cluster.lock();
        cluster.needs_recovery.is_empty() && !cluster.knows(mark, self.catalog.mark())
    }

    /// Stores what this term knows of the nodes, unless the next has to audit them all anyway. Returns whether it has.
    pub async fn hand_over(&self, record: &HandoverRecord) -> Result<bool> {
        let _lock = self.lock(keys::CLUSTER.into()).await;
        let may_hand_over = self.may_hand_over.load(Ordering::SeqCst);
        if may_hand_over {
            self.catalog.write(Batch::of(keys::HANDOVER.into(), record)).await?;
        }
        Ok(may_hand_over)
    }

    /// For a recovery, an import, or the need of one. What was known of the nodes says nothing of the catalog after that.
    pub async fn change_cluster(&self, change: impl FnOnce(&mut ClusterRecord)) -> Result<()> {
        let _lock = self.lock(keys::CLUSTER.into()).await;
        let mut cluster = self.cluster();
        change(&mut cluster);
        self.may_hand_over.store(false, Ordering::SeqCst);
        self.catalog.stop_journal();
        let mut batch = Batch::of_cluster(&cluster);
        batch.remove(keys::HANDOVER.into());
        self.catalog.write(batch).await?;
        *self.cluster.lock() = cluster;
        Ok(())
    }

    /// Records that the catalog cannot be trusted until it is recovered.
    pub async fn require_recovery(&self, why: String) -> Result<()> {
        tracing::error!("{why}; run `regrow recover`");
        self.change_cluster(|cluster| cluster.needs_recovery = why).await
    }

    /// Refuses, with what to do about it, while the catalog itself says that it cannot be trusted.
    pub fn check_catalog_is_whole(&self) -> Result<()> {
        let cluster = self.cluster.lock();
        if cluster.importing {
            let advice = "an import of the catalog has not finished: run `regrow catalog import` again";
            return Err(Error::NeedsRecovery(advice.into()));
        }
        if !cluster.needs_recovery.is_empty() {
            return Err(Error::NeedsRecovery(format!(
                "{}. Nothing has been deleted. Run `regrow recover`, unless the coordinator can be started on an intact, \
                 current catalog",
                cluster.needs_recovery
            )));
        }
        Ok(())
    }
}
