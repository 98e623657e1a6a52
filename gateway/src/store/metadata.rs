//! User metadata in headers.
//!
//! Text that a header cannot carry is sent as the *encoded words* of RFC 2047, as S3 sends it. A value is decoded only
//! if encoding it gives the same words again. So whatever a client sends in ASCII comes back exactly.

use std::{borrow::Cow, collections::BTreeMap};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

use crate::request::text_of;

const PREFIX: &str = "x-amz-meta-";
const MAX_LEN: usize = 2 << 10;
const WORD_START: &str = "=?UTF-8?B?";
const WORD_END: &str = "?=";
/// They make a word of 72 characters, and a word may have 75.
const BYTES_IN_A_WORD: usize = 45;

type Metadata = BTreeMap<String, String>;

pub fn from_headers(headers: &HeaderMap) -> S3Result<Metadata> {
    let entry = |(name, value): (&HeaderName, &HeaderValue)| {
        let name = name.as_str().strip_prefix(PREFIX).filter(|name| !name.is_empty())?;
        let sent = text_of(value);
        Some((name.to_owned(), decode(&sent).unwrap_or(sent.into_owned())))
    };
    let metadata: Metadata = headers.iter().filter_map(entry).collect();
    let len: usize = metadata.iter().map(|(name, value)| name.len() + value.len()).sum();
    if len > MAX_LEN {
        return Err(s3_error!(MetadataTooLarge, "user metadata may take {MAX_LEN} bytes, not {len}"));
    }
    Ok(metadata)
}

/// The library takes any text for a name. The entries that get no header of their own are counted in one.
pub fn to_headers(metadata: &Metadata) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        HeaderName::try_from(format!("{PREFIX}{name}")).ok().zip(HeaderValue::from_str(&encode(value)).ok())
    };
    let mut headers = HeaderMap::new();
    for (name, value) in metadata.iter().filter(|(name, _)| !name.is_empty()).filter_map(header) {
        headers.insert(name, value);
    }
    if let missing @ 1.. = metadata.len() - headers.len() {
        headers.insert("x-amz-missing-meta", missing.into());
    }
    headers
}

fn encode(text: &str) -> Cow<'_, str> {
    let is_printable = text.bytes().all(|byte| byte.is_ascii_graphic() || b" \t".contains(&byte));
    // HTTP drops the white space round a value.
    if is_printable && text.trim_ascii() == text {
        return text.into();
    }
    let mut words = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let (piece, after) = rest.split_at(rest.floor_char_boundary(BYTES_IN_A_WORD));
        words.push(format!("{WORD_START}{}{WORD_END}", BASE64_STANDARD.encode(piece)));
        rest = after;
    }
    words.join(" ").into()
}

/// The text that [`encode`] turns into exactly these words, if there is one.
fn decode(words: &str) -> Option<String> {
    let piece = |word: &str| BASE64_STANDARD.decode(word.strip_prefix(WORD_START)?.strip_suffix(WORD_END)?).ok();
    let pieces: Option<Vec<_>> = words.split(' ').map(piece).collect();
    String::from_utf8(pieces?.concat()).ok().filter(|text| encode(text) == words)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::check;

    #[test]
    fn a_value_that_was_sent_in_ascii_comes_back_exactly() {
        let pieces =
            ["=?", "?=", "=?=", "UTF-8", "ISO-8859-1", "?B?", "?Q?", WORD_START, "w6k=", "QQ==", "=E9", " ", "\t", "a"];
        check(prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..8), |chosen| {
            let value = HeaderValue::from_str(chosen.concat().trim()).unwrap();
            let sent = HeaderMap::from_iter([(HeaderName::from_static("x-amz-meta-v"), value)]);
            assert_eq!(to_headers(&from_headers(&sent).unwrap()), sent);
        });
    }

    #[test]
    fn any_text_outlasts_a_get_and_a_put() {
        check(prop::collection::vec(any::<char>(), 0..100), |characters| {
            let stored = Metadata::from([("v".into(), String::from_iter(characters))]);
            let headers = to_headers(&stored);
            let value = headers["x-amz-meta-v"].to_str().unwrap();
            assert_eq!(value.trim(), value);
            assert_eq!(from_headers(&headers).unwrap(), stored);
        });
    }

    #[test]
    fn text_beyond_ascii_is_encoded_as_s3_does_it() {
        assert_eq!(encode("André"), "=?UTF-8?B?QW5kcsOp?=");
        assert!(encode(&"é".repeat(100)).split(' ').all(|word| word.len() <= 75));
    }
}
