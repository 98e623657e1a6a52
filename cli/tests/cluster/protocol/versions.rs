//! Callers of another protocol version, and of none.

use regrow_proto::{
    protocol::VERSION,
    v1::{
        self, admin_client::AdminClient, membership_client::MembershipClient, node_client::NodeClient,
        objects_client::ObjectsClient,
    },
};
use tonic::{Code, Status};

use crate::harness::{Cluster, Setup};

/// The answers to a client's call to the coordinator and to a node, and then to a daemon's call to each.
async fn answers_to(cluster: &Cluster, user_agent: &str) -> [Result<(), Status>; 4] {
    let coordinator = cluster.coordinator.channel_stating(user_agent);
    let node = &cluster.nodes[0];
    let mut to_the_node = NodeClient::new(node.channel_stating(user_agent));
    let v1::Holding { stripe, index, digest, .. } = node.inventory().await.remove(0);
    let read = v1::ReadShardRequest {
        node: node.number(),
        shard: Some(v1::ShardName { stripe, index, digest }),
        ranges: vec![v1::ByteRange { offset: 0, len: 1 }],
    };
    let beat = v1::HeartbeatRequest { node: 7, leaving: true, ..Default::default() };
    [
        ObjectsClient::new(coordinator.clone()).list_buckets(v1::ListBucketsRequest::default()).await.map(drop),
        to_the_node.read_shard(read).await.map(drop),
        MembershipClient::new(coordinator).heartbeat(beat).await.map(drop),
        to_the_node.ping(v1::PingRequest { node: node.number(), ..Default::default() }).await.map(drop),
    ]
}

fn check_refused(answer: Result<(), Status>, theirs: &str) {
    let refusal = answer.unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition, "{refusal}");
    let names_both = format!("speaks protocol {VERSION}, but its caller speaks {theirs}");
    assert!(refusal.message().contains(&names_both), "{refusal}");
}

#[tokio::test]
async fn another_version_is_refused_by_name_and_only_a_client_may_state_none() {
    let cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").start().await;
    cluster.fill(1).await;
    for answer in answers_to(&cluster, &format!("backup/9 regrow-protocol/{VERSION}")).await {
        answer.unwrap();
    }
    for other in [VERSION - 1, VERSION + 1, VERSION * 10] {
        for answer in answers_to(&cluster, &format!("regrow-protocol/{other}")).await {
            check_refused(answer, &format!("protocol {other}:"));
        }
    }
    for answer in answers_to(&cluster, "regrow-protocol/one").await {
        check_refused(answer, "a protocol whose version is no number");
    }

    let [listing, read, heartbeat, ping] = answers_to(&cluster, "grpc-python/1.60").await;
    listing.and(read).unwrap();
    let mut admin = AdminClient::new(cluster.coordinator.channel_stating("grpc-python/1.60"));
    let recovery = admin.recover(v1::RecoverRequest::default()).await.map(drop);
    for answer in [heartbeat, ping, recovery] {
        check_refused(answer, "the protocol of regrow 0.1");
    }
}
