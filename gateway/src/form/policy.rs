//! The policy of a form: until when it may be sent, and what its fields and its file may be.

use std::{ops::RangeInclusive, time::SystemTime};

use base64::{Engine, prelude::BASE64_STANDARD};
use s3s::{
    S3Error, S3Result,
    dto::{Timestamp, TimestampFormat},
    s3_error,
};
use serde::Deserialize;
use serde_json::Value;
use time::OffsetDateTime;

use super::Fields;
use crate::json;

/// The fields that need no condition.
const EXEMPT: [&str; 4] = ["policy", "x-amz-signature", "signature", "awsaccesskeyid"];
/// A checksum is not known when the form is signed, and can only get an upload refused.
const EXEMPT_PREFIXES: [&str; 2] = ["x-ignore-", "x-amz-checksum-"];

#[derive(Debug)]
pub struct FormPolicy {
    expiration: OffsetDateTime,
    conditions: Vec<Condition>,
    /// The sizes that the file may have.
    pub sizes: RangeInclusive<u64>,
}

#[derive(Debug)]
struct Condition {
    /// In lower case.
    field: String,
    test: Test,
    value: String,
}

#[derive(Clone, Copy, Debug)]
enum Test {
    Equals,
    StartsWith,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    expiration: String,
    conditions: Vec<Value>,
}

impl FormPolicy {
    /// Takes the value of the field `policy`.
    pub fn parse(encoded: &str) -> S3Result<Self> {
        let encoded: String = encoded.split_ascii_whitespace().collect();
        let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| invalid("it is not base64"))?;
        let document: Document = json::parse(&bytes).and_then(json::object).map_err(invalid)?;
        let expiration = Timestamp::parse(TimestampFormat::DateTime, &document.expiration)
            .map_err(|_| invalid("its expiration must be like 2026-01-31T23:59:59Z"))?;
        let mut policy = Self { expiration: expiration.into(), conditions: Vec::new(), sizes: 0..=u64::MAX };
        for condition in &document.conditions {
            policy
                .add(condition)
                .ok_or_else(|| invalid(format!("the condition {condition} is not one that S3 has")))?;
        }
        Ok(policy)
    }

    /// Returns `None` for what is no condition.
    fn add(&mut self, condition: &Value) -> Option<()> {
        if let Some(pairs) = condition.as_object().filter(|pairs| !pairs.is_empty()) {
            return pairs.iter().try_for_each(|(field, value)| self.add_test(field, Test::Equals, value));
        }
        let [operator, first, second] = condition.as_array()?.as_slice() else { return None };
        match operator.as_str()?.to_ascii_lowercase().as_str() {
            "eq" => self.add_test(first.as_str()?.strip_prefix('$')?, Test::Equals, second),
            "starts-with" => self.add_test(first.as_str()?.strip_prefix('$')?, Test::StartsWith, second),
            "content-length-range" => {
                let size = |value: &Value| value.as_u64().or_else(|| value.as_str()?.parse().ok());
                self.sizes = size(first)?.max(*self.sizes.start())..=size(second)?.min(*self.sizes.end());
                Some(())
            }
            _ => None,
        }
    }

    fn add_test(&mut self, field: &str, test: Test, value: &Value) -> Option<()> {
        let value = match value {
            Value::String(text) => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => return None,
        };
        self.conditions.push(Condition { field: field.to_ascii_lowercase(), test, value });
        Some(())
    }

    /// Refuses a form that is late, fails a condition, or has a field that no condition is about.
    pub fn check(&self, bucket: &str, fields: &Fields, now: SystemTime) -> S3Result {
        if self.expiration <= now {
            return Err(denied(format!("Policy expired {} seconds ago", (now - self.expiration).whole_seconds())));
        }
        if fields.get("bucket").is_some_and(|named| named != bucket) {
            return Err(denied("the field \"bucket\" is not the bucket that the form was sent to"));
        }
        for condition in &self.conditions {
            let value =
                if condition.field == "bucket" { bucket } else { fields.get(&condition.field).unwrap_or_default() };
            if !condition.holds_for(value) {
                let Condition { field, test, value } = condition;
                let verb = if matches!(test, Test::Equals) { "be" } else { "start with" };
                return Err(denied(format!("Policy Condition failed: the field {field:?} must {verb} {value:?}")));
            }
        }
        let needs_condition =
            |name: &&str| !EXEMPT.contains(name) && !EXEMPT_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        let mut names = fields.names().filter(needs_condition).chain(["bucket"]);
        match names.find(|&name| self.conditions.iter().all(|condition| condition.field != name)) {
            Some(name) => Err(denied(format!("Extra input fields: no condition is about {name:?}"))),
            None => Ok(()),
        }
    }
}

impl Condition {
    fn holds_for(&self, value: &str) -> bool {
        match self.test {
            Test::Equals => value == self.value,
            // A browser goes by the last of several types, so `image/png, text/html` must not pass for an image.
            Test::StartsWith if self.field == "content-type" => {
                value.split(',').all(|each| each.trim().starts_with(&self.value))
            }
            Test::StartsWith => value.starts_with(&self.value),
        }
    }
}

fn invalid(why: impl std::fmt::Display) -> S3Error {
    s3_error!(InvalidPolicyDocument, "the form's policy is not valid: {why}")
}

fn denied(why: impl std::fmt::Display) -> S3Error {
    s3_error!(AccessDenied, "Invalid according to Policy: {why}")
}
