//! Beginning an upload, placing and recording its stripes, and giving it up.

use std::collections::BTreeSet;

use regrow_codec::Code;
use regrow_proto::{
    check::DIGEST_LEN,
    codes,
    id::{NodeId, UploadId},
    limits::{MAX_BATCH, MAX_PAGE, at_most, check_attributes, check_name},
    v1::{self, Empty},
};

use super::buckets::code_for;
use crate::{
    catalog::{
        Batch, keys,
        records::{State, UploadRecord},
    },
    error::{Error, Result},
    leader::{Leader, ms},
    locks::Locked,
    repair::backlog::Concern,
    survey::Occasion,
};

impl Leader {
    pub fn new_upload_id(&self) -> UploadId {
        let mark = self.unique();
        UploadId::new(mark.term, mark.revision)
    }

    /// Readers and writers renew their holds several times within the grace time.
    pub fn hold_every_ms(&self) -> u32 {
        (ms(self.policy.grace) / 4).min(60_000) as u32
    }

    /// Starts an upload's grace time afresh, as it has entered a new state or begun a part.
    pub fn touch(&self, upload: &mut UploadRecord) {
        upload.touched_ms = self.now_ms();
        upload.used_ms = self.stopwatch.read(upload.touched_ms);
    }

    pub async fn lock_upload(&self, id: UploadId) -> Result<(Locked<'_>, UploadRecord)> {
        let lock = self.locks.lock(keys::upload(id)).await;
        Ok((lock, self.catalog.upload(id).await?.ok_or(Error::NoSuchUpload)?))
    }

    /// Locks the upload that a caller names in full.
    pub(super) async fn lock_named(&self, name: &v1::UploadName) -> Result<(Locked<'_>, UploadId, UploadRecord)> {
        let id = UploadId::parse(&name.upload)?;
        let (lock, upload) = self.lock_upload(id).await?;
        if upload.bucket != name.bucket || upload.key != name.key {
            return Err(Error::NoSuchUpload);
        }
        Ok((lock, id, upload))
    }

    pub async fn begin(&self, request: v1::BeginRequest) -> Result<v1::Ticket> {
        check_name(&request.bucket, &request.key)?;
        request.attributes.as_ref().map(check_attributes).transpose()?;
        let bucket = self.bucket(&request.bucket).await?;
        let code = match code_for(&request.profile).await? {
            Some(code) => code,
            None => codes::from_description(&bucket.code)?,
        };
        let id = self.new_upload_id();
        let mut upload = UploadRecord {
            bucket: request.bucket,
            key: request.key,
            bucket_created_ms: bucket.created_ms,
            code: code.description().to_vec(),
            stripe_len: codes::stripe_len(&code) as u32,
            multipart: request.multipart,
            next_part: u32::from(!request.multipart),
            attributes: request.attributes,
            ..UploadRecord::default()
        };
        self.touch(&mut upload);
        let ticket = self.ticket(id, &upload, 0)?;
        let mut batch = Batch::of(keys::upload(id), &upload);
        if upload.multipart {
            let open = v1::OpenUpload { key: upload.key.clone(), upload: id.to_vec(), created_ms: upload.touched_ms };
            batch.put(keys::open_upload(&upload.bucket, &upload.key, id), &open);
        }
        self.catalog.write(batch).await?;
        self.surveys.ask(Occasion::Changed);
        Ok(ticket)
    }

    pub(super) fn ticket(&self, id: UploadId, upload: &UploadRecord, part: u32) -> Result<v1::Ticket> {
        Ok(v1::Ticket {
            upload: id.to_vec(),
            part,
            code: upload.code.clone(),
            stripe_len: upload.stripe_len,
            hold_every_ms: self.hold_every_ms(),
            placements: Some(self.placements(upload, 1, &[])?),
        })
    }

