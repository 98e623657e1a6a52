//! Sending ranges of a shard as a plain HTTP body, to a reader that checks the whole stripe itself.
//!
//! gRPC copies each byte into a message and out of it again, and each frame has a checksum of its
//! own. Here the buffer that was read from the disk goes to the socket as it is.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::State,
    http::{HeaderMap, StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::post,
};
use futures::StreamExt;
use http_body_util::StreamBody;
use hyper::body::Frame;
use regrow_proto::{v1::ReadShardRequest, wire};
use regrow_transport::plain::{ANSWER_TYPE, PATH, REQUEST_TYPE};
use tonic::Status;

use crate::{send, slot::Slots};

const MAX_REQUEST_LEN: usize = 2 << 20;
const REQUEST_DEADLINE: Duration = Duration::from_secs(15);

pub(crate) fn router(slots: Arc<Slots>) -> Router {
    Router::new().route(PATH, post(read)).with_state(slots)
}

async fn read(State(slots): State<Arc<Slots>>, headers: HeaderMap, body: Body) -> Response {
    // A web page can make a browser post a form here, but not with this content type.
    if headers.get(CONTENT_TYPE).is_none_or(|given| given != REQUEST_TYPE) {
        return (StatusCode::UNSUPPORTED_MEDIA_TYPE, format!("this route takes {REQUEST_TYPE} only\n")).into_response();
    }
    let request = match read_request(body).await {
        Ok(request) => request,
        Err(status) => return (StatusCode::BAD_REQUEST, format!("{}\n", status.message())).into_response(),
    };
    let runs = match async { send::runs(slots.node(request.node)?, request, send::PLAIN_RUN_LEN).await }.await {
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

async fn read_request(body: Body) -> Result<ReadShardRequest, Status> {
    let bytes = tokio::time::timeout(REQUEST_DEADLINE, to_bytes(body, MAX_REQUEST_LEN)).await;
    let bytes = bytes.map_err(|_| Status::deadline_exceeded("the request's body did not come in time"))?;
    wire::decode(&bytes.map_err(|error| Status::invalid_argument(format!("cannot read the request's body: {error}")))?)
}

/// Why the body ends early, as gRPC would say it.
fn trailers(status: &Status) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    let _or_the_body_is_just_short = status.add_header(&mut trailers);
    trailers
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use regrow_proto::limits::MAX_FIELDS;

    use super::*;

    #[tokio::test]
    async fn a_request_with_too_many_fields_is_refused() {
        let request = ReadShardRequest { ranges: vec![Default::default(); MAX_FIELDS + 1], ..Default::default() };
        let refusal = read_request(request.encode_to_vec().into()).await.unwrap_err();
        assert!(refusal.message().contains("too many fields"), "{refusal}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_never_ends_is_given_up() {
        let body = Body::from_stream(futures::stream::pending::<Result<Vec<u8>, Infallible>>());
        assert_eq!(read_request(body).await.unwrap_err().code(), tonic::Code::DeadlineExceeded);
    }
}
