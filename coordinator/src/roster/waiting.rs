//! Giving up on calls to nodes that have hung, long before the calls' own deadlines.

use std::time::Duration;

use regrow_proto::id::NodeId;
use tonic::Status;

use super::Roster;
use crate::agenda::SlowNodes;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// The node for whose sake a call was given up.
pub(crate) struct Stuck(pub NodeId);

impl Roster {
    /// Awaits a call, unless one of these nodes is given up on first. That may be
    /// asked for several times, and may change meanwhile.
    pub async fn unless_stuck<T>(
        &self,
        nodes: &[NodeId],
        slow_nodes: impl Fn() -> SlowNodes,
        call: impl Future<Output = T>,
    ) -> Result<T, Stuck> {
        let mut call = std::pin::pin!(call);
        loop {
            if let Ok(answer) = tokio::time::timeout(LOOK_EVERY, &mut call).await {
                return Ok(answer);
            }
            let view = self.view();
            let is_stuck = |node: NodeId| !view.is_up(node) || (slow_nodes() == SlowNodes::Skip && view.lags(node));
            if let Some(node) = nodes.iter().copied().find(|&node| is_stuck(node)) {
                return Err(Stuck(node));
            }
        }
    }

    /// Awaits a call to one node. If that is stuck, the call fails as if it could not be reached.
    pub async fn ask<T>(
        &self,
        node: NodeId,
        slow_nodes: impl Fn() -> SlowNodes,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        match self.unless_stuck(&[node], slow_nodes, call).await {
            Ok(answer) => answer,
            Err(Stuck(node)) => Err(Status::unavailable(format!("node {node} has stopped answering"))),
        }
    }
}
