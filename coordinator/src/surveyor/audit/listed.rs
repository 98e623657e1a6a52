//! The uploads that have a stripe on any of some nodes, in the order of their ids, as the index lists them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use regrow_proto::id::{NodeId, StripeId, UploadId};

use crate::{
    catalog::index::{Group, GroupCursor, Index},
    error::Result,
};

/// One page of each group is in memory, and there may be thousands of groups.
const PAGE: usize = 32;
/// For nodes with more than one in this many of all stripes, reading all records in order costs less.
const LARGEST_SHARE: u64 = 4;

pub(super) struct ListedUploads<'a> {
    index: &'a Index,
    /// By the next stripe of each.
    groups: BTreeMap<(StripeId, usize), GroupPage>,
}

struct GroupPage {
    stripes: VecDeque<StripeId>,
    rest: GroupCursor,
}

impl<'a> ListedUploads<'a> {
    /// `None` if the index is not complete, or would save little.
    pub async fn of(index: &'a Index, nodes: &BTreeSet<NodeId>) -> Result<Option<Self>> {
        let is_concerned = |group: &Arc<Group>| group.holders().iter().any(|node| nodes.contains(node));
        let groups: Vec<_> = index.groups().into_iter().filter(is_concerned).collect();
        let stripes: u64 = groups.iter().map(|group| group.stripes()).sum();
        if !index.is_complete() || LARGEST_SHARE * stripes > index.totals().stripes {
            return Ok(None);
        }
        let mut listed = Self { index, groups: BTreeMap::new() };
        for (number, group) in groups.iter().enumerate() {
            listed.line_up(number, GroupPage { stripes: VecDeque::new(), rest: GroupCursor::new(group) }).await?;
        }
        Ok(Some(listed))
    }

    async fn line_up(&mut self, number: usize, mut page: GroupPage) -> Result<()> {
        if page.stripes.is_empty() && !page.rest.is_done() {
            page.stripes =
                self.index.next_stripes(&mut page.rest, PAGE).await?.iter().map(|listed| listed.id).collect();
        }
        if let Some(next) = page.stripes.pop_front() {
            self.groups.insert((next, number), page);
        }
        Ok(())
    }

    pub fn peek(&self) -> Option<UploadId> {
        self.groups.first_key_value().map(|((stripe, _), _)| stripe.upload)
    }

    pub async fn skip_through(&mut self, upload: UploadId) -> Result<()> {
        while self.peek().is_some_and(|next| next <= upload)
            && let Some(((_, number), page)) = self.groups.pop_first()
        {
            self.line_up(number, page).await?;
        }
        Ok(())
    }
}
