//! What reads of one key may see, given when each call began and ended.
//!
//! Times are ticks of one counter. A key is a register: each write takes effect at one moment
//! between its beginning and its acknowledgement, and one that failed at any later moment or never.

use std::collections::BTreeMap;

/// The number of a put, or `None` for no object.
pub type Value = Option<u64>;

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub value: Value,
    pub began: u64,
    /// `u64::MAX` for a write that was not acknowledged.
    pub ended: u64,
}

/// The calls on one key, which starts without an object.
#[derive(Debug, Default)]
pub struct History {
    pub writes: Vec<Call>,
    pub reads: Vec<Call>,
}

/// A write, with what the reads that saw it add.
#[derive(Debug)]
struct Reign {
    write: Call,
    /// It had taken effect by this time.
    from: u64,
    /// It was the key's value at this time or later.
    until: u64,
}

impl History {
    /// Fails with the first read that no order of the writes explains.
    pub fn check(&self) -> Result<(), String> {
        let mut readers: BTreeMap<u64, Vec<&Call>> = BTreeMap::new();
        for read in &self.reads {
            read.value.into_iter().for_each(|put| readers.entry(put).or_default().push(read));
        }
        let reign = |&write: &Call| {
            let calls = || write.value.and_then(|put| readers.get(&put)).into_iter().flatten();
            let from = calls().map(|read| read.ended).fold(write.ended, u64::min);
            Reign { write, from, until: calls().map(|read| read.began).fold(write.began, u64::max) }
        };
        let start = Call { value: None, began: 0, ended: 0 };
        let reigns: Vec<_> = [start].iter().chain(&self.writes).map(reign).collect();

        for read in &self.reads {
            let replaced = |old: &Reign| {
                reigns.iter().any(|new| !std::ptr::eq(old, new) && old.from < new.until && new.from < read.began)
            };
            let mut sources = reigns.iter().rev().filter(|reign| reign.write.value == read.value);
            if !sources.any(|source| source.write.began < read.ended && !replaced(source)) {
                let near: Vec<_> = reigns.iter().rev().filter(|reign| reign.write.began < read.ended).take(6).collect();
                return Err(format!("{read:?} is stale or was never written; the latest writes were {near:#?}"));
            }
        }
        Ok(())
    }
}

#[test]
fn the_model_allows_races_and_rejects_lost_stale_and_invented_values() {
    let allows = |writes: &[(Value, u64, u64)], reads: &[(Value, u64, u64)]| {
        let calls = |calls: &[_]| calls.iter().map(|&(value, began, ended)| Call { value, began, ended }).collect();
        History { writes: calls(writes), reads: calls(reads) }.check().is_ok()
    };
    let a = Some(1);
    let b = Some(2);
    let unknown = u64::MAX;
    assert!(allows(&[(a, 1, 2), (b, 3, 9)], &[(a, 4, 5), (b, 6, 7)]), "either, during an overwrite");
    assert!(allows(&[(a, 1, unknown), (b, 2, 3)], &[(b, 4, 5), (a, 6, 7)]), "a failed put that lands late");
    assert!(allows(&[(a, 1, 2), (None, 3, 4)], &[(None, 5, 6)]), "a deletion");
    assert!(!allows(&[(a, 1, 2)], &[(None, 3, 4)]), "a lost put");
    assert!(!allows(&[(a, 1, 2), (b, 3, 4)], &[(a, 5, 6)]), "a stale read");
    assert!(!allows(&[(a, 1, 2), (None, 3, 4)], &[(a, 5, 6)]), "a deleted object that returns");
    assert!(!allows(&[(a, 1, 2), (b, 3, unknown)], &[(b, 4, 5), (a, 6, 7)]), "the old after the new");
    assert!(!allows(&[(a, 3, 4)], &[(a, 1, 2)]), "a value from the future");
}
