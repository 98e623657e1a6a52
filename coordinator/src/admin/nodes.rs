//! Draining, forgetting and scrubbing nodes.

use futures::{StreamExt, stream};
use regrow_proto::{
    codes,
    id::{NodeId, RequestId},
    v1::{self, NodeStatus, ScrubReport},
};

use crate::{
    catalog::{Batch, keys, records::NodeRecord},
    decide::members::Member,
    error::{Error, Result},
    leader::Leader,
    survey::Occasion,
};

const SCRUB_CALLS_AT_ONCE: usize = 128;

impl Leader {
    /// The node that an operator means.
    fn find_node(&self, name: &str) -> Result<Member> {
        let view = self.view();
        let host = |url: &str| url.rsplit("://").next().map(|host| host.trim_end_matches('/').to_owned());
        let exact = |member: &&Member| {
            let record = &member.record;
            !name.is_empty()
                && (record.name == name
                    || host(&record.peer_url) == host(name)
                    || host(&record.client_url) == host(name))
        };
        let mut found: Vec<_> = view.members().filter(exact).collect();
        if found.is_empty() && !name.is_empty() {
            found = view.members().filter(|member| member.id().to_string().starts_with(name)).collect();
        }
        match found[..] {
            [member] => Ok(member.clone()),
            [] => Err(Error::invalid(format!("no node has the id, name or address {name:?}: see `regrow status`"))),
            _ => {
                let ids: Vec<_> = found
                    .iter()
                    .take(8)
                    .map(|member| format!("{} ({})", member.id(), member.liveness.name()))
                    .collect();
                Err(Error::invalid(format!("{name:?} fits several nodes, so give an id: {}", ids.join(", "))))
            }
        }
    }

    async fn change_node(&self, id: NodeId, change: impl FnOnce(&mut NodeRecord)) -> Result<NodeStatus> {
        let _lock = self.locks.lock(keys::node(id)).await;
        let mut member = self.find_node(&id.to_string())?;
        change(std::sync::Arc::make_mut(&mut member.record));
        self.catalog.write(Batch::of(keys::node(id), &*member.record)).await?;
        // Asked for on both sides of the change, so that no status falls between the two.
        self.surveys.ask(Occasion::ShardsLost);
        self.members.lock().update(&member.record);
        self.surveys.ask(Occasion::ShardsLost);
        Ok(self.node_status(&member, &self.surveys.latest().0))
    }

    pub async fn drain(&self, request: v1::DrainRequest) -> Result<NodeStatus> {
        let member = self.find_node(&request.node)?;
        let status = self.change_node(member.id(), |record| record.draining = !request.cancel).await?;
        self.event(format!("node {} is {} draining", member.name(), if request.cancel { "no longer" } else { "now" }));
        Ok(status)
    }

    pub async fn forget(&self, request: v1::NodeName) -> Result<NodeStatus> {
        // One at a time, or two could each count on the other's node.
        let _lock = self.locks.lock(keys::NODES.into()).await;
        let member = self.find_node(&request.node)?;
        let (mut endangered, mut example) = (0, String::new());
        let mut walk = self.catalog.walk();
        while let Some((id, upload)) = walk.next_upload().await? {
            let (view, k) = (self.view(), codes::from_description(&upload.code)?.k());
            while let Some(stripe) = walk.next_stripe(id).await? {
                let others =
                    stripe.nodes.iter().filter(|&&node| node != member.id().0 && view.is_up(NodeId(node))).count();
                // A worker may have found some of those to be damaged.
                let margin = self.repairs.backlog.lock().parked_margin(id.stripe(stripe.part, stripe.index));
                let short = others < k || margin.is_some_and(|margin| margin < i32::from(member.is_up()));
                if short && stripe.nodes.contains(&member.id().0) && upload.wants(stripe.part) {
                    endangered += 1;
                    example = format!("{}/{}", upload.bucket, upload.key);
                    break;
                }
            }
        }
        if endangered > 0 {
            return Err(Error::Refused(format!(
                "forgetting node {} could lose {endangered} objects, such as {example:?}: bring back a node, drain this \
                 one, or remove those objects first",
                member.name()
            )));
        }
        let status = self.change_node(member.id(), |record| record.forgotten = true).await?;
        self.event(format!("node {} is forgotten", member.name()));
        Ok(status)
    }

    pub async fn scrub(&self, request: v1::ScrubRequest) -> Result<ScrubReport> {
        let (view, id) = (self.view(), RequestId::random());
        let ask = |member: &Member| {
            let request = v1::NodeScrubRequest { node: member.id().0, start: request.start };
            self.fleet.scrub(view.url(member.id()), id, request)
        };
        let asks: Vec<_> = view.up().map(ask).collect();
        let answers: Vec<_> = stream::iter(asks).buffered(SCRUB_CALLS_AT_ONCE).collect().await;
        let mut report = ScrubReport::default();
        report.silent_nodes = view.members().filter(|member| !member.is_up()).map(Member::name).collect();
        for (member, answer) in view.up().zip(answers) {
            let Ok(progress) = answer else {
                report.silent_nodes.push(member.name());
                continue;
            };
            report.running += u32::from(progress.running);
            report.shards_checked += progress.shards_checked;
            report.bytes_checked += progress.bytes_checked;
            report.shards_damaged += progress.shards_damaged;
            report.damaged_nodes.extend((progress.shards_damaged > 0).then(|| member.name()));
        }
        // A finished scrub also looks for shards that have gone altogether. And until that audit has
        // seen what the scrub marked, the cluster does not count as healthy.
        if report.running == 0 {
            self.surveys.ask(Occasion::NodeArrived);
        }
        Ok(report)
    }
}
