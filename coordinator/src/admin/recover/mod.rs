//! Rebuilding a lost, outdated or damaged catalog from what the nodes have.
//!
//! Recovery merges: it can be run on any catalog, and again when more nodes are back. It assumes
//! nothing of how the catalog's records fit together, as a hole leaves each as of some other moment.
//!
//! 1. `buckets` restores the buckets from the nodes' copy of their list.
//! 2. `uploads` restores uploads and objects from labels, and withholds those that `decide::recovery` does not let
//!    it publish.
//! 3. `stripes` applies the deletions that the nodes know of, and writes each stripe's record from
//!    the shards that they have.
//! 4. `loose_ends` removes the entries that now lead nowhere, and reports what is withheld.
//! 5. `access` takes removed S3 keys and outdated settings out of force.
//!
//! Afterwards, `undecided` has the operator settle what the recovery could not.

mod access;
mod buckets;
mod evidence;
mod loose_ends;
mod notices;
mod stripes;
mod undecided;
mod uploads;

use std::{collections::BTreeSet, sync::Arc};

use regrow_proto::{
    id::UploadId,
    v1::{self, RecoveryReport},
};

pub(super) use self::notices::notices;
use super::{CatalogTransfer, Parts, ProgressSaver};
use crate::{
    agenda::Agenda,
    buckets::Buckets,
    catalog::{Batch, Catalog, keys},
    error::{Error, Result},
    keyring::Keyring,
    labeller::Labeller,
    roster::{GREETING_DEADLINE, Inventories, Purpose, Roster},
    term::{Term, receipts},
    uploads::Uploads,
};

/// Why a catalog is not trusted while it is being recovered, if there was no other reason.
const UNFINISHED: &str = "a recovery of the catalog has not finished";
/// The `incomplete_before` of a catalog that has lost records, until its recovery ends and lowers that to the next term.
const EVERY_TERM: u64 = u64::MAX;

/// What a recovery does with the shards that make no object. One that discards them publishes nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum UnclaimedShards {
    Keep,
    Discard,
}

pub(crate) struct CatalogRecovery {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    keyring: Arc<Keyring>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
    progress_saver: Arc<ProgressSaver>,
    catalog_transfer: Arc<CatalogTransfer>,
}

impl CatalogRecovery {
    pub fn new(parts: &Parts, progress_saver: Arc<ProgressSaver>, catalog_transfer: Arc<CatalogTransfer>) -> Self {
        Self {
            term: parts.term.clone(),
            agenda: parts.agenda.clone(),
            buckets: parts.buckets.clone(),
            keyring: parts.keyring.clone(),
            roster: parts.roster.clone(),
            labeller: parts.labeller.clone(),
            uploads: parts.uploads.clone(),
            progress_saver,
            catalog_transfer,
        }
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }

    /// The nodes may know of later changes because that member has taken over. Its catalog has what no node has.
    fn check_no_member_is_away(&self) -> Result<()> {
        let is_in_doubt = !self.term.cluster().needs_recovery.is_empty();
        let mut members = self.catalog().status().into_iter().flat_map(|status| status.members);
        let Some(away) = members.find(|member| is_in_doubt && member.state == "away") else { return Ok(()) };
        Err(Error::Refused(format!(
            "the catalog's member at {} does not answer, and may have a later catalog: start it. If it is gone for \
             good, run `regrow catalog remove {}` first",
            away.address, away.id
        )))
    }

    /// Ends the term when it is done, so that the next one starts on the recovered catalog.
    pub async fn recover(&self, request: v1::RecoverRequest) -> Result<RecoveryReport> {
        let _one_at_a_time = self.term.lock(keys::UPLOADS.into()).await;
        if self.term.has_ended() {
            return Err(Error::not_leading());
        }
        self.check_no_member_is_away()?;
        let unclaimed = if request.discard_unclaimed { UnclaimedShards::Discard } else { UnclaimedShards::Keep };
        if unclaimed == UnclaimedShards::Discard {
            self.check_nothing_is_out_of_reach()?;
        }
        // Clients are refused from here until a recovery ends, so one that cannot end must not begin.
        if self.roster.check_trusted().is_ok() {
            self.check_none_is_ailing()?;
            self.check_answered(&self.inventories_for_recovery().await)?;
        }
        self.prepare_recovery().await?;
        self.check_none_is_ailing()?;
        let _paused = self.term.pause_background_work().await;
        // A hole may lie in the index as well. The next term builds a new one.
        self.catalog().index().abandon().await?;
        let mut report = RecoveryReport::default();
        let bucket_list = self.latest_bucket_list().await?;
        if unclaimed == UnclaimedShards::Keep {
            self.restore_buckets(&bucket_list).await?;
        }
        self.restore_uploads(unclaimed, &mut report).await?;
        self.restore_stripes(unclaimed, &mut report).await?;
        self.remove_loose_ends(&mut report).await?;
        self.report_withheld(unclaimed, &mut report).await?;
        self.remove_deleted_buckets(&bucket_list).await?;
        self.reconcile_keys(&bucket_list, &mut report).await?;
        self.report_lost_settings(&mut report).await?;

        self.progress_saver.restart_grace_times().await?;
        let ignore_marks_before = self.roster.latest_term_heard_of().max(self.term.number()) + 1;
        let recovered_ms = (!self.catalog_is_intact()).then(|| self.term.calendar().date_ms());
        self.term
            .change_cluster(|cluster| {
                cluster.needs_recovery.clear();
                cluster.recovered_ms = recovered_ms.unwrap_or(cluster.recovered_ms);
                cluster.ignore_marks_before = ignore_marks_before;
                cluster.incomplete_before = cluster.incomplete_before.min(ignore_marks_before);
            })
            .await?;
        tracing::info!(objects = report.objects, restored = report.restored, "the catalog is recovered");
        // Once the term has ended, it can write no receipt.
        let mut receipt = Batch::default();
        receipts::attach(&mut receipt, &report);
        self.catalog().write(receipt).await?;
        self.term.end();
        Ok(report)
    }

