//! Clocks that are wrong for a while.

use std::time::{Duration, SystemTime};

use regrow_client::Error;

use crate::harness::{Cluster, FakeClock, Setup, until};

/// Three hosts of two nodes, each with a clock. The coordinator runs on the first.
async fn cluster_with_clocks() -> (Cluster, [FakeClock; 3]) {
    let mut cluster = Setup::new(0).start().await;
    let clocks = ["h0", "h1", "h2"].map(|host| FakeClock::new(&cluster, host));
    clocks[0].give_to(&mut cluster.coordinator);
    cluster.coordinator.restart().await;
    let on_its_host = |number: usize, node: &mut _| {
        clocks[number / 2].give_to(node);
        node.set("host", format!("h{}", number / 2));
    };
    cluster.add_nodes(6, on_its_host).await;
    (cluster, clocks)
}

/// Puts an object, and checks that it is dated by the real time.
async fn put_now(cluster: &Cluster, key: &str) {
    let hour = Duration::from_secs(3600);
    cluster.put(key, 100).await;
    let modified = cluster.client.stat("b", key).await.unwrap().modified;
    assert!((SystemTime::now() - hour..SystemTime::now() + hour).contains(&modified), "{key} is of {modified:?}");
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn objects_are_dated_and_expire_by_the_time_that_most_hosts_agree_on() {
    let (mut cluster, clocks) = cluster_with_clocks().await;
    put_now(&cluster, "first").await;
    cluster.expire_after_days("b", 30).await;
    for (days, notice) in [(-400, "host h0 is 400 days behind"), (400, "host h0 is 400 days ahead")] {
        clocks[0].set_days_ahead(days);
        cluster.coordinator.restart().await;
        cluster.until_notice(&format!("{notice}. The cluster goes by most hosts")).await;
        cluster.until_healthy().await;
        put_now(&cluster, &days.to_string()).await;
    }
    clocks[0].set_days_ahead(0);
    cluster.until_status("the clocks agree", |status| status.clock_warning.is_empty()).await;
    cluster.coordinator.restart().await;
    put_now(&cluster, "last").await;
    for key in ["first", "-400", "400", "last"] {
        cluster.check(key, 100).await;
    }

    clocks.iter().for_each(|clock| clock.set_days_ahead(40));
    until("they expire", async || match cluster.client.stat("b", "first").await {
        Err(Error::NoSuchObject(_)) => Ok(()),
        other => Err(format!("{other:?}")),
    })
    .await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn one_machine_is_no_majority_however_many_hosts_it_stands_for() {
    // Without a `host`, the nodes have to find out that they share a clock.
    for (key, clock_name) in [("zone", ""), ("host", "shared")] {
        let mut cluster = Setup::new(0).start().await;
        let clock = FakeClock::new(&cluster, "machine");
        clock.give_to(&mut cluster.coordinator);
        cluster.coordinator.restart().await;
        let as_a_host = |number: usize, node: &mut _| {
            clock.give_to(node);
            node.set(key, format!("h{number}"));
            node.set("clock", clock_name);
        };
        cluster.add_nodes(6, as_a_host).await;
        put_now(&cluster, "kept").await;
        cluster.expire_after_days("b", 30).await;
        clock.set_days_ahead(400);
        cluster.until_notice("Expiry is held back to the earlier").await;
        cluster.check("kept", 100).await;
    }
}
