//! Carrying out the buckets' lifecycles.
//!
//! A *pass* over a bucket reads only the keys under the prefixes of its rules. A bucket gets one when the
//! term begins, when its rules change, and then after a rest that grows with what the last pass has read.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use futures::future::join_all;
use regrow_catalog::backend::Key;
use regrow_daemon::job::Job;
use regrow_disk::record::{Unreadable, decode};
use regrow_proto::{
    expiry::Candidate,
    v1::{self, ExpiryRule, SettingKind, Summary},
};

use super::Context;
use crate::{
    catalog::{
        keys,
        records::{BucketRecord, Stamp},
    },
    error::{Error, Result},
    uploads::Lifecycle,
};

const SHORTEST_REST_MS: u64 = 5_000;
const LONGEST_REST_MS: u64 = 3_600_000;
const REST_MS_A_RECORD: u64 = 10;

pub(super) struct Expiry {
    context: Context,
    /// The buckets that have a lifecycle, by name.
    schedule: BTreeMap<String, NextPass>,
    /// What `Buckets::changes` was when the schedule was made.
    scheduled_at_change: Option<u64>,
}

#[derive(Clone, Copy)]
struct NextPass {
    /// When the bucket's rules were put.
    stamp: Stamp,
    due_ms: u64,
}

struct Pass<'a> {
    context: &'a Context,
    lifecycle: Lifecycle,
    records_read: u64,
    objects_expired: u64,
    uploads_aborted: u64,
}

impl Job for Expiry {
    type Error = String;

    fn name(&self) -> &'static str {
        "lifecycle"
    }

    fn first_rest(&self) -> Duration {
        self.context.term.policy().heartbeat_interval()
    }

    /// Makes the passes that are due. One that fails holds up no other, and is due again at the next step.
    async fn step(&mut self) -> Result<Duration, String> {
        let term = self.context.term.clone();
        let mut outcome = Ok(term.policy().heartbeat_interval());
        if !may_expire(&self.context) {
            return outcome;
        }
        self.update_schedule().await;
        for (bucket, next) in self.schedule.iter_mut().filter(|(_, next)| next.due_ms <= term.now_ms()) {
            match pass_over(&self.context, bucket).await {
                Ok(records_read) => {
                    next.due_ms =
                        term.now_ms() + (records_read * REST_MS_A_RECORD).clamp(SHORTEST_REST_MS, LONGEST_REST_MS);
                }
                Err(error) => outcome = Err(format!("bucket {bucket:?}: {error}")),
            }
        }
        outcome
    }

    fn backoff(&self) -> RangeInclusive<Duration> {
        self.context.heartbeats(1..=5)
    }
}

impl Expiry {
    pub fn new(context: Context) -> Self {
        Self { context, schedule: BTreeMap::new(), scheduled_at_change: None }
    }

    async fn update_schedule(&mut self) {
        let buckets = self.context.buckets.pin().await;
        let change = Some(self.context.buckets.changes());
        if self.scheduled_at_change == change {
            return;
        }
        let mut schedule = BTreeMap::new();
        for bucket in buckets.iter() {
            let Some(stamp) = bucket.setting_stamp(SettingKind::Lifecycle) else { continue };
            let unchanged = self.schedule.remove(&bucket.name).filter(|next| next.stamp == stamp);
            if unchanged.is_none() {
                report_rules_out_of_force(&self.context, bucket).await;
            }
            schedule.insert(bucket.name.clone(), unchanged.unwrap_or(NextPass { stamp, due_ms: 0 }));
        }
        self.schedule = schedule;
        self.scheduled_at_change = change;
    }
}

async fn report_rules_out_of_force(context: &Context, bucket: &BucketRecord) {
    // If the rules cannot be read, the pass says so.
    for id in context.buckets.rules_with_empty_and(bucket).await.unwrap_or_default() {
        context.agenda.tell_operator(format!(
            "lifecycle rule {id:?} of bucket {:?} is disabled, as its And is empty and would take every object: put \
             the lifecycle again with the filter that was meant",
            bucket.name
        ));
    }
}

/// A catalog that may be an old copy may have rules and tags that have been changed since.
fn may_expire(context: &Context) -> bool {
    context.roster.check_ready().is_ok() && context.roster.may_delete() && context.term.calendar().allows_expiry()
}

