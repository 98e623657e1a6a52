//! The embedded catalog, replicated among several coordinators.

mod failures;
mod forming;
mod history;
mod linearizability;
mod membership;

use crate::harness::{Cluster, group::Group, until};

/// Makes what only the catalog has: an S3 key, with its secret.
async fn create_key(cluster: &Cluster, name: &str) {
    cluster.client.ensure_bucket("b").await.unwrap();
    cluster.cli(&["key", "create", name, "--bucket", "b"]).await.ok();
}

async fn check_has_key(cluster: &Cluster, name: &str) {
    assert!(cluster.cli(&["key", "ls"]).await.ok().contains(name));
}

/// Passes the lead to the third member, by having the one `to_skip` miss a write.
async fn pass_lead(group: &mut Group, leader: usize, to_skip: usize) {
    group.members[to_skip].stop().await;
    group.put("later", 1).await;
    group.members[leader].stop().await;
    group.members[to_skip].start().await;
    group.leader().await;
    group.members[leader].start().await;
}

/// Has each member lead in turn, and checks what it serves. They must be three, and all up.
async fn check_every_copy(group: &mut Group, check: impl AsyncFn(&Group)) {
    let mut unchecked = std::collections::BTreeSet::from([0, 1, 2]);
    until("each member has led", async || {
        group.until_members(3).await;
        let leader = group.leader().await;
        check(group).await;
        unchecked.remove(&leader);
        if unchecked.is_empty() {
            return Ok(());
        }
        let checked_follower = (0..3).find(|other| *other != leader && !unchecked.contains(other));
        if let Some(other) = checked_follower {
            pass_lead(group, leader, other).await;
        } else {
            group.members[leader].restart().await;
        }
        Err(format!("{unchecked:?} have not"))
    })
    .await;
}
