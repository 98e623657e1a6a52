//! Rebuilding a lost or outdated catalog from the nodes' labels and shards.
//!
//! Recovery merges: it can be run on any catalog, and again when more nodes are back. The first
//! pass restores uploads and objects from labels. The second applies the deletions that the nodes
//! know of, and writes each stripe's record from the shards that they hold.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use regrow_proto::{
    codes,
    id::UploadId,
    v1::{self, RecoveryReport, Summary},
};

use super::evidence::{Evidence, merge_stripe, recency};
use crate::{
    catalog::{
        Batch, keys,
        records::{LabelRecord, State, UploadRecord, version},
    },
    error::{Error, Result},
    leader::Leader,
    objects::leave_open,
    survey::inventories::Inventories,
};

const UPLOADS_AT_ONCE: usize = 64;
const STRIPES_AT_ONCE: usize = 1024;
const NAMED_INCOMPLETE: usize = 100;

enum Finding {
    Nothing,
    Restored,
    Unclaimed,
    Incomplete(String),
}

impl Leader {
    /// Ends the term when it is done, so that the next one starts on the recovered catalog.
    pub async fn recover(&self, request: v1::RecoverRequest) -> Result<RecoveryReport> {
        let _one_at_a_time = self.locks.lock(keys::UPLOADS.into()).await;
        if self.ended.is_cancelled() {
            return Err(Error::not_leading());
        }
        if request.discard_unclaimed {
            self.check_nothing_is_out_of_reach()?;
        }
        // Clients are refused from here until a recovery ends, so one that cannot end must not begin.
        if self.check_trusted().is_ok() {
            self.check_answered(&Inventories::open(self, false).await)?;
        }
        self.prepare_recovery().await?;
        let _alone = self.background.write().await;
        let mut report = RecoveryReport::default();
        self.restore_uploads(request.discard_unclaimed, &mut report).await?;
        self.restore_stripes(&mut report).await?;

        let forgiven_before = self.strangers.lock().latest_term.max(self.term) + 1;
        self.change_cluster(|cluster| (cluster.distrust, cluster.forgiven_before) = (String::new(), forgiven_before))
            .await?;
        tracing::info!(objects = report.objects, restored = report.restored, "the catalog is recovered");
        self.ended.cancel();
        Ok(report)
    }

    /// With nodes away, or not yet known, a whole object looks like unclaimed shards.
    fn check_nothing_is_out_of_reach(&self) -> Result<()> {
        let refuse =
            |why: String| Err(Error::Refused(format!("--discard-unclaimed could delete whole objects: {why}")));
        if self.check_trusted().is_err() {
            return refuse("run `regrow recover` without it first, and read what that leaves out".into());
        }
        match self.view().members().find(|member| !member.is_up()) {
            Some(away) => refuse(format!("start node {}, or forget it", away.name())),
            None => Ok(()),
        }
    }

    fn check_answered(&self, inventories: &Inventories<'_>) -> Result<()> {
        let Some(node) = inventories.unanswered().next() else { return Ok(()) };
        let name = self.view().name(node);
        Err(Error::Refused(format!(
            "node {name} is up but does not answer: mend or stop it, and run `regrow recover` again"
        )))
    }

    /// Takes on the callers' cluster if the catalog has none, stops serving, and lets the nodes join.
    async fn prepare_recovery(&self) -> Result<()> {
        if self.cluster.lock().importing {
            self.check_trusted()?;
        }
        // Every node that runs has called by then.
        tokio::time::sleep(self.policy.suspect_after.saturating_sub(self.age())).await;
        let mut cluster = self.cluster.lock().id;
        if self.members.lock().is_empty() {
            let calling: BTreeSet<u64> =
                self.strangers.lock().recent(self.now_ms()).iter().map(|(_, cluster)| *cluster).collect();
            cluster = match calling.iter().collect::<Vec<_>>()[..] {
                [only] => *only,
                [] => return Err(Error::Refused("no node has called this coordinator: start the nodes first".into())),
                _ => {
                    return Err(Error::Refused(
                        "nodes of several clusters are calling: stop those that do not belong".into(),
                    ));
                }
            };
        } else if self.buckets.read().await.is_empty()
            && let Some((_, theirs)) = self.strangers.lock().recent(self.now_ms()).iter().find(|(_, of)| *of != cluster)
        {
            return Err(Error::Refused(format!(
                "nodes of cluster {theirs:016x} are calling, but empty nodes came first and began a new cluster here: \
                 stop those, empty their directories and the coordinator's, recover, and only then start them"
            )));
        }
        self.change_cluster(|record| {
            record.id = cluster;
            if record.distrust.is_empty() {
                record.distrust = "a recovery of the catalog has not finished".into();
            }
        })
        .await?;
        while self.strangers.lock().recent(self.now_ms()).iter().any(|(_, theirs)| *theirs == cluster) {
            tokio::time::sleep(self.heartbeat_interval()).await;
        }
        // The last of them to be admitted is a member a moment later.
        tokio::time::sleep(self.heartbeat_interval()).await;
        Ok(())
    }