    pub async fn place(&self, request: v1::PlaceRequest) -> Result<v1::Placements> {
        at_most("stripes", request.stripes as usize, MAX_BATCH)?;
        at_most("nodes to avoid", request.avoid.len(), 4 * MAX_PAGE)?;
        let upload = self.catalog.upload(UploadId::parse(&request.upload)?).await?.ok_or(Error::NoSuchUpload)?;
        check_open(&upload)?;
        self.placements(&upload, request.stripes, &request.avoid.into_iter().map(NodeId).collect::<Vec<_>>())
    }

    fn placements(&self, upload: &UploadRecord, stripes: u32, avoid: &[NodeId]) -> Result<v1::Placements> {
        let (code, view) = (codes::from_description(&upload.code)?, self.view());
        let shard_len = code.geometry(upload.stripe_len as usize).shard_len as u64;
        let need = codes::write_quorum(&code);
        let have = view.open().filter(|member| member.free_bytes > shard_len).take(need).count();
        if have < need && avoid.is_empty() {
            if view.awaits_anyone() && self.age() < self.policy.suspect_after {
                return Err(Error::Unavailable("the coordinator has not heard from enough nodes yet".into()));
            }
            let (all, up, open) = (view.members().count(), view.up().count(), view.open().count());
            let cause = format!(
                "of {all} nodes, {} are down, {} draining and {} full; add nodes, or choose a profile with a smaller k",
                all - up,
                up - open,
                open - have
            );
            return Err(Error::NotEnoughNodes { have, need, cause });
        }
        let rng = &mut *self.rng.lock();
        let place =
            |_| v1::Placement { nodes: view.place(code.n(), avoid, shard_len, rng).iter().map(|id| id.0).collect() };
        let stripes: Vec<_> = (0..stripes).map(place).collect();
        let addresses = view.addresses(stripes.iter().flat_map(|stripe| stripe.nodes.iter().copied()));
        Ok(v1::Placements { stripes, addresses })
    }

    pub async fn record(&self, request: v1::RecordRequest) -> Result<Empty> {
        let id = UploadId::parse(&request.upload)?;
        let (_lock, upload) = self.lock_upload(id).await?;
        let (fresh, _) = self.unrecorded(id, &upload, &request).await?;
        self.catalog.write_after(fresh, Batch::default()).await?;
        self.look_over(id, &request);
        Ok(Empty {})
    }

    /// Checks a writer's stripes, and returns the writes for those that the catalog lacks. One
    /// that it has stays as it is, as repair may have moved its shards since. Also says whether
    /// the catalog is known to have no stripe of their part.
    pub(super) async fn unrecorded(
        &self,
        id: UploadId,
        upload: &UploadRecord,
        request: &v1::RecordRequest,
    ) -> Result<(Batch, bool)> {
        check_open(upload)?;
        at_most("stripes", request.stripes.len(), MAX_BATCH)?;
        at_most("stragglers", request.stragglers.len(), MAX_PAGE)?;
        let code = codes::from_description(&upload.code)?;
        let mut batch = Batch::default();
        let Some(first) = request.stripes.first() else { return Ok((batch, false)) };
        for (stripe, index) in request.stripes.iter().zip(u64::from(first.index)..) {
            if stripe.part != first.part || stripe.part >= upload.next_part || u64::from(stripe.index) != index {
                return Err(Error::invalid("the stripes must be consecutive ones of a part that was begun"));
            }
            check_stripe(stripe, &code, upload.stripe_len)?;
            batch.put(keys::stripe(id.stripe(stripe.part, stripe.index)), stripe);
        }
        let onward = keys::stripes_from(id.stripe(first.part, first.index));
        let recorded = self.catalog.range(onward, request.stripes.len()).await?;
        recorded.iter().for_each(|(key, _)| drop(batch.0.remove(key)));
        Ok((batch, first.index == 0 && recorded.is_empty()))
    }

