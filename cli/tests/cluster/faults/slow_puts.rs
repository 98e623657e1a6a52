//! Puts that outlast the nodes which they began on.

use std::time::Duration;

use regrow_client::Error;
use tokio::io::AsyncWriteExt;

use crate::harness::{CODED, Cluster, STRIPE, Setup, data, until};

/// Waits until six nodes have a shard of a stripe that no object has, and returns them.
async fn holders_of_the_new_stripe(cluster: &Cluster) -> Vec<usize> {
    let old = cluster.stripes("b", "k").await.remove(0).id;
    until("the stripe is on its nodes", async || {
        let new: Vec<_> = cluster.held().await.into_iter().filter(|(stripe, ..)| *stripe != old).collect();
        let number = |id: &String| cluster.nodes.iter().position(|node| node.id == *id).unwrap();
        (new.len() == 6).then(|| new.iter().map(|(.., node)| number(node)).collect()).ok_or(format!("{new:?}"))
    })
    .await
}

#[tokio::test]
async fn a_put_whose_source_has_stalled_is_healed_while_it_waits() {
    let mut cluster = Setup::new(9).start().await;
    cluster.put("k", 1000).await;
    let bytes = data("k", STRIPE + 1000);
    let (mut source, reader) = tokio::io::duplex(64 << 10);
    let put = tokio::spawn(cluster.client.put("b", "k").send(reader));
    source.write_all(&bytes).await.unwrap();
    for number in holders_of_the_new_stripe(&cluster).await.into_iter().take(3) {
        cluster.lose(number).await;
        holders_of_the_new_stripe(&cluster).await;
        cluster.until_healthy().await;
    }
    drop(source);
    put.await.unwrap().unwrap();
    cluster.check("k", bytes.len()).await;
}

#[tokio::test]
async fn a_put_that_has_lost_its_quorum_is_refused_and_the_old_object_stays() {
    let mut cluster = Setup::new(6).start().await;
    cluster.client.ensure_bucket("b").await.unwrap();
    cluster.client.put("b", "k").profile("rs:n=6,k=1".parse().unwrap()).send(&data("k", 1000)[..]).await.unwrap();
    let hasty =
        cluster.setup.client().coordinators([&cluster.coordinator.url]).retry_for(Duration::ZERO).build().unwrap();
    let staged = hasty.put("b", "k").stage(&data("new", CODED)[..]).await.unwrap();
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }
    cluster.until_noticed().await;
    let refusal = staged.commit().await.unwrap_err();
    assert!(matches!(refusal, Error::NotEnoughNodes { have: 3, need: 5, .. }), "{refusal}");
    cluster.check("k", 1000).await;
}
