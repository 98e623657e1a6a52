//! Giving up on calls to nodes that have hung, long before the calls' own deadlines.

use std::time::Duration;

use regrow_proto::id::NodeId;
use tonic::Status;

use crate::leader::Leader;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// How long a call waits for the nodes that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Patience {
    /// Until one of them lags, as other work is waiting.
    Short,
    /// For as long as they are up.
    Long,
}

/// The node for whose sake a call was given up.
pub(crate) struct Stuck(pub NodeId);

impl From<Stuck> for Status {
    fn from(Stuck(node): Stuck) -> Self {
        Self::unavailable(format!("node {node} has stopped answering"))
    }
}

impl Leader {
    /// Awaits a call, unless the patience with one of these nodes runs out first. That may be
    /// asked for several times, and may change meanwhile.
    pub async fn unless_stuck<T>(
        &self,
        nodes: &[NodeId],
        patience: impl Fn() -> Patience,
        call: impl Future<Output = T>,
    ) -> Result<T, Stuck> {
        let mut call = std::pin::pin!(call);
        loop {
            if let Ok(answer) = tokio::time::timeout(LOOK_EVERY, &mut call).await {
                return Ok(answer);
            }
            let view = self.view();
            let is_stuck = |node: &&NodeId| !view.is_up(**node) || (patience() == Patience::Short && view.lags(**node));
            if let Some(&node) = nodes.iter().find(is_stuck) {
                return Err(Stuck(node));
            }
        }
    }
}
