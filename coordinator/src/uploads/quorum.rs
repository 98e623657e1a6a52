//! Making sure, at the commit, that every stripe still has its write quorum.
//!
//! The writer saw each stripe made durable, but that may have been days ago. An upload that has
//! since lost shards must not take the place of a good object.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use futures::{StreamExt, stream};
use regrow_catalog::backend::Key;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, RequestId, StripeId, UploadId},
    limits::MAX_BATCH,
    v1,
};
use tokio::time::{Instant, sleep, timeout};

use super::{LockedUpload, Uploads, writing::NewStripes};
use crate::{
    agenda::RepairRequest,
    decide::member::Liveness,
    error::{Error, Result},
};

/// The nodes have only just vouched for the shards of an upload this young, and are not asked again.
pub(super) const FRESH_MS: u64 = 2000;
/// With one last round of probes, this stays within the deadline of a client's call.
const HEALING_PATIENCE: Duration = Duration::from_secs(8);
const PROBE_PATIENCE: Duration = Duration::from_secs(4);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const STRIPES_AT_ONCE: usize = 1024;
const PROBES_AT_ONCE: usize = 64;

/// The stripes that a commit would publish.
pub(super) struct Stripes<'a> {
    /// Those that came with the request, and are not in the catalog yet.
    pub new: &'a NewStripes,
    /// The others are in this range of the catalog, and belong to one of these parts, which are sorted.
    pub recorded: Range<Key>,
    pub parts: &'a [u32],
    /// How many there must be in all.
    pub count: u64,
    pub demand: Demand,
}

/// How many shards each stripe must have.
#[derive(Clone, Copy)]
pub(super) enum Demand {
    WriteQuorum,
    /// For a recoded copy, as a whole object must not be traded for one that is short of a shard.
    AllShards,
}

struct ShortStripe {
    id: StripeId,
    live: usize,
    /// Holders that are not lost, and have not said whether they have their shard.
    unheard: usize,
}

/// Repeats an attempt to commit for as long as it finds a stripe short and repair may make that
/// up. The upload is unlocked between attempts, as repair needs its lock.
pub(super) async fn while_healing<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let give_up = Instant::now() + HEALING_PATIENCE;
    let mut pause = FIRST_PAUSE;
    loop {
        match attempt().await {
            Err(Error::ShortStripe { .. }) if Instant::now() + pause < give_up => sleep(pause).await,
            outcome => return outcome,
        }
        pause *= 2;
    }
}

impl Uploads {
    /// Refuses unless each stripe of an upload has the shards demanded on nodes that are up.
    /// Those that do not are recorded, and handed to repair.
    pub(super) async fn check_quorum(&self, upload: &LockedUpload<'_>, stripes: Stripes<'_>) -> Result<()> {
        let code = codes::from_description(&upload.record.code)?;
        let quorum = match stripes.demand {
            Demand::WriteQuorum => codes::write_quorum(&code),
            Demand::AllShards => code.n(),
        };
        let all_came_now = stripes.new.stripes.len() as u64 == stripes.count;
        if all_came_now && self.is_fresh(upload) && self.have_quorum_by_membership(quorum, &stripes.new.stripes) {
            return Ok(());
        }

        let mut page = stripes.new.stripes.clone();
        let mut recorded = self.catalog().scan(stripes.recorded);
        let mut found = 0;
        loop {
            while page.len() < STRIPES_AT_ONCE
                && let Some(stripe) = recorded.next::<v1::Stripe>().await?
            {
                if stripes.parts.binary_search(&stripe.part).is_ok() {
                    page.push(stripe);
                }
            }
            if page.is_empty() {
                break;
            }
            found += page.len() as u64;
            let short = self.probe_for_quorum(upload.id, quorum, &std::mem::take(&mut page)).await;
            if !short.is_empty() {
                self.catalog().write_in_pieces(stripes.new.batch(upload.id)).await?;
                return Err(self.hand_to_repair(&code, quorum, &short));
            }
        }
        if found != stripes.count {
            return Err(Error::InvalidPart("the catalog has lost stripes of this upload: send its parts again".into()));
        }
        Ok(())
    }

