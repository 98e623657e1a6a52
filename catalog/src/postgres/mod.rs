//! The catalog in PostgreSQL, for several coordinators.
//!
//! The leader is whoever last put its fence into the one row of `regrow_leader`. Each write is a
//! transaction that locks that row, and holds only if the fence is still there. The leader keeps
//! changing the row, and a standby takes it once it has seen no change for the length of a lease.
//! Each measures time by itself, so no two clocks need agree.

mod address;
mod cancel;
mod connection;
mod connector;
mod failure;
mod fallback;
mod fenced;
mod servers;
mod tables;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    failure::{Cause, Failure},
    fenced::{Fenced, LEASE},
    servers::Servers,
    tables::{Fence, LeaderRow, Tables},
};
use crate::backend::{CatalogService, Lead};
use crate::{
    Postgres,
    error::{Error, Result},
};

/// Between attempts that only the operator can make succeed, to spare the server and its log.
const BACK_OFF: Duration = Duration::from_secs(1);

pub(crate) struct Shared {
    tables: Arc<Tables>,
    /// What the other coordinators are told of this one.
    name: String,
    memory: Mutex<Memory>,
    keepers: TaskTracker,
}

/// What one attempt to lead leaves for the next.
#[derive(Default)]
struct Memory {
    /// Once the settings have worked, a refusal is waited out, as the server's side has changed.
    settings_have_worked: bool,
    /// The fences of this coordinator's claims that may be in the row, answered or not.
    own_fences: Vec<Fence>,
    sighting: Option<Sighting>,
}

struct Sighting {
    row: LeaderRow,
    unchanged_since: Instant,
}

enum Election {
    Won(Fence),
    Lost { reason: String },
}

impl Memory {
    /// Notes the row, and says whether the lead is there for the taking.
    fn observe(&mut self, row: &LeaderRow) -> bool {
        let earlier = self.sighting.take().filter(|sighting| sighting.row == *row);
        let sighting = earlier.unwrap_or_else(|| Sighting { row: row.clone(), unchanged_since: Instant::now() });
        let has_run_out = sighting.unchanged_since.elapsed() >= LEASE;
        self.sighting = Some(sighting);
        self.own_fences.retain(|&fence| fence == row.fence);
        has_run_out || row.fence == Fence::VACANT || self.own_fences.contains(&row.fence)
    }
}

impl Shared {
    pub fn new(postgres: &Postgres, name: String) -> Result<Self> {
        let endpoints = address::endpoints(postgres, &|variable| std::env::var(variable).ok())?;
        let tables = Tables::new(Servers::new(endpoints), postgres.schema.clone())?;
        Ok(Self { tables: Arc::new(tables), name, memory: Mutex::default(), keepers: TaskTracker::new() })
    }

    async fn campaign(&self, memory: &mut Memory) -> Result<Election, Failure> {
        // The leader cannot have renewed its lease while the server was away. It gets a whole one
        // afterwards, as it alone can tell whether the server that is back has all its writes.
        let row = self.leader_row(memory).await.inspect_err(|_| memory.sighting = None)?;
        if !memory.observe(&row) {
            return Ok(Election::Lost { reason: format!("it stands by while {} leads", row.holder) });
        }
        let fence = Fence::random();
        memory.own_fences.push(fence);
        match self.tables.claim(&row, fence, &self.name).await {
            Ok(true) => Ok(Election::Won(fence)),
            Ok(false) => Ok(Election::Lost { reason: "another coordinator has just taken the lead".into() }),
            Err(failure) if failure.cause == Cause::Contended => self.clear_the_way(failure).await,
            Err(failure) => Err(failure),
        }
    }

    async fn leader_row(&self, memory: &Memory) -> Result<LeaderRow, Failure> {
        // Tables that vanish later are probably being restored, which new ones would get in the way of.
        if memory.settings_have_worked {
            self.tables.check_version().await?;
        } else {
            self.tables.prepare().await?;
        }
        self.tables.leader().await
    }

    /// After a claim has found the leader's row locked.
    async fn clear_the_way(&self, failure: Failure) -> Result<Election, Failure> {
        let waits = self.tables.evict_stalled_writers().await?;
        if waits.iter().any(|wait| wait == "SyncRep") {
            let reason = "PostgreSQL commits nothing while it waits for a synchronous standby: start one, or change \
                          synchronous_standby_names";
            return Ok(Election::Lost { reason: reason.into() });
        }
        Err(failure)
    }

    fn begin_term(&self, fence: Fence) -> Lead {
        let ended = CancellationToken::new();
        let backend = Arc::new(Fenced::new(self.tables.clone(), fence, ended.clone()));
        self.keepers.spawn(backend.clone().keep_lease());
        Lead { backend, ended }
    }
}

#[async_trait]
impl CatalogService for Shared {
    async fn try_lead(&self) -> Result<Lead> {
        let mut memory = self.memory.lock().await;
        let election = self.campaign(&mut memory).await;
        memory.settings_have_worked |= election.is_ok();
        match election {
            Ok(Election::Won(fence)) => Ok(self.begin_term(fence)),
            Ok(Election::Lost { reason }) => Err(Error::Unavailable(reason)),
            Err(failure) if failure.cause.is_of_the_setup() && !memory.settings_have_worked => {
                Err(Error::Refused(failure.message))
            }
            Err(failure) => {
                if failure.cause.is_of_the_setup() || failure.cause == Cause::DiskFull {
                    sleep(BACK_OFF).await;
                }
                Err(failure.into())
            }
        }
    }

    async fn close(&self) {
        self.keepers.close();
        let _ = timeout(LEASE, self.keepers.wait()).await;
    }
}
