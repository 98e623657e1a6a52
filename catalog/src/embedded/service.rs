//! The calls that a member answers.

use std::sync::Arc;

use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest};
use regrow_proto::{
    blocking,
    v1::{self, catalog_admin_server::CatalogAdmin, replication_server::Replication},
};
use regrow_transport::connect::within;
use tonic::{Request, Response, Status, Streaming};

use super::{
    local_members::LocalMembers,
    member::Member,
    network::PAGE_DEADLINE,
    raft::{Vote, Wire, snapshot_meta},
    storage::Snapshot,
};
use crate::Error;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(super) struct Service(pub LocalMembers);

fn unavailable(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

fn to_status(error: Error) -> Status {
    match error {
        Error::Invalid(invalid) => invalid.into(),
        Error::Refused(why) => Status::failed_precondition(why),
        Error::Unavailable(why) => Status::unavailable(why),
    }
}

fn vote(vote: Option<v1::RaftVote>) -> Vote {
    Vote::from_wire(vote.unwrap_or_default())
}

impl Service {
    fn leader(&self) -> Result<Arc<Member>, Status> {
        self.0.leader().ok_or_else(|| unavailable(self.0.why_standing_by()))
    }

    /// The member that a call is meant for, if that is this one and it has all that it is known to have had.
    fn addressee(&self, to: &v1::Addressee) -> Result<Arc<Member>, Status> {
        let is_meant = |member: &Arc<Member>| member.id == to.member && [0, to.group].contains(&member.group());
        let member =
            self.0.members().into_iter().find(is_meant).ok_or_else(|| unavailable("that member is not here"))?;
        member.stop_if_below(to.floor);
        if member.faults.first().is_some() {
            // A copy from before the group had other members knows no address to be refilled from.
            member.peers.note_caller(&to.caller);
            return Err(unavailable("that member is damaged"));
        }
        Ok(member)
    }

    /// A member that has lost its directory, and is started without peers, learns of its group only from such a call.
    fn note_claim(&self, to: &v1::Addressee) {
        let may_give_way = |member: &Arc<Member>| {
            member.group() != to.group
                && member.home.record().is_alone
                && *member.refused_claim.lock() != Some(to.group)
        };
        if let Some(member) = self.0.members().into_iter().find(may_give_way) {
            member.peers.note_caller(&to.caller);
            *member.claimed_by.lock() = Some(to.group);
        }
    }

    /// As `addressee`, for a leader's call. The first of those ties an empty member to the leader's group.
    async fn follower(&self, to: Option<v1::Addressee>) -> Result<Arc<Member>, Status> {
        let to = to.unwrap_or_default();
        let member = self.addressee(&to).inspect_err(|_| self.note_claim(&to))?;
        if member.group() == 0 {
            let (home, id, group) = (member.home.clone(), member.id, to.group);
            let saved = blocking(move || {
                home.update(id, |record| record.group = if record.group == 0 { group } else { record.group })
            });
            member.faults.check(saved.await)?;
            return self.addressee(&to);
        }
        Ok(member)
    }
}

#[tonic::async_trait]
impl Replication for Service {
    async fn append(&self, request: Request<v1::RaftAppendRequest>) -> Answer<v1::RaftAppendResponse> {
        let request = request.into_inner();
        let member = self.follower(request.to).await?;
        let rpc = AppendEntriesRequest {
            vote: vote(request.vote),
            prev_log_id: Wire::from_wire(request.previous),
            entries: request.entries.into_iter().map(Wire::from_wire).collect(),
            leader_commit: Wire::from_wire(request.committed),
        };
        let mut response = v1::RaftAppendResponse::default();
        match member.raft.append_entries(rpc).await.map_err(unavailable)? {
            Ok(_) => {}
            Err(AppendError::Conflict { log_id, .. }) => response.conflict = Some(log_id.to_wire()),
            Err(AppendError::HigherVote(vote)) => response.higher_vote = Some(vote.to_wire()),
        }
        Ok(Response::new(response))
    }

    async fn vote(&self, request: Request<v1::RaftVoteRequest>) -> Answer<v1::RaftVoteResponse> {
        let request = request.into_inner();
        let raft = &self.addressee(&request.to.unwrap_or_default())?.raft;
        let rpc = VoteRequest {
            vote: vote(request.vote),
            last_log_id: Wire::from_wire(request.last),
            leadership_transfer_from: Wire::from_wire(request.transferred_from),
        };
        let answer = if request.pre_vote { raft.pre_vote(rpc).await } else { raft.vote(rpc).await };
        let answer = answer.map_err(unavailable)?;
        Ok(Response::new(v1::RaftVoteResponse {
            vote: Some(answer.vote.to_wire()),
            last: answer.last_log_id.to_wire(),
            granted: answer.vote_granted,
        }))
    }

    async fn transfer(&self, request: Request<v1::RaftTransferRequest>) -> Answer<v1::Empty> {
        let request = request.into_inner();
        let rpc = TransferLeaderRequest::new(vote(request.vote), request.successor, Wire::from_wire(request.last));
        self.addressee(&request.to.unwrap_or_default())?
            .raft
            .handle_transfer_leader(rpc)
            .await
            .map_err(unavailable)?
            .map_err(unavailable)?;
        Ok(Response::new(v1::Empty {}))
    }

    async fn install_snapshot(&self, request: Request<Streaming<v1::SnapshotPage>>) -> Answer<v1::RaftVote> {
        let mut pages = request.into_inner();
        let mut next_page = async || {
            within(PAGE_DEADLINE, pages.message()).await?.ok_or_else(|| Status::data_loss("the snapshot is not whole"))
        };
        let mut page = next_page().await?;
        let member = self.follower(page.to.take()).await?;
        let (vote, meta) = (vote(page.vote), snapshot_meta(&page.applied.clone().unwrap_or_default()));
        tracing::info!("this copy of the catalog is being filled from the leader's");
        let mut incoming = member.store.receive().await?;
        loop {
            let is_whole;
            (is_whole, incoming) = member.store.on_disk(move |_| Ok((incoming.add(page)?, incoming))).await?;
            if is_whole {
                break;
            }
            page = next_page().await?;
        }
        let snapshot = openraft::Snapshot { meta, snapshot: Snapshot::Received(Box::new(incoming)) };
        let answer = member.raft.install_full_snapshot(vote, snapshot).await.map_err(unavailable)?;
        Ok(Response::new(answer.vote.to_wire()))
    }

    async fn describe(&self, _: Request<v1::Empty>) -> Answer<v1::MemberDescriptions> {
        Ok(Response::new(v1::MemberDescriptions { members: self.0.describe() }))
    }

    async fn offer(&self, request: Request<v1::OfferRequest>) -> Answer<v1::OfferResponse> {
        self.leader()?.take_offer(request.into_inner()).map(Response::new).map_err(to_status)
    }

    async fn join(&self, request: Request<v1::JoinRequest>) -> Answer<v1::JoinResponse> {
        let outcome = self.leader()?.admit(request.into_inner()).await.map_err(to_status)?;
        Ok(Response::new(v1::JoinResponse { outcome: outcome.into() }))
    }
}

#[tonic::async_trait]
impl CatalogAdmin for Service {
    async fn remove_member(&self, request: Request<v1::MemberName>) -> Answer<v1::Empty> {
        self.leader()?.remove(&request.into_inner().member).await.map_err(to_status)?;
        Ok(Response::new(v1::Empty {}))
    }

    async fn take_over(&self, _: Request<v1::Empty>) -> Answer<v1::Empty> {
        self.0.take_over().await.map_err(to_status)?;
        Ok(Response::new(v1::Empty {}))
    }
}
