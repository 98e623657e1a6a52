//! Deleting garbage as it falls due, from the index's queues.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use futures::future::join_all;
use regrow_daemon::job::Job;
use regrow_proto::id::UploadId;

use super::{
    Context,
    audit::{self, Auditor},
    collector::{Collector, Reach, awaits_horizon},
};
use crate::{
    catalog::{
        Batch,
        index::{Queue, Queued},
        records::{State, UploadRecord},
    },
    config::ms,
    error::{Error, Result},
};

const PAGE: usize = 256;

pub(super) struct Garbage {
    context: Context,
    auditor: Arc<Auditor>,
    /// Every node has been audited from this upload on, once the audits have nothing in doubt.
    recent_from: UploadId,
    /// The collected uploads up to this one that are still queued wait for a lost node. They are left to the audit.
    last_collected: Option<Queued>,
    /// When the next round has to begin.
    next_round_ms: u64,
}

impl Job for Garbage {
    type Error = Error;

    fn name(&self) -> &'static str {
        "garbage"
    }

    async fn step(&mut self) -> Result<Duration> {
        let term = self.context.term.clone();
        // What joins a queue from now on is not due before this.
        self.next_round_ms = term.now_ms() + ms(term.policy().grace);
        if !self.context.index().is_complete() {
            self.last_collected = None;
            self.come_back_soon();
        }
        // One queue's failure must not hold up the others.
        let mut outcome = Ok(());
        for queue in [Queue::Retired, Queue::Open, Queue::OpenInParts, Queue::Collected, Queue::PartsLeftOut] {
            outcome = outcome.and(self.work_off(queue).await);
        }
        // What falls due within one heartbeat shares its writes and its calls.
        let pause = Duration::from_millis(self.next_round_ms.saturating_sub(term.now_ms()));
        outcome.map(|()| pause.max(term.policy().heartbeat_interval()))
    }

    fn backoff(&self) -> RangeInclusive<Duration> {
        self.context.heartbeats(1..=4)
    }
}

impl Garbage {
    pub fn new(context: Context, auditor: Arc<Auditor>, recent_from: UploadId) -> Self {
        Self { context, auditor, recent_from, last_collected: None, next_round_ms: 0 }
    }

    fn come_back_by(&mut self, time_ms: u64) {
        self.next_round_ms = self.next_round_ms.min(time_ms);
    }

    fn come_back_soon(&mut self) {
        self.come_back_by(0);
    }

    fn may_work_on(&self, queue: Queue) -> bool {
        if self.context.roster.check_ready().is_err() || !self.context.roster.may_delete() {
            return false;
        }
        let audits = self.auditor.status();
        match queue {
            // Only an audit can tell an abandoned upload from an object whose commit the catalog has lost.
            Queue::Open | Queue::OpenInParts => !audits.in_doubt,
            // An audit would take the shards in the inventories that it has read for unclaimed. It forgets uploads itself.
            Queue::Collected => !audits.is_running && !self.context.roster.view().has_suspects(),
            _ => true,
        }
    }

    fn due_ms(&self, queued: &Queued) -> u64 {
        match queued.queue {
            Queue::OpenInParts => self.context.uploads.may_expire_ms(queued.rank),
            _ => self.context.uploads.grace_ends_ms(queued.rank),
        }
    }

    /// Deals with the uploads of a queue that are due.
    async fn work_off(&mut self, queue: Queue) -> Result<()> {
        let term = self.context.term.clone();
        let mut last = if queue == Queue::Collected { self.last_collected } else { None };
        // Most rounds find nothing due, and each upload with parts left out takes long.
        let mut limit = 1;
        loop {
            let _working = term.enter_background_work().await;
            if !self.may_work_on(queue) {
                self.come_back_soon();
                return Ok(());
            }
            let mut page = self.context.index().queued(queue, last, limit).await?;
            let due = page.partition_point(|queued| self.due_ms(queued) <= term.now_ms());
            if let Some(next) = page.get(due) {
                self.come_back_by(self.due_ms(next));
            }
            page.truncate(due);
            match queue {
                _ if page.is_empty() => return Ok(()),
                Queue::PartsLeftOut => return self.discard_left_out_parts(page[0]).await,
                Queue::Collected => {
                    if !self.forget(&page).await? {
                        self.come_back_soon();
                        return Ok(());
                    }
                }
                _ => self.collect(&page).await?,
            }
            if page.len() < limit {
                return Ok(());
            }
            last = page.last().copied();
            limit = PAGE;
        }
    }

    async fn collect(&mut self, due: &[Queued]) -> Result<()> {
        let mut collector = Collector::new(&self.context);
        for queued in due {
            let is_unaudited = queued.upload < self.recent_from && !self.auditor.has_audited_whole();
            if is_unaudited && queued.queue != Queue::Retired {
                audit::cover_one(&self.context, queued.upload).await?;
            }
            collector.collect(queued.upload);
        }
        if let Some(due_ms) = collector.flush().await?.postponed_until_ms {
            self.come_back_by(due_ms);
        }
        Ok(())
    }

    /// Removes the records of collected uploads. First every node is told to delete them once more, for the sake
    /// of nodes that were away, and of writes that were still on their way. Returns false if it is too early.
    async fn forget(&mut self, due: &[Queued]) -> Result<bool> {
        let view = self.context.roster.view();
        let reads = join_all(due.iter().map(|queued| self.finish_collecting(queued.upload)).collect::<Vec<_>>()).await;
        if reads.iter().flatten().flatten().any(|upload| awaits_horizon(&self.context, upload)) {
            return Ok(false);
        }
        let mut collector = Collector::new(&self.context);
        let mut forgettable = Vec::new();
        for (queued, read) in due.iter().zip(reads) {
            let id = queued.upload;
            match read {
                Ok(Some(upload)) => {
                    let reach = Reach::of(&self.context, id, &upload, |member| view.is_up(member.id()));
                    collector.discard_upload(id, &upload, view.up().map(|member| member.id()), reach);
                    if reach == Reach::AllHolders {
                        forgettable.push(id);
                    }
                }
                Ok(None) | Err(Error::Unreadable(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let all_have_answered = collector.flush().await?.all_have_answered;
        if !all_have_answered {
            return Err(Error::Unavailable("a node has not deleted its shards".into()));
        }
        let was_undisturbed = self.may_work_on(Queue::Collected) && !view.has_suspects();
        if !was_undisturbed {
            return Err(Error::Unavailable("an audit has begun, or a node has gone".into()));
        }
        for id in forgettable {
            collector.forget_upload(id);
        }
        collector.flush().await?;
        self.last_collected = due.last().copied();
        Ok(true)
    }

    /// Returns the record of an upload if that says that it is collected. A crash may have left some of its stripes.
    async fn finish_collecting(&self, id: UploadId) -> Result<Option<UploadRecord>> {
        let upload =
            self.context.catalog().upload_to_change(id).await?.filter(|upload| upload.state() == State::Collected);
        if let Some(upload) = &upload {
            self.context.uploads.clear_remains(id, upload).await?;
        }
        Ok(upload)
    }

    /// Only the inventories know where an attempt at a part has left shards. What a node that is away has, a later audit finds.
    async fn discard_left_out_parts(&mut self, task: Queued) -> Result<()> {
        audit::cover_one(&self.context, task.upload).await?;
        self.come_back_soon();
        self.context.catalog().write(Batch::removing(task.key())).await
    }
}
