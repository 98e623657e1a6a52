//! Draining, forgetting and scrubbing nodes.

use std::time::Duration;

use futures::{StreamExt, stream};
use regrow_proto::{
    codes,
    id::{RequestId, UploadId},
    v1::{self, NodeStatus, ScrubReport},
};
use tokio::time::Instant;

use super::Admin;
use crate::{
    agenda::SurveyReason,
    catalog::keys,
    decide::member::Member,
    error::{Error, Result},
};

const SCRUB_CALLS_AT_ONCE: usize = 128;
/// How long `forget` waits for repair to check the stripes that are in doubt.
const CHECK_PATIENCE: Duration = Duration::from_secs(5);

impl Admin {
    pub async fn drain(&self, request: v1::DrainRequest) -> Result<NodeStatus> {
        let id = self.roster.find(&request.node)?.id();
        let member = self.roster.change_node(id, |record| record.draining = !request.cancel).await?;
        let when = if request.cancel { "no longer" } else { "now" };
        self.agenda.tell_operator(format!("node {} is {when} draining", member.name()));
        Ok(self.node_status(&member, &self.surveyor.findings().tally))
    }

    pub async fn forget(&self, request: v1::NodeName) -> Result<NodeStatus> {
        // One at a time, or two could each count on the other's node.
        let _lock = self.term.lock(keys::NODES.into()).await;
        let member = self.roster.find(&request.node)?;
        self.check_nothing_depends_on(&member).await?;
        let member = self.roster.change_node(member.id(), |record| record.forgotten = true).await?;
        self.agenda.tell_operator(format!("node {} is forgotten", member.name()));
        Ok(self.node_status(&member, &self.surveyor.findings().tally))
    }

    async fn check_nothing_depends_on(&self, member: &Member) -> Result<()> {
        let mut endangered = 0;
        let mut example = String::new();
        let deadline = Instant::now() + CHECK_PATIENCE;
        let mut walk = self.catalog().walk();
        while let Some((id, upload)) = walk.next_upload().await? {
            let k = codes::from_description(&upload.code)?.k();
            while let Some(stripe) = walk.next_stripe(id).await? {
                let has_a_shard = stripe.nodes.contains(&member.id().0) && upload.wants(stripe.part);
                if has_a_shard && self.depends_on(member, id, stripe, k, deadline).await? {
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
        Ok(())
    }

    /// Whether a stripe would have fewer than k sound shards without this node's. Shards that were
    /// reported as damaged count as lost, unless repair has cleared that up before the deadline.
    async fn depends_on(
        &self,
        member: &Member,
        upload: UploadId,
        mut stripe: v1::Stripe,
        k: usize,
        deadline: Instant,
    ) -> Result<bool> {
        let id = stripe.id(upload);
        // The margin counts this node's own shard, if the node is up.
        let is_too_thin = |margin: Option<i32>| margin.is_some_and(|margin| margin < i32::from(member.is_up()));
        loop {
            let doubts = self.agenda.repairs().doubts(id);
            let view = self.roster.view();
            let others: Vec<_> = stripe.holders().filter(|&node| node != member.id() && view.is_up(node)).collect();
            if others.len() < k || is_too_thin(doubts.checked_margin) {
                return Ok(true);
            }
            let unsuspected = others.iter().filter(|node| !doubts.unchecked.also_ask.contains(node)).count();
            let is_doubtful = is_too_thin(doubts.unchecked.margin) || unsuspected < k;
            if !is_doubtful || Instant::now() > deadline {
                return Ok(is_doubtful);
            }
            tokio::time::sleep(CHECK_PATIENCE / 100).await;
            let Some(now) = self.catalog().stripe(id).await? else { return Ok(false) };
            stripe = now;
        }
    }

    pub async fn scrub(&self, request: v1::ScrubRequest) -> Result<ScrubReport> {
        let view = self.roster.view();
        let id = RequestId::random();
        let ask = |member: &Member| {
            let request = v1::NodeScrubRequest { node: member.id().0, start: request.start };
            self.term.fleet().scrub(view.url(member.id()), id, request)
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
            self.agenda.surveys().ask(SurveyReason::InventoryInDoubt);
        }
        Ok(report)
    }
}
