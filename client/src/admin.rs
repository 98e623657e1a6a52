//! Watching and reshaping a cluster.

use std::time::Duration;

use regrow_proto::{
    id::RequestId,
    limits::{Invalid, check_name},
    v1::{self, catalog_admin_client::CatalogAdminClient},
};
use tonic::{Code, Status};

use crate::{
    Client, Error, Result,
    client::CALL_DEADLINE,
    reports::{ClusterStatus, Layout, NodeStatus, RecoveryReport, ScrubReport},
};

/// For calls that read the whole catalog, or every node's inventory.
pub(crate) const LONG_DEADLINE: Duration = Duration::from_secs(24 * 3600);

/// The operator's calls. All but the two for the status and [`locate`](Self::locate) need the
/// admin token. A node is named by its id, a unique prefix of that, its name or its address.
#[derive(Clone, Debug)]
pub struct Admin(pub(crate) Client);

macro_rules! admin {
    ($admin:expr, $deadline:expr, $method:ident, $message:expr) => {
        $admin.0.call(regrow_proto::id::RequestId::random(), $deadline, $message, |channel, request| async move {
            regrow_proto::v1::admin_client::AdminClient::new(channel).$method(request).await
        })
    };
}
pub(crate) use admin;

/// Only a coordinator with an embedded catalog has that service.
fn of_catalog_admin(status: Status) -> Error {
    if status.code() != Code::Unimplemented {
        return Error::from_status(status);
    }
    Error::from_status(Status::failed_precondition(
        "the catalog is in PostgreSQL or etcd, and has no members of its own",
    ))
}

impl Client {
    /// The operator's calls.
    pub fn admin(&self) -> Admin {
        Admin(self.clone())
    }
}

impl Admin {
    /// The state of the cluster.
    pub async fn status(&self) -> Result<ClusterStatus> {
        admin!(self, CALL_DEADLINE, status, v1::Empty {}).await
    }

    /// As [`status`](Self::status), but `healthy` only once every node that is up has sent a heartbeat, and the
    /// catalog has taken a write, since this call began. That takes a few seconds.
    pub async fn confirmed_status(&self) -> Result<ClusterStatus> {
        admin!(self, CALL_DEADLINE, confirmed_status, v1::Empty {}).await
    }

    /// Where an object's shards lie, for up to 64 stripes from the one that holds byte `offset`.
    pub async fn locate(&self, bucket: &str, key: &str, offset: u64) -> Result<Layout> {
        admin!(self, CALL_DEADLINE, locate, v1::LocateRequest { bucket: bucket.into(), key: key.into(), offset }).await
    }

    /// Has every node read and check all its shards, at full speed. What they find is repaired.
    pub async fn start_scrub(&self) -> Result<ScrubReport> {
        admin!(self, CALL_DEADLINE, scrub, v1::ScrubRequest { start: true }).await
    }

    /// The progress of the latest scrub.
    pub async fn scrub_progress(&self) -> Result<ScrubReport> {
        admin!(self, CALL_DEADLINE, scrub, v1::ScrubRequest { start: false }).await
    }

    /// Starts moving all shards off a node, which takes no new ones.
    pub async fn drain(&self, node: &str) -> Result<NodeStatus> {
        admin!(self, CALL_DEADLINE, drain, v1::DrainRequest { node: node.into(), cancel: false }).await
    }

    /// Lets a draining node take shards again.
    pub async fn cancel_drain(&self, node: &str) -> Result<NodeStatus> {
        admin!(self, CALL_DEADLINE, drain, v1::DrainRequest { node: node.into(), cancel: true }).await
    }

    /// Takes a coordinator out of the embedded catalog's members for good. It is named by its id in the status, a
    /// unique prefix of that, or its address. This is refused if no majority of the rest is up.
    pub async fn remove_catalog_member(&self, member: &str) -> Result<()> {
        let name = v1::MemberName { member: member.into() };
        let remove = |channel, request| async move { CatalogAdminClient::new(channel).remove_member(request).await };
        self.0
            .call_for_status(RequestId::random(), CALL_DEADLINE, name, remove)
            .await
            .map(drop)
            .map_err(of_catalog_admin)
    }

    /// Makes a coordinator the only member of the embedded catalog, whose majority is gone for good. The client must
    /// have been given that coordinator's address alone. Writes that only the others had are lost.
    pub async fn take_over_catalog(&self) -> Result<()> {
        if self.0.0.coordinators.listed() > 1 {
            return Err(Error::input(Invalid("give the address of the one coordinator that is to take over".into())));
        }
        let take_over = |channel, request| async move { CatalogAdminClient::new(channel).take_over(request).await };
        let taken = self.0.call_for_status(RequestId::random(), LONG_DEADLINE, v1::Empty {}, take_over).await;
        taken.map(drop).map_err(of_catalog_admin)
    }

    /// Removes a node from the cluster for good, unless some object cannot be read without it.
    pub async fn forget(&self, node: &str) -> Result<NodeStatus> {
        admin!(self, LONG_DEADLINE, forget, v1::NodeName { node: node.into() }).await
    }

    /// Raises n for a bucket and all its objects, and returns how many objects that changed. The
    /// new shards grow in the background, from helper products alone. It cannot be undone. If some
    /// objects cannot be widened, the others still are, and the error names the first.
    pub async fn widen_bucket(&self, bucket: &str, n: usize) -> Result<u64> {
        self.widen(bucket, "", n).await
    }

    /// As [`widen_bucket`](Self::widen_bucket), for one object. Says whether that changed it.
    pub async fn widen_object(&self, bucket: &str, key: &str, n: usize) -> Result<bool> {
        check_name(bucket, key).map_err(Error::input)?;
        Ok(self.widen(bucket, key, n).await? > 0)
    }

    async fn widen(&self, bucket: &str, key: &str, n: usize) -> Result<u64> {
        let n = n.try_into().unwrap_or(u32::MAX);
        let mut request =
            v1::WidenRequest { bucket: bucket.into(), key: key.into(), n, after: String::new(), pass_over: true };
        let mut widened = 0;
        let mut first_refusal = None;
        loop {
            let page = admin!(self, CALL_DEADLINE, widen, request.clone()).await?;
            widened += page.widened;
            first_refusal = first_refusal.or(page.refusals.into_iter().next());
            if page.next.is_empty() {
                break;
            }
            request.after = page.next;
        }
        match first_refusal {
            Some(refusal) => Err(Error::InvalidInput(format!("{refusal} ({widened} other objects were widened)"))),
            None => Ok(widened),
        }
    }

    /// Rebuilds a lost or outdated catalog from what the nodes hold.
    pub async fn recover(&self) -> Result<RecoveryReport> {
        admin!(self, LONG_DEADLINE, recover, v1::RecoverRequest { discard_unclaimed: false }).await
    }

    /// Deletes the shards that make no object. It publishes nothing, and spares the
    /// [undecided](Self::undecided) objects.
    pub async fn recover_and_discard_unclaimed(&self) -> Result<RecoveryReport> {
        admin!(self, LONG_DEADLINE, recover, v1::RecoverRequest { discard_unclaimed: true }).await
    }
}
