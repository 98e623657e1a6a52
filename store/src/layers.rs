//! Checks that no import goes upwards among the store's modules.

use std::path::Path;

/// From the top down. A module may name only those in rows below its own.
const ROWS: &[&[&str]] = &[
    &["Store"],
    &["vacuum", "disk_probe"],
    &["inventory", "shards", "housekeeping"],
    &["labels", "deletion_marks"],
    &["reads", "log", "node_state"],
    &["replay", "space"],
    &["index", "old"],
    &["volume", "pieces", "spill", "bucket_pages", "fence", "locks"],
    &["record", "key"],
    &["error"],
    &["config", "failure", "file", "watchdog"],
];
/// The crate's root and its tests, which may name anything.
const UNRANKED: [&str; 3] = ["lib", "layers", "tests"];

#[test]
fn no_module_names_one_beside_or_above_it() {
    regrow_harness::layers::check(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), ROWS, &UNRANKED);
}
