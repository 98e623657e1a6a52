//! The whole leader on virtual time, against simulated nodes.
//!
//! `storm` throws seeded faults at it, and `scenarios` has one test for each fault that needs a
//! particular order of events. `parts` tests the leader's parts without those above them. `recoveries`
//! checks seeded recoveries against a model of what was put and deleted.

mod disk;
mod index_oracle;
mod network;
mod nodes;
mod parts;
mod recoveries;
mod scenarios;
mod storm;
pub(crate) mod world;

use std::{
    ops::Range,
    panic::RefUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::time::sleep;

use self::network::VIOLATION;

/// Runs a simulation on virtual time for each seed, or only for the one in `SEED`, and returns what each has given.
fn run_seeds<F: Future>(seeds: Range<u64>, simulate: impl Fn(u64) -> F + RefUnwindSafe) -> Vec<F::Output> {
    let chosen = std::env::var("SEED").ok().map(|seed| seed.parse::<u64>().expect("SEED is a number"));
    let run_seed = |seed| {
        let outcome = std::panic::catch_unwind(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
            VIOLATION.set(None);
            let output = runtime.unwrap().block_on(simulate(seed));
            assert_eq!(VIOLATION.take(), None);
            output
        });
        outcome.unwrap_or_else(|_| panic!("SEED={seed} failed"))
    };
    chosen.map_or(seeds, |seed| seed..seed + 1).map(run_seed).collect()
}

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
