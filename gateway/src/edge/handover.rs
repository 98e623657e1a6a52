//! Handing an admitted request to `s3s`, which parses its parameters and its document, and writes the answer.
//!
//! `s3s` gets a request that is made anew, with only what the operation understands. So it cannot take it for
//! another operation or another object than was admitted, nor refuse a header that HTTP says to ignore. The store
//! reads the headers and the data from the request as it came.

use std::sync::Arc;

use axum::{body::Body, response::Response};
use http::{HeaderValue, header::CONTENT_TYPE};
use parking_lot::Mutex;
use s3s::{
    S3Result, s3_error,
    service::{S3Service, S3ServiceBuilder},
    validation::NameValidation,
};

use crate::{
    operations::{Need, Operation},
    request::{Level, RequestHead},
    store::{Admitted, Handed, ObjectService},
    xml,
};

/// The bucket's name has been checked already.
struct AnyName;

impl NameValidation for AnyName {
    fn validate_bucket_name(&self, _: &str) -> bool {
        true
    }
}

pub fn service(store: ObjectService) -> S3Service {
    let mut builder = S3ServiceBuilder::new(store);
    builder.set_validation(AnyName);
    builder.build()
}

pub async fn call(service: &S3Service, admitted: Admitted) -> S3Result<Response> {
    let operation = admitted.operation;
    let mut request = http::Request::new(s3s::Body::from(bytes::Bytes::from(admitted.document.clone())));
    *request.method_mut() = operation.method.clone();
    *request.uri_mut() =
        path_and_query(operation, &admitted.head).parse().map_err(|_| s3_error!(InvalidURI, "the URL is too long"))?;
    if operation.is_copy() {
        // It tells a copy from a put by this header. The store uses the source that was admitted.
        request.headers_mut().insert("x-amz-copy-source", HeaderValue::from_static("admitted/source"));
    }
    request.extensions_mut().insert(Handed(Arc::new(Mutex::new(Some(admitted)))));
    let response = service.call(request).await;
    let response = response.map_err(|error| s3_error!(InternalError, "cannot write the answer: {error:?}"))?;
    let is_xml = response.headers().get(CONTENT_TYPE).is_some_and(|given| given == "application/xml");
    let is_document = is_xml && operation.need != Need::ReadObject;
    Ok(response.map(|body| match body.bytes() {
        Some(document) if is_document => xml::escape_controls(document).into(),
        _ => Body::new(body),
    }))
}

fn path_and_query(operation: &Operation, head: &RequestHead) -> String {
    let path = match head.target.level() {
        Level::Service => "/".into(),
        Level::Bucket => format!("/{}", head.target.bucket),
        Level::Object => format!("/{}/{}", head.target.bucket, urlencoding::encode(&head.target.key)),
    };
    let given = operation.parameter_names().filter_map(|name| Some((name, head.parameter(name)?)));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
    if query.is_empty() { path } else { format!("{path}?{query}") }
}
