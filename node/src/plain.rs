//! Sending ranges of a shard as a plain HTTP body, to a reader that checks the whole stripe itself.
//!
//! gRPC copies each byte into a message and out of it again, and each frame has a checksum of its
//! own. Here the buffer that was read from the disk goes to the socket as it is.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::State,
    http::{HeaderMap, StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::post,
};
use futures::StreamExt;
use http_body_util::StreamBody;
use hyper::body::Frame;
use prost::Message;
use regrow_proto::v1::ReadShardRequest;
use regrow_transport::plain::{ANSWER_TYPE, PATH, REQUEST_TYPE};
use tonic::Status;

use crate::{Node, send};

pub(crate) fn router(node: Arc<Node>) -> Router {
    Router::new().route(PATH, post(read)).with_state(node)
}

async fn read(State(node): State<Arc<Node>>, headers: HeaderMap, request: Bytes) -> Response {
    // A web page can make a browser post a form here, but not with this content type.
    if headers.get(CONTENT_TYPE).is_none_or(|given| given != REQUEST_TYPE) {
        return (StatusCode::UNSUPPORTED_MEDIA_TYPE, format!("this route takes {REQUEST_TYPE} only\n")).into_response();
    }
    let Ok(request) = ReadShardRequest::decode(request) else {
        return (StatusCode::BAD_REQUEST, "the body is no ReadShardRequest\n").into_response();
    };
    let runs = match send::runs(node, request, send::PLAIN_RUN_LEN).await {
        Ok(runs) => runs,
        Err(status) => futures::stream::iter([Err(status)]).boxed(),
    };
    let frames = runs.map(|run| {
        Ok::<_, Infallible>(match run {
            Ok(run) => Frame::data(run.data),
            Err(status) => Frame::trailers(trailers(&status)),
        })
    });
    ([(CONTENT_TYPE, ANSWER_TYPE)], Body::new(StreamBody::new(frames))).into_response()
}

/// Why the body ends early, as gRPC would say it.
fn trailers(status: &Status) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    let _or_the_body_is_just_short = status.add_header(&mut trailers);
    trailers
}