    /// Its date alone could mislead after a jump of the clock, and the stopwatch stands still without a leader.
    fn is_fresh(&self, upload: &LockedUpload<'_>) -> bool {
        let is_of_this_term = upload.id >= UploadId::new(self.term.number(), 0);
        let age_ms = self.term.calendar().date_ms().checked_sub(upload.record.touched_ms);
        let unused_ms = self.term.stopwatch().since(upload.record.used_ms);
        is_of_this_term && age_ms.is_some_and(|age_ms| age_ms < FRESH_MS) && unused_ms < FRESH_MS as i64
    }

    fn have_quorum_by_membership(&self, quorum: usize, stripes: &[v1::Stripe]) -> bool {
        let view = self.roster.view();
        let holders_up = |stripe: &v1::Stripe| stripe.holders().filter(|&node| view.is_up(node)).count();
        stripes.iter().all(|stripe| holders_up(stripe) >= quorum)
    }

    /// Asks the holders that are up until every stripe has its quorum, and returns those that do not.
    async fn probe_for_quorum(&self, upload: UploadId, quorum: usize, stripes: &[v1::Stripe]) -> Vec<ShortStripe> {
        let view = self.roster.view();
        let by_id: BTreeMap<StripeId, &v1::Stripe> = stripes.iter().map(|stripe| (stripe.id(upload), stripe)).collect();
        let mut by_node: BTreeMap<NodeId, Vec<StripeId>> = BTreeMap::new();
        for (id, stripe) in &by_id {
            for node in stripe.holders().filter(|&node| view.is_up(node)) {
                by_node.entry(node).or_default().push(*id);
            }
        }
        let request_id = RequestId::random();
        let mut probes = Vec::new();
        for (&node, ids) in &by_node {
            for ids in ids.chunks(MAX_BATCH) {
                let request = v1::ProbeRequest {
                    node: node.0,
                    stripes: ids.iter().map(|id| id.to_vec()).collect(),
                    verify: Vec::new(),
                };
                let probe = self.term.fleet().probe(view.url(node), request_id, request);
                probes.push(async move { (node, ids, probe.await) });
            }
        }

        let unconfirmed = |(&id, stripe): (&StripeId, &&v1::Stripe)| {
            let unheard = stripe.holders().filter(|&node| view.liveness(node) != Liveness::Lost).count();
            (id, ShortStripe { id, live: 0, unheard })
        };
        let mut short: BTreeMap<StripeId, ShortStripe> = by_id.iter().map(unconfirmed).collect();
        let mut answers = stream::iter(probes).buffer_unordered(PROBES_AT_ONCE);
        while !short.is_empty()
            && let Ok(Some((node, ids, answer))) = timeout(PROBE_PATIENCE, answers.next()).await
        {
            let Ok(answer) = answer else { continue };
            for id in ids {
                let Some(tally) = short.get_mut(id) else { continue };
                tally.unheard -= 1;
                tally.live +=
                    usize::from(answer.holdings.iter().any(|holding| is_recorded(holding, node, *id, by_id[id])));
                if tally.live == quorum {
                    short.remove(id);
                }
            }
        }
        short.into_values().collect()
    }

    /// Returns the refusal for the writer.
    fn hand_to_repair(&self, code: &Code, quorum: usize, short: &[ShortStripe]) -> Error {
        for stripe in short {
            let request =
                RepairRequest { deficient: true, probe: true, blocks_commit: true, ..RepairRequest::default() };
            self.agenda.repairs().add(stripe.id, request);
        }
        let have = short.iter().map(|stripe| stripe.live).min().unwrap_or(0);
        let healing = short.iter().all(|stripe| stripe.live + stripe.unheard >= code.k());
        Error::ShortStripe { have, need: quorum, healing }
    }
}

/// Whether this is the sound shard that a stripe's record counts on this node for.
fn is_recorded(holding: &v1::Holding, node: NodeId, id: StripeId, stripe: &v1::Stripe) -> bool {
    let index = holding.index as usize;
    let is_of_stripe = StripeId::parse(&holding.stripe).is_ok_and(|its_stripe| its_stripe == id);
    is_of_stripe && stripe.holder(index) == Some(node) && stripe.is_intact(holding)
}
