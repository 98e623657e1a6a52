//! Changes of one key that overtake each other.

use regrow_client::{Condition, Error};

use crate::harness::{Proxy, Setup};

#[tokio::test]
async fn a_delete_that_a_conditional_put_overtakes_removes_what_that_put_wrote() {
    let cluster = Setup::new(6).start().await;
    cluster.put("k", 1000).await;
    let first = cluster.client.stat("b", "k").await.unwrap();
    let proxy = Proxy::start(&cluster.setup.host).await;
    proxy.lead_to(cluster.coordinator.address());
    let slow = cluster.setup.client().coordinators([&proxy.url]).build().unwrap();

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
