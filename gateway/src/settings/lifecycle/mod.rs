//! Lifecycle configurations, and the rules of expiry that the coordinator carries out for them.

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeSet,
    time::{Duration, UNIX_EPOCH},
};

use regrow_client::ObjectInfo;
use regrow_proto::{
    expiry::{Candidate, DAY_MS},
    limits::{MAX_EXPIRY_RULES, MAX_OBJECT_TAGS},
    v1::{ExpiryRule, Setting, expiry_rule::Expiry},
};
use s3s::{
    S3Result,
    dto::{
        BucketLifecycleConfiguration, ExpirationStatus, LifecycleExpiration, LifecycleRule, LifecycleRuleAndOperator,
    },
    s3_error,
};
use time::{OffsetDateTime, UtcOffset};

use super::tags;
use crate::xml;

/// What S3 reports in `x-amz-transition-default-minimum-object-size`. Terraform waits until it reads this back.
pub const TRANSITION_MINIMUM: &str = "all_storage_classes_128K";
const MAX_ID_LEN: usize = 255;
/// The start of the year 10000, which an HTTP date cannot have.
const END_OF_DATES_MS: u64 = 253_402_300_800_000;

/// Checks a configuration, and gives each rule an id if it lacks one.
pub fn to_setting(mut configuration: BucketLifecycleConfiguration) -> S3Result<Setting> {
    let count = configuration.rules.len();
    if !(1..=MAX_EXPIRY_RULES).contains(&count) {
        return Err(s3_error!(MalformedXML, "a lifecycle has 1 to {MAX_EXPIRY_RULES} rules, not {count}"));
    }
    name_rules(&mut configuration.rules)?;
    // `s3s` would write the local time of a date with an offset, and call it UTC.
    for date in configuration.rules.iter_mut().filter_map(|rule| rule.expiration.as_mut()?.date.as_mut()) {
        let in_utc = OffsetDateTime::from(date.clone()).checked_to_offset(UtcOffset::UTC);
        *date = in_utc.ok_or_else(|| s3_error!(InvalidArgument, "a Date must lie before the year 10000"))?.into();
    }
    let mut rules = Vec::new();
    for rule in &configuration.rules {
        let expiry_rule = to_expiry_rule(rule).map_err(|mut error| {
            error.set_message(format!(
                "rule {:?}: {}",
                rule.id.as_deref().unwrap_or_default(),
                error.message().unwrap_or_default()
            ));
            error
        })?;
        match rule.status.as_str() {
            ExpirationStatus::ENABLED => rules.push(expiry_rule),
            ExpirationStatus::DISABLED => {}
            other => return Err(s3_error!(MalformedXML, "a rule's Status is Enabled or Disabled, not {other:?}")),
        }
    }
    Ok(Setting { document: xml::write(&configuration)?, rules })
}

