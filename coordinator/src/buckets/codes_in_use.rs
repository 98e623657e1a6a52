//! Which buckets have each code.

use std::collections::{BTreeMap, BTreeSet};

use crate::{catalog::records::BucketRecord, profiles::CodeChoice};

/// By their descriptions, each with the names of its buckets.
#[derive(Default)]
pub(super) struct CodesInUse(BTreeMap<Vec<u8>, (CodeChoice, BTreeSet<String>)>);

pub(crate) struct CodeInUse {
    pub choice: CodeChoice,
    pub buckets: usize,
    /// `None` if no bucket has the code.
    pub first_bucket: Option<String>,
}

impl CodesInUse {
    /// Passes over a code that this release does not know. Every use of its bucket says so.
    pub fn add(&mut self, bucket: &BucketRecord) {
        let Ok(choice) = bucket.code_choice() else { return };
        self.0.entry(bucket.code.clone()).or_insert((choice, BTreeSet::new())).1.insert(bucket.name.clone());
    }

    pub fn remove(&mut self, bucket: &BucketRecord) {
        let Some((_, names)) = self.0.get_mut(&bucket.code) else { return };
        names.remove(&bucket.name);
        if names.is_empty() {
            self.0.remove(&bucket.code);
        }
    }

    pub fn with_auto(&self) -> impl Iterator<Item = &String> {
        self.0.get(CodeChoice::Auto.description()).into_iter().flat_map(|(_, names)| names)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn all(&self) -> Vec<CodeInUse> {
        let describe = |(choice, names): &(CodeChoice, BTreeSet<String>)| CodeInUse {
            choice: choice.clone(),
            buckets: names.len(),
            first_bucket: names.first().cloned(),
        };
        self.0.values().map(describe).collect()
    }
}
