//! The catalog as one term reads and writes it, and the lease that keeps the term going.
//!
//! The writes of a term are numbered, and the leader's row counts them. Every answer carries that
//! count, which shows whether the server has all that was acknowledged. It also makes a write safe
//! to repeat, so one whose answer was lost is sent again until an answer comes.

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{
    failure::Failure,
    tables::{DEADLINE, Fence, Leadership, Tables},
};
use crate::{
    backend::{Backend, Changes, Key},
    error::{Error, Result},
};

/// Most of the time that a takeover takes.
pub(super) const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(400);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Enough for a few hundred commits to share one transaction.
const MAX_CHANGES: usize = 1024;
/// PostgreSQL cannot be asked whether its disk has room again.
const FULL_DISK_NOTICE: Duration = Duration::from_secs(60);

pub(super) struct Fenced {
    tables: Arc<Tables>,
    fence: Fence,
    /// How many of this term's writes are known to be durable.
    acknowledged: watch::Sender<i64>,
    /// When the last statement was sent that is known to have changed the leader's row.
    renewed: Mutex<Instant>,
    ended: CancellationToken,
}

impl Fenced {
    pub fn new(tables: Arc<Tables>, fence: Fence, ended: CancellationToken) -> Self {
        Self { tables, fence, acknowledged: watch::Sender::new(0), renewed: Mutex::new(Instant::now()), ended }
    }

    /// Renews the lease until the lead ends or cannot be shown to hold, and then gives it back.
    pub async fn keep_lease(self: Arc<Self>) {
        self.ended.run_until_cancelled(self.renew_while_possible()).await;
        self.ended.cancel();
        let _ = self.tables.release(self.fence, self.acknowledged()).await;
    }

    async fn renew_while_possible(&self) {
        loop {
            let renewed = *self.renewed.lock();
            if renewed.elapsed() >= LEASE {
                return tracing::warn!("the lease has run out, so this term ends");
            }
            if renewed.elapsed() < RENEW_EVERY {
                sleep_until(renewed + RENEW_EVERY).await;
            } else if let Ok(Err(error)) = timeout_at(renewed + LEASE, self.renew()).await {
                tracing::warn!(%error, "cannot renew the lease");
                sleep(RENEW_EVERY / 4).await;
            }
        }
    }

    async fn renew(&self) -> Result<()> {
        let sent = Instant::now();
        let acknowledged = self.acknowledged();
        self.check(self.tables.renew(self.fence).await?, acknowledged)?;
        self.note_renewal(sent);
        Ok(())
    }

    fn note_renewal(&self, sent: Instant) {
        let mut renewed = self.renewed.lock();
        *renewed = sent.max(*renewed);
    }

    fn acknowledged(&self) -> i64 {
        *self.acknowledged.borrow()
    }

    /// Returns how many writes the server has. Ends the term if it is deposed there, or if the
    /// server has fewer than it must.
    fn check(&self, leadership: Leadership, expected_writes: i64) -> Result<i64> {
        match leadership {
            Leadership::Leading { stored_writes } if stored_writes >= expected_writes => return Ok(stored_writes),
            Leadership::Leading { .. } => {
                tracing::error!("PostgreSQL has lost writes that it had acknowledged, so this term ends");
            }
            Leadership::Deposed => tracing::warn!("another coordinator has the lead, so this term ends"),
        }
        self.ended.cancel();
        Err(Error::not_leading())
    }

    /// Repeats a statement through a restart or a fail-over of the database, while the term lasts.
    async fn persist<T, Answer>(&self, statement: impl Fn() -> Answer) -> Result<T>
    where
        Answer: Future<Output = Result<T, Failure>>,
    {
        let began = Instant::now();
        loop {
            match self.ended.run_until_cancelled(statement()).await.ok_or_else(Error::not_leading)? {
                Err(failure) if failure.may_pass() && began.elapsed() < DEADLINE => sleep(RETRY_PAUSE).await,
                outcome => return Ok(outcome?),
            }
        }
    }
}

#[async_trait]
impl Backend for Fenced {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let acknowledged = self.acknowledged();
        let page = self.persist(|| self.tables.read(self.fence, &keys, limit)).await?;
        let stored_writes = self.check(page.leadership, acknowledged)?;
        // A server that has restarted shows a write that its synchronous standby may not have yet.
        let mut acknowledgements = self.acknowledged.subscribe();
        let durable = acknowledgements.wait_for(|&acknowledged| acknowledged >= stored_writes);
        match self.ended.run_until_cancelled(durable).await {
            Some(_) => Ok(page.records),
            None => Err(Error::not_leading()),
        }
    }

    async fn apply(&self, changes: &Changes) -> Result<()> {
        let sent = Instant::now();
        let number = self.acknowledged() + 1;
        let leadership = self.persist(|| self.tables.write(self.fence, number, changes)).await?;
        self.check(leadership, number)?;
        self.acknowledged.send_replace(number);
        self.note_renewal(sent);
        Ok(())
    }

    fn max_changes(&self) -> usize {
        MAX_CHANGES
    }

    fn notice(&self) -> Option<String> {
        self.tables.servers.full_disk_within(FULL_DISK_NOTICE)
    }
}
