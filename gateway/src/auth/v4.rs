//! Signature Version 4: in a header, in a URL, and on the chunks of a body.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName};
use regrow_daemon::signature::SigningKey;
use regrow_proto::v1::CheckSignatureRequest;
use s3s::{S3Result, s3_error};
use sha2::{Digest, Sha256};

use super::{MAX_CLOCK_SKEW_SECONDS, MAX_URL_LIFE_SECONDS, url_has_expired, url_lasts_too_long};
use crate::request::{RequestHead, encode_path, text_of};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
pub const PAYLOAD_HEADER: &str = "x-amz-content-sha256";
/// The parts of a signature in a URL.
pub const PARAMETERS: [&str; 6] =
    ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];
/// Headers that a proxy acts on and does not pass on, each with the one value that a client can have signed.
const HOP_BY_HOP: [(&str, &str); 2] = [("expect", "100-continue"), ("transfer-encoding", "chunked")];
const MAX_CREDENTIAL_LEN: usize = 512;
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(MAX_CLOCK_SKEW_SECONDS);

pub struct Credential {
    pub access_key: String,
    /// `DATE/REGION/s3/aws4_request`.
    pub scope: String,
}

/// What a request says of its own signature.
pub struct Claim {
    credential: Credential,
    /// As in `x-amz-date`.
    time: String,
    signed_headers: Vec<String>,
    signature: String,
    is_presigned: bool,
}

/// How a client turns a header's bytes into what it signs. The two differ only beyond ASCII.
#[derive(Clone, Copy)]
enum Reading {
    Bytes,
    /// It signs the UTF-8 of its text, whichever encoding it sends.
    Text,
}

impl Credential {
    /// Takes `ACCESS_KEY/DATE/REGION/s3/aws4_request`, with any region at all. `time` is as in `x-amz-date`.
    pub fn parse(text: &str, time: &str) -> Result<Self, String> {
        let split = text.split_once('/').filter(|_| text.len() <= MAX_CREDENTIAL_LEN);
        let (access_key, scope) = split.unwrap_or_default();
        let Some((date, _region)) = scope.strip_suffix("/s3/aws4_request").and_then(|rest| rest.split_once('/')) else {
            return Err("the credential must be ACCESS_KEY/DATE/REGION/s3/aws4_request".into());
        };
        if time.get(..8) != Some(date) {
            return Err(format!("the credential's date {date:?} is not that of the request, {time:?}"));
        }
        Ok(Self { access_key: access_key.into(), scope: scope.into() })
    }
}

impl Claim {
    pub fn from_header(head: &RequestHead) -> S3Result<Self> {
        let Some(fields) = head.header("authorization").and_then(|value| value.strip_prefix(ALGORITHM)) else {
            // s3cmd recognises these words, and then signs again with version 4.
            return Err(s3_error!(
                InvalidRequest,
                "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256."
            ));
        };
        let field = |name: &str| {
            let mut values = fields.split(',').filter_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
            let only = values.next().filter(|_| values.next().is_none());
            only.ok_or_else(|| {
                s3_error!(AuthorizationHeaderMalformed, "the Authorization header must have {name} once")
            })
        };
        let signed_at = match head.header("x-amz-date") {
            Some(time) => parse_time(time),
            None => head.header("date").and_then(|date| httpdate::parse_http_date(date).ok()),
        };
        let signed_at = signed_at
            .ok_or_else(|| s3_error!(AccessDenied, "a signed request needs a valid x-amz-date or Date header"))?;
        check_skew(signed_at)?;
        if head.header(PAYLOAD_HEADER).is_none() {
            return Err(s3_error!(InvalidRequest, "a signed request needs the header {PAYLOAD_HEADER}"));
        }
        let time = humantime::format_rfc3339_seconds(signed_at).to_string().replace(['-', ':'], "");
        let credential = Credential::parse(field("Credential")?, &time)
            .map_err(|why| s3_error!(AuthorizationHeaderMalformed, "{why}"))?;
        let signed_headers = covering(&head.headers, field("SignedHeaders")?)?;
        Ok(Self { credential, time, signed_headers, signature: field("Signature")?.into(), is_presigned: false })
    }