    /// Hands to repair the stripes that were recorded short of a shard, or on a node that has gone
    /// meanwhile. Called after the write, so that either this or the survey for that node sees them.
    pub(super) fn look_over(&self, id: UploadId, request: &v1::RecordRequest) {
        let view = self.view();
        for stripe in &request.stripes {
            let whole = stripe.nodes.iter().all(|&node| view.is_up(NodeId(node)));
            if !whole || stripe.nodes.iter().any(|&node| !view.takes(NodeId(node), 0)) {
                let also_ask = request.stragglers.iter().copied().map(NodeId).collect();
                self.repairs.add(
                    id.stripe(stripe.part, stripe.index),
                    Concern { deficient: !whole, also_ask, ..Concern::default() },
                );
            }
        }
    }

    pub async fn abort(&self, name: v1::UploadName) -> Result<Empty> {
        let (_lock, id, mut upload) = self.lock_named(&name).await?;
        check_open(&upload)?;
        let mut batch = Batch::default();
        self.retire(id, &mut upload, &mut batch);
        self.catalog.write(batch).await?;
        self.after_retiring(id);
        Ok(Empty {})
    }

    /// Adds the writes that start an upload's grace time.
    pub fn retire(&self, id: UploadId, upload: &mut UploadRecord, batch: &mut Batch) {
        leave_open(id, upload, batch);
        upload.set_state(State::Retired);
        self.touch(upload);
        batch.put(keys::upload(id), upload);
    }

    pub fn after_retiring(&self, id: UploadId) {
        self.repairs.drop_upload(id);
        self.surveys.ask(Occasion::Changed);
    }

    /// Holds are stored, so that a new term need not wait for every reader and writer to renew theirs.
    pub async fn hold(&self, request: v1::HoldRequest) -> Result<Empty> {
        let id = UploadId::parse(&request.upload)?;
        // A recovery rewrites records without their locks, and starts every grace time afresh.
        if self.check_trusted().is_err() {
            return Ok(Empty {});
        }
        let (_lock, mut upload) = self.lock_upload(id).await?;
        let is_recent = self.stopwatch.since(upload.used_ms, self.now_ms()) < i64::from(self.hold_every_ms() / 2);
        match upload.state() {
            State::Collected => return Err(Error::NoSuchUpload),
            // The grace time of an object begins only when it is retired.
            State::Committed => {}
            State::Open | State::Retired if is_recent => {}
            State::Open | State::Retired => {
                upload.used_ms = self.stopwatch.read(self.now_ms());
                self.catalog.write(Batch::of(keys::upload(id), &upload)).await?;
            }
        }
        Ok(Empty {})
    }
}

pub(super) fn check_open(upload: &UploadRecord) -> Result<()> {
    if upload.state() == State::Open { Ok(()) } else { Err(Error::NoSuchUpload) }
}

/// Takes an upload in parts out of the list of open ones.
pub(crate) fn leave_open(id: UploadId, upload: &UploadRecord, batch: &mut Batch) {
    if upload.multipart {
        batch.remove(keys::open_upload(&upload.bucket, &upload.key, id));
    }
}

fn check_stripe(stripe: &v1::Stripe, code: &Code, stripe_len: u32) -> Result<()> {
    at_most("bytes in a stripe", stripe.data_len as usize, stripe_len as usize)?;
    let n = code.n();
    if stripe.nodes.len() != n
        || stripe.digests.len() != n
        || stripe.digests.iter().any(|digest| digest.len() != DIGEST_LEN)
    {
        return Err(Error::invalid(format!("a stripe needs {n} nodes and {n} digests of {DIGEST_LEN} bytes")));
    }
    let holders: Vec<_> = stripe.nodes.iter().filter(|&&node| node != 0).collect();
    let need = codes::write_quorum(code);
    if holders.len() < need || holders.iter().collect::<BTreeSet<_>>().len() < holders.len() {
        return Err(Error::invalid(format!("a stripe needs at least {need} shards, each on a node of its own")));
    }
    Ok(())
}
