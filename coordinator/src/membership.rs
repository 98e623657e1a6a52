//! Taking heartbeats, and acting on what they and their absence change.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use regrow_proto::{
    id::{NodeId, StripeId},
    limits::{MAX_PAGE, at_most},
    v1::{HeartbeatRequest, HeartbeatResponse},
};

use crate::{
    catalog::{Batch, keys},
    decide::members::{Change, Liveness},
    error::{Error, Result},
    leader::{Leader, ms},
    repair::backlog::Concern,
    survey::Occasion,
};

const MAX_NODES: usize = 16_384;
const MAX_TEXT_LEN: usize = 256;
/// A stranger that has not called for this long has gone.
const STRANGER_MEMORY_MS: u64 = 10_000;

/// What nodes have said that this catalog cannot account for.
#[derive(Default)]
pub(crate) struct Strangers {
    /// Nodes of other clusters: the cluster of each, and when it last called.
    callers: BTreeMap<NodeId, (u64, u64)>,
    /// The latest term that any node has heard of.
    pub latest_term: u64,
}

impl Strangers {
    /// The nodes of other clusters that have called lately, with their clusters.
    pub fn recent(&mut self, now_ms: u64) -> Vec<(NodeId, u64)> {
        self.callers.retain(|_, (_, called_ms)| *called_ms + STRANGER_MEMORY_MS > now_ms);
        self.callers.iter().map(|(&node, &(cluster, _))| (node, cluster)).collect()
    }
}

impl Leader {
    pub fn heartbeat_interval(&self) -> Duration {
        (self.policy.suspect_after / 5).clamp(Duration::from_millis(20), Duration::from_secs(1))
    }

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

    pub async fn heartbeat(&self, beat: HeartbeatRequest) -> Result<HeartbeatResponse> {
        let id = NodeId::in_slot(beat.node).ok_or_else(|| Error::invalid("a node's id cannot be 0"))?;
        for text in [&beat.name, &beat.zone, &beat.peer_url, &beat.client_url] {
            at_most("bytes in a node's name, zone or address", text.len(), MAX_TEXT_LEN)?;
        }
        at_most("suspicions", beat.suspicions.len(), MAX_PAGE)?;
        let suspected: Vec<_> =
            beat.suspicions.iter().map(|suspicion| StripeId::parse(&suspicion.stripe)).collect::<Result<_, _>>()?;
        let cluster = self.admit(id, &beat).await?;

        let unchanged = || {
            let members = self.members.lock();
            members.get(id).is_some_and(|member| *member.record == members.record_after(&beat))
        };
        // A node is in the catalog before anything is placed on it.
        let mut lock = None;
        if !beat.leaving && !unchanged() {
            lock = Some(self.locks.lock(keys::node(id)).await);
            self.check_may_join(id)?;
            let record = self.members.lock().record_after(&beat);
            self.catalog.write(Batch::of(keys::node(id), &record)).await?;
        }
        let changes = {
            let mut members = self.members.lock();
            if members.is_forgotten(id) { Vec::new() } else { members.heartbeat(&beat, self.now_ms()) }
        };
        drop(lock);
        self.act_on(changes).await?;

        for (suspicion, stripe) in beat.suspicions.iter().zip(suspected) {
            if suspicion.damaged {
                self.blame(id, &format!("found shard {} of stripe {stripe} damaged", suspicion.index));
            }
            self.repairs.add(stripe, Concern::reported_by(id, suspicion.damaged));
        }
        // An untrusted catalog gives no mark, so that the nodes keep the evidence against it.
        let mark = self.check_trusted().is_ok().then(|| self.catalog.mark());
        Ok(HeartbeatResponse { cluster, mark, interval_ms: ms(self.heartbeat_interval()) as u32 })
    }

    fn check_may_join(&self, id: NodeId) -> Result<()> {
        if self.members.lock().is_forgotten(id) {
            return Err(Error::NotAMember(format!(
                "node {id} was forgotten by an operator: empty its directory to have it join as a new node"
            )));
        }
        Ok(at_most("nodes", self.view().members().count(), MAX_NODES)?)
    }

    /// Checks the node against the catalog and the catalog against the node. Returns the cluster's id.
    async fn admit(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<u64> {
        let mark = beat.mark.unwrap_or_default();
        let (cluster, importing, outdated) = {
            let cluster = self.cluster.lock();
            (cluster.id, cluster.importing, cluster.distrust.is_empty() && !cluster.knows(mark))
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

    async fn act_on(&self, changes: Vec<Change>) -> Result<()> {
        for change in &changes {
            let (id, liveness, occasion) = match *change {
                Change::Arrived(id) => (id, Liveness::Up, Occasion::NodeArrived),
                Change::ArrivedEmpty(id) => (id, Liveness::Up, Occasion::Reshaped),
                Change::Became(id, liveness) => (id, liveness, Occasion::ShardsLost),
                Change::HasRoom => {
                    self.surveys.ask(Occasion::Reshaped);
                    continue;
                }
            };
            self.surveys.ask(occasion);
            self.event(format!("node {} is {}", self.view().name(id), liveness.name()));
        }
        for change in changes {
            if let Change::Became(id, Liveness::Lost) = change {
                let _lock = self.locks.lock(keys::node(id)).await;
                let record = self.members.lock().get(id).map(|member| member.record.clone());
                if let Some(record) = record {
                    self.catalog.write(Batch::of(keys::node(id), &*record)).await?;
                }
            }
        }
        Ok(())
    }

    /// Names a node for a damaged shard or a wrong product.
    pub fn blame(&self, id: NodeId, what: &str) {
        self.members.lock().count_fault(id);
        self.event(format!("node {} {what}", self.view().name(id)));
    }
}

/// Lets time pass for the members.
pub(crate) async fn watch(leader: Arc<Leader>) {
    loop {
        tokio::time::sleep(leader.heartbeat_interval() / 2).await;
        let changes = leader.members.lock().tick(leader.now_ms());
        if !changes.is_empty() {
            // Apart from this loop, so that a slow write does not stop the clock.
            let acting = leader.clone();
            leader.spawn(async move { drop(acting.act_on(changes).await) });
        }
    }
}
