//! Malformed and oversized requests to the coordinator.

use regrow_proto::v1::{
    self, admin_client::AdminClient, membership_client::MembershipClient, objects_client::ObjectsClient,
};

use super::{check_unharmed, crowded, peak_memory, refused, send_raw};
use crate::harness::{Setup, data};

fn content(size: u64) -> Option<v1::Content> {
    Some(v1::Content { size, md5: vec![0; 16], blake3: vec![0; 32], ..Default::default() })
}

#[tokio::test]
async fn the_coordinator_refuses_bad_requests_and_keeps_what_it_has() {
    let cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").with("suspect_after", "1m").start().await;
    let daemon = &cluster.coordinator;
    let kept = cluster.fill(2).await;
    let mut objects = ObjectsClient::new(daemon.channel());
    let mut admin = AdminClient::new(daemon.channel());
    let memory = peak_memory(daemon);
    let long = "\u{1}".repeat(1 << 20);

    let begin = |key: &str, profile: &str| v1::BeginRequest {
        bucket: "b".into(),
        key: key.into(),
        profile: profile.into(),
        ..Default::default()
    };
    refused(objects.begin(begin("", "")).await, "cannot be empty");
    refused(objects.begin(begin(&long, "")).await, "bytes in a key");
    refused(objects.begin(begin("k", &long)).await, "bytes in a profile");
    for profile in [
        "nmbr:n=0,k=0,d=0",
        "nmbr:n=6,k=7,d=5",
        "nmbr:n=60000,k=2,d=3",
        "nmbr:n=1000,k=500,d=999",
        "nmsr:n=6,k=3,d=4,b=3000000",
        "nmbr:n=6,k=4,d=5,q=6",
        "rs:n=99999999999999999999,k=1",
    ] {
        refused(objects.begin(begin("k", profile)).await, "");
    }
    let attributes = Some(v1::Attributes { content_type: long.clone(), ..Default::default() });
    refused(objects.begin(v1::BeginRequest { attributes, ..begin("k", "") }).await, "bytes of metadata");
    refused(objects.get_bucket(v1::BucketName { bucket: long.clone() }).await, "not a bucket name");
    let list = v1::ListRequest { bucket: "b".into(), limit: u32::MAX, ..Default::default() };
    refused(objects.list(v1::ListRequest { prefix: long.clone(), ..list.clone() }).await, "bytes in a prefix");
    assert_eq!(objects.list(list).await.unwrap().into_inner().objects.len(), 2);

    let upload = objects.begin(begin("o0", "")).await.unwrap().into_inner().upload;
    let place = v1::PlaceRequest { upload: upload.clone(), stripes: u32::MAX, ..Default::default() };
    refused(objects.place(place).await, "too many stripes");
    let nodes = cluster.nodes.iter().map(|node| node.number()).collect();
    let stripe = v1::Stripe { data_len: 10, nodes, digests: vec![vec![0; 16]; 3], ..Default::default() };
    for (stripe, size, words) in [
        (v1::Stripe { data_len: u32::MAX, ..stripe.clone() }, 10, "bytes in a stripe"),
        (v1::Stripe { nodes: vec![1], ..stripe.clone() }, 10, "needs 3 nodes"),
        (v1::Stripe { nodes: vec![1; 3], ..stripe.clone() }, 10, "a node of its own"),
        (v1::Stripe { nodes: vec![1, 2, 0], ..stripe.clone() }, 10, "at least 3 shards"),
        (v1::Stripe { digests: vec![Vec::new(); 3], ..stripe.clone() }, 10, "digests of 16 bytes"),
        (v1::Stripe { part: u32::MAX, ..stripe.clone() }, 10, "a part that was begun"),
        (v1::Stripe { index: u32::MAX, ..stripe.clone() }, 10, "do not make"),
        (stripe.clone(), u64::MAX, "do not make"),
    ] {
        let record = Some(v1::RecordRequest { upload: upload.clone(), stripes: vec![stripe], stragglers: Vec::new() });
        refused(objects.commit(v1::CommitRequest { record, content: content(size), condition: None }).await, words);
    }
    refused(objects.commit(v1::CommitRequest::default()).await, "lacks its");
    refused(objects.hold(v1::HoldRequest { upload: vec![0; 17] }).await, "16 bytes");
    let upload = hex::decode(cluster.client.stat("b", "o0").await.unwrap().version).unwrap();
    let beyond = objects.stripes(v1::StripesRequest { upload, offset: u64::MAX, len: u64::MAX }).await;
    assert_eq!(beyond.unwrap().into_inner().stripes, []);

    // One set of stripes cannot stand for two parts.
    let in_parts = cluster.client.put("b", "o1").multipart().await.unwrap();
    in_parts.put_part(1, &[0; 10][..]).await.unwrap();
    let upload = hex::decode(in_parts.id()).unwrap();
    let record = Some(v1::RecordRequest { upload: upload.clone(), ..Default::default() });
    let part = |number| v1::CommitPartRequest { record: record.clone(), part: 0, number, content: content(10) };
    refused(objects.commit_part(part(10_001)).await, "numbered from 1");
    for number in [1, 2] {
        objects.commit_part(part(number)).await.unwrap();
    }
    let complete = |numbers: &[u32]| v1::CompleteRequest {
        name: Some(v1::UploadName { bucket: "b".into(), key: "o1".into(), upload: upload.clone() }),
        parts: numbers.iter().map(|&number| v1::complete_request::Choice { number, md5: vec![0; 16] }).collect(),
        ..Default::default()
    };
    refused(objects.complete(complete(&[2, 1])).await, "ascending");
    let long_checksums = v1::CompleteRequest { part_checksums: vec![0; 65], ..complete(&[1, 2]) };
    refused(objects.complete(long_checksums).await, "parts' checksums");
    refused(objects.complete(complete(&[1, 2])).await, "same stripes");

    refused(admin.forget(v1::NodeName { node: long.clone() }).await, "no node has");
    let widen = |bucket: &str, n| v1::WidenRequest { bucket: bucket.into(), n, ..Default::default() };
    refused(admin.widen(widen("b", 0)).await, "can only be raised");
    refused(admin.widen(widen(&long, 3)).await, "bucket");
    assert_eq!(admin.widen(widen("absent", 3)).await.unwrap_err().code(), tonic::Code::NotFound);
    let mut membership = MembershipClient::new(daemon.channel());
    refused(membership.heartbeat(v1::HeartbeatRequest::default()).await, "cannot be 0");
    let beat = v1::HeartbeatRequest { node: 7, ..Default::default() };
    refused(membership.heartbeat(v1::HeartbeatRequest { zone: long, ..beat.clone() }).await, "too many bytes");
    let suspicions = vec![v1::Suspicion::default()];
    refused(membership.heartbeat(v1::HeartbeatRequest { suspicions, ..beat }).await, "24 bytes");

    refused(send_raw(daemon, "Objects/Begin", vec![0; 5 << 20]).await, "too large");
    refused(send_raw(daemon, "Objects/Record", crowded(2)).await, "too many fields");
    let mut nested = Vec::new();
    prost::encoding::bytes::encode(1, &crowded(2), &mut nested);
    refused(send_raw(daemon, "Objects/Commit", nested).await, "too many fields");
    for method in ["Begin", "Record", "Commit", "Complete", "Open", "Delete"] {
        send_raw(daemon, &format!("Objects/{method}"), data(method, 300)).await.unwrap_err();
    }
    check_unharmed(daemon, memory);
    assert_eq!(cluster.until_healthy().await.nodes.len(), 3, "a refused heartbeat adds no node");
    cluster.check_all(&kept).await;
}
