//! Dealing with nodes that miss a deletion: the others are told so at once, and the node gets its labels later.

use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use regrow_proto::{
    id::{NodeId, RequestId, UploadId},
    v1::{DiscardRequest, Summary},
};
use tokio::time::timeout;

use super::{BATCH_LABELS, LABEL_PATIENCE, Labeller};
use crate::{
    catalog::{
        keys,
        records::{State, UploadRecord},
    },
    decide::deletions::Debt,
    error::Result,
};

impl Labeller {
    /// Has the other nodes store which holders have missed a deletion, as those are enough to bring the object back.
    /// That takes calls only for the first deletion that a node misses.
    pub(super) async fn tell_who_missed(&self, deletion: Debt, holders: &[NodeId]) {
        // The end of a term drops the labels on their way, which says nothing of their nodes.
        if self.term.has_ended() {
            return;
        }
        let untold = self.roster.deletions().note_undelivered(deletion, holders);
        if untold.is_empty() {
            return;
        }
        let marks = self.roster.deletions().common_marks();
        let view = self.roster.view();
        let tell = async |node: NodeId| {
            let deletion_marks = Some(marks.clone());
            let request =
                DiscardRequest { node: node.0, term: self.term.number(), deletion_marks, ..Default::default() };
            let call = self.term.fleet().discard(view.url(node), RequestId::random(), request);
            matches!(timeout(LABEL_PATIENCE, call).await, Ok(Ok(_)))
        };
        let others = view.up().map(|member| member.id()).filter(|&node| !untold.contains(&node) && !view.lags(node));
        if join_all(others.map(tell).collect::<Vec<_>>()).await.contains(&true) {
            untold.iter().for_each(|&node| self.roster.deletions().note_known_to_miss(node, deletion.stamp));
        }
    }

    /// Has a node that is up sent the labels of the deletions that it has missed, if there are any.
    pub fn catch_up(self: &Arc<Self>, node: NodeId) {
        let has_missed_any = !self.roster.deletions().overdue(node, self.term.now_ms(), 1).is_empty();
        if !has_missed_any || self.roster.check_ready().is_err() || !self.catching_up.lock().insert(node) {
            return;
        }
        let labeller = self.clone();
        self.term.spawn(async move {
            if let Err(error) = labeller.pay_debts(node).await {
                tracing::debug!(%node, %error, "a node stays behind with deletions for now");
            }
            labeller.catching_up.lock().remove(&node);
        });
    }

    /// Goes on until none is overdue, or one cannot be paid.
    async fn pay_debts(&self, node: NodeId) -> Result<()> {
        loop {
            let _working = self.term.enter_background_work().await;
            self.roster.check_trusted()?;
            let debts = self.roster.deletions().overdue(node, self.term.now_ms(), BATCH_LABELS);
            let paid = try_join_all(debts.iter().map(|&debt| self.pay(node, debt)).collect::<Vec<_>>()).await?;
            if debts.len() < BATCH_LABELS || paid.contains(&false) {
                return Ok(());
            }
        }
    }

    /// Sends a node an upload's label as it is now, and says whether that has settled the debt.
    async fn pay(&self, node: NodeId, debt: Debt) -> Result<bool> {
        let Some(upload) = self.term.catalog().upload(debt.upload).await? else {
            self.roster.deletions().write_off(node, debt, self.term.next_stamp());
            return Ok(true);
        };
        let is_paid = self.label_successor(&upload).await? && self.label(debt.upload, &upload, &[node], 1).await > 0;
        if is_paid {
            self.roster.deletions().settle(node, debt);
        }
        Ok(is_paid)
    }

    /// Makes sure that the object which has replaced a retired one has a label, as its put may have been cut short.
    /// Otherwise a recovery could find the old version retired and no trace of the new one.
    async fn label_successor(&self, replaced: &UploadRecord) -> Result<bool> {
        if replaced.state() != State::Retired {
            return Ok(true);
        }
        let catalog = self.term.catalog();
        let current: Option<Summary> = catalog.get(keys::object(&replaced.bucket, &replaced.key)).await?;
        let Some(current) = current else { return Ok(true) };
        let id = UploadId::parse(&current.upload)?;
        match catalog.upload(id).await? {
            Some(successor) if successor.state() == State::Committed => {
                Ok(self.label_object(id, &successor, None).await? > 0)
            }
            _ => Ok(false),
        }
    }
}
