//! Reading forms, and holding them to their policies.

use std::time::{Duration, SystemTime};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use proptest::prelude::*;
use s3s::S3Result;
use serde_json::{Value, json};

use super::*;
use crate::{
    body::Frames,
    testing::{check, damaged},
};

const CONTENT_TYPE: &str = "multipart/form-data; boundary=XyZ";
/// 2001-09-09, which is before the policies here expire.
const NOW: Duration = Duration::from_secs(1_000_000_000);

fn body(fields: &[(&str, &str)], file: &[u8]) -> Vec<u8> {
    let field = |(name, value): &(&str, &str)| {
        format!("--XyZ\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let start: String = fields.iter().map(field).collect();
    let file_head =
        "--XyZ\r\nContent-Disposition: form-data; name=\"file\"; filename=\"C:\\\\photos\\\\cat.png\"\r\n\r\n";
    [start.as_bytes(), file_head.as_bytes(), file, b"\r\n--XyZ--\r\n"].concat()
}

fn read_frames(mut frames: Frames<'static>) -> S3Result<(Fields, Vec<u8>)> {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let Form { fields, file } = Form::read(CONTENT_TYPE, &mut frames).await?;
        Ok((fields, file.try_collect::<Vec<_>>().await?.concat()))
    })
}

fn read(body: &[u8], frame_len: usize) -> S3Result<(Fields, Vec<u8>)> {
    let frames: Vec<_> = body.chunks(frame_len).map(|frame| Ok(Bytes::copy_from_slice(frame))).collect();
    read_frames(stream::iter(frames).boxed())
}

fn code<T>(outcome: S3Result<T>) -> String {
    outcome.map_or_else(|error| error.code().as_str().into(), |_| "accepted".into())
}

fn policy(conditions: Value) -> S3Result<FormPolicy> {
    let document = json!({"expiration": "2002-01-01T00:00:00.000Z", "conditions": conditions});
    FormPolicy::parse(&BASE64_STANDARD.encode(document.to_string()))
}

fn outcome(conditions: Value, fields: &[(&str, &str)]) -> String {
    let (fields, _) = read(&body(fields, b""), 1000).unwrap();
    code(policy(conditions).and_then(|policy| policy.check("b", &fields, SystemTime::UNIX_EPOCH + NOW)))
}

#[test]
fn a_file_comes_through_exactly_however_it_arrives() {
    let pieces = prop::collection::vec(prop::sample::select(vec!["\r\n", "--", "Xy", "\r\n--Xy", "a", "\0"]), 0..12);
    // Some files end just before, and some just after, the start of the body that is read first.
    let padding = prop_oneof![0..10usize, MAX_FIELDS_LEN - 300..MAX_FIELDS_LEN];
    check((pieces, padding, 50..5000usize), |(pieces, padding, frame_len)| {
        let file = "p".repeat(padding) + &pieces.concat();
        let (fields, read_file) = read(&body(&[("Key", "up/${filename}")], file.as_bytes()), frame_len).unwrap();
        assert_eq!(fields.get("key"), Some("up/cat.png"));
        assert!(read_file == file.as_bytes());
    });
}

#[test]
fn a_body_that_is_cut_before_the_files_boundary_is_refused() {
    let whole = body(&[("key", "k")], b"the file");
    for len in 0..whole.len() - "--\r\n".len() {
        assert_eq!(code(read(&whole[..len], 7)), "MalformedPOSTRequest", "{len}");
    }
}

#[test]
fn no_part_of_a_form_but_its_file_can_go_on_for_ever() {
    let field_head = "--XyZ\r\nContent-Disposition: form-data; name=\"key\"\r\n";
    for start in [String::new(), field_head.into(), format!("{field_head}\r\n")] {
        let endless = stream::iter([Bytes::from(start)]).chain(stream::repeat(Bytes::from_static(&[b'a'; 1000])));
        assert_eq!(code(read_frames(endless.map(Ok).boxed())), "MaxPostPreDataLengthExceededError");
    }
    let names: Vec<_> = (0..1001).map(|number| format!("f{number}")).collect();
    let fields: Vec<_> = names.iter().map(|name| (name.as_str(), "")).collect();
    assert_eq!(code(read(&body(&fields[1..], b""), 1000)), "accepted");
    assert_eq!(code(read(&body(&fields, b""), 1000)), "MaxPostPreDataLengthExceededError");
    assert_eq!(code(read(&body(&[("key", "a"), ("KEY", "b")], b""), 1000)), "InvalidArgument");
}

