//! Checking that no import goes upwards among a crate's modules.

use std::path::Path;

use crate::files_under;

/// Panics unless each module under `src` names only those in rows below its own. `rows` runs from the top down.
/// The modules in `unranked` may name anything.
pub fn check(src: &Path, rows: &[&[&str]], unranked: &[&str]) {
    let row_of = |module: &str| rows.iter().position(|row| row.contains(&module));
    for file in files_under(src).into_iter().filter(|file| file.extension().is_some_and(|ending| ending == "rs")) {
        let top = file.strip_prefix(src).unwrap().iter().next().unwrap();
        let module = top.to_str().unwrap().trim_end_matches(".rs");
        if unranked.contains(&module) {
            continue;
        }
        let row = row_of(module).unwrap_or_else(|| panic!("give the module {module} a row"));
        let source = std::fs::read_to_string(&file).unwrap();
        for named in names_in(&source).into_iter().filter(|named| *named != module) {
            assert!(row_of(named).is_none_or(|other| other > row), "{} must not use {named}", file.display());
        }
    }
}

/// What a file reaches through `crate::`, alone or in a list.
fn names_in(source: &str) -> Vec<&str> {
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
    named
}

#[test]
fn imports_are_found_in_every_spelling() {
    let source =
        "use crate::{Policy, agenda::{A, term}, \n roster::R}; use crate::error::E; crate::admin::f(leader, 1);";
    assert_eq!(names_in(source), ["Policy", "agenda", "roster", "error", "admin"]);
}
