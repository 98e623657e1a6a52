//! Ranges of keys that are known to have no record.
//!
//! A removed record leaves a *tombstone* in the tree until a compaction drops it, and a read has to step over each.
//! The coordinator's queues are read from their start again and again, and that is where their tombstones gather.

use std::{collections::VecDeque, ops::Range};

use crate::backend::{Changes, Key};

const REMEMBERED: usize = 32;

/// A read that is finding out how far a range is empty.
#[derive(Clone, Copy, PartialEq)]
pub struct Probe(u64);

#[derive(Default)]
pub struct EmptyRanges {
    /// The one that was used last is at the back.
    known: VecDeque<Range<Key>>,
    /// What each read under way was asked for, up to the first key that has been written since it began.
    probes: Vec<(Probe, Range<Key>)>,
    count: u64,
}

impl EmptyRanges {
    /// Begins a read, and returns the key before which it need not look.
    pub fn begin_read(&mut self, keys: &Range<Key>) -> (Probe, Key) {
        self.count += 1;
        self.probes.push((Probe(self.count), keys.clone()));
        let around = self.known.iter().filter(|empty| empty.contains(&keys.start));
        (Probe(self.count), around.map(|empty| &empty.end).max().unwrap_or(&keys.start).clone())
    }

    /// Ends a read. If what it has found is worth remembering, `first` is its first key, or else the end of its range.
    pub fn end_read(&mut self, probe: Probe, first: Option<&Key>) {
        let Some(at) = self.probes.iter().position(|(other, _)| *other == probe) else { return };
        let (_, unwritten) = self.probes.swap_remove(at);
        let Some(first) = first else { return };
        let empty = unwritten.start..unwritten.end.min(first.clone());
        self.known.retain(|other| !other.is_empty() && (other.start < empty.start || empty.end < other.end));
        if self.known.len() == REMEMBERED {
            self.known.pop_front();
        }
        self.known.push_back(empty);
    }

    /// Takes in changes that are about to be made. No read may begin until they have been.
    pub fn note_written(&mut self, changes: &Changes) {
        let ranges = self.known.iter_mut().chain(self.probes.iter_mut().map(|(_, range)| range));
        for empty in ranges.filter(|range| !range.is_empty()) {
            let mut inside = changes.range::<Key, _>(&empty.start..&empty.end);
            if let Some((key, _)) = inside.find(|(_, value)| value.is_some()) {
                empty.end.clone_from(key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start_of_read(ranges: &mut EmptyRanges) -> u8 {
        let (probe, start) = ranges.begin_read(&(vec![1]..vec![9]));
        ranges.end_read(probe, None);
        start[0]
    }

    #[test]
    fn a_read_skips_what_was_found_empty_up_to_any_key_that_was_written_since_that_search_began() {
        let mut ranges = EmptyRanges::default();
        let (probe, _) = ranges.begin_read(&(vec![0]..vec![9]));
        ranges.note_written(&[(vec![2], None), (vec![7], Some(vec![]))].into());
        ranges.end_read(probe, Some(&vec![8]));
        assert_eq!(start_of_read(&mut ranges), 7);
        ranges.note_written(&[(vec![4], Some(vec![]))].into());
        assert_eq!(start_of_read(&mut ranges), 4);
        ranges.note_written(&[(vec![0], Some(vec![]))].into());
        assert_eq!(start_of_read(&mut ranges), 1);
    }
}
