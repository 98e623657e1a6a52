//! Joining the cluster, and telling the coordinator that the node is alive and what it has found.

use std::{sync::Arc, time::Duration};

use regrow_daemon::listener::Listener;
use regrow_proto::{
    blocking,
    connect::Connector,
    coordinators::Coordinators,
    id::RequestId,
    refusal::describe,
    v1::{self, membership_client::MembershipClient, refusal::Kind},
};
use tonic::{Code, Status};

use crate::{Config, Error, Node, store};

const DEADLINE: Duration = Duration::from_millis(1500);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const FAREWELL_DEADLINE: Duration = Duration::from_secs(3);

pub(crate) struct Heart {
    coordinators: Coordinators,
    peer_url: String,
    client_url: String,
    incarnation: u64,
}

impl Heart {
    pub fn new(
        config: &Config,
        connector: &Connector,
        listener: &Listener,
        coordinators: Coordinators,
    ) -> Result<Self, Error> {
        let url = |address: &String| connector.url(address).map_err(|invalid| Error::Setup(invalid.0));
        let peer_url = match &config.advertise {
            Some(address) => url(address)?,
            None if listener.address().ip().is_unspecified() => {
                let listen = config.listen;
                return Err(Error::Setup(format!(
                    "others cannot reach a node at {listen}: say where they can with --advertise"
                )));
            }
            None => listener.url(),
        };
        let client_url = config.advertise_client.as_ref().map_or(Ok(peer_url.clone()), url)?;
        Ok(Self { coordinators, peer_url, client_url, incarnation: rand::random() })
    }

    /// Beats until the node cannot go on, and returns why.
    pub async fn beat(&self, node: &Arc<Node>) -> Error {
        let mut trouble = Some(String::new());
        loop {
            let pause = match self.once(node).await {
                Err(fatal) => return fatal,
                Ok(Ok(interval)) => {
                    if trouble.take().is_some() {
                        tracing::info!(
                            cluster = format_args!("{:016x}", node.identity.cluster()),
                            "in touch with the coordinator"
                        );
                    }
                    interval
                }
                Ok(Err(status)) => {
                    let cause = describe(&status);
                    if trouble.as_ref() != Some(&cause) {
                        tracing::warn!(cause, "no coordinator takes this node's heartbeat; it goes on trying");
                    }
                    trouble = Some(cause);
                    RETRY_PAUSE
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// One heartbeat. The outer error ends the node; the inner one is worth another try.
    async fn once(&self, node: &Arc<Node>) -> Result<Result<Duration, Status>, Error> {
        let failed = |cause: String| Error::Store(node.config.dir.clone(), cause);
        if let Some(failure) = node.store.failure() {
            return Err(failed(failure));
        }
        let request = self.describe(node).await.map_err(|error| failed(error.to_string()))?;
        let response = match self.send(node, &request, DEADLINE).await {
            Ok(response) => response,
            Err(status) if is_final(&status, request.cluster) => return Err(Error::Refused(describe(&status))),
            Err(status) => return Ok(Err(status)),
        };
        if request.cluster == 0 {
            let joining = node.clone();
            blocking(move || joining.identity.join(response.cluster))
                .await
                .map_err(|error| failed(error.to_string()))?;
        } else if response.cluster != request.cluster {
            return Ok(Err(Status::failed_precondition("the coordinator belongs to another cluster")));
        }
        node.suspicions.delivered(request.suspicions.len());
        if let Some(mark) = response.mark.filter(|mark| mark.order() > node.store.mark().order()) {
            let node = node.clone();
            // Not awaited, as a busy disk must not delay heartbeats. A failure shows in the next one.
            tokio::task::spawn_blocking(move || node.store.raise_mark(mark).and_then(|()| node.store.sync()));
        }
        Ok(Ok(Duration::from_millis(response.interval_ms.max(10).into())))
    }

    /// Says that the node is stopping, so that `status` does not go on calling the cluster healthy
    /// and an operator does not stop the next node too soon.
    pub async fn leave(&self, node: &Arc<Node>) {
        if let Ok(request) = self.describe(node).await {
            let _ = self.send(node, &v1::HeartbeatRequest { leaving: true, ..request }, FAREWELL_DEADLINE).await;
        }
    }

    async fn send(
        &self,
        node: &Node,
        beat: &v1::HeartbeatRequest,
        deadline: Duration,
    ) -> Result<v1::HeartbeatResponse, Status> {
        let call = |channel| {
            let request = node.connector.request(RequestId::random(), beat.clone());
            async move { MembershipClient::new(channel).heartbeat(request).await }
        };
        self.coordinators.call(deadline, call).await
    }

    async fn describe(&self, node: &Arc<Node>) -> store::Result<v1::HeartbeatRequest> {
        let measuring = node.clone();
        let free_bytes = blocking(move || measuring.store.free_bytes()).await?;
        let usage = node.store.usage();
        let (suspicions, overflows) = node.suspicions.waiting();
        Ok(v1::HeartbeatRequest {
            node: node.identity.node().0,
            cluster: node.identity.cluster(),
            incarnation: self.incarnation.wrapping_add(overflows),
            name: node.config.name.clone(),
            zone: node.config.zone.clone(),
            peer_url: self.peer_url.clone(),
            client_url: self.client_url.clone(),
            shards: usage.shards,
            stored_bytes: usage.bytes,
            free_bytes,
            mark: Some(node.store.mark()),
            suspicions,
            leaving: false,
        })
    }
}

/// A node that has joined outlives a coordinator with a wrong token, and goes on serving reads.
fn is_final(status: &Status, cluster: u64) -> bool {
    let turned_away = matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied);
    v1::Refusal::of(status).kind() == Kind::NotAMember
        || status.code() == Code::InvalidArgument
        || (turned_away && cluster == 0)
}