#[test]
fn a_damaged_form_is_read_or_is_the_callers_fault() {
    let whole = String::from_utf8(body(&[("key", "k"), ("acl", "private")], b"the file")).unwrap();
    check((damaged(&whole), 1..100usize), |(bytes, frame_len)| match read(&bytes, frame_len) {
        Ok((_, file)) => assert!(file.len() < bytes.len()),
        Err(error) => assert!(error.status_code().unwrap().is_client_error()),
    });
}

#[test]
fn a_form_passes_only_if_each_field_has_a_condition_and_meets_it() {
    let field = (prop::option::of("[ab]{0,2}"), prop::option::of((any::<bool>(), "[ab]{0,2}")));
    check(prop::collection::vec(field, 3), |cases| {
        let mut conditions = vec![json!({"bucket": "b"})];
        let mut fields = vec![("policy", "any"), ("x-ignore-me", "any")];
        let mut should_pass = true;
        for (name, (sent, condition)) in ["key", "Cache-Control", "x-amz-meta-a"].into_iter().zip(&cases) {
            fields.extend(sent.as_deref().map(|value| (name, value)));
            let value = sent.as_deref().unwrap_or_default();
            should_pass &= match condition {
                None => sent.is_none(),
                Some((true, exact)) => value == exact,
                Some((false, start)) => value.starts_with(start),
            };
            let write = |(is_exact, value): &(bool, String)| {
                json!([if *is_exact { "eq" } else { "starts-with" }, format!("${}", name.to_uppercase()), value])
            };
            conditions.extend(condition.as_ref().map(write));
        }
        assert_eq!(outcome(conditions.into(), &fields), if should_pass { "accepted" } else { "AccessDenied" });
    });
}

#[test]
fn the_bucket_the_time_the_types_and_the_sizes_are_bound_too() {
    assert_eq!(outcome(json!([]), &[]), "AccessDenied");
    assert_eq!(outcome(json!([{"bucket": "other"}]), &[("bucket", "other")]), "AccessDenied");
    let images = json!([{"bucket": "b"}, ["starts-with", "$Content-Type", "image/"]]);
    assert_eq!(outcome(images.clone(), &[("Content-Type", "image/png")]), "accepted");
    assert_eq!(outcome(images, &[("Content-Type", "image/png, text/html")]), "AccessDenied");

    let sized =
        policy(json!([{"bucket": "b"}, ["content-length-range", 1, 100], ["content-length-range", "5", "500"]]))
            .unwrap();
    assert_eq!(sized.sizes, 5..=100);
    assert_eq!(code(sized.check("b", &Fields::default(), SystemTime::UNIX_EPOCH + NOW)), "accepted");
    assert_eq!(code(sized.check("b", &Fields::default(), SystemTime::UNIX_EPOCH + 2 * NOW)), "AccessDenied");
    for unknown in [
        json!(["ends-with", "$key", "a"]),
        json!(["eq", "key", "a"]),
        json!({}),
        json!(["content-length-range", -1, 0]),
        json!("a"),
    ] {
        assert_eq!(code(policy(json!([unknown]))), "InvalidPolicyDocument");
    }
}

#[test]
fn a_damaged_policy_is_refused_or_still_admits_no_unnamed_field() {
    let document =
        r#"{"expiration":"2002-01-01T00:00:00Z","conditions":[{"bucket":"b"},["content-length-range",1,9]]}"#;
    let (fields, _) = read(&body(&[("x-amz-meta-extra", "1")], b""), 1000).unwrap();
    check(damaged(document), |bytes| {
        let outcome = FormPolicy::parse(&BASE64_STANDARD.encode(bytes))
            .and_then(|policy| policy.check("b", &fields, SystemTime::UNIX_EPOCH + NOW));
        assert!(["InvalidPolicyDocument", "AccessDenied"].contains(&code(outcome).as_str()));
    });
}

#[test]
fn a_signature_of_version_4_lasts_a_week() {
    let day = Duration::from_secs(86_400);
    let now = SystemTime::now();
    for (signed_at, expected) in
        [(now - 6 * day, "accepted"), (now - 8 * day, "AccessDenied"), (now + day, "RequestTimeTooSkewed")]
    {
        let time = humantime::format_rfc3339_seconds(signed_at).to_string().replace(['-', ':'], "");
        let credential = format!("key/{}/r/s3/aws4_request", &time[..8]);
        let fields = [
            ("policy", "any"),
            ("x-amz-algorithm", "AWS4-HMAC-SHA256"),
            ("x-amz-credential", &credential),
            ("x-amz-date", &time),
            ("x-amz-signature", "00"),
        ];
        assert_eq!(code(read(&body(&fields, b""), 1000).unwrap().0.to_check()), expected);
    }
}
