//! Changes that overtake each other, or are sent again.

use regrow_client::{Client, Condition, Error};

use crate::harness::{Cluster, Proxy, Setup, until};

/// A client that reaches the coordinator through a proxy.
async fn proxied_client(cluster: &Cluster) -> (Client, Proxy) {
    let proxy = Proxy::start(&cluster.setup.host).await;
    proxy.lead_to(cluster.coordinator.address());
    (cluster.setup.client().coordinators([&proxy.url]).build().unwrap(), proxy)
}

#[tokio::test]
async fn a_delete_that_a_conditional_put_overtakes_removes_what_that_put_wrote() {
    let cluster = Setup::new(6).start().await;
    cluster.put("k", 1000).await;
    let first = cluster.client.stat("b", "k").await.unwrap();
    let (slow, proxy) = proxied_client(&cluster).await;

    for condition in [Condition::Present, Condition::Etag(first.etag.clone())] {
        cluster.put("k", 1000).await;
        let version = slow.stat("b", "k").await.unwrap().version;
        // The delete looks at the key, and hears what it saw only after the put.
        let stalls = proxy.stalls();
        proxy.stall_answers();
        let overtake = async {
            proxy.until_more_stalls_than(stalls).await;
            cluster.client.put("b", "k").condition(Condition::Version(version)).send(&b"new"[..]).await.unwrap();
            proxy.release();
        };
        let (deleted, ()) = tokio::join!(slow.delete_if("b", "k", condition.clone()), overtake);

        // The put's condition held, so it came first, and the delete has to act on its object.
        let left = cluster.client.stat("b", "k").await;
        match condition {
            Condition::Present => assert!(deleted.is_ok() && matches!(left, Err(Error::NoSuchObject(_))), "{left:?}"),
            _ => assert!(matches!(deleted, Err(Error::ConditionFailed(_))) && left.unwrap().size == 3),
        }
    }
}

#[tokio::test]
async fn a_conditional_delete_that_is_retried_after_an_overwrite_fails() {
    let cluster = Setup::new(6).start().await;
    cluster.put("k", 1000).await;
    let (client, proxy) = proxied_client(&cluster).await;
    let first = client.stat("b", "k").await.unwrap();
    let overwrite = async {
        // Only the deletion itself names the version.
        proxy.refuse_from(&hex::decode(&first.version).unwrap()).await;
        cluster.put("k", 3).await;
        proxy.release();
    };
    let ((), deleted) = tokio::join!(overwrite, client.delete_if("b", "k", Condition::Etag(first.etag.clone())));
    assert!(matches!(deleted, Err(Error::ConditionFailed(_))), "{deleted:?}");
    cluster.check("k", 3).await;
}

#[tokio::test]
async fn a_change_whose_answer_is_lost_with_its_coordinator_gets_that_answer_from_the_next() {
    let mut cluster = Setup::new(0).start().await;
    let (client, proxy) = proxied_client(&cluster).await;
    client.buckets().await.unwrap();
    proxy.stall_answers();
    let lose_the_answer = async {
        until("it is made", async || cluster.client.bucket("b").await.map_err(|error| error.to_string())).await;
        proxy.refuse();
        cluster.coordinator.kill().await;
        cluster.coordinator.start().await;
        proxy.release();
    };
    tokio::join!(client.create_bucket("b", None), lose_the_answer).0.unwrap();
    assert!(matches!(client.create_bucket("b", None).await, Err(Error::BucketExists(_))));
}
