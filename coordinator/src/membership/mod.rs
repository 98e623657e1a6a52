//! Taking heartbeats, pinging the nodes, and acting on what those and the passing of time change.

mod admission;

use std::{sync::Arc, time::Duration};

use regrow_proto::{
    id::{NodeId, RequestId, StripeId},
    limits::{MAX_CAUSE_LEN, MAX_PAGE, at_most},
    refusal::describe,
    v1::{HeartbeatRequest, HeartbeatResponse, PingRequest, Suspicion},
};

pub(crate) use self::admission::{GREETING_DEADLINE, Strangers};
use crate::{
    catalog::{Batch, keys},
    decide::judgement::Change,
    error::{Error, Result},
    leader::{Leader, ms},
    repair::backlog::Concern,
    survey::Occasion,
};

const MAX_TEXT_LEN: usize = 256;

impl Leader {
    pub fn heartbeat_interval(&self) -> Duration {
        (self.policy.suspect_after / 5).clamp(Duration::from_millis(20), Duration::from_secs(1))
    }

    pub async fn heartbeat(self: &Arc<Self>, beat: HeartbeatRequest) -> Result<HeartbeatResponse> {
        let id = NodeId::in_slot(beat.node).ok_or_else(|| Error::invalid("a node's id cannot be 0"))?;
        check_lengths(&beat)?;
        let suspected: Vec<_> =
            beat.suspicions.iter().map(|suspicion| StripeId::parse(&suspicion.stripe)).collect::<Result<_, _>>()?;
        let cluster = self.admit(id, &beat).await?;
        let changes = self.hear(id, &beat).await?;
        self.act_on(changes).await?;

        for (suspicion, stripe) in beat.suspicions.iter().zip(suspected) {
            self.follow_up(id, stripe, suspicion);
        }
        if let Some(hash) = beat.buckets_hash.filter(|_| self.view().is_up(id)) {
            self.compare_bucket_pages(id, hash);
        }
        // An untrusted catalog gives no mark, so that the nodes keep the evidence against it.
        let mark = self.check_trusted().is_ok().then(|| self.catalog.mark());
        let has_strays = beat.upkeep.is_some_and(|upkeep| upkeep.strays > 0);
        Ok(HeartbeatResponse {
            cluster,
            mark,
            interval_ms: ms(self.heartbeat_interval()) as u32,
            heeds_trouble: true,
            may_free_strays: has_strays && self.is_whole_without_strays_of(id),
        })
    }

    /// A healthy cluster has seen n shards of every stripe in the nodes' inventories, and a stray is
    /// in none of those. Unclaimed shards may belong to an object that `recover` has yet to bring back.
    fn is_whole_without_strays_of(&self, id: NodeId) -> bool {
        let status = self.status();
        self.view().is_up(id) && status.is_healthy() && status.census.is_some_and(|census| census.unclaimed_shards == 0)
    }

