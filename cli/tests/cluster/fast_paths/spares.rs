//! Puts that begin under a spare ticket.

use regrow_client::{Condition, Error, Staged};
use regrow_proto::v1::{self, objects_client::ObjectsClient};
use tonic::Code;

use super::{LARGEST_COPIED, calls, patient};
use crate::{
    harness::{Cluster, data, until},
    operations::recover::{described, recover, switch_catalog},
};

/// Puts steadily until a put of `data(key, len)` has been staged without a call to begin it.
async fn stage_under_a_spare(cluster: &Cluster, key: &str, len: usize, condition: Option<Condition>) -> Staged {
    let begun = async || calls([&cluster.coordinator], "Objects/Begin").await;
    until("a put needs no call to begin", async || {
        for _ in 0..3 {
            cluster.put("steady", len).await;
        }
        let before = begun().await;
        let put = cluster.client.put("b", key).metadata("who", "é");
        let staged = condition.iter().cloned().fold(put, |put, condition| put.condition(condition));
        let staged = staged.stage(&data(key, len)[..]).await.unwrap();
        (begun().await == before).then_some(staged).ok_or("a call".into())
    })
    .await
}

#[tokio::test]
async fn a_put_under_a_spare_ticket_is_like_any_other_also_to_a_recovery() {
    let mut cluster = patient(6).with("suspect_after", "4s").start().await;
    for (key, len) in [("copied", 3000), ("coded", LARGEST_COPIED + 1)] {
        let staged = stage_under_a_spare(&cluster, key, len, Some(Condition::Absent)).await;
        // Its upload is in the catalog, and so outlasts the term.
        cluster.coordinator.restart().await;
        let object = staged.checksum("crc", "1").commit().await.unwrap();
        assert_eq!((object.in_copies, &*object.attributes.metadata["who"]), (key == "copied", "é"));
        assert_eq!(cluster.client.stat("b", key).await.unwrap(), object);
        cluster.check(key, len).await;

        let refused = stage_under_a_spare(&cluster, key, 10, Some(Condition::Absent)).await.commit().await;
        assert!(matches!(refused, Err(Error::ConditionFailed(_))), "{refused:?}");
    }
    let before = described(&cluster).await;
    switch_catalog(&mut cluster, "empty").await;
    assert_eq!(recover(&cluster, &[]).await[0], 3);
    assert_eq!(described(&cluster).await, before);
}

#[tokio::test]
async fn the_shards_of_a_spare_ticket_that_is_never_committed_are_collected() {
    let mut cluster = patient(6).start().await;
    drop(stage_under_a_spare(&cluster, "abandoned", 3000, None).await);
    cluster.shorten_grace().await;
    assert_eq!(cluster.until_tidy().await.census.unwrap().unclaimed_shards, 0);
    assert_eq!(cluster.held().await.len(), 3);
}

#[tokio::test]
async fn a_put_is_stored_again_if_its_bucket_has_changed_since_its_ticket_was_given() {
    let cluster = patient(7).start().await;
    let client = &cluster.client;
    let staged = stage_under_a_spare(&cluster, "k", 3000, None).await;
    client.admin().widen_bucket("b", 7).await.unwrap();
    let object = staged.checksum("crc", "1").commit().await.unwrap();
    assert_eq!((object.profile.n(), &*object.checksums["crc"]), (4, "1"));
    cluster.check("k", 3000).await;

    let after_making_again = stage_under_a_spare(&cluster, "k", 10, None).await;
    let after_deleting = stage_under_a_spare(&cluster, "k", 10, None).await;
    for key in ["k", "steady"] {
        client.delete("b", key).await.unwrap();
    }
    client.delete_bucket("b").await.unwrap();
    assert!(matches!(after_deleting.commit().await, Err(Error::NoSuchBucket(_))));
    client.create_bucket("b", None).await.unwrap();
    assert_eq!(after_making_again.commit().await.unwrap().profile.n(), 3);
    cluster.check("k", 10).await;
}

#[tokio::test]
async fn a_spare_ticket_makes_no_object_without_a_key_and_a_repeated_commit_brings_none() {
    let cluster = patient(6).start().await;
    cluster.client.ensure_bucket("b").await.unwrap();
    let mut objects = ObjectsClient::new(cluster.coordinator.channel());
    // The coordinator takes a fresh upload's word for its shards.
    let commit = |ticket: v1::Ticket| {
        let nodes = ticket.placements.unwrap().stripes.remove(0).nodes;
        let stripe = v1::Stripe { digests: vec![vec![0; 16]; nodes.len()], nodes, ..Default::default() };
        v1::CommitRequest {
            record: Some(v1::RecordRequest { upload: ticket.upload, stripes: vec![stripe], ..Default::default() }),
            content: Some(v1::Content { md5: vec![0; 16], blake3: vec![0; 32], ..Default::default() }),
            condition: None,
        }
    };
    let named = |commit: &v1::CommitRequest, key: &str| v1::CommitAndBeginRequest {
        commit: Some(commit.clone()),
        key: key.into(),
        attributes: None,
    };
    let begin = v1::BeginRequest { bucket: "b".into(), key: "k".into(), size: Some(0), ..Default::default() };
    let first = commit(objects.begin(begin).await.unwrap().into_inner());
    let answer = objects.commit_and_begin(named(&first, "ignored")).await.unwrap().into_inner();
    let repeated = objects.commit_and_begin(named(&first, "ignored")).await.unwrap().into_inner();
    assert_eq!((repeated.object, repeated.spare), (answer.object, None));

    let second = commit(answer.spare.unwrap().ticket.unwrap());
    assert_eq!(objects.commit(second.clone()).await.unwrap_err().code(), Code::InvalidArgument);
    for key in [String::new(), "x".repeat(2000)] {
        assert_eq!(objects.commit_and_begin(named(&second, &key)).await.unwrap_err().code(), Code::InvalidArgument);
    }
    let keys: Vec<_> = described(&cluster).await.into_iter().map(|object| object.key).collect();
    assert_eq!(keys, ["k"]);
}
