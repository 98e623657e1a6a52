//! Looking at what the nodes really hold.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use regrow_client::reports::{ClusterStatus, StripeLayout};
use regrow_proto::{
    protocol,
    v1::{self, node_client::NodeClient},
};
use tonic::transport::Channel;

use super::{Cluster, Daemon, until};

/// A stripe's id, a shard's index and a node's id.
type Copy = (String, usize, String);

impl Daemon {
    /// A connection that presents no credentials.
    pub fn channel(&self) -> Channel {
        self.channel_stating(&protocol::user_agent())
    }

    /// The same, with this as its `user-agent`.
    pub fn channel_stating(&self, user_agent: &str) -> Channel {
        Channel::from_shared(self.url.clone()).unwrap().user_agent(user_agent).unwrap().connect_lazy()
    }

    /// A node's id, as messages carry it.
    pub fn number(&self) -> u64 {
        u64::from_str_radix(&self.id, 16).unwrap()
    }

    /// Every shard that a node has, by its own account.
    pub async fn inventory(&self) -> Vec<v1::Holding> {
        let mut node = NodeClient::new(self.channel());
        let mut holdings = Vec::<v1::Holding>::new();
        loop {
            let after_stripe = holdings.last().map(|holding| holding.stripe.clone()).unwrap_or_default();
            let request = v1::InventoryRequest { node: self.number(), after_stripe, detail: false };
            let page = node.inventory(request).await.unwrap().into_inner();
            holdings.extend(page.holdings);
            if !page.more {
                return holdings;
            }
        }
    }
}

impl Cluster {
    /// Where the catalog says that all the stripes of an object are.
    pub async fn stripes(&self, bucket: &str, key: &str) -> Vec<StripeLayout> {
        let mut stripes: Vec<StripeLayout> = Vec::new();
        loop {
            let offset = stripes.last().map_or(0, |stripe| stripe.offset + stripe.len);
            let layout = self.client.admin().locate(bucket, key, offset).await.unwrap();
            stripes.extend(layout.stripes);
            if stripes.last().is_none_or(|stripe| stripe.offset + stripe.len == layout.size) {
                return stripes;
            }
        }
    }

    /// The shards on the nodes that are running. A damaged one is told apart by its node's id.
    pub async fn held(&self) -> BTreeSet<Copy> {
        let mut held = BTreeSet::new();
        for node in self.nodes.iter().filter(|node| node.is_running()) {
            for holding in node.inventory().await {
                let place = if holding.damaged { format!("{}, damaged", node.id) } else { node.id.clone() };
                held.insert((hex::encode(holding.stripe), holding.index as usize, place));
            }
        }
        held
    }

    /// The shards of all objects, where the catalog has them. No node may be named twice in a stripe.
    async fn recorded(&self) -> BTreeSet<Copy> {
        let mut recorded = BTreeSet::new();
        for bucket in self.client.buckets().await.unwrap() {
            let objects: Vec<_> = self.client.list(&bucket.name).objects().try_collect().await.unwrap();
            for object in objects {
                for StripeLayout { id, nodes, .. } in self.stripes(&bucket.name, &object.key).await {
                    for (index, node) in nodes.iter().enumerate() {
                        assert!(node.is_empty() || !nodes[..index].contains(node), "{id} is on {nodes:?}");
                        recorded.insert((id.clone(), index, node.clone()));
                    }
                }
            }
        }
        recorded
    }

    /// Waits for the labels that a put does not wait for. All that the nodes hold must be committed objects of one stripe.
    pub async fn until_labelled(&self) {
        for node in self.nodes.iter().filter(|node| node.is_running()) {
            until("the node has its labels", async || {
                let lacking = node.inventory().await.into_iter().find(|holding| !holding.labelled);
                lacking.map_or(Ok(()), |holding| Err(format!("{holding:?}")))
            })
            .await;
        }
    }

    /// Waits until the cluster is healthy, and the running nodes hold all the shards of all objects
    /// and nothing else. It does not matter whether a kill has been noticed yet.
    pub async fn until_tidy(&self) -> ClusterStatus {
        self.until_whole_and_tidy().await;
        self.until_healthy().await
    }

    /// As `until_tidy`, for a cluster that is left with too few nodes for a put.
    pub async fn until_whole_and_tidy(&self) {
        until("the nodes hold exactly what the catalog says", async || {
            self.until_whole().await;
            let recorded = self.recorded().await;
            let held = self.held().await;
            let lacking: Vec<_> = recorded.difference(&held).take(8).collect();
            let extra: Vec<_> = held.difference(&recorded).take(8).collect();
            (recorded == held).then_some(()).ok_or(format!("them lack {lacking:?} and have {extra:?}"))
        })
        .await;
    }
}
