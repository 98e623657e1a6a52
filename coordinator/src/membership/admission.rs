//! Whether the sender of a heartbeat belongs to this cluster, and is the node that it claims to be.

use std::{collections::BTreeMap, time::Duration};

use futures::future::join;
use regrow_proto::{
    id::{NodeId, RequestId},
    limits::at_most,
    refusal::describe,
    v1::{HeartbeatRequest, PingRequest},
};

use crate::{
    decide::reach::Failure,
    error::{Error, Result},
    leader::Leader,
};

const MAX_NODES: usize = 16_384;
/// A stranger that has not called for this long has gone.
const STRANGER_MEMORY_MS: u64 = 10_000;
/// How long `status` speaks of a second process with a node's identity.
const TWIN_MEMORY_MS: u64 = 600_000;
/// Shorter than the deadline of the heartbeat that waits for it.
pub(crate) const GREETING_DEADLINE: Duration = Duration::from_secs(1);

/// What nodes have said that this catalog cannot account for.
#[derive(Default)]
pub(crate) struct Strangers {
    /// Nodes of other clusters: the cluster of each, and when it last called.
    callers: BTreeMap<NodeId, (u64, u64)>,
    twins: BTreeMap<NodeId, Twin>,
    /// The latest term that any node has heard of.
    pub latest_term: u64,
}

/// A process that was turned away, as another has its identity.
struct Twin {
    url: String,
    called_ms: u64,
}

impl Strangers {
    /// The nodes of other clusters that have called lately, with their clusters.
    pub fn recent(&mut self, now_ms: u64) -> Vec<(NodeId, u64)> {
        self.callers.retain(|_, (_, called_ms)| *called_ms + STRANGER_MEMORY_MS > now_ms);
        self.callers.iter().map(|(&node, &(cluster, _))| (node, cluster)).collect()
    }

    /// The nodes whose identity a second process has claimed lately, with that process's address.
    pub fn twins(&mut self, now_ms: u64) -> Vec<(NodeId, String)> {
        self.twins.retain(|_, twin| twin.called_ms + TWIN_MEMORY_MS > now_ms);
        self.twins.iter().map(|(&node, twin)| (node, twin.url.clone())).collect()
    }
}

impl Leader {
    /// Refuses if the catalog has no nodes while those of some other cluster are calling.
    pub fn check_not_empty_by_mistake(&self) -> Result<()> {
        if !self.members.lock().is_empty() {
            return Ok(());
        }
        let strangers = self.strangers.lock().recent(self.now_ms());
        let Some((_, cluster)) = strangers.first() else { return Ok(()) };
        Err(Error::NeedsRecovery(format!(
            "this coordinator's catalog is empty, but the nodes that call it belong to cluster {cluster:016x}. Nothing \
             has been deleted. Start it on that cluster's catalog, or run `regrow recover` or `regrow catalog import`"
        )))
    }

    pub(super) fn check_may_join(&self, id: NodeId) -> Result<()> {
        if self.members.lock().is_forgotten(id) {
            return Err(Error::NotAMember(format!(
                "node {id} was forgotten by an operator: empty its directory to have it join as a new node"
            )));
        }
        Ok(at_most("nodes", self.view().members().count(), MAX_NODES)?)
    }

    /// Checks the node against the catalog and the catalog against the node. Returns the cluster's id.
    pub(super) async fn admit(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<u64> {
        let mark = beat.mark.unwrap_or_default();
        let (cluster, importing, outdated) = {
            let cluster = self.cluster.lock();
            (cluster.id, cluster.importing, cluster.distrust.is_empty() && !cluster.knows(mark, self.catalog.mark()))
        };
        if importing {
            self.check_trusted()?;
        }
        if beat.cluster != 0 && beat.cluster != cluster {
            {
                let callers = &mut self.strangers.lock().callers;
                if callers.len() < MAX_NODES {
                    callers.insert(id, (beat.cluster, self.now_ms()));
                }
            }
            self.check_not_empty_by_mistake()?;
            let message = format!(
                "node {id} belongs to cluster {:016x}, and this coordinator to {cluster:016x}: point it at its own coordinator",
                beat.cluster
            );
            // A catalog without data may be the one that is wrong, so the node is not sent away for good.
            let certain = !self.buckets.read().await.is_empty();
            return Err(if certain { Error::NotAMember(message) } else { Error::Refused(message) });
        }
        if beat.cluster == 0 {
            self.check_not_empty_by_mistake()?;
        }
        {
            let mut strangers = self.strangers.lock();
            strangers.latest_term = strangers.latest_term.max(mark.term);
            strangers.callers.remove(&id);
        }
        if outdated {
            let why = format!("this catalog is an old copy: node {id} has heard of later changes");
            self.change_cluster(|cluster| cluster.distrust.clone_from(&why)).await?;
            tracing::error!("{why}; run `regrow recover`");
        }
        Ok(cluster)
    }

    /// Pings a node that has just arrived, and returns whether it answered. Refuses it if another
    /// process answers for its identity, at its address or at the one that the node had before.
    pub(super) async fn greet(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<Result<(), Failure>> {
        let known_url = self.members.lock().get(id).map(|member| member.record.peer_url.clone());
        let former_url = known_url.filter(|url| *url != beat.peer_url);
        let ask_former = async { self.process_at(id, former_url.as_ref()?).await.ok() };
        let (here, formerly) = join(self.process_at(id, &beat.peer_url), ask_former).await;

        // A node of release 1 answers without saying which process it is.
        let is_rival = |process: &u64| *process != 0 && *process != beat.process;
        let rival_url = if formerly.as_ref().is_some_and(is_rival) {
            former_url
        } else {
            here.as_ref().is_ok_and(is_rival).then(|| beat.peer_url.clone())
        };
        let Some(rival_url) = rival_url else { return Ok(here.map(drop)) };
        let name = self.view().name(id);
        self.event(format!("node {name} runs at {rival_url}, so another process with its identity was turned away"));
        // Without its answer, this may only be a late heartbeat of the node's previous process.
        if here == Ok(beat.process) {
            self.strangers.lock().twins.insert(id, Twin { url: beat.peer_url.clone(), called_ms: self.now_ms() });
        }
        Err(Error::NotAMember(format!(
            "node {id} is running already at {rival_url}, so this directory is a copy of that node's: stop the other \
             first, or empty this directory to have it join as a new node"
        )))
    }

    /// The process that answers for a node at an address.
    async fn process_at(&self, id: NodeId, url: &str) -> Result<u64, Failure> {
        let ping = || self.fleet.ping(url, RequestId::random(), PingRequest { node: id.0, peers: Vec::new() });
        // The first try may go to a connection that died with the node's last process.
        let twice = async { if let Ok(answer) = ping().await { Ok(answer) } else { ping().await } };
        let answer = regrow_transport::connect::within(GREETING_DEADLINE, twice).await;
        answer.map(|answer| answer.process).map_err(|status| describe(&status))
    }
}