/// The value of `x-amz-expiration` for an object, if a rule is going to expire it.
pub fn expiration(rules: &[ExpiryRule], object: &ObjectInfo) -> Option<String> {
    let modified_ms = object.modified.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64;
    let candidate = Candidate { key: &object.key, size: object.size, modified_ms };
    let times = rules.iter().filter_map(|rule| Some((rule.expires_ms(candidate, &object.attributes.tags)?, &rule.id)));
    let (time_ms, id) = times.min().filter(|&(time_ms, _)| time_ms < END_OF_DATES_MS)?;
    let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(time_ms));
    Some(format!(r#"expiry-date="{date}", rule-id="{}""#, urlencoding::encode(id)))
}

fn name_rules(rules: &mut [LifecycleRule]) -> S3Result {
    let mut ids = BTreeSet::new();
    for id in rules.iter().filter_map(|rule| rule.id.clone()).filter(|id| !id.is_empty()) {
        if id.chars().count() > MAX_ID_LEN {
            return Err(s3_error!(InvalidArgument, "a rule's ID may have {MAX_ID_LEN} characters"));
        }
        if let Some(id) = ids.replace(id) {
            return Err(s3_error!(InvalidArgument, "two rules have the ID {id:?}"));
        }
    }
    let mut free_ids = (1..).map(|number| format!("rule-{number}")).filter(|id| !ids.contains(id));
    for rule in rules.iter_mut().filter(|rule| rule.id.as_ref().is_none_or(String::is_empty)) {
        rule.id = free_ids.next();
    }
    Ok(())
}

/// The actions on earlier versions and on delete markers are accepted. There are none for them to act on.
fn to_expiry_rule(rule: &LifecycleRule) -> S3Result<ExpiryRule> {
    if rule.transitions.is_some() || rule.noncurrent_version_transitions.is_some() {
        return Err(s3_error!(NotImplemented, "a Transition is not supported, as there is only one storage class"));
    }
    let has_an_action = rule.expiration.is_some()
        || rule.abort_incomplete_multipart_upload.is_some()
        || rule.noncurrent_version_expiration.is_some();
    if !has_an_action {
        return Err(s3_error!(InvalidRequest, "it needs an Expiration or an AbortIncompleteMultipartUpload"));
    }
    let filter = filter_of(rule)?;
    let size = |size: i64| u64::try_from(size).map_err(|_| s3_error!(InvalidArgument, "a size cannot be negative"));
    let abort = rule.abort_incomplete_multipart_upload.as_ref();
    let expiry_rule = ExpiryRule {
        id: rule.id.clone().unwrap_or_default(),
        prefix: filter.prefix.unwrap_or_default(),
        tags: tags::from_set(filter.tags.unwrap_or_default(), MAX_OBJECT_TAGS)?,
        larger_than: filter.object_size_greater_than.map(size).transpose()?,
        smaller_than: filter.object_size_less_than.map(size).transpose()?,
        expiry: rule.expiration.as_ref().map(to_expiry).transpose()?.flatten(),
        abort_after_days: abort.map(|abort| days(abort.days_after_initiation.unwrap_or(0))).transpose()?,
    };
    expiry_rule.check().map_err(|invalid| s3_error!(InvalidRequest, "{invalid}"))?;
    Ok(expiry_rule)
}

/// All that an object must meet, in whichever of S3's three ways the rule says it.
fn filter_of(rule: &LifecycleRule) -> S3Result<LifecycleRuleAndOperator> {
    let filter = match (&rule.filter, &rule.prefix) {
        (Some(filter), None) => filter.clone(),
        (None, Some(prefix)) => {
            return Ok(LifecycleRuleAndOperator { prefix: Some(prefix.clone()), ..Default::default() });
        }
        _ => {
            return Err(s3_error!(
                MalformedXML,
                "it needs either a Filter or a Prefix; an empty one takes every object"
            ));
        }
    };
    let tests = [
        filter.and.is_some(),
        filter.prefix.is_some(),
        filter.tag.is_some(),
        filter.object_size_greater_than.is_some(),
        filter.object_size_less_than.is_some(),
    ];
    if tests.into_iter().filter(|&is_given| is_given).count() > 1 {
        return Err(s3_error!(MalformedXML, "a Filter with several tests must have them inside an And"));
    }
    if filter.and.as_ref().is_some_and(|and| count_tests(and) < 2) {
        return Err(s3_error!(
            MalformedXML,
            "an And needs two or more tests: put a single one directly in the Filter, or leave the Filter empty to \
             take every object"
        ));
    }
    Ok(filter.and.unwrap_or(LifecycleRuleAndOperator {
        prefix: filter.prefix,
        tags: filter.tag.map(|tag| vec![tag]),
        object_size_greater_than: filter.object_size_greater_than,
        object_size_less_than: filter.object_size_less_than,
    }))
}

/// An empty prefix counts, as it does in S3. Terraform sends one beside a single tag or size.
fn count_tests(and: &LifecycleRuleAndOperator) -> usize {
    let others = [and.prefix.is_some(), and.object_size_greater_than.is_some(), and.object_size_less_than.is_some()];
    and.tags.as_ref().map_or(0, Vec::len) + others.into_iter().filter(|&is_given| is_given).count()
}

fn to_expiry(expiration: &LifecycleExpiration) -> S3Result<Option<Expiry>> {
    match (expiration.days, expiration.date.clone()) {
        (Some(count), None) => Ok(Some(Expiry::AfterDays(days(count)?))),
        (None, Some(date)) => {
            let date = OffsetDateTime::from(date);
            let time_ms = date.unix_timestamp() * 1000;
            if time_ms % DAY_MS as i64 != 0 || date.nanosecond() != 0 {
                return Err(s3_error!(InvalidArgument, "a Date must be a midnight in UTC"));
            }
            Ok(Some(Expiry::AtMs(u64::try_from(time_ms).unwrap_or(0))))
        }
        (None, None) if expiration.expired_object_delete_marker.is_some() => Ok(None),
        _ => Err(s3_error!(MalformedXML, "an Expiration has either Days or a Date")),
    }
}

fn days(count: i32) -> S3Result<u32> {
    let count = u32::try_from(count).ok().filter(|&count| count > 0);
    count.ok_or_else(|| s3_error!(InvalidArgument, "a number of days must be 1 or more"))
}
