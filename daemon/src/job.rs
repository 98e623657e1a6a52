//! The one shape of all background work.
//!
//! A *job* does a bounded *step*, and says how long to rest before the next. After a failed step it rests longer each
//! time. Its state shows in the metrics, and it stops with the others of its set.

use std::{collections::BTreeMap, fmt, future::pending, ops::RangeInclusive, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::limits::short_cause;
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::metrics::Samples;

/// After this many failures in a row, the operator is told.
const FAILURES_TO_REPORT: u32 = 3;

/// Background work that goes on for as long as its daemon does.
pub trait Job: Send + 'static {
    /// Why a step fails.
    type Error: fmt::Display;

    /// For logs, metrics and notices.
    fn name(&self) -> &'static str;

    /// Does a little of whatever is due, and returns how long to rest.
    fn step(&mut self) -> impl Future<Output = Result<Duration, Self::Error>> + Send;

    /// The rest before the first step.
    fn first_rest(&self) -> Duration {
        Duration::ZERO
    }

    /// Returns when there is a reason to cut a rest short.
    fn woken(&mut self) -> impl Future<Output = ()> + Send {
        pending()
    }

    /// The rest after one failure, and the most that it doubles to.
    fn backoff(&self) -> RangeInclusive<Duration> {
        Duration::from_secs(1)..=Duration::from_secs(60)
    }
}

/// A job that is only a function to call again and again.
pub struct Periodic<F> {
    /// As [`Job::name`].
    pub name: &'static str,
    /// As [`Job::first_rest`].
    pub first_rest: Duration,
    /// As [`Job::step`].
    pub step: F,
}

impl<F, Step, E> Job for Periodic<F>
where
    F: FnMut() -> Step + Send + 'static,
    Step: Future<Output = Result<Duration, E>> + Send,
    E: fmt::Display,
{
    type Error = E;

    fn name(&self) -> &'static str {
        self.name
    }

    fn step(&mut self) -> impl Future<Output = Result<Duration, E>> + Send {
        (self.step)()
    }

    fn first_rest(&self) -> Duration {
        self.first_rest
    }
}

#[derive(Default)]
struct Status {
    is_working: bool,
    failures_in_a_row: u32,
    last_failure: String,
}

/// A set of jobs and tasks that stop together. A panic in one stops them all, so that their owner can start afresh.
#[derive(Clone, Default)]
pub struct Jobs {
    statuses: Arc<Mutex<BTreeMap<&'static str, Status>>>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Jobs {
    /// A set that stops when the token is cancelled, and cancels it when it stops.
    pub fn until(stop: CancellationToken) -> Self {
        Self { stop, ..Self::default() }
    }

    /// Runs a job until the set stops.
    pub fn start(&self, job: impl Job) {
        self.statuses.lock().insert(job.name(), Status::default());
        self.spawn(self.clone().run(job));
    }

    /// Runs a task until it ends or the set stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        self.tasks.spawn(async move {
            let stop_on_panic = stop.clone().drop_guard();
            stop.run_until_cancelled(task).await;
            stop_on_panic.disarm();
        });
    }

    async fn run(self, mut job: impl Job) {
        let mut rest = job.first_rest();
        if !rest.is_zero() {
            sleep(rest).await;
        }
        loop {
            self.statuses.lock().entry(job.name()).or_default().is_working = true;
            let outcome = job.step().await.map_err(|error| error.to_string());
            rest = self.note(job.name(), outcome, job.backoff());
            if rest.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _or_it_has_rested = timeout(rest, job.woken()).await;
            }
        }
    }

    /// Returns how long the job rests.
    fn note(
        &self,
        job: &'static str,
        outcome: Result<Duration, String>,
        backoff: RangeInclusive<Duration>,
    ) -> Duration {
        let mut statuses = self.statuses.lock();
        let status = statuses.entry(job).or_default();
        let earlier = std::mem::take(status);
        outcome.unwrap_or_else(|error| {
            if error != earlier.last_failure && !self.has_stopped() {
                tracing::warn!(job, error, "a background job cannot go on for now");
            }
            status.failures_in_a_row = earlier.failures_in_a_row.saturating_add(1);
            status.last_failure = error;
            backoff.start().saturating_mul(2u32.saturating_pow(earlier.failures_in_a_row)).min(*backoff.end())
        })
    }

    /// A sentence for each job that keeps failing.
    pub fn failing(&self) -> Vec<String> {
        let statuses = self.statuses.lock();
        let failing = statuses.iter().filter(|(_, status)| status.failures_in_a_row >= FAILURES_TO_REPORT);
        failing
            .map(|(job, status)| short_cause(&format!("the job `{job}` keeps failing: {}", status.last_failure)))
            .collect()
    }

    /// Writes the state of each job to a scrape.
    pub fn sample(&self, out: &mut Samples) {
        let of_each = |figure: fn(&Status) -> u64| -> Vec<(&str, u64)> {
            self.statuses.lock().iter().map(|(job, status)| (*job, figure(status))).collect()
        };
        out.gauges(
            "job_working",
            "1 while a background job takes a step",
            "job_name",
            &of_each(|job| job.is_working.into()),
        );
        out.gauges(
            "job_failures",
            "Its failed steps in a row",
            "job_name",
            &of_each(|job| job.failures_in_a_row.into()),
        )
    }

    /// Ends every job and task at its next await.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Whether the set has been told to stop.
    pub fn has_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Waits for the set to be stopped, and for all of it to end.
    pub async fn finished(&self) {
        self.stop.cancelled().await;
        self.tasks.close();
        self.tasks.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::{sync::mpsc, time::Instant};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_failing_job_backs_off_is_reported_and_is_forgiven_after_a_success() {
        let jobs = Jobs::default();
        let began = Instant::now();
        let (steps, mut stepped) = mpsc::unbounded_channel();
        let mut outcomes = [Err("full"); 8].into_iter().chain([Ok(Duration::from_secs(5))]).cycle();
        let step = move || {
            steps.send(began.elapsed().as_secs()).unwrap();
            std::future::ready(outcomes.next().unwrap())
        };
        jobs.start(Periodic { name: "test", first_rest: Duration::from_secs(2), step });
        let mut seen = Vec::new();
        for _ in 0..11 {
            seen.push((stepped.recv().await.unwrap(), jobs.failing().len()));
        }
        let expected =
            [(2, 0), (3, 0), (5, 1), (9, 1), (17, 1), (33, 1), (65, 1), (125, 1), (185, 0), (190, 0), (191, 0)];
        assert_eq!(seen, expected);
        jobs.stop();
        jobs.finished().await;
        assert_eq!(stepped.recv().await, None);
    }

    #[tokio::test]
    async fn a_panic_stops_the_whole_set() {
        let jobs = Jobs::default();
        jobs.spawn(pending());
        jobs.spawn(async { panic!("on purpose") });
        jobs.finished().await;
        assert!(jobs.has_stopped());
    }
}