    pub fn from_query(head: &RequestHead) -> S3Result<Self> {
        let wrong = |why: String| s3_error!(AuthorizationQueryParametersError, "{why}");
        let field = |name: &str| head.parameter(name).ok_or_else(|| wrong(format!("the URL lacks {name}")));
        if field("X-Amz-Algorithm")? != ALGORITHM {
            return Err(wrong(format!("X-Amz-Algorithm must be {ALGORITHM}")));
        }
        let time = field("X-Amz-Date")?;
        let signed_at = parse_time(time).ok_or_else(|| wrong("X-Amz-Date must be like 20260131T235959Z".into()))?;
        let life: i64 = field("X-Amz-Expires")?.parse().map_err(|_| wrong("X-Amz-Expires must be a number".into()))?;
        let life = u64::try_from(life).unwrap_or(0);
        if life > MAX_URL_LIFE_SECONDS {
            return Err(url_lasts_too_long());
        }
        let now = SystemTime::now();
        let end = signed_at + Duration::from_secs(life);
        if now > end || life == 0 {
            return Err(url_has_expired(end));
        }
        if signed_at > now {
            check_skew(signed_at)?;
        }
        Ok(Self {
            credential: Credential::parse(field("X-Amz-Credential")?, time).map_err(wrong)?,
            time: time.into(),
            signed_headers: covering(&head.headers, field("X-Amz-SignedHeaders")?)?,
            signature: field("X-Amz-Signature")?.into(),
            is_presigned: true,
        })
    }

    /// What has to be checked. Clients differ in how they spell a few things when they sign, so there may be
    /// several strings. All of them mean the same request.
    pub fn to_check(&self, head: &RequestHead) -> CheckSignatureRequest {
        let raw_path = head.uri.path();
        let mut paths = vec![encode_path(&urlencoding::decode(raw_path).unwrap_or(raw_path.into())), raw_path.into()];
        paths.dedup();
        let mut headers = vec![self.canonical_headers(&head.headers, Reading::Bytes)];
        if !headers[0].is_ascii() {
            headers.push(self.canonical_headers(&head.headers, Reading::Text));
        }
        let mut payloads: Vec<&str> = head.header(PAYLOAD_HEADER).into_iter().collect();
        payloads.extend(self.is_presigned.then_some(UNSIGNED_PAYLOAD));
        payloads.dedup();

        let queries = canonical_queries(head);
        let names = self.signed_headers.join(";");
        let mut strings_to_sign = Vec::new();
        for target in paths.iter().flat_map(|path| queries.iter().map(move |query| format!("{path}\n{query}"))) {
            for headers in &headers {
                for payload in &payloads {
                    let hash = Sha256::new()
                        .chain_update(format!("{}\n{target}\n", head.method))
                        .chain_update(headers)
                        .chain_update(format!("\n{names}\n{payload}"));
                    let hash = hex::encode(hash.finalize());
                    strings_to_sign.push(format!("{ALGORITHM}\n{}\n{}\n{hash}", self.time, self.credential.scope));
                }
            }
        }
        CheckSignatureRequest {
            access_key: self.credential.access_key.clone(),
            scope: Some(self.credential.scope.clone()),
            strings_to_sign,
            signature: hex::decode(&self.signature).unwrap_or_default(),
        }
    }

    fn canonical_headers(&self, headers: &HeaderMap, reading: Reading) -> Vec<u8> {
        let mut canonical = Vec::new();
        for name in &self.signed_headers {
            canonical.extend_from_slice(name.as_bytes());
            canonical.push(b':');
            if let Some((_, value)) = HOP_BY_HOP.iter().find(|(hop, _)| hop == name && !headers.contains_key(*hop)) {
                canonical.extend_from_slice(value.as_bytes());
            }
            for (position, value) in headers.get_all(name.as_str()).iter().enumerate() {
                canonical.extend((position > 0).then_some(b','));
                let text = text_of(value);
                let words: Vec<&[u8]> = match reading {
                    Reading::Bytes => {
                        value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
                    }
                    Reading::Text => text.split_whitespace().map(str::as_bytes).collect(),
                };
                canonical.extend(words.join(&b' '));
            }
            canonical.push(b'\n');
        }
        canonical
    }

    pub fn into_chunk_signer(self, key: SigningKey) -> ChunkSigner {
        ChunkSigner { key, time: self.time, scope: self.credential.scope, previous: self.signature }
    }
}

/// Checks the signatures of a body's chunks, each of which also covers the one before.
pub struct ChunkSigner {
    key: SigningKey,
    time: String,
    scope: String,
    previous: String,
}

impl ChunkSigner {
    pub fn check_chunk(&mut self, data_hash: &[u8], signature: &str) -> S3Result {
        let hashes = format!("{}\n{}", hex::encode(Sha256::digest([])), hex::encode(data_hash));
        self.check("PAYLOAD", &hashes, signature)
    }

