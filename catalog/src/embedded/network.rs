//! Raft's calls to another member.

use std::{
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use openraft::{
    RaftNetworkFactory, RaftNetworkV2,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest,
        TransferLeaderResponse, VoteRequest, VoteResponse,
    },
    type_config::alias::SnapshotOf,
};
use regrow_proto::v1::{self, replication_client::ReplicationClient};
use regrow_transport::connect::within;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, transport::Channel};

use super::{
    member::Member,
    raft::{MemberId, Types, Vote, Wire},
    storage::Snapshot,
};

/// For a follower whose disk is slow. One that has gone is seen sooner, by its connection.
const DEADLINE: Duration = Duration::from_secs(10);
/// For each page of a snapshot, which may have to wait for a compaction.
pub(super) const PAGE_DEADLINE: Duration = Duration::from_secs(300);

/// Raft is built before its member is, and calls nobody until that has started it.
pub(super) struct Network(pub Arc<OnceLock<Weak<Member>>>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Callee;

    async fn new_client(&mut self, target: MemberId, _: &String) -> Callee {
        Callee { caller: self.0.get().cloned().unwrap_or_default(), target, connection: None }
    }
}

pub(super) struct Callee {
    caller: Weak<Member>,
    target: MemberId,
    /// With the address that it leads to.
    connection: Option<(String, Channel)>,
}

struct Call {
    caller: Arc<Member>,
    client: ReplicationClient<Channel>,
    to: Option<v1::Addressee>,
}

fn unreachable(status: Status) -> Unreachable<Types> {
    Unreachable::new(&status)
}

impl Callee {
    /// The address is looked up for each call, as a member may move.
    fn prepare(&mut self) -> Result<Call, Unreachable<Types>> {
        let gone = || unreachable(Status::unavailable("the caller or the callee is no longer a member"));
        let caller = self.caller.upgrade().ok_or_else(gone)?;
        let address = caller.peers.address_of(self.target, &caller.recorded_address(self.target).ok_or_else(gone)?);
        let channel = match self.connection.take().filter(|(known, _)| *known == address) {
            Some((_, channel)) => channel,
            None => caller.peers.connect(&address).map_err(unreachable)?,
        };
        self.connection = Some((address, channel.clone()));
        let floor = caller.floors().get(&self.target).copied().unwrap_or(0);
        let own_address = caller.recorded_address(caller.id).unwrap_or_default();
        let to = Some(v1::Addressee { group: caller.group(), member: self.target, floor, caller: own_address });
        Ok(Call { caller, client: ReplicationClient::new(channel), to })
    }

    async fn ask_for_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let Call { caller, mut client, to } = self.prepare()?;
        let request = v1::RaftVoteRequest {
            to,
            vote: Some(rpc.vote.to_wire()),
            last: rpc.last_log_id.to_wire(),
            transferred_from: rpc.leadership_transfer_from.to_wire(),
            pre_vote,
        };
        let answer = within(DEADLINE, client.vote(caller.peers.request(request))).await.map_err(unreachable)?;
        let v1::RaftVoteResponse { vote, last, granted } = answer.into_inner();
        Ok(VoteResponse::new(Vote::from_wire(vote.unwrap_or_default()), Wire::from_wire(last), granted))
    }
}

impl RaftNetworkV2<Types> for Callee {
    type SnapshotData = Snapshot;

    async fn append_entries(
        &mut self,
        rpc: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        let Call { caller, mut client, to } = self.prepare()?;
        let request = v1::RaftAppendRequest {
            to,
            vote: Some(rpc.vote.to_wire()),
            previous: rpc.prev_log_id.to_wire(),
            entries: rpc.entries.iter().map(Wire::to_wire).collect(),
            committed: rpc.leader_commit.to_wire(),
        };
        let answer = within(DEADLINE, client.append(caller.peers.request(request))).await.map_err(unreachable)?;
        Ok(match answer.into_inner() {
            v1::RaftAppendResponse { higher_vote: Some(vote), .. } => {
                Err(AppendError::HigherVote(Wire::from_wire(vote)))
            }
            v1::RaftAppendResponse { conflict: Some(id), .. } => {
                Err(AppendError::Conflict { log_id: Wire::from_wire(id), hint: None })
            }
            _ => Ok(rpc.last_log_id()),
        })
    }

    async fn vote(&mut self, rpc: VoteRequest<Types>, _: RPCOption) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(rpc, false).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(rpc, true).await
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let Call { caller, mut client, to } = self.prepare()?;
        let request = v1::RaftTransferRequest {
            to,
            vote: Some(rpc.from_leader().to_wire()),
            successor: *rpc.to_node_id(),
            last: rpc.last_log_id().map(Wire::to_wire),
        };
        within(DEADLINE, client.transfer(caller.peers.request(request))).await.map_err(unreachable)?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Snapshot>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let Call { caller, mut client, to } = self.prepare()?;
        let Snapshot::Outgoing(mut pages) = snapshot.snapshot else {
            return Err(unreachable(Status::internal("only a member's own state is sent")).into());
        };
        let (sender, queued) = mpsc::channel(1);
        let send_pages = async {
            let mut header = (to, Some(vote.to_wire()));
            loop {
                let next;
                (next, pages) = caller.store.on_disk(move |_| Ok((pages.next().transpose()?, pages))).await?;
                let Some(page) = next else { break };
                let (to, vote) = std::mem::take(&mut header);
                if !matches!(
                    timeout(PAGE_DEADLINE, sender.send(v1::SnapshotPage { to, vote, ..page })).await,
                    Ok(Ok(()))
                ) {
                    return Err(Status::unavailable("the callee takes no more pages"));
                }
            }
            drop(sender);
            tokio::time::sleep(PAGE_DEADLINE).await;
            Err(Status::deadline_exceeded("the callee has not installed the snapshot"))
        };
        let answer = tokio::select! {
            answer = client.install_snapshot(caller.peers.request(ReceiverStream::new(queued))) => answer,
            failure = send_pages => failure,
            closed = cancel => return Err(closed.into()),
        };
        Ok(SnapshotResponse::new(Vote::from_wire(answer.map_err(unreachable)?.into_inner())))
    }
}
