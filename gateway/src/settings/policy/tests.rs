//! What a policy allows, and what is refused in one.

use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::testing::{check, damaged};

fn statement() -> Value {
    json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::b/public/*"})
}

/// The policy of one statement, in which these elements are set.
fn with(changes: Value) -> S3Result<Policy> {
    let mut statement = statement();
    statement.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    Policy::parse(&json!({"Version": "2012-10-17", "Statement": [statement]}).to_string(), "b")
}

#[test]
fn a_prefix_opens_the_keys_under_it_and_nothing_else() {
    check(("[ab/.\\[é]{0,4}", "[ab/.\\[é*\n]{0,6}"), |(prefix, key)| {
        let policy =
            with(json!({"Resource": format!("arn:aws:s3:::b/{prefix}*"), "Principal": {"AWS": ["*"]}})).unwrap();
        assert_eq!(policy.allows(PublicRead::Object { key: &key }), key.starts_with(&prefix));
        for other in
            [PublicRead::ObjectVersion { key: &key }, PublicRead::Listing { prefix: Some(&key) }, PublicRead::Location]
        {
            assert!(!policy.allows(other));
        }
    });
}

#[test]
fn a_listing_is_allowed_for_the_prefixes_that_its_condition_names() {
    let listing = |condition: Value| {
        let policy =
            with(json!({"Action": "s3:ListBucket", "Resource": "arn:aws:s3:::b", "Condition": condition})).unwrap();
        assert!(!policy.allows(PublicRead::Object { key: "public/a" }));
        [None, Some("public"), Some("public/"), Some("public/a")]
            .map(|prefix| policy.allows(PublicRead::Listing { prefix }))
    };
    assert_eq!(listing(json!({})), [true; 4]);
    assert_eq!(listing(json!({"StringEquals": {"s3:prefix": ["public/", "public*"]}})), [false, false, true, false]);
    assert_eq!(listing(json!({"StringLike": {"s3:prefix": "public/*"}})), [false, false, true, true]);
}

#[test]
fn what_would_not_be_enforced_is_refused_by_name() {
    let on_listing =
        |condition: Value| json!({"Action": "s3:ListBucket", "Resource": "arn:aws:s3:::b", "Condition": condition});
    for (changes, name) in [
        (json!({"Effect": "Deny"}), "Deny"),
        (json!({"Action": ["s3:GetObject", "s3:PutObject"]}), "s3:PutObject"),
        (json!({"Action": "s3:*"}), "s3:*"),
        (json!({"Principal": {"AWS": "arn:aws:iam::1:root"}}), "arn:aws:iam::1:root"),
        (json!({"Principal": {"AWS": "*", "Service": "x"}}), "Service"),
        (json!({"NotResource": "arn:aws:s3:::b/secret"}), "NotResource"),
        (json!({"NotPrincipal": "*"}), "NotPrincipal"),
        (json!({"NotAction": "s3:PutObject"}), "NotAction"),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}), "aws:SourceIp"),
        (json!({"Resource": "arn:aws:s3:::b/${aws:username}/*"}), "${aws:username}"),
        (on_listing(json!({"StringNotLike": {"s3:prefix": "a"}})), "StringNotLike"),
        (on_listing(json!({"StringLike": {"s3:prefix": "a", "aws:Referer": "b"}})), "aws:Referer"),
        (on_listing(json!({"StringLike": {"s3:prefix": "a"}, "Bool": {}})), "Bool"),
    ] {
        let error = with(changes).unwrap_err();
        assert_eq!(error.code().as_str(), "NotImplemented", "{name}");
        assert!(error.message().unwrap().contains(name), "{error:?}");
    }
}

#[test]
fn what_is_no_policy_is_malformed() {
    let many: Vec<_> = (0..=MAX_PATTERNS).map(|number| format!("arn:aws:s3:::b/{number}")).collect();
    let wrong_statements = [
        json!({"Effect": "allow"}),
        json!({"Resource": "arn:aws:s3:::b2/*"}),
        json!({"Resource": "arn:aws:s3:::b*"}),
        json!({"Resource": "*"}),
        json!({"Resource": "arn:aws:s3:::b"}),
        json!({"Resource": many}),
        json!({"Action": []}),
        json!({"Conditions": {}}),
    ];
    let effect_twice = format!(r#"{{"Statement": {{"Effect": "Deny", {}}}"#, &statement().to_string()[1..]);
    let wrong_documents = ["", "[]", "{}", r#"{"Statement": []}"#, &effect_twice, &"[".repeat(20_000)];
    let outcomes = wrong_statements.into_iter().map(with).chain(wrong_documents.map(|text| Policy::parse(text, "b")));
    for (number, outcome) in outcomes.enumerate() {
        assert_eq!(outcome.unwrap_err().code().as_str(), "MalformedPolicy", "case {number}");
    }
}

#[test]
fn a_damaged_policy_is_refused_or_opens_no_listing() {
    let document = json!({"Version": "2012-10-17", "Statement": [statement()]}).to_string();
    check((damaged(&document), any::<Option<String>>()), |(bytes, prefix)| {
        match Policy::parse(&String::from_utf8_lossy(&bytes), "b") {
            Ok(policy) => assert!(!policy.allows(PublicRead::Listing { prefix: prefix.as_deref() })),
            Err(error) => assert!(["MalformedPolicy", "NotImplemented"].contains(&error.code().as_str())),
        }
    });
}