    async fn restore_uploads(&self, discard_unclaimed: bool, report: &mut RecoveryReport) -> Result<()> {
        let mut inventories = Inventories::open(self, true).await;
        while inventories.peek().is_some() {
            let mut batch = Vec::new();
            while batch.len() < UPLOADS_AT_ONCE
                && let Some(first) = inventories.peek()
            {
                let mut evidence = Evidence::of(first.upload);
                while let Some((id, copies)) = inventories.next_if(|id| id.upload == first.upload).await {
                    evidence.add(id, copies)?;
                }
                // Shards whose labels lie on a node that has stopped answering would look unclaimed.
                self.check_answered(&inventories)?;
                batch.push(self.restore_upload(evidence, discard_unclaimed));
            }
            for finding in try_join_all(batch).await? {
                match finding {
                    Finding::Nothing => {}
                    Finding::Restored => report.restored += 1,
                    Finding::Unclaimed => report.unclaimed_uploads += 1,
                    Finding::Incomplete(name) => {
                        report.incomplete += 1;
                        report
                            .incomplete_names
                            .extend((report.incomplete_names.len() < NAMED_INCOMPLETE).then_some(name));
                    }
                }
            }
        }
        report.nodes = inventories.answering().count() as u32;
        self.check_answered(&inventories)
    }

    async fn restore_upload(&self, evidence: Evidence, discard_unclaimed: bool) -> Result<Finding> {
        let Evidence { id, label, first_shards, code } = evidence;
        let known = self.catalog.upload(id).await?;
        let unclaimed = async |finding: Finding| {
            if let Some(code) = code.as_ref().filter(|_| discard_unclaimed && known.is_none()) {
                let (mut upload, mut batch) =
                    (UploadRecord { code: code.description().to_vec(), ..Default::default() }, Batch::default());
                self.retire(id, &mut upload, &mut batch);
                self.catalog.write(batch).await?;
            }
            Ok(finding)
        };
        let Some(LabelRecord { mut upload, bucket }) = label else {
            return if known.is_some() { Ok(Finding::Nothing) } else { unclaimed(Finding::Unclaimed).await };
        };
        let known_state = known.as_ref().filter(|known| known.summary.is_some()).map(UploadRecord::state);
        let mut batch = Batch::default();
        if matches!(known_state, Some(State::Retired | State::Collected)) {
            return Ok(Finding::Nothing);
        } else if upload.state() != State::Committed {
            self.retire(id, &mut upload, &mut batch);
            return self.catalog.write(batch).await.map(|()| Finding::Nothing);
        }

        let labelled = codes::from_description(&upload.code)?;
        let shards = upload.parts.first().and_then(|part| first_shards.get(part)).copied().unwrap_or(0);
        if known_state.is_none() && shards < labelled.k() {
            if let Some(open) = &known {
                // The record is from before the commit, and would get the object collected as abandoned.
                leave_open(id, open, &mut batch);
                batch.remove(keys::upload(id));
                self.catalog.write(batch).await?;
                self.catalog.clear(keys::under(&keys::upload(id))).await?;
                self.catalog.clear(keys::under(&keys::parts(id))).await?;
            }
            return unclaimed(Finding::Incomplete(format!("{}/{}", upload.bucket, upload.key))).await;
        }
        let known_code = known.as_ref().map(|known| codes::from_description(&known.code)).transpose()?;
        let widest = code.iter().chain(&known_code).fold(&labelled, |a, b| if b.n() > a.n() { b } else { a });
        upload.code = widest.description().to_vec();
        if let Some(bucket) = bucket {
            let mut buckets = self.buckets.write().await;
            if buckets.get(&bucket.name).is_none_or(|known| recency(known) < recency(&bucket)) {
                self.catalog.write(Batch::of(keys::bucket(&bucket.name), &bucket)).await?;
                buckets.insert(bucket.name.clone(), bucket);
            }
        }
        self.install(id, upload).await
    }

