//! Proposing moves to the nodes that hold much less than their share.

use super::tally::Alike;
use crate::{
    agenda::RepairRequest,
    catalog::index::GroupCursor,
    decide::{balance::Balancer, group::layout, view::View},
    error::Result,
    surveyor::Context,
};

const PAGE: usize = 64;
/// Stripes that one census reads for this, at most. Empty ones, and those too large to fit, are not moved.
const MOST_READ: usize = 16_384;

/// Shards are moved to even out the nodes only while repair has nothing to do. Stripes that nothing
/// can be done about do not prevent that, unless their node is expected back.
pub(super) fn is_allowed(context: &Context, view: &View) -> bool {
    let repairs = context.agenda.repairs();
    !view.has_suspects() && repairs.is_idle() && repairs.next_retry_ms().is_none()
}

/// Reads only the groups that have a node with too much, and lack one with too little.
pub(super) async fn propose(context: &Context, view: &View, settled: &[Alike]) -> Result<()> {
    let mut balancer = Balancer::new(view, context.term.policy().rebalance_slack);
    let mut read = 0;
    for alike in settled.iter().filter(|alike| alike.cohort.shard_bytes > 0) {
        let layout = layout(&alike.group.holders(), &alike.cohort);
        let mean_shard_len = alike.cohort.mean_shard_len().max(1);
        let mut cursor = GroupCursor::new(&alike.group);
        while !cursor.is_done() && read < MOST_READ && balancer.best_moves(view, &layout, mean_shard_len).is_some() {
            let page = context.index().next_stripes(&mut cursor, PAGE).await?;
            read += page.len().max(1);
            for listed in page.iter().filter(|listed| listed.entry.shape == alike.cohort.shape) {
                let shard_len = listed.entry.shard_len;
                if let Some(proposed) = balancer.propose(view, &layout, shard_len) {
                    let request = RepairRequest {
                        relocate: Some(proposed),
                        margin: Some(alike.margin()),
                        shard_len: Some(shard_len as usize),
                        ..RepairRequest::default()
                    };
                    context.agenda.repairs().add(listed.id, request);
                }
            }
        }
    }
    Ok(())
}
