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
    &["catalog", "fleet", "pages", "profiles"],
    &["error"],
];
/// The crate's root and its tests, which may name anything.
const UNRANKED: [&str; 3] = ["lib", "layers", "simulation"];

fn row_of(module: &str) -> Option<usize> {
    ROWS.iter().position(|row| row.contains(&module))
}

/// The modules that a file reaches through `crate::`, alone or in a list.
fn modules_named_in(source: &str) -> Vec<&str> {
    let first_word = |text| str::trim_start(text).split(|c: char| !c.is_alphanumeric() && c != '_').next();
    let mut named = Vec::new();
    for path in source.split("crate::").skip(1) {
        if !path.starts_with('{') {
            named.extend(first_word(path));
            continue;
        }
        let mut depth = 0;
        for (at, character) in path.char_indices() {
            match character {
                '{' => depth += 1,
                '}' => depth -= 1,
                _ => {}
            }
            if depth == 0 {
                break;
            }
            if depth == 1 && matches!(character, '{' | ',') {
                named.extend(first_word(&path[at + 1..]));
            }
        }
    }
    named.retain(|name| row_of(name).is_some());
    named
}

#[test]
fn imports_are_found_in_every_spelling() {
    let source =
        "use crate::{Policy, agenda::{A, term}, \n roster::R,}; use crate::error::E; crate::admin::f(leader, 1);";
    assert_eq!(modules_named_in(source), ["agenda", "roster", "error", "admin"]);
}

#[test]
fn no_module_names_one_beside_or_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = walkdir::WalkDir::new(&root).into_iter().map(|entry| entry.unwrap().into_path());
    for file in files.filter(|file| file.extension().is_some_and(|extension| extension == "rs")) {
        let top = file.strip_prefix(&root).unwrap().iter().next().unwrap();
        let module = top.to_str().unwrap().trim_end_matches(".rs");
        if UNRANKED.contains(&module) {
            continue;
        }
        let row = row_of(module).unwrap_or_else(|| panic!("give the module {module} a row"));
        let source = std::fs::read_to_string(&file).unwrap();
        for named in modules_named_in(&source) {
            assert!(named == module || row_of(named) > Some(row), "{} must not use {named}", file.display());
        }
    }
}
