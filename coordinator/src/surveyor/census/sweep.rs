//! Feeding the backlog with the stripes that can be worked on, closest to loss first and as fast as it has room.

use std::collections::BTreeMap;

use super::tally::Alike;
use crate::{agenda::RepairRequest, catalog::index::GroupCursor, surveyor::Context};

/// Groups that are equally close to loss take turns by this many stripes, so that many nodes are kept busy.
const PAGE: usize = 64;

#[derive(Default)]
pub(super) struct Sweep {
    cursors: BTreeMap<Turn, Cursor>,
    turns: u64,
    unswept: u64,
    /// No page is read before this, as the last read failed.
    resumes_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    margin: i32,
    number: u64,
}

/// How far some stripes have been read. Those of another shape in their group have a cursor of their own.
struct Cursor {
    alike: Alike,
    in_group: GroupCursor,
    unswept: u64,
}

impl Sweep {
    pub fn of(workable: &[Alike]) -> Self {
        let mut sweep = Self::default();
        for alike in workable {
            sweep.line_up(Cursor {
                alike: alike.clone(),
                in_group: GroupCursor::new(&alike.group),
                unswept: alike.cohort.stripes,
            });
        }
        sweep
    }

    fn line_up(&mut self, cursor: Cursor) {
        let margin = cursor.alike.margin();
        self.turns += 1;
        self.unswept += cursor.unswept;
        self.cursors.insert(Turn { margin, number: self.turns }, cursor);
    }

    pub fn is_done(&self) -> bool {
        self.cursors.is_empty()
    }

    pub fn unswept(&self) -> u64 {
        self.unswept
    }

    /// Reads one page into the backlog if that has room, and says whether it did.
    pub async fn feed_backlog(&mut self, context: &Context) -> bool {
        let repairs = context.agenda.repairs();
        let Some(first) = self.cursors.first_entry() else { return false };
        if context.term.now_ms() < self.resumes_ms || !repairs.has_room_for(first.key().margin) {
            return false;
        }
        let mut cursor = first.remove();
        self.unswept -= cursor.unswept;
        let page = match context.index().next_stripes(&mut cursor.in_group, PAGE).await {
            Ok(page) => page,
            Err(error) => {
                tracing::warn!(%error, "cannot read which stripes a group has");
                self.resumes_ms = context.rested_ms(context.term.now_ms(), 0);
                self.line_up(cursor);
                return false;
            }
        };
        for listed in page.iter().filter(|listed| listed.entry.shape == cursor.alike.cohort.shape) {
            let request = RepairRequest {
                deficient: cursor.alike.is_degraded(),
                misplaced: cursor.alike.is_misplaced,
                margin: Some(cursor.alike.margin()),
                shard_len: Some(listed.entry.shard_len as usize),
                ..RepairRequest::default()
            };
            repairs.offer(listed.id, request);
            cursor.unswept = cursor.unswept.saturating_sub(1);
        }
        if !cursor.in_group.is_done() {
            self.line_up(cursor);
        }
        true
    }
}
