//! What a survey counts.

use std::collections::{BTreeMap, BTreeSet};

use regrow_codec::Code;
use regrow_proto::{
    id::NodeId,
    report,
    v1::{self, Census, ObjectAtRisk},
};

use crate::{
    catalog::records::{State, UploadRecord},
    decide::view::View,
};

const SHOWN_AT_RISK: usize = 100;

/// What the nodes have that the catalog knows nothing of.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unclaimed {
    pub shards: u64,
    /// Uploads that several nodes have a label for. They were objects once, and may be still.
    pub labelled_uploads: u64,
}

#[derive(Default)]
pub(crate) struct Tally {
    pub census: Census,
    pub unclaimed: Unclaimed,
    /// Uploads that had to be passed over, as one of their records cannot be read.
    pub undecodable_uploads: u64,
    pub recorded_shards: BTreeMap<NodeId, u64>,
    /// Nodes that were up and gave no inventory.
    pub unanswered: BTreeSet<NodeId>,
    /// Worst first.
    pub at_risk: Vec<ObjectAtRisk>,
    /// For each zone, the stripes that have fewer than k live shards outside it.
    pub exposed_stripes: BTreeMap<String, u64>,
}

impl Tally {
    /// `live` are the holders that are up, and `sound` how many of those have not been found wanting.
    pub fn count_stripe(&mut self, view: &View, code: &Code, stripe: &v1::Stripe, live: &[NodeId], sound: usize) {
        self.census.stripes += 1;
        self.census.degraded_stripes += u64::from(sound < code.n());
        for node in stripe.holders() {
            *self.recorded_shards.entry(node).or_default() += 1;
        }
        let mut zones: Vec<&str> = live.iter().map(|&node| view.zone(node)).collect();
        zones.sort_unstable();
        for zone in zones.chunk_by(|a, b| a == b).filter(|zone| sound.saturating_sub(zone.len()) < code.k()) {
            *self.exposed_stripes.entry(zone[0].into()).or_default() += 1;
        }
    }

    /// Counts an upload whose worst stripe has `live` shards.
    pub fn count_upload(&mut self, upload: &UploadRecord, code: &Code, live: usize) {
        if upload.state() != State::Committed {
            return;
        }
        self.census.objects += 1;
        self.census.object_bytes += upload.size();
        self.census.unreadable_objects += u64::from(live < code.k());
        let margin = |object: &ObjectAtRisk| i64::from(object.live) - i64::from(object.needed);
        let position = self.at_risk.partition_point(|other| margin(other) <= live as i64 - code.k() as i64);
        if live < code.n() && position < SHOWN_AT_RISK {
            let object = report!(ObjectAtRisk {
                bucket: upload.bucket.clone(),
                key: upload.key.clone(),
                live: live as u32,
                needed: code.k() as u32,
                total: code.n() as u32,
            });
            self.at_risk.insert(position, object);
            self.at_risk.truncate(SHOWN_AT_RISK);
        }
    }
}
