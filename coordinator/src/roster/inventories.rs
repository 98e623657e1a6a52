//! The inventories of many nodes, merged into one sequence in the order of stripe ids.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use futures::{StreamExt, stream};
use regrow_proto::{
    id::{NodeId, RequestId, StripeId, UploadId},
    refusal::describe,
    v1,
};

use super::Roster;
use crate::{
    agenda::SlowNodes,
    decide::{recovery::Witnesses, view::View},
};

const FIRST_PAGES_AT_ONCE: usize = 32;

/// A shard, as one node has it.
pub(crate) struct ShardCopy {
    pub node: NodeId,
    pub holding: v1::Holding,
}

/// All the copies of one stripe's shards that the nodes have.
pub(crate) struct StripeCopies {
    pub stripe: StripeId,
    pub copies: Vec<ShardCopy>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Passes over a node that lags when the audit is urgent.
    Audit,
    NodeAudit(SlowNodes),
    /// Waits for every node, and asks for each shard's stripe and label too.
    Recovery,
}

/// Keeps one page a node in memory.
pub(crate) struct Inventories<'a> {
    roster: &'a Roster,
    view: Arc<View>,
    purpose: Purpose,
    asked: Vec<NodeId>,
    /// The nodes that have answered every call so far.
    pages: BTreeMap<NodeId, Page>,
    /// The next stripe of each node that has one.
    heads: BTreeSet<NextStripe>,
    /// The upload from which on the first node to fail a call is left out.
    incomplete_from: Option<UploadId>,
    /// From each node's first page, if the purpose is a recovery.
    witnesses: Witnesses,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NextStripe {
    stripe: StripeId,
    node: NodeId,
}

struct Page {
    entries: VecDeque<Entry>,
    more: bool,
    deletion_marks: Option<v1::DeletionMarks>,
}

struct Entry {
    stripe: StripeId,
    holding: v1::Holding,
}

impl<'a> Inventories<'a> {
    /// An empty sequence, of no nodes.
    pub fn none(roster: &'a Roster) -> Self {
        Self {
            roster,
            view: Arc::default(),
            purpose: Purpose::Audit,
            asked: Vec::new(),
            pages: BTreeMap::new(),
            heads: BTreeSet::new(),
            incomplete_from: None,
            witnesses: Witnesses::default(),
        }
    }

    /// The inventories of the nodes that are up, from this upload on.
    pub async fn open(roster: &'a Roster, purpose: Purpose, first: UploadId) -> Self {
        Self::open_some(roster, purpose, first, |_| true).await
    }

    /// As `open`, for those of them that pass a test.
    pub async fn open_some(
        roster: &'a Roster,
        purpose: Purpose,
        first: UploadId,
        is_wanted: impl Fn(NodeId) -> bool,
    ) -> Self {
        let mut all = Self { view: roster.view(), purpose, ..Self::none(roster) };
        let after = (first != UploadId::FIRST).then(|| first.offset(-1).last_possible_stripe());
        let nodes: Vec<NodeId> = all.view.up().map(|member| member.id()).filter(|&node| is_wanted(node)).collect();
        all.asked.clone_from(&nodes);
        let fetches: Vec<_> = nodes.iter().map(|&node| all.fetch(node, after)).collect();
        let pages: Vec<_> = stream::iter(fetches).buffered(FIRST_PAGES_AT_ONCE).collect().await;
        for (node, page) in nodes.into_iter().zip(pages) {
            if let Some(marks) = page.as_ref().and_then(|page| page.deletion_marks.as_ref()) {
                all.witnesses.add(node, marks);
            }
            all.resume(node, first, page);
        }
        all
    }

    async fn fetch(&self, node: NodeId, after: Option<StripeId>) -> Option<Page> {
        let after_stripe = after.map(StripeId::to_vec).unwrap_or_default();
        let request = v1::InventoryRequest { node: node.0, after_stripe, detail: self.purpose == Purpose::Recovery };
        let call = self.roster.term.fleet().inventory(self.view.url(node), RequestId::random(), request);
        let page = match self.roster.ask(node, || self.slow_nodes(), call).await {
            Ok(page) => page,
            Err(status) => {
                tracing::warn!(node = self.view.name(node), cause = describe(&status), "no inventory");
                return None;
            }
        };
        let entry = |holding: v1::Holding| Some(Entry { stripe: StripeId::parse(&holding.stripe).ok()?, holding });
        let entries: VecDeque<Entry> = page.holdings.into_iter().map(entry).collect::<Option<_>>()?;
        // An inventory that does not advance would never end.
        let is_sorted = entries.iter().map(|entry| entry.stripe).is_sorted();
        let advances = entries.front().is_none_or(|first| Some(first.stripe) > after);
        (is_sorted && advances).then_some(Page { entries, more: page.more, deletion_marks: page.deletion_marks })
    }

    fn slow_nodes(&self) -> SlowNodes {
        match self.purpose {
            Purpose::Audit => self.roster.agenda.surveys().slow_nodes(),
            Purpose::NodeAudit(slow_nodes) => slow_nodes,
            Purpose::Recovery => SlowNodes::Await,
        }
    }

    fn resume(&mut self, node: NodeId, reached: UploadId, page: Option<Page>) {
        let Some(page) = page else {
            self.incomplete_from.get_or_insert(reached);
            return;
        };
        self.heads.extend(page.entries.front().map(|entry| NextStripe { stripe: entry.stripe, node }));
        self.pages.insert(node, page);
    }

    pub fn witnesses(&self) -> &Witnesses {
        &self.witnesses
    }

    pub fn incomplete_from(&self) -> Option<UploadId> {
        self.incomplete_from
    }

    /// The nodes whose silence about a stripe means that they do not have it.
    pub fn answering(&self) -> impl Iterator<Item = NodeId> {
        self.pages.keys().copied()
    }

    pub fn is_answering(&self, node: NodeId) -> bool {
        self.pages.contains_key(&node)
    }

    /// The nodes that were asked, and have failed a call.
    pub fn unanswered(&self) -> impl Iterator<Item = NodeId> {
        self.asked.iter().copied().filter(|&node| !self.is_answering(node))
    }

    pub fn peek(&self) -> Option<StripeId> {
        self.heads.first().map(|head| head.stripe)
    }

    /// The next stripe and its copies, if it passes the test.
    pub async fn next_if(&mut self, test: impl FnOnce(StripeId) -> bool) -> Option<StripeCopies> {
        let stripe = self.peek().filter(|&stripe| test(stripe))?;
        let mut copies = Vec::new();
        while self.peek() == Some(stripe) {
            let node = self.heads.pop_first()?.node;
            let mut page = self.pages.remove(&node)?;
            while let Some(entry) = page.entries.pop_front_if(|entry| entry.stripe == stripe) {
                copies.push(ShardCopy { node, holding: entry.holding });
            }
            let needs_next_page = page.entries.is_empty() && page.more;
            let next = if needs_next_page { self.fetch(node, Some(stripe)).await } else { Some(page) };
            self.resume(node, stripe.upload, next);
        }
        Some(StripeCopies { stripe, copies })
    }
}