    /// `trailers` has a line `name:value` for each.
    pub fn check_trailers(&mut self, trailers: &str, signature: &str) -> S3Result {
        self.check("TRAILER", &hex::encode(Sha256::digest(trailers)), signature)
    }

    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> S3Result {
        let Self { key, time, scope, previous } = self;
        let text = format!("{ALGORITHM}-{kind}\n{time}\n{scope}\n{previous}\n{hashes}");
        if !key.has_signed(&text, &hex::decode(signature).unwrap_or_default()) {
            return Err(s3_error!(SignatureDoesNotMatch, "a chunk of the body does not match its signature"));
        }
        *previous = signature.into();
        Ok(())
    }
}

/// Refuses a form that was signed longer ago than a URL can last, or a signing key would be good for ever.
pub fn check_age_of_form(time: &str) -> S3Result {
    let signed_at =
        parse_time(time).ok_or_else(|| s3_error!(InvalidArgument, "x-amz-date must be like 20260131T235959Z"))?;
    match SystemTime::now().duration_since(signed_at) {
        Ok(age) if age.as_secs() > MAX_URL_LIFE_SECONDS => {
            Err(s3_error!(AccessDenied, "Request has expired: a form lasts 7 days from its x-amz-date at most"))
        }
        Ok(_) => Ok(()),
        Err(_ahead) => check_skew(signed_at),
    }
}

/// Takes a time like `20260131T235959Z`.
fn parse_time(text: &str) -> Option<SystemTime> {
    let part = |start: usize, end: usize| text.get(start..end).unwrap_or_default();
    let spelled_out = format!("{}-{}-{}:{}:{}", part(0, 4), part(4, 6), part(6, 11), part(11, 13), part(13, 16));
    humantime::parse_rfc3339(&spelled_out).ok().filter(|_| text.len() == 16)
}

fn check_skew(signed_at: SystemTime) -> S3Result {
    let now = SystemTime::now();
    let skew = now.duration_since(signed_at).unwrap_or_else(|ahead| ahead.duration());
    if skew <= MAX_CLOCK_SKEW {
        return Ok(());
    }
    Err(s3_error!(
        RequestTimeTooSkewed,
        "the request was signed at {}, and the gateway's clock says {}; they may differ by 15 minutes",
        humantime::format_rfc3339_seconds(signed_at),
        humantime::format_rfc3339_seconds(now)
    ))
}

/// The signed headers' names, if they include all that matter. Otherwise the holder of a presigned PUT could add
/// `x-amz-copy-source` and take any object.
fn covering(headers: &HeaderMap, signed: &str) -> S3Result<Vec<String>> {
    let mut signed: Vec<String> = signed.split(';').map(str::to_ascii_lowercase).collect();
    signed.sort_unstable();
    signed.dedup();
    let names = headers.keys().map(HeaderName::as_str);
    let mut needed = names.filter(|name| name.starts_with("x-amz-") && *name != PAYLOAD_HEADER).chain(["host"]);
    match needed.find(|name| !signed.iter().any(|signed| signed == name)) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(signed),
    }
}

/// The specification sorts the values of a parameter that repeats. MinIO's clients leave them in their order.
fn canonical_queries(head: &RequestHead) -> Vec<String> {
    let signed = head.parameters.iter().filter(|(name, _)| name != "X-Amz-Signature");
    let mut by_name: Vec<_> =
        signed.map(|(name, value)| (urlencoding::encode(name), urlencoding::encode(value))).collect();
    by_name.sort_by(|(a, _), (b, _)| a.cmp(b));
    let mut orders = vec![by_name.clone(), by_name];
    orders[0].sort_unstable();
    orders.dedup();
    let join =
        |pairs: &Vec<_>| pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&");
    orders.iter().map(join).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_region_is_a_region() {
        for region in ["us-east-1", "US", "", "auto", "my region", "eu/west_1"] {
            let credential = Credential::parse(&format!("key/20260131/{region}/s3/aws4_request"), "20260131T000000Z");
            assert_eq!(credential.unwrap().access_key, "key");
        }
        for wrong in
            ["key", "key/20260131/s3/aws4_request", "key/20260130/r/s3/aws4_request", "key/20260131/r/sts/aws4_request"]
        {
            assert!(Credential::parse(wrong, "20260131T000000Z").is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_time_has_one_spelling() {
        assert_eq!(parse_time("19700102T000001Z"), Some(SystemTime::UNIX_EPOCH + Duration::from_secs(86_401)));
        for wrong in
            ["", "19700102T000001", "19700102T000001Zx", "19701302T000001Z", "1970é102T00001Z", "19700102 000001Z"]
        {
            assert_eq!(parse_time(wrong), None, "{wrong}");
        }
    }
}
