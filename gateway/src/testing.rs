//! Seeded property tests.

use std::{
    fmt::Debug,
    time::{SystemTime, UNIX_EPOCH},
};

use proptest::{
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed, TestRunner},
};

const CASES: u32 = 1000;

/// Tries a property on random values. `SEED` repeats a run.
pub fn check<T: Debug>(values: impl Strategy<Value = T>, property: impl Fn(T)) {
    let given = std::env::var("SEED").ok().map(|seed| seed.parse().expect("the seed is a number"));
    let seed = given.unwrap_or_else(|| SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64);
    let config =
        Config { cases: CASES, rng_seed: RngSeed::Fixed(seed), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&values, |value| {
        property(value);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("SEED={seed}: {failure}"));
}

/// A document with a few of its bytes replaced, dropped or doubled.
pub fn damaged(document: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
    let original = document.as_bytes().to_vec();
    let byte = prop_oneof![any::<u8>(), prop::sample::select(original.clone())];
    prop::collection::vec((any::<Index>(), prop::collection::vec(byte, 0..3)), 1..4).prop_map(move |edits| {
        let mut bytes = original.clone();
        for (place, replacement) in edits {
            let at = place.index(bytes.len());
            bytes.splice(at..=at, replacement);
        }
        bytes
    })
}
