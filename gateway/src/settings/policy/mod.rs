//! Bucket policies. The only kind that is enforced lets anyone read, and any other is refused by name.

#[cfg(test)]
mod tests;

use s3s::{S3Error, S3Result, s3_error};
use serde::Deserialize;
use serde_json::Value;
use wildmatch::WildMatch;

use crate::json;

const VERSIONS: [&str; 2] = ["2012-10-17", "2008-10-17"];
const RESOURCE_PREFIX: &str = "arn:aws:s3:::";
/// Each request without a key is compared with all of them.
const MAX_PATTERNS: usize = 256;

/// What a policy can let anyone do.
#[derive(Clone, Copy, Debug)]
pub enum PublicRead<'a> {
    Object {
        key: &'a str,
    },
    /// As `Object`, with a version named.
    ObjectVersion {
        key: &'a str,
    },
    Listing {
        prefix: Option<&'a str>,
    },
    Location,
}

/// All that a policy's statements allow together.
#[derive(Debug, Default)]
pub struct Policy {
    keys: Vec<WildMatch>,
    keys_with_version: Vec<WildMatch>,
    listings: Vec<Listings>,
    tells_location: bool,
}

#[derive(Debug)]
enum Listings {
    All,
    WithPrefix(String),
    WithPrefixLike(WildMatch),
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Document {
    version: Option<String>,
    #[serde(rename = "Id")]
    _id: Option<String>,
    statement: Value,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Statement {
    #[serde(rename = "Sid")]
    _id: Option<String>,
    effect: String,
    principal: Option<Value>,
    action: Option<Value>,
    resource: Option<Value>,
    condition: Option<serde_json::Map<String, Value>>,
    #[serde(flatten)]
    others: serde_json::Map<String, Value>,
}

/// What a statement's resources name.
#[derive(Default)]
struct Resources {
    has_bucket: bool,
    key_patterns: Vec<String>,
}

impl<'a> PublicRead<'a> {
    pub fn of_object(key: &'a str, version: Option<&str>) -> Self {
        if version.is_some() { Self::ObjectVersion { key } } else { Self::Object { key } }
    }
}

impl Policy {
    pub fn parse(text: &str, bucket: &str) -> S3Result<Self> {
        let value = json::parse(text.as_bytes()).map_err(malformed)?;
        let document: Document = json::object(value).map_err(malformed)?;
        if let Some(version) = document.version.filter(|version| !VERSIONS.contains(&version.as_str())) {
            return Err(malformed(format!("the Version must be {}, not {version:?}", VERSIONS[0])));
        }
        let statements = one_or_many(document.statement);
        if statements.is_empty() {
            return Err(malformed("it has no Statement; delete the policy instead"));
        }
        let mut policy = Self::default();
        for statement in statements {
            policy.add(json::object(statement).map_err(malformed)?, bucket)?;
            if policy.keys.len() + policy.keys_with_version.len() + policy.listings.len() > MAX_PATTERNS {
                return Err(malformed(format!("it may have {MAX_PATTERNS} patterns of keys and prefixes")));
            }
        }
        Ok(policy)
    }

    pub fn allows(&self, read: PublicRead<'_>) -> bool {
        match read {
            PublicRead::Object { key } => self.keys.iter().any(|pattern| pattern.matches(key)),
            PublicRead::ObjectVersion { key } => self.keys_with_version.iter().any(|pattern| pattern.matches(key)),
            PublicRead::Listing { prefix } => self.listings.iter().any(|listings| listings.include(prefix)),
            PublicRead::Location => self.tells_location,
        }
    }

    fn add(&mut self, statement: Statement, bucket: &str) -> S3Result {
        if let Some(name) = statement.others.keys().next() {
            let is_known_to_s3 = ["NotPrincipal", "NotAction", "NotResource"].contains(&name.as_str());
            return Err(if is_known_to_s3 {
                unenforced(name)
            } else {
                malformed(format!("{name:?} is no part of a statement"))
            });
        }
        match statement.effect.as_str() {
            "Allow" => {}
            "Deny" => return Err(unenforced("the Effect Deny")),
            other => return Err(malformed(format!("an Effect is Allow or Deny, not {other:?}"))),
        }
        check_is_everyone(statement.principal.ok_or_else(|| malformed("a statement needs a Principal"))?)?;
        let actions = strings("Action", statement.action)?;
        let resources = Resources::parse(strings("Resource", statement.resource)?, bucket)?;
        let condition = statement.condition.unwrap_or_default();
        let patterns = || resources.key_patterns.iter().map(|pattern| WildMatch::new(pattern));

        let mut grants_something = false;
        let mut distinct = Vec::new();
        for action in actions {
            let name = action.to_ascii_lowercase();
            if distinct.contains(&name) {
                continue;
            }
            if name != "s3:listbucket" && !condition.is_empty() {
                return Err(unenforced(format!("a Condition ({}) on {action}", Value::from(condition))));
            }
            grants_something |= match name.as_str() {
                "s3:getobject" => {
                    self.keys.extend(patterns());
                    !resources.key_patterns.is_empty()
                }
                "s3:getobjectversion" => {
                    self.keys_with_version.extend(patterns());
                    !resources.key_patterns.is_empty()
                }
                "s3:listbucket" => {
                    let listings = Listings::parse(&condition)?;
                    self.listings.extend(listings.into_iter().filter(|_| resources.has_bucket));
                    resources.has_bucket
                }
                "s3:getbucketlocation" => {
                    self.tells_location |= resources.has_bucket;
                    resources.has_bucket
                }
                _ => return Err(unenforced(format!("the Action {action}"))),
            };
            distinct.push(name);
        }
        if !grants_something {
            return Err(malformed(format!(
                "a statement's Action applies to none of its resources: objects are {RESOURCE_PREFIX}{bucket}/*, and \
                 the listing is {RESOURCE_PREFIX}{bucket}"
            )));
        }
        Ok(())
    }
}

impl Resources {
    fn parse(names: Vec<String>, bucket: &str) -> S3Result<Self> {
        let mut resources = Self::default();
        for name in names {
            let rest = name.strip_prefix(RESOURCE_PREFIX).and_then(|rest| rest.strip_prefix(bucket));
            match rest.map(|rest| (rest, rest.strip_prefix('/'))) {
                Some(("", _)) => resources.has_bucket = true,
                Some((_, Some(pattern))) => resources.key_patterns.push(pattern.into()),
                _ => {
                    return Err(malformed(format!(
                        "the Resource {name:?} is not {RESOURCE_PREFIX}{bucket}, nor under it"
                    )));
                }
            }
        }
        Ok(resources)
    }
}

impl Listings {
    /// Several operators would all have to hold, so only one is taken.
    fn parse(condition: &serde_json::Map<String, Value>) -> S3Result<Vec<Self>> {
        let mut operators = condition.iter();
        let Some((operator, tests)) = operators.next() else { return Ok(vec![Self::All]) };
        if let Some((second, _)) = operators.next() {
            return Err(unenforced(format!("a Condition with both {operator} and {second}")));
        }
        let listings: fn(String) -> Self = match operator.as_str() {
            "StringEquals" => Self::WithPrefix,
            "StringLike" => |pattern| Self::WithPrefixLike(WildMatch::new(&pattern)),
            _ => return Err(unenforced(format!("the Condition {operator} ({tests})"))),
        };
        let tests: Vec<_> = tests.as_object().into_iter().flatten().collect();
        match tests[..] {
            [(name, prefixes)] if name.eq_ignore_ascii_case("s3:prefix") => {
                Ok(strings(name, Some(prefixes.clone()))?.into_iter().map(listings).collect())
            }
            _ => {
                Err(unenforced(format!("a Condition on {:?}", tests.iter().map(|(name, _)| name).collect::<Vec<_>>())))
            }
        }
    }

    fn include(&self, prefix: Option<&str>) -> bool {
        match self {
            Self::All => true,
            Self::WithPrefix(allowed) => prefix == Some(allowed),
            Self::WithPrefixLike(pattern) => prefix.is_some_and(|prefix| pattern.matches(prefix)),
        }
    }
}

fn check_is_everyone(principal: Value) -> S3Result {
    let is_star = |value: &Value| *value == "*" || value.as_array().is_some_and(|list| *list == ["*"]);
    let is_any_account =
        principal.as_object().is_some_and(|kinds| kinds.len() == 1 && kinds.get("AWS").is_some_and(is_star));
    if principal == "*" || is_any_account { Ok(()) } else { Err(unenforced(format!("the Principal {principal}"))) }
}

fn one_or_many(value: Value) -> Vec<Value> {
    match value {
        Value::Array(values) => values,
        value => vec![value],
    }
}

fn strings(name: &str, value: Option<Value>) -> S3Result<Vec<String>> {
    let values = value.map(one_or_many).filter(|values| !values.is_empty());
    let string = |value: Value| match value {
        Value::String(text) if text.contains("${") => Err(unenforced(format!("the variable in {text:?}"))),
        Value::String(text) => Ok(text),
        other => Err(malformed(format!("{name} must be a string or a list of strings, not {other}"))),
    };
    values.ok_or_else(|| malformed(format!("a statement needs its {name}")))?.into_iter().map(string).collect()
}

fn malformed(why: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedPolicy, "the policy is not valid: {why}")
}

fn unenforced(part: impl std::fmt::Display) -> S3Error {
    s3_error!(
        NotImplemented,
        "{part} would not be enforced. A policy can only allow the Principal \"*\" to s3:GetObject, s3:GetObjectVersion, \
         s3:GetBucketLocation and s3:ListBucket, the last with an optional StringEquals or StringLike on s3:prefix"
    )
}
