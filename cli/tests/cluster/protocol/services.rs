//! Health, reflection and shutdown.

use rustix::process::Signal;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use super::{seat, stripe};
use crate::harness::{Daemon, Setup};

async fn reflect(daemon: &Daemon, question: MessageRequest) -> MessageResponse {
    let request = ServerReflectionRequest { message_request: Some(question), ..Default::default() };
    let mut client = ServerReflectionClient::new(daemon.channel());
    let mut answers = client.server_reflection_info(futures::stream::iter([request])).await.unwrap().into_inner();
    answers.message().await.unwrap().unwrap().message_response.unwrap()
}

#[tokio::test]
async fn health_and_reflection_answer_for_each_daemons_own_services() {
    let cluster = Setup::new(1).start().await;
    let daemons = [(&cluster.coordinator, &["Admin", "Membership", "Objects"][..]), (&cluster.nodes[0], &["Node"])];
    for (daemon, names) in daemons {
        let names: Vec<_> = names.iter().map(|name| format!("regrow.v1.{name}")).collect();
        let MessageResponse::ListServicesResponse(list) =
            reflect(daemon, MessageRequest::ListServices(String::new())).await
        else {
            panic!("the services were not listed");
        };
        let mut listed: Vec<_> = list.service.into_iter().map(|service| service.name).collect();
        listed.retain(|name| name.starts_with("regrow."));
        listed.sort();
        assert_eq!(listed, names);
        for service in names {
            let file = reflect(daemon, MessageRequest::FileContainingSymbol(service.clone())).await;
            assert!(matches!(file, MessageResponse::FileDescriptorResponse(_)), "{file:?}");
            let health = HealthClient::new(daemon.channel()).check(HealthCheckRequest { service }).await;
            assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
        }
    }
}

#[tokio::test]
async fn sigterm_ends_daemons_cleanly_even_with_a_call_that_never_finishes() {
    use futures::StreamExt;

    let mut cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").start().await;
    let objects = cluster.fill_coded(5).await;
    let stored = |status: regrow_client::reports::ClusterStatus| status.nodes.iter().map(|n| n.shards).sum::<u64>();
    let (info, shards) = stripe(1, 50_000);
    let node = &cluster.nodes[0];
    let start = regrow_transport::shard_io::write_messages(&seat(node, 0), info, shards[0].slice(..100));
    let mut client = regrow_proto::v1::node_client::NodeClient::new(node.channel());
    let number = node.number();
    let mut same_connection = client.clone();
    let endless = client.write_shard(start.chain(futures::stream::pending()));
    let stop = async {
        let probe = regrow_proto::v1::ProbeRequest { node: number, ..Default::default() };
        same_connection.probe(probe).await.unwrap();
        cluster.nodes.iter().chain([&cluster.coordinator]).for_each(|daemon| daemon.signal(Signal::TERM));
        for daemon in cluster.nodes.iter_mut().chain([&mut cluster.coordinator]) {
            assert!(daemon.exited().await, "{}", daemon.log());
        }
    };
    tokio::join!(endless, stop).0.unwrap_err();

    for daemon in cluster.nodes.iter_mut().chain([&mut cluster.coordinator]) {
        daemon.start().await;
    }
    let status = cluster.until_tidy().await;
    assert_eq!(status.repair.as_ref().unwrap().shards_rebuilt, 0);
    assert_eq!(stored(status), 3 * 5, "the nodes' counters outlast a restart");
    cluster.check_all(&objects).await;
}
