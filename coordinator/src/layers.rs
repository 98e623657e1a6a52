//! Checks that no import goes upwards among the coordinator's modules.

use std::path::Path;

/// From the top down. A module may name only those in rows below its own.
const ROWS: &[&[&str]] = &[
    &["dashboard", "metrics"],
    &["service"],
    &["leader"],
    &["admin"],
    &["surveyor", "repairer"],
    &["uploads"],
    &["labeller"],
    &["roster"],
    &["agenda", "buckets", "keyring"],
    &["term"],
    &["config"],
    &["decide"],
    &["catalog", "fleet", "pages"],
    &["profiles"],
    &["error"],
];
/// The crate's root and its tests, which may name anything.
const UNRANKED: [&str; 3] = ["lib", "layers", "simulation"];

#[test]
fn no_module_names_one_beside_or_above_it() {
    regrow_harness::layers::check(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), ROWS, &UNRANKED);
}
