//! Draining, forgetting and scrubbing nodes.

use std::time::Duration;

use futures::{StreamExt, stream};
use regrow_proto::{
    codes,
    id::{NodeId, RequestId, UploadId},
    v1::{self, NodeStatus, ScrubReport},
};
use tokio::time::Instant;

use crate::{
    catalog::{Batch, keys, records::NodeRecord},
    decide::member::Member,
    error::{Error, Result},
    leader::Leader,
    survey::Occasion,
};

const SCRUB_CALLS_AT_ONCE: usize = 128;
/// How long `forget` waits for repair to check the stripes that are in doubt.
const CHECK_PATIENCE: Duration = Duration::from_secs(5);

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
        Ok(self.node_status(&member, &self.surveys.latest().tally))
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
        let patience = Instant::now() + CHECK_PATIENCE;
        let mut walk = self.catalog.walk();
        while let Some((id, upload)) = walk.next_upload().await? {
            let k = codes::from_description(&upload.code)?.k();
            while let Some(stripe) = walk.next_stripe(id).await? {
                let holds = stripe.nodes.contains(&member.id().0) && upload.wants(stripe.part);
                if holds && self.depends_on(&member, id, stripe, k, patience).await? {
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

    /// Whether a stripe would have fewer than k sound shards without this node's. Shards that were
    /// reported as damaged count as lost, unless repair has cleared that up before `patience` ends.
    async fn depends_on(
        &self,
        member: &Member,
        upload: UploadId,
        mut stripe: v1::Stripe,
        k: usize,
        patience: Instant,
    ) -> Result<bool> {
        let id = upload.stripe(stripe.part, stripe.index);
        let too_thin = |margin: Option<i32>| margin.is_some_and(|margin| margin < i32::from(member.is_up()));
        loop {
            let (margin, suspected) = {
                let backlog = self.repairs.backlog.lock();
                (backlog.checked_margin(id), backlog.unchecked(id).cloned().unwrap_or_default())
            };
            let view = self.view();
            let others =
                stripe.nodes.iter().copied().map(NodeId).filter(|&node| node != member.id() && view.is_up(node));
            if others.clone().count() < k || too_thin(margin) {
                return Ok(true);
            }
            let doubtful =
                too_thin(suspected.margin) || others.filter(|node| !suspected.also_ask.contains(node)).count() < k;
            if !doubtful || Instant::now() > patience {
                return Ok(doubtful);
            }
            tokio::time::sleep(CHECK_PATIENCE / 100).await;
            let Some(now) = self.catalog.stripe(id).await? else { return Ok(false) };
            stripe = now;
        }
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
            report.shards_unreadable += progress.shards_unreadable;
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