    /// Makes a committed upload its key's object, unless the key has a later one.
    async fn install(&self, id: UploadId, mut upload: UploadRecord) -> Result<Finding> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.locks.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog.get(key.clone()).await?;
        let mut batch = Batch::of(keys::upload(id), &upload);
        leave_open(id, &upload, &mut batch);
        let mut finding = Finding::Nothing;
        let mut _displaced = None;
        match current.as_ref().map(version).cmp(&Some(upload.version())) {
            std::cmp::Ordering::Greater => self.retire(id, &mut upload, &mut batch),
            std::cmp::Ordering::Equal => {}
            std::cmp::Ordering::Less => {
                batch.put(key, &upload.summary.clone().unwrap_or_default());
                _displaced = self.displace(current.as_ref(), &mut batch).await?;
                finding = Finding::Restored;
            }
        }
        self.catalog.write(batch).await.map(|()| finding)
    }

    async fn restore_stripes(&self, report: &mut RecoveryReport) -> Result<()> {
        let mut inventories = Inventories::open(self, true).await;
        // With a node away, an object that seems to have no shards left may only be out of reach.
        let everyone = self.view().members().all(|member| member.is_up() || member.record.lost);
        let (mut walk, mut batch) = (self.catalog.walk(), Batch::default());
        while let Some((id, upload)) = walk.next_upload().await? {
            while inventories.next_if(|stripe| stripe.upload < id).await.is_some() {}
            let mut has_shards = false;
            let mut recorded = walk.next_stripe(id).await?;
            while let Some((stripe_id, copies)) = inventories.next_if(|stripe| stripe.upload == id).await {
                has_shards = true;
                let order = |stripe: &v1::Stripe| id.stripe(stripe.part, stripe.index);
                while recorded.as_ref().is_some_and(|stripe| order(stripe) < stripe_id) {
                    recorded = walk.next_stripe(id).await?;
                }
                let before = recorded.as_ref().filter(|stripe| order(stripe) == stripe_id);
                if upload.state() == State::Committed
                    && let Some(stripe) =
                        merge_stripe(stripe_id, before, &copies).filter(|stripe| Some(stripe) != before)
                {
                    batch.put(keys::stripe(stripe_id), &stripe);
                }
                if batch.0.len() >= STRIPES_AT_ONCE {
                    self.catalog.write_after(std::mem::take(&mut batch), Batch::default()).await?;
                }
            }
            self.check_answered(&inventories)?;
            let vanished = !has_shards && everyone && upload.state() == State::Committed;
            if vanished || (upload.state() != State::Committed && upload.summary.is_some()) {
                report.removed += u64::from(self.remove_up_to(id, &upload, vanished).await?);
            }
        }
        self.catalog.write_after(batch, Batch::default()).await?;

        let mut objects = self.catalog.scan(keys::under(keys::OBJECTS));
        while objects.next::<Summary>().await?.is_some() {
            report.objects += 1;
        }
        Ok(())
    }

    /// Removes a key's object if it is this upload's version or an earlier one, and says whether it did.
    async fn remove_up_to(&self, id: UploadId, upload: &UploadRecord, vanished: bool) -> Result<bool> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.locks.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog.get(key.clone()).await?;
        let Some(current) = current.filter(|current| version(current) <= upload.version()) else { return Ok(false) };
        let mut batch = Batch([(key, None)].into());
        if vanished {
            // No record is left that could get a shard of it deleted, should one turn up after all.
            batch.remove(keys::upload(id));
            self.catalog.write(batch).await?;
            self.catalog.clear(keys::under(&keys::upload(id))).await?;
        } else {
            let _displaced = self.displace(Some(&current), &mut batch).await?;
            self.catalog.write(batch).await?;
        }
        Ok(true)
    }
}
