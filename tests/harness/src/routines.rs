//! What many tests do to a cluster.

use futures::{StreamExt, stream};
use regrow_client::reports::{ClusterStatus, NodeStatus, RepairStatus};

use super::{CODED, Cluster, Setup, until};

/// Keys in the bucket `b`, with their lengths.
pub type Objects = Vec<(String, usize)>;

const AT_ONCE: usize = 8;

/// Where nodes keep the bodies of shards.
#[derive(Clone, Copy)]
pub enum ShardBodies {
    Sled,
    Files,
}

impl ShardBodies {
    pub fn nodes(self, count: usize) -> Setup {
        match self {
            Self::Sled => Setup::new(count),
            Self::Files => Setup::new(count).with("spill_above", "1KiB"),
        }
    }
}

/// Makes two tests of each function that takes a [`ShardBodies`].
#[macro_export]
macro_rules! in_both_stores {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn in_sled() {
                super::$test($crate::ShardBodies::Sled).await;
            }

            #[tokio::test]
            async fn spilled() {
                super::$test($crate::ShardBodies::Files).await;
            }
        }
    )*};
}

/// Objects of one stripe each, of these lengths in turn.
pub fn objects(prefix: &str, count: usize, lengths: &[usize]) -> Objects {
    (0..count).map(|number| (format!("{prefix}{number}"), lengths[number % lengths.len()])).collect()
}

impl Cluster {
    pub async fn put_all(&self, objects: &[(String, usize)]) {
        stream::iter(objects).for_each_concurrent(AT_ONCE, |(key, len)| self.put(key, *len)).await;
    }

    pub async fn check_all(&self, objects: &[(String, usize)]) {
        stream::iter(objects).for_each_concurrent(AT_ONCE, |(key, len)| self.check(key, *len)).await;
    }

    /// Puts small objects, some coded and some as whole copies, and waits until they are whole. The first, `o0`, has
    /// [`CODED`] bytes.
    pub async fn fill(&self, count: usize) -> Objects {
        self.fill_with(count, &[CODED, 3000, 0, 120_000, 1]).await
    }

    /// As `fill`, but all are coded, for a test that counts on each having n shards.
    pub async fn fill_coded(&self, count: usize) -> Objects {
        self.fill_with(count, &[CODED, 120_000]).await
    }

    async fn fill_with(&self, count: usize, lengths: &[usize]) -> Objects {
        let objects = objects("o", count, lengths);
        self.put_all(&objects).await;
        self.until_tidy().await;
        objects
    }

    /// Checks the objects with each of these sets of nodes dead in turn.
    pub async fn check_without(&mut self, objects: &[(String, usize)], sets: &[&[usize]]) {
        for set in sets {
            for &number in *set {
                self.nodes[number].kill().await;
            }
            self.check_all(objects).await;
            for &number in *set {
                self.nodes[number].start().await;
            }
        }
    }

    /// Kills a node if it runs, and forgets it, so that its repair waits for no timeout.
    pub async fn lose(&mut self, number: usize) {
        if self.nodes[number].is_running() {
            self.nodes[number].kill().await;
        }
        let forget = async || self.client.admin().forget(&self.nodes[number].id).await;
        until("the node is forgotten", async || forget().await.map_err(|error| error.to_string())).await;
    }

    /// Restarts the coordinator with other settings. Its totals start again from nothing.
    pub async fn restart_coordinator(&mut self, settings: &[(&str, &str)]) {
        settings.iter().for_each(|(key, value)| self.coordinator.set(key, value));
        self.coordinator.restart().await;
    }

    /// Has garbage collected promptly from now on. So short a grace time is not safe for puts.
    pub async fn shorten_grace(&mut self) {
        self.restart_coordinator(&[("grace", "500ms"), ("audit_every", "1s")]).await;
    }

    /// Waits until the nodes that run are up, and the others are not.
    pub async fn until_noticed(&self) -> ClusterStatus {
        let test = |status: &ClusterStatus| {
            let up = |id: &String| status.nodes.iter().any(|node| node.id == *id && node.state == "up");
            self.nodes.iter().all(|node| node.is_running() == up(&node.id))
        };
        self.until_status("the coordinator knows which nodes run", test).await
    }

    /// Waits until the coordinator distrusts its catalog for this reason, and checks that it serves nobody.
    pub async fn check_refuses(&self, why: &str) {
        let status = self.until_status(why, |status| status.notices.iter().any(|notice| notice.contains(why))).await;
        assert_eq!(status.health, "unavailable");
        assert!(status.notices[0].contains("Nothing has been deleted"), "{:?}", status.notices);
        self.cli(&["ls", "b"]).await.fails_with("regrow recover");
        self.cli(&["put", "-", "b/new"]).await.fails_with("regrow recover");
    }

    pub async fn repair_totals(&self) -> RepairStatus {
        self.until_status("the coordinator answers", |_| true).await.repair.unwrap()
    }

    /// Waits until a node has been named for a damaged shard or a wrong product.
    pub async fn until_blamed(&self, number: usize, words: &str) -> ClusterStatus {
        let line = format!("node node{number} {words}");
        let blamed = |node: &NodeStatus| node.id == self.nodes[number].id && node.faults > 0;
        self.until_status(&line, |status| {
            status.nodes.iter().any(blamed) && status.events.iter().any(|event| event.text.starts_with(&line))
        })
        .await
    }
}