    /// Whether the catalog was trusted when this recovery, or an attempt at it that was cut short, began.
    fn catalog_is_intact(&self) -> bool {
        self.term.cluster().incomplete_before != EVERY_TERM
    }

    /// With nodes away, or not yet known, a whole object looks like unclaimed shards.
    fn check_nothing_is_out_of_reach(&self) -> Result<()> {
        let refuse =
            |why: String| Err(Error::Refused(format!("--discard-unclaimed could delete whole objects: {why}")));
        if self.roster.check_trusted().is_err() {
            return refuse("run `regrow recover` without it first, and read what that leaves out".into());
        }
        let view = self.roster.view();
        if let Some(away) = view.members().find(|member| !member.is_up()) {
            return refuse(format!("start node {}, or forget it", away.name()));
        }
        match view.members().find(|member| member.index_had_hole) {
            Some(mending) => refuse(format!("wait until node {} has checked its shards", mending.name())),
            None => Ok(()),
        }
    }

    fn check_all_are_read(&self, inventories: &Inventories<'_>) -> Result<()> {
        match self.roster.view().members().find(|member| !inventories.is_answering(member.id())) {
            Some(away) => Err(Error::Refused(format!(
                "--discard-unclaimed could delete whole objects, as node {} has gone: run `regrow recover` without it",
                away.name()
            ))),
            None => Ok(()),
        }
    }

    /// A node that runs but does not serve would be left out unnoticed. Once it is lost, that is as it should be.
    fn check_none_is_ailing(&self) -> Result<()> {
        let view = self.roster.view();
        let ailing = view.members().filter(|member| member.is_ailing() && !member.record.lost);
        let Some((member, reason)) = ailing.filter_map(|member| Some((member, member.reason.as_ref()?))).next() else {
            return Ok(());
        };
        let advice = if member.is_opening() { "wait until it is up" } else { "mend or stop it" };
        Err(Error::Refused(format!(
            "node {} is suspect, as {reason}: {advice}, and run `regrow recover` again",
            member.name()
        )))
    }

    async fn inventories_for_recovery(&self) -> Inventories<'_> {
        Inventories::open(&self.roster, Purpose::Recovery, UploadId::FIRST).await
    }

    fn check_answered(&self, inventories: &Inventories<'_>) -> Result<()> {
        let Some(node) = inventories.unanswered().next() else { return Ok(()) };
        let name = self.roster.view().name(node);
        Err(Error::Refused(format!(
            "node {name} is up but does not answer: mend or stop it, and run `regrow recover` again"
        )))
    }

    /// Takes on the callers' cluster if the catalog has none, stops serving, and lets the nodes join.
    async fn prepare_recovery(&self) -> Result<()> {
        if self.term.is_importing() {
            self.roster.check_trusted()?;
        }
        // Every node that runs has called by then.
        tokio::time::sleep(self.term.policy().suspect_after.saturating_sub(self.term.age())).await;
        let mut cluster = self.term.cluster_id();
        if self.roster.is_empty() || self.catalog_transfer.is_unused().await? {
            let calling: BTreeSet<u64> = self.roster.strangers().iter().map(|stranger| stranger.cluster).collect();
            cluster = match calling.iter().collect::<Vec<_>>()[..] {
                [only] => *only,
                [] if !self.roster.is_empty() => cluster,
                [] => return Err(Error::Refused("no node has called this coordinator: start the nodes first".into())),
                _ => {
                    return Err(Error::Refused(
                        "nodes of several clusters are calling: stop those that do not belong".into(),
                    ));
                }
            };
        } else if self.buckets.is_empty()
            && let Some(stranger) = self.roster.strangers().iter().find(|stranger| stranger.cluster != cluster)
        {
            return Err(Error::Refused(format!(
                "nodes of cluster {:016x} are calling, but this catalog has been used by another: stop those \
                 nodes, or start the coordinator on an empty catalog to recover theirs",
                stranger.cluster
            )));
        }
        let has_lost_records = self.roster.check_trusted().is_err() && self.term.cluster().needs_recovery != UNFINISHED;
        self.term
            .change_cluster(|record| {
                record.id = cluster;
                if has_lost_records {
                    record.incomplete_before = EVERY_TERM;
                }
                if record.needs_recovery.is_empty() {
                    record.needs_recovery = UNFINISHED.into();
                }
            })
            .await?;
        while self.roster.strangers().iter().any(|stranger| stranger.cluster == cluster) {
            tokio::time::sleep(self.term.policy().heartbeat_interval()).await;
        }
        // The last of them to be admitted is a member once it has been greeted.
        tokio::time::sleep(self.term.policy().heartbeat_interval() + GREETING_DEADLINE).await;
        Ok(())
    }
}
