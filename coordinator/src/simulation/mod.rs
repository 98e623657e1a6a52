//! The whole leader on virtual time, against simulated nodes.
//!
//! `storm` throws seeded faults at it, and `scenarios` has one test for each fault that needs a
//! particular order of events. `parts` tests the leader's parts without those above them.

mod disk;
mod index_oracle;
mod network;
mod nodes;
mod parts;
mod scenarios;
mod storm;
pub(crate) mod world;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::time::sleep;

/// The one source of chance.
#[derive(Clone)]
pub(crate) struct Dice {
    rng: Arc<Mutex<StdRng>>,
    stormy: Arc<AtomicBool>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self { rng: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))), stormy: Arc::default() }
    }

    fn below(&self, bound: usize) -> usize {
        self.rng.lock().random_range(0..bound)
    }

    /// Whether something goes wrong, which it does only during the storm.
    fn mishap(&self, chance: f64) -> bool {
        self.stormy.load(Ordering::Relaxed) && self.rng.lock().random_bool(chance)
    }

    async fn pause(&self, up_to_ms: usize) {
        sleep(Duration::from_millis(self.below(up_to_ms + 1) as u64)).await;
    }
}
