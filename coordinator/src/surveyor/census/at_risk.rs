//! Naming the objects that are closest to loss, and counting those that cannot be read.
//!
//! The counters are of stripes. To get to objects takes reading, so this reads a bounded sample, worst first.

use std::collections::{BTreeMap, btree_map::Entry};

use regrow_proto::{
    codes,
    id::{NodeId, UploadId},
    report,
    v1::{self, ObjectAtRisk},
};

use super::tally::{Alike, Tally};
use crate::{
    agenda::Stuck,
    catalog::{
        index::GroupCursor,
        keys,
        records::{State, UploadRecord},
    },
    decide::view::View,
    error::{Error, Result},
    surveyor::Context,
};

const SHOWN_AT_RISK: usize = 100;
const NAMED_UPLOADS: usize = 8;
const PAGE: usize = 128;
/// Stripes that are read to find objects to show.
const MOST_READ_TO_SHOW: u64 = 1024;
/// Up to this many unreadable stripes, their objects are counted. Beyond it they are estimated.
const MOST_READ_TO_COUNT: u64 = 4096;
/// Stripes of other shapes that are read on the way, as a group lists them all together.
const MOST_PASSED_OVER: u64 = 4096;

/// `degraded` are the stripes that lack a node, worst first, and `incomplete` the objects that lack a stripe.
pub(super) async fn sample(
    context: &Context,
    view: &View,
    degraded: &[Alike],
    incomplete: &[UploadId],
    tally: &mut Tally,
) -> Result<()> {
    let mut sample = Sample {
        context,
        uploads: BTreeMap::new(),
        unreadable_uploads: Vec::new(),
        objects: 0,
        stripes_read: 0,
        passed_over: 0,
    };
    let (unreadable, readable) = degraded.split_at(degraded.partition_point(|alike| alike.margin() < 0));

    sample.read(unreadable, |sample| sample.stripes_read < MOST_READ_TO_COUNT).await?;
    let unread = unreadable.iter().map(|alike| alike.cohort.stripes).sum::<u64>().saturating_sub(sample.stripes_read);
    let is_cut_short = sample.stripes_read >= MOST_READ_TO_COUNT || sample.passed_over >= MOST_PASSED_OVER;
    let objects_in_unread = (unread * sample.objects as u64).checked_div(sample.stripes_read).unwrap_or(unread);
    let estimated = if is_cut_short { objects_in_unread } else { 0 };

    sample.read(readable, |sample| sample.objects < SHOWN_AT_RISK && sample.stripes_read < MOST_READ_TO_SHOW).await?;
    for stuck in context.agenda.repairs().stuck(MOST_READ_TO_COUNT as usize) {
        sample.add_stuck(view, stuck, tally).await?;
    }
    for &id in incomplete {
        sample.add(id, 0).await?;
    }

    let mut objects: Vec<ObjectAtRisk> = sample.uploads.into_values().flatten().collect();
    let counted = objects.iter().filter(|object| object.live < object.needed).count() as u64;
    tally.unreadable_objects = (counted + estimated).min(context.index().totals().usage.objects.max(counted));
    objects.sort_by_key(|object| i64::from(object.live) - i64::from(object.needed));
    objects.truncate(SHOWN_AT_RISK);
    tally.at_risk = objects;
    tally.unreadable_uploads = sample.unreadable_uploads;
    Ok(())
}

struct Sample<'a> {
    context: &'a Context,
    /// `None` for an upload that is not an object.
    uploads: BTreeMap<UploadId, Option<ObjectAtRisk>>,
    unreadable_uploads: Vec<String>,
    objects: usize,
    stripes_read: u64,
    passed_over: u64,
}

impl Sample<'_> {
    async fn read(&mut self, all: &[Alike], wants_more: impl Fn(&Self) -> bool) -> Result<()> {
        for alike in all {
            let mut cursor = GroupCursor::new(&alike.group);
            let mut left = alike.cohort.stripes;
            while !cursor.is_done() && left > 0 && wants_more(self) && self.passed_over < MOST_PASSED_OVER {
                for listed in self.context.index().next_stripes(&mut cursor, PAGE).await? {
                    if listed.entry.shape != alike.cohort.shape {
                        self.passed_over += 1;
                    } else if wants_more(self) {
                        left = left.saturating_sub(1);
                        self.stripes_read += 1;
                        self.add(listed.id.upload, alike.live).await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Notes that an upload has a stripe with so many live shards.
    async fn add(&mut self, id: UploadId, live: usize) -> Result<()> {
        let object = match self.uploads.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let upload = read_upload(self.context, id).await?;
                if self.unreadable_uploads.len() < NAMED_UPLOADS {
                    self.unreadable_uploads
                        .extend(upload.as_ref().and_then(|upload| name_if_open_and_short(upload, live)));
                }
                let object = upload.and_then(whole_object);
                self.objects += usize::from(object.is_some());
                unknown.insert(object)
            }
        };
        if let Some(object) = object {
            object.live = object.live.min(live as u32);
        }
        Ok(())
    }

    /// Corrects the tally for a stripe of which a worker has found fewer shards than the catalog has on nodes that are up.
    async fn add_stuck(&mut self, view: &View, stuck: Stuck, tally: &mut Tally) -> Result<()> {
        let Some(upload) = read_upload(self.context, stuck.stripe.upload).await? else { return Ok(()) };
        let stripe: Option<v1::Stripe> =
            unless_undecodable(self.context.catalog().get_cached(keys::stripe(stuck.stripe)).await)?;
        let Some(stripe) = stripe.filter(|stripe| upload.wants(stripe.part)) else { return Ok(()) };
        let Ok(code) = codes::from_description(&upload.code) else { return Ok(()) };
        let live: Vec<NodeId> = stripe.holders().filter(|&node| view.is_up(node)).collect();
        let sound = (stuck.margin + code.k() as i32) as usize;
        if sound >= live.len() {
            return Ok(());
        }
        tally.degraded_stripes += u64::from(live.len() >= code.n());
        let counted = view.vital_domains(&live, live.len(), code.k());
        for domain in view.vital_domains(&live, sound, code.k()).into_iter().filter(|domain| !counted.contains(domain))
        {
            tally.expose(domain, 1);
        }
        self.add(stuck.stripe.upload, sound).await
    }
}

async fn read_upload(context: &Context, id: UploadId) -> Result<Option<UploadRecord>> {
    unless_undecodable(context.catalog().get_cached(keys::upload(id)).await)
}

/// The audit reports the records that cannot be decoded.
fn unless_undecodable<T>(read: Result<Option<T>>) -> Result<Option<T>> {
    match read {
        Err(Error::Unreadable(_)) => Ok(None),
        other => other,
    }
}

fn name_if_open_and_short(upload: &UploadRecord, live: usize) -> Option<String> {
    let is_short = codes::from_description(&upload.code).is_ok_and(|code| live < code.k());
    (upload.state() == State::Open && is_short).then(|| format!("{}/{}", upload.bucket, upload.key))
}

/// An upload as it would be shown if it had all its shards, unless it is not an object.
fn whole_object(upload: UploadRecord) -> Option<ObjectAtRisk> {
    let code = codes::from_description(&upload.code).ok().filter(|_| upload.state() == State::Committed)?;
    let total = code.n() as u32;
    Some(report!(ObjectAtRisk {
        bucket: upload.bucket,
        key: upload.key,
        live: total,
        needed: code.k() as u32,
        total: total
    }))
}
