//! Spare tickets, which let a short put begin without a call to the coordinator.
//!
//! A commit may bring back a ticket for the next put. So a client has as many as it makes puts at
//! once. A ticket that goes unused costs the coordinator a record to collect, and so only a
//! client that keeps putting into a bucket asks for them.

use std::{
    collections::VecDeque,
    num::NonZeroUsize,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use lru::LruCache;
use parking_lot::Mutex;
use regrow_proto::v1;

const MOST_BUCKETS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MOST_SPARES_A_BUCKET: usize = 256;
/// A put that follows another this soon is likely to be followed in turn.
const STEADY_PACE: Duration = Duration::from_millis(500);

pub(crate) struct Spares(Mutex<LruCache<String, OfBucket>>);

struct OfBucket {
    last_commit: Instant,
    /// The oldest first.
    spares: VecDeque<Spare>,
}

struct Spare {
    ticket: v1::Ticket,
    sizes: RangeInclusive<u64>,
    fresh_until: Instant,
}

impl Default for Spares {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MOST_BUCKETS)))
    }
}

impl Spares {
    pub fn take(&self, bucket: &str, size: u64, now: Instant) -> Option<v1::Ticket> {
        let mut buckets = self.0.lock();
        let spares = &mut buckets.get_mut(bucket)?.spares;
        spares.retain(|spare| now < spare.fresh_until);
        let position = spares.iter().position(|spare| spare.sizes.contains(&size))?;
        spares.remove(position).map(|spare| spare.ticket)
    }

    /// Notes that a short put is being committed, and says whether that should bring back a spare ticket.
    pub fn note_commit(&self, bucket: &str, now: Instant) -> bool {
        let mut buckets = self.0.lock();
        let Some(known) = buckets.get_mut(bucket) else {
            buckets.put(bucket.into(), OfBucket { last_commit: now, spares: VecDeque::new() });
            return false;
        };
        let is_steady = now.saturating_duration_since(known.last_commit) < STEADY_PACE;
        known.last_commit = now;
        is_steady && known.spares.len() < MOST_SPARES_A_BUCKET
    }

    /// `asked` is when the commit that brought it was sent.
    pub fn add(&self, bucket: &str, spare: v1::SpareTicket, asked: Instant) {
        let v1::SpareTicket { ticket: Some(ticket), least_size, greatest_size, fresh_ms } = spare else { return };
        let fresh_until = asked + Duration::from_millis(fresh_ms.into());
        if let Some(known) = self.0.lock().get_mut(bucket) {
            known.spares.push_back(Spare { ticket, sizes: least_size..=greatest_size, fresh_until });
        }
    }

    /// Drops the tickets of a bucket that has changed.
    pub fn drop_all(&self, bucket: &str) {
        self.0.lock().pop(bucket);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spare(part: u32, sizes: RangeInclusive<u64>) -> v1::SpareTicket {
        let ticket = Some(v1::Ticket { part, ..Default::default() });
        v1::SpareTicket { ticket, least_size: *sizes.start(), greatest_size: *sizes.end(), fresh_ms: 1000 }
    }

    #[test]
    fn only_steady_puts_into_one_bucket_ask_for_tickets() {
        let spares = Spares::default();
        let start = Instant::now();
        assert!(!spares.note_commit("a", start));
        assert!(!spares.note_commit("b", start));
        assert!(spares.note_commit("a", start + STEADY_PACE / 2));
        assert!(!spares.note_commit("a", start + 2 * STEADY_PACE));
    }

    #[test]
    fn a_ticket_serves_once_for_its_bucket_and_sizes_while_it_is_fresh() {
        let spares = Spares::default();
        let start = Instant::now();
        spares.note_commit("a", start);
        for spare in [spare(1, 0..=10), spare(2, 11..=20), spare(3, 11..=20)] {
            spares.add("a", spare, start);
        }
        let take = |bucket, size, now| spares.take(bucket, size, now).map(|ticket| ticket.part);
        assert_eq!(take("b", 5, start), None);
        assert_eq!(take("a", 11, start), Some(2));
        assert_eq!(take("a", 10, start), Some(1));
        assert_eq!(take("a", 10, start), None);
        assert_eq!(take("a", 11, start + Duration::from_secs(1)), None);
    }
}
