//! Gradually filling nodes that hold much less than their share.

use std::collections::BTreeMap;

use regrow_proto::id::NodeId;

use super::{racks::Layout, stripe::Move, view::View};

/// A node is filled once it holds less than this part of its share.
const FILL_BELOW: f64 = 0.85;
/// The most that one census sets moving.
const ROUND_BYTES: u64 = 1 << 30;
const ROUND_MOVES: usize = 4096;

/// Proposes moves during one census, counting those that it has proposed as made.
#[derive(Default)]
pub(crate) struct Balancer {
    /// Bytes above its share, for each node that has more.
    excess: BTreeMap<NodeId, u64>,
    /// Bytes below its share, for each node that is to be filled.
    deficit: BTreeMap<NodeId, u64>,
    bytes: u64,
    moves: usize,
}

impl Balancer {
    /// A node's share is in proportion to its size. Deficits up to `slack` bytes are left alone.
    pub fn new(view: &View, slack: u64) -> Self {
        let size = |stored: u64, free: u64| stored as f64 + free as f64;
        let stored: f64 = view.open().map(|member| member.stored_bytes as f64).sum();
        let fill =
            stored / view.open().map(|member| size(member.stored_bytes, member.free_bytes)).sum::<f64>().max(1.0);
        let mut balancer = Self::default();
        for member in view.open() {
            let stored = member.stored_bytes;
            let share = (fill * size(stored, member.free_bytes)) as u64;
            if stored > share {
                balancer.excess.insert(member.id(), stored - share);
            } else if (stored as f64) < FILL_BELOW * share as f64 && share - stored > slack {
                balancer.deficit.insert(member.id(), share - stored);
            }
        }
        balancer
    }

    /// A move of one of a whole stripe's shards, if one would help, and after it those of the rest of its rack.
    pub fn best_moves(&self, view: &View, layout: &Layout, shard_len: u64) -> Option<Vec<Move>> {
        let is_round_full = self.bytes >= ROUND_BYTES || self.moves >= ROUND_MOVES;
        if self.deficit.is_empty() || shard_len == 0 || is_round_full {
            return None;
        }
        // A move must narrow the gap between the two, so that none is ever undone.
        let givers =
            layout.holders().into_iter().filter(|from| self.excess.get(from).is_some_and(|&excess| excess > 0));
        let takers = || self.deficit.iter().filter(|&(_, &deficit)| deficit >= shard_len);
        let mut candidates = Vec::from_iter(givers.flat_map(|from| takers().map(move |(&to, _)| Move { from, to })));
        let deficit = |node: NodeId| self.deficit.get(&node).copied().unwrap_or(0);
        let all_are_needed = |moves: &Vec<Move>| moves.iter().all(|one| deficit(one.to) >= shard_len);
        candidates.sort_by_cached_key(|one| self.excess[&one.from] + deficit(one.to));
        let widest_gap_first = candidates.into_iter().rev();
        widest_gap_first.filter_map(|one| view.moves_with(layout, one, shard_len, deficit)).find(all_are_needed)
    }

    /// The first of those, which all count as made.
    pub fn propose(&mut self, view: &View, layout: &Layout, shard_len: u64) -> Option<Move> {
        let moves = self.best_moves(view, layout, shard_len)?;
        for &Move { from, to } in &moves {
            self.excess.entry(from).and_modify(|excess| *excess = excess.saturating_sub(shard_len));
            self.deficit.entry(to).and_modify(|deficit| *deficit -= shard_len);
            self.bytes += shard_len;
            self.moves += 1;
        }
        Some(moves[0])
    }
}
