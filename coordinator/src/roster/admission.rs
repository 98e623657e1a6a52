//! Whether the sender of a heartbeat belongs to this cluster, and is the node that it claims to be.

use std::time::Duration;

use futures::future::join;
use regrow_proto::{
    id::{NodeId, RequestId},
    limits::{MAX_NODES, at_most},
    refusal::describe,
    v1::{HeartbeatRequest, PingRequest},
};
use regrow_transport::connect::within;

use super::{Roster, Stranger};
use crate::{
    decide::reach::Failure,
    error::{Error, Result},
};

/// Shorter than the deadline of the heartbeat that waits for it.
pub(crate) const GREETING_DEADLINE: Duration = Duration::from_secs(1);

pub(super) enum Admission {
    Admitted,
    /// It is an empty node of another cluster. Anything that it stored before it has joined this one would tie it to that.
    MustJoinFirst,
}

impl Roster {
    /// Whether the catalog can still become another cluster's. Empty nodes that have joined it do not prevent that.
    pub fn is_blank(&self) -> bool {
        self.is_empty() || (self.buckets.is_empty() && !self.view().members().any(|member| member.has_stored_something))
    }

    /// Refuses if the catalog is blank while the nodes of some other cluster are calling.
    pub(super) fn check_not_empty_by_mistake(&self) -> Result<()> {
        if !self.is_blank() {
            return Ok(());
        }
        let Some(&Stranger { node, cluster, .. }) = self.strangers().first() else { return Ok(()) };
        Err(Error::NeedsRecovery(format!(
            "this coordinator's catalog is empty, but the nodes that call it belong to cluster {cluster:016x}. Nothing \
             has been deleted. Start it on that cluster's catalog, or run `regrow recover` or `regrow catalog import`. \
             If this is to be a new cluster, stop node {node} and any others of the old one"
        )))
    }

    pub(super) fn check_may_join(&self, id: NodeId) -> Result<()> {
        if self.members.lock().is_forgotten(id) {
            return Err(Error::NotAMember(format!(
                "node {id} was forgotten by an operator: empty its directory to have it join as a new node"
            )));
        }
        check_room_for(id, self.view().members().map(|member| member.id()))
    }

    /// Checks the node against the catalog, and the catalog against the node.
    pub(super) async fn admit(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<Admission> {
        if self.term.is_importing() {
            self.check_trusted()?;
        }
        let our_cluster = self.term.cluster_id();
        if beat.cluster == 0 {
            self.check_not_empty_by_mistake()?;
        } else if beat.cluster != our_cluster {
            if !beat.has_stored_nothing() {
                return self.refuse_stranger(id, beat.cluster, our_cluster);
            }
            return self.check_not_empty_by_mistake().map(|()| Admission::MustJoinFirst);
        }
        let mark = beat.mark.unwrap_or_default();
        self.strangers.lock().note_member(id, mark.term);
        if self.term.is_shown_outdated_by(mark) {
            let why = format!("this catalog is an old copy: node {id} has heard of later changes");
            self.term.require_recovery(why).await?;
        }
        Ok(Admission::Admitted)
    }

    fn refuse_stranger(&self, id: NodeId, its_cluster: u64, our_cluster: u64) -> Result<Admission> {
        self.strangers.lock().note_stranger(id, its_cluster, self.term.now_ms());
        self.check_not_empty_by_mistake()?;
        let message = format!(
            "node {id} belongs to cluster {its_cluster:016x}, and this coordinator to {our_cluster:016x}: point it at its \
             own coordinator"
        );
        // A catalog without data may be the one that is wrong, so the node is not sent away for good.
        if self.buckets.is_empty() { Err(Error::Refused(message)) } else { Err(Error::NotAMember(message)) }
    }

    /// Pings a node that has just arrived, and returns whether it answered. Refuses it if another
    /// process answers for its identity, at its address or at the one that the node had before.
    pub(super) async fn greet(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<Result<(), Failure>> {
        let known_url = self.members.lock().get(id).map(|member| member.record.peer_url.clone());
        let former_url = known_url.filter(|url| *url != beat.peer_url);
        let ask_former = async { self.process_at(id, former_url.as_ref()?).await.ok() };
        let (here, formerly) = join(self.process_at(id, &beat.peer_url), ask_former).await;

        let is_rival = |process: &u64| *process != beat.process;
        let rival_url = if formerly.as_ref().is_some_and(is_rival) {
            former_url
        } else {
            here.as_ref().is_ok_and(is_rival).then(|| beat.peer_url.clone())
        };
        let Some(rival_url) = rival_url else { return Ok(here.map(drop)) };
        let name = self.view().name(id);
        self.agenda.tell_operator(format!(
            "node {name} runs at {rival_url}, so another process with its identity was turned away"
        ));
        // Without its answer, this may only be a late heartbeat of the node's previous process.
        if here == Ok(beat.process) {
            self.strangers.lock().note_twin(id, beat.peer_url.clone(), self.term.now_ms());
        }
        Err(Error::NotAMember(format!(
            "node {id} is running already at {rival_url}, so this directory is a copy of that node's: stop the other \
             first, or empty this directory to have it join as a new node"
        )))
    }

    /// The process that answers for a node at an address.
    async fn process_at(&self, id: NodeId, url: &str) -> Result<u64, Failure> {
        let ping =
            || self.term.fleet().ping(url, RequestId::random(), PingRequest { node: id.0, ..Default::default() });
        // The first try may go to a connection that died with the node's last process.
        let twice = async { if let Ok(answer) = ping().await { Ok(answer) } else { ping().await } };
        let answer = within(GREETING_DEADLINE, twice).await;
        answer.map(|answer| answer.process).map_err(|status| describe(&status))
    }
}

/// Refuses a node that would be one too many. A member is never refused.
fn check_room_for(id: NodeId, members: impl Iterator<Item = NodeId>) -> Result<()> {
    let others = members.filter(|member| *member != id).count();
    Ok(at_most("nodes", others + 1, MAX_NODES)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cluster_admits_its_members_and_no_other_node() {
        let first = |count: usize| (1..=count as u64).map(NodeId);
        let newcomer = NodeId(u64::MAX);
        assert!(check_room_for(newcomer, first(MAX_NODES - 1)).is_ok());
        assert!(check_room_for(newcomer, first(MAX_NODES)).is_err());
        assert!(check_room_for(NodeId(1), first(MAX_NODES)).is_ok());
    }
}
