//! Checks that no import goes upwards among the store's modules.

use std::path::Path;

/// From the top down. A module may name only those in rows below its own.
const ROWS: &[&[&str]] = &[
    &["made_up"],
    &["Store"],
    &["vacuum", "disk_probe", "convert"],
    &["inventory", "shards", "scrub", "file_check", "strays"],
    &["labels", "deletion_marks", "clean_restart"],
    &["reads", "log", "index_upkeep"],
    &["replay", "space"],
    &["index"],
    &["volume", "pieces", "spill", "bucket_pages", "fence", "locks", "opening"],
    &["record", "key"],
    &["error"],
    &["config", "device", "failure", "file", "folders", "watchdog"],
];
/// The crate's root and its tests, which may name anything.
const UNRANKED: [&str; 3] = ["lib", "layers", "tests"];

#[test]
fn no_module_names_one_beside_or_above_it() {
    regrow_harness::layers::check(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), ROWS, &UNRANKED);
}
