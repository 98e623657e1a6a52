//! Keeping the index: building it, doing the tasks that writes leave in it, and checking it.

use std::{future::pending, ops::RangeInclusive, time::Duration};

use futures::future::join_all;
use regrow_daemon::job::Job;
use tokio::time::{Instant, sleep};

use super::Context;
use crate::{
    agenda::SurveyReason,
    catalog::{
        Batch, StripeIds,
        index::{CheckStep, Queue, Queued},
        keys,
    },
    config::ms,
    error::{Error, Result},
};

const TASKS_AT_ONCE: usize = 128;
/// Each step of a check holds up the catalog's writes, and then rests this many times as long.
const CHECK_REST: u32 = 9;
const LONGEST_CHECK_REST: Duration = Duration::from_secs(1);
/// The tasks of deletions that come within this time share a write.
const TASK_PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Indexer {
    context: Context,
    /// Whether the queues of tasks may have any.
    may_have_tasks: bool,
    /// Checks are `audit_every` apart.
    next_check_ms: u64,
}

impl Job for Indexer {
    type Error = Error;

    fn name(&self) -> &'static str {
        "indexing"
    }

    /// Does a little of what is most urgent.
    async fn step(&mut self) -> Result<Duration> {
        let term = self.context.term.clone();
        let idle = term.policy().heartbeat_interval();
        let _working = term.enter_background_work().await;
        if term.check_catalog_is_whole().is_err() {
            return Ok(idle);
        }
        if !self.context.index().is_complete() {
            self.build().await?;
            self.may_have_tasks = true;
            return Ok(Duration::ZERO);
        }
        if self.may_have_tasks {
            self.may_have_tasks = self.do_tasks().await?;
        }
        if self.next_check_ms <= term.now_ms() {
            let rest = self.check().await?;
            return Ok(if self.may_have_tasks { Duration::ZERO } else { rest });
        }
        Ok(if self.may_have_tasks { Duration::ZERO } else { idle })
    }

    async fn woken(&mut self) {
        if self.may_have_tasks {
            return pending().await;
        }
        self.context.index().task_added().await;
        self.may_have_tasks = true;
        sleep(TASK_PAUSE).await;
    }

    fn backoff(&self) -> RangeInclusive<Duration> {
        self.context.heartbeats(4..=8)
    }
}

impl Indexer {
    pub fn new(context: Context, next_check_ms: u64) -> Self {
        Self { context, may_have_tasks: true, next_check_ms }
    }

    async fn build(&self) -> Result<()> {
        let Context { term, agenda, .. } = &self.context;
        let index = self.context.index();
        if index.coverage().is_abandoned {
            agenda.tell_operator("the catalog's index is being built".into());
            agenda.surveys().ask(SurveyReason::RedundancyChanged);
            self.context.catalog().clear(keys::under(keys::INDEX)).await?;
            index.begin_build(|| term.new_upload_id()).await?;
        }
        index.build_some().await?;
        if index.is_complete() {
            agenda.tell_operator("the catalog's index is complete".into());
            agenda.surveys().ask(SurveyReason::RedundancyChanged);
        }
        Ok(())
    }

    /// Does some tasks of each kind, and says whether there may be more.
    async fn do_tasks(&self) -> Result<bool> {
        let mut may_have_more = false;
        for (queue, reason) in
            [(Queue::Reshaped, SurveyReason::RedundancyChanged), (Queue::Unwanted, SurveyReason::CountsOutdated)]
        {
            let tasks = self.context.index().queued(queue, None, TASKS_AT_ONCE).await?;
            let outcomes = join_all(tasks.iter().map(|&task| self.reindex(task)).collect::<Vec<_>>()).await;
            if !tasks.is_empty() {
                self.context.agenda.surveys().ask(reason);
            }
            outcomes.into_iter().collect::<Result<()>>()?;
            may_have_more |= tasks.len() == TASKS_AT_ONCE;
        }
        Ok(may_have_more)
    }

    /// Brings the entries of an upload's stripes in line with it, and then removes the task.
    async fn reindex(&self, task: Queued) -> Result<()> {
        let catalog = self.context.catalog();
        let mut last = None;
        loop {
            let StripeIds { ids, may_have_more } = catalog.stripes_to_change(task.upload, last).await?;
            last = ids.last().copied();
            if !may_have_more {
                return catalog.write_after(Batch::reindexing(ids), Batch::removing(task.key())).await;
            }
            catalog.write_in_pieces(Batch::reindexing(ids)).await?;
        }
    }

    /// Takes one step of a check, and returns how long to rest.
    async fn check(&mut self) -> Result<Duration> {
        let Context { term, agenda, .. } = &self.context;
        let begun = Instant::now();
        let step = self.context.index().check_some().await?;
        let rest = (CHECK_REST * begun.elapsed()).min(LONGEST_CHECK_REST);
        match step {
            CheckStep::Unfinished { outdated } if outdated.is_empty() => return Ok(rest),
            CheckStep::Unfinished { outdated } => {
                self.context.catalog().write_in_pieces(Batch::reindexing(outdated)).await?;
                agenda.surveys().ask(SurveyReason::CountsOutdated);
                return Ok(rest);
            }
            CheckStep::Sound => {}
            CheckStep::Faulty => {
                tracing::error!("the catalog's index does not match its records");
                agenda.tell_operator("the catalog's index did not match its records. No object is affected".into());
                self.context.index().abandon().await?;
            }
        }
        self.next_check_ms = term.now_ms() + ms(term.policy().audit_every);
        Ok(rest)
    }
}
