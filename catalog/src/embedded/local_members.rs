//! The members in one process, as its coordinator and its callers see them.

use std::sync::Arc;

use regrow_proto::v1::MemberDescription;

use super::{
    member::Member,
    raft::{LogId, Wire},
    server::Server,
    supervisor::Supervisor,
};
use crate::Result;

#[derive(Clone)]
pub(super) enum LocalMembers {
    OfCoordinator(Arc<Supervisor>),
    OfServer(Arc<Server>),
}

impl LocalMembers {
    fn supervisors(&self) -> Vec<Arc<Supervisor>> {
        match self {
            Self::OfCoordinator(only) => vec![only.clone()],
            Self::OfServer(server) => server.supervisors(),
        }
    }

    /// Those that run.
    pub fn members(&self) -> Vec<Arc<Member>> {
        self.supervisors().iter().filter_map(|supervisor| supervisor.member()).collect()
    }

    pub fn leader(&self) -> Option<Arc<Member>> {
        let is_in_doubt = matches!(self, Self::OfServer(server) if !server.has_checked_its_group());
        self.members().into_iter().find(|member| member.leads() && !is_in_doubt)
    }

    pub fn leader_address(&self) -> Option<String> {
        match self {
            Self::OfCoordinator(only) => only.leader_address(),
            Self::OfServer(server) => server.leader_address(),
        }
    }

    pub fn why_standing_by(&self) -> String {
        match self {
            Self::OfCoordinator(only) => only.why_standing_by(),
            Self::OfServer(server) => server.why_standing_by(),
        }
    }

    pub fn describe(&self) -> Vec<MemberDescription> {
        let members: Vec<_> = self.supervisors().iter().map(|supervisor| supervisor.describe()).collect();
        match self {
            Self::OfServer(server) if members.is_empty() => vec![server.describe_without_member()],
            _ => members,
        }
    }

    /// Makes the member with the latest copy the only one of a new group. A server with no copy begins an empty one.
    pub async fn take_over(&self) -> Result<()> {
        let merit = |supervisor: &Arc<Supervisor>| {
            let own = supervisor.describe();
            (own.running && own.last.is_some(), Option::<LogId>::from_wire(own.last))
        };
        match (self.supervisors().into_iter().max_by_key(merit), self) {
            (Some(latest), _) => latest.take_over().await,
            (None, Self::OfServer(server)) => server.begin_anew().await,
            (None, Self::OfCoordinator(_)) => unreachable!("a coordinator always has a supervisor"),
        }
    }
}
