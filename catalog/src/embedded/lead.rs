//! The right to write the catalog, which lasts while its member leads the group.

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use regrow_proto::v1::{CatalogCommand, CatalogStatus, RecordChange};
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{member::Member, raft::LeaderId};
use crate::{
    Error, Result,
    backend::{Backend, Changes, Key, Lead},
};

/// This many make an entry that a follower stores in a moment.
const MAX_CHANGES: usize = 1024;
/// A lease that has lapsed may be renewed, as when the followers' disks were slow. After this long, the lead ends.
const LONGEST_LAPSE: Duration = Duration::from_millis(1500);
const LEASE_CHECK: Duration = Duration::from_millis(50);

#[derive(Clone)]
struct Leading {
    member: Arc<Member>,
    leader: LeaderId,
    ended: CancellationToken,
}

/// Ends any earlier lead of this member. The new one sees each write that an earlier one has made or will make.
pub(super) async fn begin(member: Arc<Member>) -> Result<Lead> {
    let leader = member.lease().ok_or_else(Error::not_leading)?;
    let ended = CancellationToken::new();
    std::mem::replace(&mut *member.lead.lock().await, ended.clone()).cancel();
    let end_on_failure = ended.clone().drop_guard();
    let leading = Leading { member, leader, ended: ended.clone() };
    leading.member.jobs.spawn(leading.clone().end_with_the_leadership(ended.clone().drop_guard()));
    // Entries are applied in order, so this one is a barrier.
    leading.apply(&Changes::new()).await?;
    end_on_failure.disarm();
    Ok(Lead { backend: Arc::new(leading), ended })
}

impl Leading {
    fn has_lease(&self) -> bool {
        !self.ended.is_cancelled() && self.member.lease() == Some(self.leader)
    }

    /// The guard ends the lead, also if the member stops and drops this task.
    async fn end_with_the_leadership(self, _end: DropGuard) {
        let mut confirmed = Instant::now();
        while !self.ended.is_cancelled() && self.member.leadership() == Some(self.leader) {
            if self.has_lease() {
                confirmed = Instant::now();
            } else if confirmed.elapsed() > LONGEST_LAPSE {
                return tracing::warn!("no majority of the catalog's members answers, so this term ends");
            }
            sleep(LEASE_CHECK).await;
        }
    }

    async fn await_lease(&self) -> Result<()> {
        if self.has_lease() {
            return Ok(());
        }
        self.ended.run_until_cancelled(self.member.until(|_| self.has_lease())).await.ok_or_else(Error::not_leading)
    }
}

#[async_trait]
impl Backend for Leading {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.await_lease().await?;
        let page = self.member.store.range(keys, limit).await;
        page.map_err(|error| Error::Unavailable(format!("the catalog cannot be read: {error}")))
    }

    async fn apply(&self, changes: &Changes) -> Result<()> {
        let changes = changes.iter().map(|(key, value)| RecordChange { key: key.clone(), value: value.clone() });
        let command = CatalogCommand { changes: changes.collect(), ..CatalogCommand::default() };
        let written = async {
            self.await_lease().await?;
            let no_new_lead = self.member.lead.lock().await;
            if self.ended.is_cancelled() {
                return Err(Error::not_leading());
            }
            let applied = self.member.propose(self.leader, command).await?;
            drop(no_new_lead);
            applied.await
        };
        self.ended.run_until_cancelled(written).await.ok_or_else(Error::not_leading)?
    }

    fn max_changes(&self) -> usize {
        MAX_CHANGES
    }

    fn check_lease(&self) -> Result<()> {
        let lapsed =
            || Error::Unavailable("no majority of the catalog's members has just confirmed that it leads".into());
        if self.has_lease() { Ok(()) } else { Err(lapsed()) }
    }

    fn status(&self) -> Option<CatalogStatus> {
        Some(self.member.status())
    }
}
