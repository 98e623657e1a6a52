//! Choosing a new term's number, and what it takes over from the one before.

use prost::Message;
use rand::Rng;
use regrow_catalog::backend::Lead;
use regrow_disk::record::decode;
use regrow_proto::v1::Mark;

use crate::{
    catalog::{
        keys,
        records::{ClocksRecord, ClusterRecord, TimeRecord},
    },
    error::Result,
};

const REMEMBERED_TERMS: usize = 256;
/// A term's number is a time in milliseconds, followed by this many random bits.
const RANDOM_TERM_BITS: u32 = 20;
/// In the year 2248. A later time would leave too few numbers for the terms after it, or overflow.
const LATEST_TERM_MS: u64 = 1 << 43;

/// The records that a new term writes first.
pub(super) struct Opening {
    /// With its last term closed and the new one opened, or a new cluster's.
    pub cluster: ClusterRecord,
    pub clocks: ClocksRecord,
    pub time: TimeRecord,
}

impl Opening {
    pub async fn prepare(lead: &Lead, now_ms: u64, rng: &mut impl Rng) -> Result<Self> {
        let mut cluster: ClusterRecord = match read(lead, keys::CLUSTER).await? {
            Some(cluster) => cluster,
            None => ClusterRecord::new(rng.random::<u64>().max(1)),
        };
        if let Some(doubt) = read_value(lead, keys::DOUBT).await? {
            cluster.needs_recovery = String::from_utf8_lossy(&doubt).into();
        }
        let written: Mark = read(lead, keys::REVISION).await?.unwrap_or_default();
        if let Some(last) = cluster.terms.last_mut().filter(|last| last.term == written.term) {
            last.revision = last.revision.max(written.revision);
        }
        let previous_term = cluster.terms.last().map_or(0, |mark| mark.term).max(written.term);
        // An old copy of the catalog must not use a term again. The time of day puts its terms after
        // those that it has missed, and the random bits keep them apart even if the clock was set back.
        let after_the_last = (previous_term.max(cluster.ignore_marks_before) >> RANDOM_TERM_BITS) + 1;
        let term = now_ms.min(LATEST_TERM_MS).max(after_the_last) << RANDOM_TERM_BITS
            | rng.random_range(0..1 << RANDOM_TERM_BITS);
        cluster.terms.push(Mark { term, revision: 0 });
        cluster.deletions_stamped_from.get_or_insert(term);
        if cluster.terms.len() > REMEMBERED_TERMS {
            cluster.terms.remove(0);
            cluster.ignore_marks_before = cluster.ignore_marks_before.max(cluster.terms[0].term);
        }
        let stored_clocks = read(lead, keys::CLOCKS).await?;
        // A catalog of format 1 or 2 has no record of the time, but the number of its last term tells a little.
        let last_known_ms = if previous_term == 0 { now_ms } else { previous_term >> RANDOM_TERM_BITS };
        let time = read(lead, keys::TIME).await?.unwrap_or_else(|| TimeRecord::starting_at(last_known_ms));
        Ok(Self { cluster, clocks: inherit(stored_clocks, previous_term, term, now_ms), time })
    }
}

async fn read_value(lead: &Lead, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(lead.backend.range(key.to_vec()..keys::after(key), 1).await?.pop().map(|(_, value)| value))
}

async fn read<T: Message + Default>(lead: &Lead, key: &[u8]) -> Result<Option<T>> {
    Ok(read_value(lead, key).await?.map(|value| decode(&value)).transpose()?)
}

/// The clocks for a new term. They start afresh unless the term before it saved them: otherwise
/// the catalog is new, or a coordinator of release 1 has led, which stores no holds.
fn inherit(stored: Option<ClocksRecord>, previous_term: u64, term: u64, now_ms: u64) -> ClocksRecord {
    match stored {
        Some(clocks) if clocks.term == previous_term => ClocksRecord { term, ..clocks },
        outdated => {
            let origin_ms = now_ms.max(outdated.map_or(0, |clocks| clocks.stopwatch_ms));
            ClocksRecord { term, stopwatch_ms: origin_ms, stopwatch_origin_ms: origin_ms, ..Default::default() }
        }
    }
}
