//! Running the store's vacuum in the background, at a pace that leaves the disk to clients and repair.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use regrow_proto::{blocking, v1};
use regrow_store::{self as store, Step, Strays, Urgency, Vacuum};

use crate::Node;

/// Between two looks for work.
const IDLE_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILED_SEARCH: Duration = Duration::from_secs(60);
const CHECK_FILES_EVERY: Duration = Duration::from_secs(10);
/// With many volumes, checks come less often, and take at most this part of the time.
const FILE_CHECK_PART: u32 = 100;

/// What the rest of the node sees of the vacuum, and tells it.
#[derive(Default)]
pub(crate) struct Vacuumer {
    strays: Mutex<KnownStrays>,
    strays_are_known: AtomicBool,
}

/// Counts the searches for strays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Search(u64);

#[derive(Clone, Copy, Default)]
struct KnownStrays {
    search: Search,
    count: u64,
    bytes: u64,
    may_be_freed: bool,
}

impl Vacuumer {
    pub fn look_for_strays(&self) {
        self.strays_are_known.store(false, Ordering::Relaxed);
    }

    pub fn latest_search(&self) -> Search {
        self.strays.lock().search
    }

    /// Takes in the coordinator's answer to a heartbeat. It holds only for the strays which that heartbeat told of.
    pub fn allow_freeing_strays(&self, allowed: Option<Search>) {
        let mut strays = self.strays.lock();
        strays.may_be_freed = allowed == Some(strays.search);
    }

    fn may_free_strays(&self) -> bool {
        self.strays.lock().may_be_freed
    }

    fn publish(&self, strays: &Strays) {
        let mut known = self.strays.lock();
        let search = Search(known.search.0 + 1);
        *known = KnownStrays { search, count: strays.count(), bytes: strays.bytes, may_be_freed: false };
    }
}

impl Node {
    /// What the vacuum has yet to do. This does not touch the disk.
    pub fn upkeep(&self) -> v1::Upkeep {
        let strays = *self.vacuumer.strays.lock();
        v1::Upkeep { strays: strays.count, stray_bytes: strays.bytes, ..self.store.space.upkeep() }
    }

    /// Finds the shards whose volumes are missing or cut short, and reports them.
    pub fn check_volume_files(&self) -> store::Result<()> {
        self.store.housekeeping.check_volume_files(&|shard, error| self.report_failure(shard, error))
    }
}

struct Job {
    vacuum: Vacuum,
    strays: Strays,
    next_file_check: Instant,
    /// Strays are left alone until then, so that a lasting error with them does not hold up the vacuum.
    strays_rest_until: Instant,
    /// The node's traffic at the end of the last step.
    traffic: u64,
}

pub(crate) async fn run(node: &Arc<Node>) -> Infallible {
    let mut job = Job {
        vacuum: node.store.vacuum(),
        strays: Strays::default(),
        next_file_check: Instant::now() + CHECK_FILES_EVERY,
        strays_rest_until: Instant::now(),
        traffic: 0,
    };
    loop {
        let working = node.clone();
        let outcome;
        (outcome, job) = blocking(move || (job.step(&working), job)).await;
        let pause = outcome.unwrap_or_else(|error| {
            node.notice(&error);
            tracing::warn!(%error, "the vacuum cannot go on for now");
            PAUSE_AFTER_ERROR
        });
        tokio::time::sleep(pause).await;
    }
}

impl Job {
    /// Does a little of whatever is due, and returns how long to rest.
    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        if node.trouble().is_some() || node.store.log.write_failure().is_some() {
            return Ok(IDLE_PAUSE);
        }
        let began = Instant::now();
        if began >= self.next_file_check {
            self.next_file_check = began + CHECK_FILES_EVERY;
            node.check_volume_files()?;
            self.next_file_check = self.next_file_check.max(began + began.elapsed() * FILE_CHECK_PART);
        }
        if began >= self.strays_rest_until
            && let Err(error) = self.tend_strays(node)
        {
            tracing::warn!(%error, "files that no record points to cannot be looked for or freed for now");
            self.strays_rest_until = Instant::now() + PAUSE_AFTER_FAILED_SEARCH;
            node.vacuumer.look_for_strays();
        }

        let began = Instant::now();
        let step = self.vacuum.step(&|shard, error| node.report_failure(shard, error));
        node.counters.vacuumed_bytes.add(std::mem::take(&mut self.vacuum.moved_bytes));
        let traffic = node.counters.traffic();
        let load = if std::mem::replace(&mut self.traffic, traffic) == traffic { Load::Idle } else { Load::Busy };
        Ok(match step? {
            Step::NothingToDo => IDLE_PAUSE,
            Step::Worked(urgency) => rest_after(began.elapsed(), urgency, load),
        })
    }

    fn tend_strays(&mut self, node: &Node) -> store::Result<()> {
        let vacuumer = &node.vacuumer;
        if self.strays.count() > 0 && vacuumer.may_free_strays() {
            let strays = std::mem::take(&mut self.strays);
            vacuumer.publish(&self.strays);
            node.store.housekeeping.free_strays(&strays)?;
            tracing::info!(count = strays.count(), bytes = strays.bytes, "freed the strays, as every stripe is whole");
        }
        let were_known = vacuumer.strays_are_known.swap(true, Ordering::Relaxed);
        if std::mem::take(&mut self.vacuum.has_left_a_stray) || !were_known {
            self.strays = node.store.housekeeping.find_strays()?;
            vacuumer.publish(&self.strays);
            if self.strays.count() > 0 {
                tracing::warn!(
                    count = self.strays.count(),
                    bytes = self.strays.bytes,
                    "found files that no record points to"
                );
            }
        }
        Ok(())
    }
}

/// Whether the node has moved any shard for a client or for repair since the vacuum's last step.
#[derive(Clone, Copy)]
enum Load {
    Idle,
    Busy,
}

/// The rest is in proportion to the work, so a slow or busy disk is left more time.
fn rest_after(work: Duration, urgency: Urgency, load: Load) -> Duration {
    let rest = match (load, urgency) {
        (Load::Idle, _) => work / 8,
        (Load::Busy, Urgency::Pressing) => work / 4,
        (Load::Busy, Urgency::Routine) => work * 4,
    };
    rest.min(LONGEST_REST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leave_to_free_strays_does_not_pass_to_those_found_since_it_was_asked_for() {
        let vacuumer = Vacuumer::default();
        let asked_for = vacuumer.latest_search();
        vacuumer.publish(&Strays::default());
        vacuumer.allow_freeing_strays(Some(asked_for));
        assert!(!vacuumer.may_free_strays());
        vacuumer.allow_freeing_strays(Some(vacuumer.latest_search()));
        assert!(vacuumer.may_free_strays());
    }

    #[test]
    fn the_vacuum_always_rests_and_yields_most_when_it_is_not_behind() {
        let work = Duration::from_millis(80);
        let idle = rest_after(work, Urgency::Pressing, Load::Idle);
        let pressing = rest_after(work, Urgency::Pressing, Load::Busy);
        let routine = rest_after(work, Urgency::Routine, Load::Busy);
        assert!(Duration::ZERO < idle && idle < pressing && pressing < work && work < routine);
        assert_eq!(rest_after(Duration::from_secs(60), Urgency::Routine, Load::Busy), LONGEST_REST);
    }
}
