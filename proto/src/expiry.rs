//! When a lifecycle's rules have an object or an open upload deleted.

use std::collections::BTreeMap;

use crate::{
    limits::{Invalid, MAX_KEY_LEN, MAX_OBJECT_TAGS, at_most, check_tags},
    v1::{ExpiryRule, expiry_rule::Expiry},
};

/// Milliseconds in a day.
pub const DAY_MS: u64 = 24 * 3600 * 1000;

/// What rules ask about an object, apart from its tags.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    /// Its key.
    pub key: &'a str,
    /// Its length in bytes.
    pub size: u64,
    /// When it was last modified.
    pub modified_ms: u64,
}

/// The first midnight, in UTC, by which so many days have passed.
fn midnight_after(start_ms: u64, days: u32) -> u64 {
    start_ms.div_ceil(DAY_MS).saturating_add(days.into()).saturating_mul(DAY_MS)
}

impl ExpiryRule {
    /// Refuses a rule that breaks a limit, or that would delete what has only just been written.
    pub fn check(&self) -> Result<(), Invalid> {
        at_most("bytes in a prefix", self.prefix.len(), MAX_KEY_LEN)?;
        check_tags(&self.tags, MAX_OBJECT_TAGS)?;
        if self.expiry == Some(Expiry::AfterDays(0)) || self.abort_after_days == Some(0) {
            return Err(Invalid("a number of days must be 1 or more".into()));
        }
        let asks_about_objects = !self.tags.is_empty() || self.larger_than.is_some() || self.smaller_than.is_some();
        if self.abort_after_days.is_some() && asks_about_objects {
            return Err(Invalid("a rule that aborts uploads can filter by prefix, but not by tag or size".into()));
        }
        Ok(())
    }

    /// When this rule expires an object that has these tags, if it ever does.
    pub fn expires_ms(&self, object: Candidate<'_>, tags: &BTreeMap<String, String>) -> Option<u64> {
        let has_the_tags = self.tags.iter().all(|(name, value)| tags.get(name) == Some(value));
        self.expires_ms_if_tagged(object).filter(|_| has_the_tags)
    }

    /// As `expires_ms`, supposing that the object has the rule's tags.
    pub fn expires_ms_if_tagged(&self, object: Candidate<'_>) -> Option<u64> {
        let is_large_enough = self.larger_than.is_none_or(|size| object.size > size);
        let is_small_enough = self.smaller_than.is_none_or(|size| object.size < size);
        let applies = object.key.starts_with(&self.prefix) && is_large_enough && is_small_enough;
        match self.expiry.filter(|_| applies)? {
            Expiry::AfterDays(days) => Some(midnight_after(object.modified_ms, days)),
            Expiry::AtMs(time_ms) => Some(time_ms),
        }
    }

    /// When this rule aborts an open upload, if it ever does.
    pub fn aborts_ms(&self, key: &str, begun_ms: u64) -> Option<u64> {
        let days = self.abort_after_days.filter(|_| key.starts_with(&self.prefix))?;
        Some(midnight_after(begun_ms, days))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_are_rounded_up_to_midnight() {
        let rule = ExpiryRule { expiry: Some(Expiry::AfterDays(3)), ..Default::default() };
        let expires = |modified_ms| rule.expires_ms(Candidate { key: "k", size: 0, modified_ms }, &BTreeMap::new());
        assert_eq!(expires(10 * DAY_MS), Some(13 * DAY_MS));
        assert_eq!(expires(10 * DAY_MS + 1), Some(14 * DAY_MS));
        assert_eq!(expires(u64::MAX), Some(u64::MAX));
    }

    #[test]
    fn an_object_must_meet_every_part_of_a_filter() {
        let tags = |pairs: &[(&str, &str)]| pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        let rule = ExpiryRule {
            prefix: "logs/".into(),
            tags: tags(&[("a", "1"), ("b", "2")]),
            larger_than: Some(10),
            smaller_than: Some(12),
            expiry: Some(Expiry::AtMs(5)),
            ..Default::default()
        };
        let object = Candidate { key: "logs/x", size: 11, modified_ms: 0 };
        assert_eq!(rule.expires_ms(object, &tags(&[("a", "1"), ("b", "2"), ("c", "3")])), Some(5));
        assert_eq!(rule.expires_ms(object, &tags(&[("a", "1")])), None);
        assert_eq!(rule.expires_ms(object, &tags(&[("a", "1"), ("b", "other")])), None);
        for other in
            [Candidate { key: "logs", ..object }, Candidate { size: 10, ..object }, Candidate { size: 12, ..object }]
        {
            assert_eq!(rule.expires_ms(other, &rule.tags), None);
        }
    }
}