    async fn hear(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<Vec<Change>> {
        {
            let mut members = self.members.lock();
            if beat.leaving {
                return Ok(members.farewell(beat, self.now_ms()));
            }
            if !members.needs_greeting(beat) && members.changed_record(beat).is_none() {
                return Ok(members.heartbeat(beat, None, self.now_ms()));
            }
        }
        // Of two processes with one identity, the second must find the first admitted.
        let _lock = self.locks.lock(keys::node(id)).await;
        self.check_may_join(id)?;
        let needs_greeting = self.members.lock().needs_greeting(beat);
        let greeting = if needs_greeting { Some(self.greet(id, beat).await?) } else { None };
        // A node is in the catalog before anything is placed on it.
        let record = self.members.lock().changed_record(beat);
        if let Some(record) = record {
            self.catalog.write(Batch::of(keys::node(id), &record)).await?;
        }
        Ok(self.members.lock().heartbeat(beat, greeting, self.now_ms()))
    }

    /// Has repair look at a shard that its node has reported.
    fn follow_up(&self, node: NodeId, stripe: StripeId, suspicion: &Suspicion) {
        let Suspicion { index, damaged, read_error, .. } = suspicion;
        let unreadable = !read_error.is_empty();
        if *damaged {
            self.blame(node, &format!("found shard {index} of stripe {stripe} damaged"));
        } else if unreadable {
            let name = self.view().name(node);
            self.event(format!("node {name} could not read shard {index} of stripe {stripe}: {read_error}"));
        }
        self.repairs.add(stripe, Concern::reported_by(node, *damaged || unreadable));
    }

    async fn act_on(&self, changes: Vec<Change>) -> Result<()> {
        changes.iter().for_each(|change| self.announce(*change));
        for change in changes {
            if let Change::RecordChanged(id) = change {
                let _lock = self.locks.lock(keys::node(id)).await;
                let record = self.members.lock().record_to_store(id, self.unique());
                if let Some(record) = record {
                    self.catalog.write(Batch::of(keys::node(id), &*record)).await?;
                }
            }
        }
        Ok(())
    }

    /// Asks for the survey that a change calls for, and tells the operator.
    fn announce(&self, change: Change) {
        let (id, occasion) = match change {
            Change::Arrived(id) => (id, Occasion::NodeArrived),
            Change::ArrivedEmpty(id) => (id, Occasion::Reshaped),
            Change::Became(id, _) => (id, Occasion::ShardsLost),
            Change::HasRoom => return self.surveys.ask(Occasion::Reshaped),
            Change::FoundHole(id) => return self.blame(id, "has had to rebuild its index of shards"),
            Change::FoundStrays(id) => {
                return self.event(format!("node {} found files that no record points to", self.view().name(id)));
            }
            Change::RecordChanged(_) => return,
        };
        self.surveys.ask(occasion);
        let view = self.view();
        let name = view.name(id);
        let reason = view.get(id).and_then(|member| member.reason.as_ref());
        self.event(match (change, reason) {
            (Change::Became(_, liveness), Some(reason)) => format!("node {name} is {}: {reason}", liveness.name()),
            (Change::Became(_, liveness), None) => format!("node {name} is {}", liveness.name()),
            _ => format!("node {name} is up"),
        });
    }

    /// Names a node for a damaged shard or a wrong product.
    pub fn blame(&self, id: NodeId, what: &str) {
        self.members.lock().count_fault(id);
        self.event(format!("node {} {what}", self.view().name(id)));
    }
}

fn check_lengths(beat: &HeartbeatRequest) -> Result<()> {
    for text in [&beat.name, &beat.zone, &beat.peer_url, &beat.client_url] {
        at_most("bytes in a node's name, zone or address", text.len(), MAX_TEXT_LEN)?;
    }
    at_most("suspicions", beat.suspicions.len(), MAX_PAGE)?;
    for cause in beat.suspicions.iter().map(|suspicion| &suspicion.read_error).chain([&beat.trouble]) {
        at_most("bytes in the cause of a fault", cause.len(), MAX_CAUSE_LEN)?;
    }
    Ok(())
}

/// Lets time pass for the members, and pings them. All that may wait runs apart from this loop,
/// so that it does not stop the clock.
pub(crate) async fn watch(leader: Arc<Leader>) {
    loop {
        tokio::time::sleep(leader.heartbeat_interval() / 2).await;
        leader.stopwatch.tick(leader.now_ms());
        let changes = leader.members.lock().tick(leader.now_ms());
        if !changes.is_empty() {
            let acting = leader.clone();
            leader.spawn(async move { drop(acting.act_on(changes).await) });
        }
        let pings = leader.members.lock().due_pings(leader.now_ms());
        pings.into_iter().for_each(|request| leader.spawn(ping(leader.clone(), request)));
    }
}

async fn ping(leader: Arc<Leader>, request: PingRequest) {
    let url = leader.view().url(NodeId(request.node)).to_owned();
    let outcome = leader.fleet.ping(&url, RequestId::random(), request.clone()).await;
    leader.members.lock().pinged(&request, outcome.map_err(|status| describe(&status)), leader.now_ms());
}