/// Returns how many records it has read.
async fn pass_over(context: &Context, name: &str) -> Result<u64> {
    let Ok(bucket) = context.buckets.get(name).await else { return Ok(0) };
    let setting = context.buckets.setting_of(&bucket, SettingKind::Lifecycle).await?;
    let Some((stamp, setting)) = bucket.setting_stamp(SettingKind::Lifecycle).zip(setting) else { return Ok(0) };
    let lifecycle = Lifecycle { bucket: bucket.name, stamp, rules: setting.rules };
    let mut pass = Pass { context, lifecycle, records_read: 0, objects_expired: 0, uploads_aborted: 0 };
    for prefix in pass.prefixes_of(|rule| rule.expiry.is_some()) {
        pass.expire_under(&prefix).await?;
    }
    for prefix in pass.prefixes_of(|rule| rule.abort_after_days.is_some()) {
        pass.abort_under(&prefix).await?;
    }
    let Pass { objects_expired, uploads_aborted, .. } = pass;
    if objects_expired + uploads_aborted > 0 {
        tracing::info!(bucket = name, objects_expired, uploads_aborted, "a lifecycle is carried out");
    }
    Ok(pass.records_read)
}

impl Pass<'_> {
    /// The prefixes of some of the rules, without those that lie under another.
    fn prefixes_of(&self, is_chosen: fn(&ExpiryRule) -> bool) -> Vec<String> {
        let chosen = self.lifecycle.rules.iter().filter(|rule| is_chosen(rule));
        let mut prefixes: Vec<String> = chosen.map(|rule| rule.prefix.clone()).collect();
        prefixes.sort();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier.as_str()));
        prefixes
    }

    async fn may_go_on(&self) -> bool {
        may_expire(self.context) && self.lifecycle.is_in_force(&self.context.buckets.pin().await)
    }

    async fn expire_under(&mut self, prefix: &str) -> Result<()> {
        let context = self.context;
        let mut scan = context.catalog().scan(keys::under(&keys::object(&self.lifecycle.bucket, prefix)));
        loop {
            let page = scan.next_page().await?;
            let _working = context.term.enter_background_work().await;
            if page.is_empty() || !self.may_go_on().await {
                return Ok(());
            }
            self.records_read += page.len() as u64;
            let attempts: Vec<_> = page.iter().map(|(key, value)| self.expire_if_due(key, value)).collect();
            // All run to their end, as none may drop its locks while its write is on its way.
            for outcome in join_all(attempts).await {
                match outcome {
                    Ok(has_expired) => self.objects_expired += u64::from(has_expired),
                    // The audit reports such records. They must not keep the objects after them for ever.
                    Err(Error::Unreadable(_)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
    }

    /// The entry may be outdated by now, so it only rules out the objects that need no closer look.
    async fn expire_if_due(&self, stored_key: &Key, value: &[u8]) -> Result<bool> {
        let key = &stored_key[keys::object(&self.lifecycle.bucket, "").len()..];
        let key = str::from_utf8(key).map_err(|_| Unreadable::Damaged)?;
        let summary: Summary = decode(value)?;
        let expires_ms = |modified_ms| {
            let candidate = Candidate { key, size: summary.size(), modified_ms };
            self.lifecycle.rules.iter().filter_map(|rule| rule.expires_ms_if_tagged(candidate)).min()
        };
        let may_be_due = self.context.term.calendar().has_expired(summary.modified_ms, expires_ms);
        if may_be_due { self.context.uploads.expire(&self.lifecycle, key).await } else { Ok(false) }
    }

    async fn abort_under(&mut self, prefix: &str) -> Result<()> {
        let context = self.context;
        let mut scan = context.catalog().scan(keys::under(&keys::open_uploads(&self.lifecycle.bucket, prefix)));
        while let Some(v1::OpenUpload { key, upload, created_ms }) = scan.next().await? {
            self.records_read += 1;
            let aborts_ms =
                |begun_ms| self.lifecycle.rules.iter().filter_map(|rule| rule.aborts_ms(&key, begun_ms)).min();
            if !context.term.calendar().has_expired(created_ms, aborts_ms) {
                continue;
            }
            let _working = context.term.enter_background_work().await;
            if !self.may_go_on().await {
                break;
            }
            match context.uploads.abort(v1::UploadName { bucket: self.lifecycle.bucket.clone(), key, upload }).await {
                Ok(_) => self.uploads_aborted += 1,
                Err(Error::NoSuchUpload) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
