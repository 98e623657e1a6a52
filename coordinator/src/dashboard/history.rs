//! The last minutes of repair traffic, for the plot.

use std::{collections::VecDeque, time::Duration};

use regrow_proto::v1::RepairStatus;
use serde::Serialize;

pub(super) const PERIOD: Duration = Duration::from_secs(1);
const KEPT_SAMPLES: usize = 600;

/// Totals since the term began.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Sample {
    time_ms: u64,
    network_bytes: u64,
    reed_solomon_bytes: u64,
}

/// Samples of one term, as the totals start from zero in each.
#[derive(Default)]
pub(super) struct History {
    term: u64,
    samples: VecDeque<Sample>,
}

impl History {
    pub fn push(&mut self, term: u64, time_ms: u64, totals: &RepairStatus) {
        if term != self.term {
            *self = Self { term, samples: VecDeque::new() };
        }
        if self.samples.len() == KEPT_SAMPLES {
            self.samples.pop_front();
        }
        let network_bytes = totals.network_bytes;
        let reed_solomon_bytes = totals.reed_solomon_bytes;
        self.samples.push_back(Sample { time_ms, network_bytes, reed_solomon_bytes });
    }

    pub fn samples(&self, term: u64) -> Vec<Sample> {
        self.samples.iter().copied().filter(|_| term == self.term).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_samples_of_the_current_term_are_kept() {
        let mut history = History::default();
        (0..1000).for_each(|time_ms| history.push(1, time_ms, &RepairStatus::default()));
        let times: Vec<_> = history.samples(1).iter().map(|sample| sample.time_ms).collect();
        assert_eq!(times, (400..1000).collect::<Vec<_>>());
        assert!(history.samples(2).is_empty());
        history.push(2, 1000, &RepairStatus::default());
        assert_eq!(history.samples(2).len(), 1);
    }
}
