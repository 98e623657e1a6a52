//! Which buckets have each code.

use std::collections::{BTreeMap, BTreeSet};

use regrow_codec::Code;
use regrow_proto::codes;

use crate::catalog::records::BucketRecord;

/// By their descriptions, each with the names of its buckets.
#[derive(Default)]
pub(super) struct CodesInUse(BTreeMap<Vec<u8>, (Code, BTreeSet<String>)>);

pub(crate) struct CodeInUse {
    pub code: Code,
    pub buckets: usize,
    /// `None` if no bucket has the code.
    pub first_bucket: Option<String>,
}

impl CodesInUse {
    /// Passes over a code that this release does not know. Every use of its bucket says so.
    pub fn add(&mut self, bucket: &BucketRecord) {
        let Ok(code) = codes::from_description(&bucket.code) else { return };
        self.0.entry(bucket.code.clone()).or_insert((code, BTreeSet::new())).1.insert(bucket.name.clone());
    }

    pub fn remove(&mut self, bucket: &BucketRecord) {
        let Some((_, names)) = self.0.get_mut(&bucket.code) else { return };
        names.remove(&bucket.name);
        if names.is_empty() {
            self.0.remove(&bucket.code);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn all(&self) -> Vec<CodeInUse> {
        let describe = |(code, names): &(Code, BTreeSet<String>)| CodeInUse {
            code: code.clone(),
            buckets: names.len(),
            first_bucket: names.first().cloned(),
        };
        self.0.values().map(describe).collect()
    }
}
