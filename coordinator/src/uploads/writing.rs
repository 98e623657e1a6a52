//! Beginning an upload, and placing and recording its stripes.

use std::collections::BTreeSet;

use regrow_codec::Code;
use regrow_proto::{
    check::DIGEST_LEN,
    codes,
    id::{NodeId, UploadId},
    limits::{MAX_BATCH, MAX_PAGE, at_most, check_attributes, check_name},
    v1::{self, Empty},
};

use super::{LockedUpload, Uploads, check_open};
use crate::{
    agenda::{RepairRequest, SurveyReason},
    catalog::{
        Batch, keys,
        records::{BucketRecord, UploadRecord},
    },
    decide::{
        copies::StorageScheme,
        placement::{Choice, PlacementGroup},
        racks::Layout,
        spread::Spread,
        view::View,
    },
    error::{Error, Result},
    profiles::{CodeChoice, choice_for},
    term::receipts,
};

/// The stripes of a writer's request that the catalog lacks.
#[derive(Default)]
pub(super) struct NewStripes {
    pub stripes: Vec<v1::Stripe>,
    /// The catalog is known to have no other stripe of their part.
    pub are_all_of_their_part: bool,
}

impl NewStripes {
    /// The writes that record them.
    pub fn batch(&self, upload: UploadId) -> Batch {
        let mut batch = Batch::default();
        for stripe in &self.stripes {
            batch.create(keys::stripe(stripe.id(upload)), stripe);
        }
        batch
    }
}

impl Uploads {
    pub async fn begin(&self, request: v1::BeginRequest) -> Result<v1::Ticket> {
        check_name(&request.bucket, &request.key)?;
        request.attributes.as_ref().map(check_attributes).transpose()?;
        let bucket = self.buckets.get(&request.bucket).await?;
        let chosen = choice_for(&request.profile).await?;
        let short_size = request.size.filter(|_| chosen.is_none() && !request.multipart);
        let scheme = self.scheme(&chosen.map_or_else(|| bucket.code_choice(), Ok)?, short_size)?;
        let upload = UploadRecord {
            multipart: request.multipart,
            // An upload that is not in parts begins its only part now.
            next_part: u32::from(!request.multipart),
            attributes: request.attributes,
            ..open_upload(&bucket, request.key, &scheme)
        };
        Ok(v1::Ticket { offers_spare: short_size.is_some(), ..self.store_new(upload).await? })
    }

    /// How an object is to be stored. Without a size it is coded, however small it turns out.
    pub fn scheme(&self, choice: &CodeChoice, size: Option<u64>) -> Result<StorageScheme> {
        if choice.is_auto() {
            self.roster.check_has_assembled()?;
        }
        let coded = StorageScheme::coded(choice, &self.roster.view());
        Ok(match size {
            Some(size) => coded.for_size(size, self.term.policy().copies_up_to),
            None => coded,
        })
    }

    /// Gives an open upload its id, and returns the ticket for its first part.
    pub(super) async fn store_new(&self, mut upload: UploadRecord) -> Result<v1::Ticket> {
        let id = self.term.new_upload_id();
        self.touch(&mut upload);
        let ticket = self.ticket(id, &upload, 0)?;
        let mut batch = Batch::default();
        batch.create(keys::upload(id), &upload);
        if upload.multipart {
            let open = v1::OpenUpload { key: upload.key.clone(), upload: id.to_vec(), created_ms: upload.touched_ms };
            batch.put(keys::open_upload(&upload.bucket, &upload.key, id), &open);
            receipts::attach(&mut batch, &ticket);
        }
        self.catalog().write(batch).await?;
        Ok(ticket)
    }

    pub(super) fn ticket(&self, id: UploadId, upload: &UploadRecord, part: u32) -> Result<v1::Ticket> {
        Ok(v1::Ticket {
            upload: id.to_vec(),
            part,
            code: upload.code.clone(),
            stripe_len: upload.stripe_len,
            hold_every_ms: self.term.policy().hold_every_ms(),
            placements: Some(self.placements(upload, 1, &[])?),
            offers_spare: false,
        })
    }

