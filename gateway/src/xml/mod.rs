//! XML in requests, in answers, and in stored settings.

mod simplify;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use s3s::{
    S3Error, S3Result,
    xml::{Deserialize, Deserializer, SerResult, Serialize, Serializer},
};

pub use self::simplify::simplify;

const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

type Writer<'a> = Serializer<&'a mut Vec<u8>>;

/// Reads a document that [`simplify`] or [`write`] has made.
pub fn read<T: for<'xml> Deserialize<'xml>>(document: &str) -> S3Result<T> {
    let mut deserializer = Deserializer::new(document.as_bytes());
    let value = T::deserialize(&mut deserializer).and_then(|value| deserializer.expect_eof().map(|()| value));
    value.map_err(|error| s3s::s3_error!(MalformedXML, "the XML does not have the form that S3 gives it: {error}"))
}

pub fn write(value: &impl Serialize) -> S3Result<String> {
    let mut bytes = Vec::new();
    value.serialize(&mut Serializer::new(&mut bytes)).map_err(S3Error::internal_error)?;
    String::from_utf8(bytes).map_err(S3Error::internal_error)
}

/// An answer whose document has this root, in S3's namespace.
pub fn answer(root: &str, content: impl FnOnce(&mut Writer<'_>) -> SerResult) -> S3Result<Response> {
    answer_with(|document| document.element_with_ns(root, NAMESPACE, content))
}

/// An answer whose document is all that `root` writes.
pub fn answer_with(root: impl FnOnce(&mut Writer<'_>) -> SerResult) -> S3Result<Response> {
    let mut bytes = Vec::new();
    let mut document = Serializer::new(&mut bytes);
    document.decl().and_then(|()| root(&mut document)).map_err(S3Error::internal_error)?;
    Ok(([(CONTENT_TYPE, "application/xml")], escape_controls(bytes.into())).into_response())
}

/// Writes the control characters in a document of `s3s` as references, as S3 does. A parser would read a raw carriage
/// return as a line feed, and so take one key for another.
pub fn escape_controls(document: Bytes) -> Bytes {
    let needs_reference = |byte: &u8| *byte < b' ' && !b"\t\n".contains(byte);
    if !document.iter().any(needs_reference) {
        return document;
    }
    let mut escaped = Vec::with_capacity(document.len());
    for byte in &document {
        if needs_reference(byte) {
            escaped.extend(format!("&#{byte};").bytes());
        } else {
            escaped.push(*byte);
        }
    }
    escaped.into()
}
