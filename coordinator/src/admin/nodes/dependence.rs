//! Whether any object would be lost without a node.

use std::{collections::BTreeMap, time::Duration};

use regrow_proto::{
    codes,
    id::{StripeId, UploadId},
    v1,
};
use tokio::time::Instant;

use super::NodeAdmin;
use crate::{
    catalog::index::{Group, GroupCursor},
    decide::{member::Member, view::View},
    error::{Error, Result},
};

/// How long `forget` waits for repair to check the stripes that are in doubt.
const CHECK_PATIENCE: Duration = Duration::from_secs(5);
/// The search ends once it has found so many objects, or has found some and then spent its patience.
const MOST_COUNTED: usize = 1000;
const PAGE: usize = 256;

struct Search<'a> {
    member: &'a Member,
    deadline: Instant,
    /// With their buckets and keys.
    endangered: BTreeMap<UploadId, String>,
}

impl Search<'_> {
    fn has_found_enough(&self) -> bool {
        self.endangered.len() >= MOST_COUNTED || (!self.endangered.is_empty() && Instant::now() > self.deadline)
    }
}

/// Whether the group has this node, and too few others that are up.
fn leans_on(view: &View, group: &Group, member: &Member) -> bool {
    let others_up = || group.holders().into_iter().filter(|&node| node != member.id() && view.is_up(node)).count();
    group.nodes.contains(&member.id().0) && group.cohorts.iter().any(|cohort| others_up() < cohort.shape.k as usize)
}

impl NodeAdmin {
    /// Reads only the stripes that lack other nodes, and those that repair has doubts about.
    pub(super) async fn check_nothing_depends_on(&self, member: &Member) -> Result<()> {
        let index = self.catalog().index();
        if !index.is_complete() {
            return Err(Error::Unavailable(
                "the catalog's index is being built: try again when `status` no longer says so".into(),
            ));
        }
        let mut search = Search { member, deadline: Instant::now() + CHECK_PATIENCE, endangered: BTreeMap::new() };
        let view = self.roster.view();
        for group in index.groups().iter().filter(|group| leans_on(&view, group, member)) {
            let mut cursor = GroupCursor::new(group);
            while !cursor.is_done() && !search.has_found_enough() {
                for listed in index.next_stripes(&mut cursor, PAGE).await? {
                    self.examine(&mut search, listed.id).await?;
                }
            }
        }
        for stripe in self.agenda.repairs().doubted() {
            self.examine(&mut search, stripe).await?;
        }

        let Some(example) = search.endangered.values().last() else { return Ok(()) };
        let count = search.endangered.len();
        let or_more = if search.has_found_enough() { " or more" } else { "" };
        Err(Error::Refused(format!(
            "forgetting node {} could lose {count} objects{or_more}, such as {example:?}: bring back a node, drain this \
             one, or remove those objects first",
            member.name()
        )))
    }

    async fn examine(&self, search: &mut Search<'_>, id: StripeId) -> Result<()> {
        if search.has_found_enough() || search.endangered.contains_key(&id.upload) {
            return Ok(());
        }
        let stripe = self.catalog().stripe(id).await?;
        let Some(stripe) = stripe.filter(|stripe| stripe.nodes.contains(&search.member.id().0)) else { return Ok(()) };
        let Some(upload) = self.catalog().upload(id.upload).await?.filter(|upload| upload.wants(id.part)) else {
            return Ok(());
        };
        let k = codes::from_description(&upload.code)?.k();
        if self.depends_on(search.member, id.upload, stripe, k, search.deadline).await? {
            search.endangered.insert(id.upload, format!("{}/{}", upload.bucket, upload.key));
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
}