    pub async fn place(&self, request: v1::PlaceRequest) -> Result<v1::Placements> {
        at_most("stripes", request.stripes as usize, MAX_BATCH)?;
        at_most("nodes to avoid", request.avoid.len(), 4 * MAX_PAGE)?;
        let upload = self.catalog().upload(UploadId::parse(&request.upload)?).await?.ok_or(Error::NoSuchUpload)?;
        check_open(&upload)?;
        let [avoid, holders] = [request.avoid, request.holders].map(|ids| Vec::from_iter(ids.into_iter().map(NodeId)));
        if holders.is_empty() {
            self.placements(&upload, request.stripes, &avoid)
        } else {
            self.replacement(&upload, &holders, &avoid)
        }
    }

    /// One more node for a stripe that has `holders`, if there is any.
    fn replacement(&self, upload: &UploadRecord, holders: &[NodeId], avoid: &[NodeId]) -> Result<v1::Placements> {
        let code = codes::from_description(&upload.code)?;
        at_most("holders", holders.len(), code.n())?;
        let view = self.roster.view();
        let shard_len = code.geometry(upload.stripe_len as usize).shard_len as u64;
        let successors = view.successors_for(self.catalog().index().totals().groups);
        let group = PlacementGroup::for_group_of(holders.iter().copied(), successors, &mut *self.term.rng());
        let chosen = view.choose(holders, Choice { avoid, shard_len, group });
        let nodes: Vec<u64> = chosen.iter().map(|node| node.0).collect();
        Ok(v1::Placements { addresses: view.addresses(nodes.clone()), stripes: vec![v1::Placement { nodes }] })
    }

    fn placements(&self, upload: &UploadRecord, stripes: u32, avoid: &[NodeId]) -> Result<v1::Placements> {
        let code = codes::from_description(&upload.code)?;
        let view = self.roster.view();
        let shard_len = code.geometry(upload.stripe_len as usize).shard_len as u64;
        // A writer that avoids some nodes takes as many as there are.
        if avoid.is_empty() {
            self.check_enough_nodes(&view, codes::write_quorum(&code), shard_len)?;
        }
        let rng = &mut *self.term.rng();
        let place = |_| {
            if code.rack_size() > 1 {
                let nodes = view.place_racks(code.n(), code.rack_size(), avoid, shard_len, rng);
                return v1::Placement { nodes: nodes.iter().map(|id| id.map_or(0, |id| id.0)).collect() };
            }
            let nodes = if upload.in_copies {
                self.sticky_placement.lock().place(&view, code.n(), avoid, shard_len, rng)
            } else {
                view.place(code.n(), avoid, shard_len, rng)
            };
            v1::Placement { nodes: nodes.iter().map(|id| id.0).collect() }
        };
        let stripes: Vec<_> = (0..stripes).map(place).collect();
        let addresses = view.addresses(stripes.iter().flat_map(|stripe| stripe.nodes.iter().copied()));
        Ok(v1::Placements { stripes, addresses })
    }

    /// Refuses unless `need` nodes would take a shard of this length.
    pub fn check_enough_nodes(&self, view: &View, need: usize, shard_len: u64) -> Result<()> {
        let have = view.open().filter(|member| member.free_bytes > shard_len).take(need).count();
        if have == need {
            return Ok(());
        }
        if view.awaits_anyone() && self.term.age() < self.term.policy().suspect_after {
            return Err(Error::Unavailable("the coordinator has not heard from enough nodes yet".into()));
        }
        let all = view.members().count();
        let down = all - view.up().count();
        let draining = view.up().count() - view.open().count();
        let full = view.open().count() - have;
        let advice = if all < need {
            view.shape().advice_for_too_few_nodes()
        } else {
            "add nodes, or choose a profile with a smaller k".into()
        };
        let cause = format!("of {all} nodes, {down} are down, {draining} draining and {full} full; {advice}");
        Err(Error::NotEnoughNodes { have, need, cause })
    }

    pub async fn record(&self, request: v1::RecordRequest) -> Result<Empty> {
        let upload = self.lock(UploadId::parse(&request.upload)?).await?;
        let new = self.new_stripes(upload.id, &upload.record, &request).await?;
        self.catalog().write_in_pieces(new.batch(upload.id)).await?;
        self.after_recording(&upload, &request);
        Ok(Empty {})
    }

