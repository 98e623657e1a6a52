//! Volumes, the vacuum, and the conversion of the old layout, in a running cluster.

mod conversion;
mod damage;
mod space;
mod strays;

use futures::future::join_all;

use crate::{
    harness::{Cluster, Setup, until},
    observability::scrape,
};

/// Each node has a whole copy of every object, in volumes of the least size.
fn two_copies() -> Setup {
    Setup::new(2).with("default_profile", "rs:n=2,k=1").with("volume_size", "1MiB")
}

async fn vacuumed_bytes(cluster: &Cluster) -> f64 {
    let metrics = join_all(cluster.nodes.iter().map(scrape)).await;
    metrics.iter().map(|metrics| metrics["regrow_node_vacuumed_bytes_total"]).sum()
}

/// Returns just after some node's vacuum has copied something, and so while it is at work on a volume.
pub async fn until_the_vacuum_is_copying(cluster: &Cluster) {
    let before = vacuumed_bytes(cluster).await;
    until("the vacuum copies", async || (vacuumed_bytes(cluster).await > before).then_some(()).ok_or("nothing".into()))
        .await;
}

async fn delete_all(cluster: &Cluster, objects: &[(String, usize)]) {
    for (key, _) in objects {
        assert!(cluster.client.delete("b", key).await.unwrap());
    }
}

/// Waits until no node's directory takes more than this many bytes for each byte of its shards.
async fn until_disk_a_live_byte_is_under(cluster: &Cluster, limit: f64) {
    until("the space has come back", async || {
        let status = cluster.until_noticed().await;
        let pairs = cluster.nodes.iter().zip(&status.nodes);
        let worst = pairs.map(|(node, said)| node.disk_bytes() as f64 / said.stored_bytes as f64).fold(0.0, f64::max);
        (worst < limit).then_some(()).ok_or(worst.to_string())
    })
    .await;
}
