//! The last touches to an answer.

use axum::{
    body::{Body, to_bytes},
    response::{IntoResponse, Response},
};
use http::{StatusCode, header};
use regrow_proto::id::RequestId;
use s3s::{S3Error, S3Result};

use crate::xml;

/// An error's message may quote a request's head, or a part of its document.
const MAX_ERROR_LEN: usize = 16 << 20;
const END_OF_ERROR: &str = "</Error>";

pub async fn finish(outcome: S3Result<Response>, id: RequestId) -> Response {
    let mut response = outcome.unwrap_or_else(refusal);
    match response.status() {
        // `s3s` does this for GET, and not for HEAD.
        StatusCode::OK if response.headers().contains_key(header::CONTENT_RANGE) => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        StatusCode::NOT_MODIFIED => *response.body_mut() = Body::empty(),
        status if status.is_client_error() || status.is_server_error() => {
            let (head, body) = response.into_parts();
            let document = xml::escape_controls(to_bytes(body, MAX_ERROR_LEN).await.unwrap_or_default());
            response = Response::from_parts(head, complete_error(&String::from_utf8_lossy(&document), id).into());
        }
        _ => {}
    }
    response
}

pub fn refusal(error: S3Error) -> Response {
    match error.to_http_response() {
        Ok(response) => response.map(Body::new),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// Adds the request's id to an error, and a message to those that `s3s` has written without one.
fn complete_error(document: &str, id: RequestId) -> String {
    let Some(start) = document.strip_suffix(END_OF_ERROR) else { return document.into() };
    let message = if start.contains("<Message>") {
        ""
    } else if start.contains("<Code>MalformedXML<") {
        "<Message>the XML lacks an element that this operation needs, or has one that is unknown, repeated or of the wrong type</Message>"
    } else if start.contains("<Code>MissingRequestBodyError<") {
        "<Message>this operation needs a document in the request's body</Message>"
    } else {
        "<Message>the request cannot be carried out</Message>"
    };
    format!("{start}{message}<RequestId>{id}</RequestId>{END_OF_ERROR}")
}