    /// Checks a writer's stripes, and returns those that the catalog lacks. One that it has stays
    /// as it is, as repair may have moved its shards since.
    pub(super) async fn new_stripes(
        &self,
        id: UploadId,
        upload: &UploadRecord,
        request: &v1::RecordRequest,
    ) -> Result<NewStripes> {
        check_open(upload)?;
        at_most("stripes", request.stripes.len(), MAX_BATCH)?;
        at_most("stragglers", request.stragglers.len(), MAX_PAGE)?;
        let code = codes::from_description(&upload.code)?;
        let Some(first) = request.stripes.first() else { return Ok(NewStripes::default()) };
        for (stripe, index) in request.stripes.iter().zip(u64::from(first.index)..) {
            let is_consecutive = stripe.part == first.part && u64::from(stripe.index) == index;
            let part_was_begun = stripe.part < upload.next_part;
            if !is_consecutive || !part_was_begun {
                return Err(Error::invalid("the stripes must be consecutive ones of a part that was begun"));
            }
            check_stripe(stripe, &code, upload.stripe_len)?;
        }
        let recorded = self.catalog().range(keys::stripes_from(first.id(id)), request.stripes.len()).await?;
        let recorded: BTreeSet<_> = recorded.into_iter().map(|(key, _)| key).collect();
        let is_new = |stripe: &&v1::Stripe| !recorded.contains(&keys::stripe(stripe.id(id)));
        Ok(NewStripes {
            stripes: request.stripes.iter().filter(is_new).cloned().collect(),
            are_all_of_their_part: first.index == 0 && recorded.is_empty(),
        })
    }

    /// Tells the roster of new stripes, and hands to repair those that are short of a shard, damaged, misplaced,
    /// on a node that has gone meanwhile, or perhaps on one node too many.
    /// Called after the write, so that either this or the census for that node sees them.
    pub(super) fn after_recording(&self, upload: &LockedUpload<'_>, request: &v1::RecordRequest) {
        let id = upload.id;
        let view = self.roster.view();
        let code = codes::from_description(&upload.record.code).ok();
        self.agenda.surveys().ask(SurveyReason::CountsOutdated);
        for stripe in &request.stripes {
            self.roster.note_sent(stripe.id(id), stripe.holders());
            let is_whole = stripe.nodes.iter().all(|&node| view.is_up(NodeId(node)));
            let may_stay = stripe.nodes.iter().all(|&node| view.takes(NodeId(node), 0));
            let was_reported = self.roster.take_report(stripe.id(id));
            let may_have_surplus = !request.stragglers.is_empty();
            let spread = code.as_ref().filter(|_| is_whole).map_or(Spread::Even, |code| spread_of(&view, code, stripe));
            if !is_whole || !may_stay || was_reported || spread != Spread::Even || may_have_surplus {
                let also_ask = request.stragglers.iter().copied().map(NodeId).collect();
                let repair = RepairRequest {
                    deficient: !is_whole || was_reported,
                    misplaced: spread.is_misplaced(),
                    probe: was_reported,
                    also_ask,
                    ..RepairRequest::default()
                };
                self.agenda.repairs().add(stripe.id(id), repair);
            }
        }
    }
}

/// The record of an upload that has begun no part.
pub(super) fn open_upload(bucket: &BucketRecord, key: String, scheme: &StorageScheme) -> UploadRecord {
    UploadRecord {
        in_copies: scheme.in_copies,
        is_auto: scheme.is_auto,
        ..UploadRecord::new(bucket, key, &scheme.code)
    }
}

fn spread_of(view: &View, code: &Code, stripe: &v1::Stripe) -> Spread {
    let shard_len = code.geometry(stripe.data_len as usize).shard_len as u64;
    view.spread_of(&Layout::of(stripe, code.rack_size()), code.k(), shard_len)
}

fn check_stripe(stripe: &v1::Stripe, code: &Code, stripe_len: u32) -> Result<()> {
    at_most("bytes in a stripe", stripe.data_len as usize, stripe_len as usize)?;
    let n = code.n();
    let has_all_digests = stripe.digests.len() == n && stripe.digests.iter().all(|digest| digest.len() == DIGEST_LEN);
    if stripe.nodes.len() != n || !has_all_digests {
        return Err(Error::invalid(format!("a stripe needs {n} nodes and {n} digests of {DIGEST_LEN} bytes")));
    }
    let shards = stripe.holders().count();
    let distinct_holders = stripe.holders().collect::<BTreeSet<_>>().len();
    let need = codes::write_quorum(code);
    if shards < need || distinct_holders < shards {
        return Err(Error::invalid(format!("a stripe needs at least {need} shards, each on a node of its own")));
    }
    Ok(())
}
