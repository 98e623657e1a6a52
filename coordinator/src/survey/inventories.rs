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

use crate::{decide::view::View, leader::Leader, patience::Patience};

const FIRST_PAGES_AT_ONCE: usize = 32;

/// All the copies of one stripe's shards that the nodes have.
pub(crate) type Copies = Vec<(NodeId, v1::Holding)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Passes over a node that lags when a survey is urgent.
    Audit,
    /// Waits for every node, and asks for each shard's stripe and label too.
    Recovery,
}

/// Holds one page a node.
pub(crate) struct Inventories<'a> {
    leader: &'a Leader,
    view: Arc<View>,
    purpose: Purpose,
    /// The nodes that have answered every call so far.
    pages: BTreeMap<NodeId, Page>,
    /// The next stripe of each node that has one.
    heads: BTreeSet<(StripeId, NodeId)>,
    /// The upload from which on the first node to fail a call is left out.
    incomplete_from: Option<UploadId>,
}

struct Page {
    holdings: VecDeque<(StripeId, v1::Holding)>,
    more: bool,
}

impl<'a> Inventories<'a> {
    /// An empty sequence, of no nodes.
    pub fn none(leader: &'a Leader) -> Self {
        Self {
            leader,
            view: Arc::new(View::new(BTreeMap::new())),
            purpose: Purpose::Audit,
            pages: BTreeMap::new(),
            heads: BTreeSet::new(),
            incomplete_from: None,
        }
    }

    /// The inventories of the nodes that are up, from this upload on.
    pub async fn open(leader: &'a Leader, purpose: Purpose, first: UploadId) -> Self {
        let mut all = Self { view: leader.view(), purpose, ..Self::none(leader) };
        let after = (first != UploadId::FIRST).then(|| first.offset(-1).stripe(u32::MAX, u32::MAX));
        let nodes: Vec<NodeId> = all.view.up().map(|member| member.id()).collect();
        let fetches: Vec<_> = nodes.iter().map(|&node| all.fetch(node, after)).collect();
        let pages: Vec<_> = stream::iter(fetches).buffered(FIRST_PAGES_AT_ONCE).collect().await;
        nodes.into_iter().zip(pages).for_each(|(node, page)| all.resume(node, first, page));
        all
    }

    async fn fetch(&self, node: NodeId, after: Option<StripeId>) -> Option<Page> {
        let after_stripe = after.map(StripeId::to_vec).unwrap_or_default();
        let request = v1::InventoryRequest { node: node.0, after_stripe, detail: self.purpose == Purpose::Recovery };
        let call = self.leader.fleet.inventory(self.view.url(node), RequestId::random(), request);
        let patience = || if self.purpose == Purpose::Audit { self.leader.surveys.patience() } else { Patience::Long };
        let page = self.leader.unless_stuck(&[node], patience, call).await.unwrap_or_else(|stuck| Err(stuck.into()));
        let page = page
            .inspect_err(|status| tracing::warn!(node = self.view.name(node), cause = describe(status), "no inventory"))
            .ok()?;
        let keyed = page.holdings.into_iter().map(|holding| Some((StripeId::parse(&holding.stripe).ok()?, holding)));
        let holdings: VecDeque<_> = keyed.collect::<Option<_>>()?;
        // An inventory that does not advance would never end.
        let advances =
            holdings.iter().map(|(id, _)| id).is_sorted() && holdings.front().is_none_or(|(id, _)| Some(*id) > after);
        advances.then_some(Page { holdings, more: page.more })
    }

    fn resume(&mut self, node: NodeId, reached: UploadId, page: Option<Page>) {
        let Some(page) = page else {
            self.incomplete_from.get_or_insert(reached);
            return;
        };
        self.heads.extend(page.holdings.front().map(|(id, _)| (*id, node)));
        self.pages.insert(node, page);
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

    /// The nodes that were up at the start, and have failed a call.
    pub fn unanswered(&self) -> impl Iterator<Item = NodeId> {
        self.view.up().map(|member| member.id()).filter(|&node| !self.is_answering(node))
    }

    pub fn peek(&self) -> Option<StripeId> {
        self.heads.first().map(|(id, _)| *id)
    }

    /// The next stripe and its copies, if it passes the test.
    pub async fn next_if(&mut self, test: impl FnOnce(StripeId) -> bool) -> Option<(StripeId, Copies)> {
        let id = self.peek().filter(|&id| test(id))?;
        let mut copies = Vec::new();
        while self.peek() == Some(id) {
            let (_, node) = self.heads.pop_first()?;
            let mut page = self.pages.remove(&node)?;
            while let Some((_, holding)) = page.holdings.pop_front_if(|(next, _)| *next == id) {
                copies.push((node, holding));
            }
            let next =
                if page.holdings.is_empty() && page.more { self.fetch(node, Some(id)).await } else { Some(page) };
            self.resume(node, id.upload, next);
        }
        Some((id, copies))
    }
}
