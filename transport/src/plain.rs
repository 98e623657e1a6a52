//! Reading ranges of a shard as a plain HTTP/2 body, on the connection that carries the node's gRPC.
//!
//! The request is a `ReadShardRequest`, posted to [`PATH`]. The answer's body is the ranges, joined,
//! without frames or checksums. If the node cannot give them all, a gRPC status follows in the trailers.
//! If it refuses the caller, that status is in the headers.

use bytes::Bytes;
use http::{Method, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full};
use prost::Message;
use regrow_proto::{id::RequestId, v1::ReadShardRequest};
use tonic::{Status, body::Body};
use tower::ServiceExt;

use crate::connect::Connector;

/// Where a node takes these reads.
pub const PATH: &str = "/shards/read";
/// The content type of a request.
pub const REQUEST_TYPE: &str = "application/protobuf";
/// The content type of an answer that has the bytes.
pub const ANSWER_TYPE: &str = "application/octet-stream";

/// The body of an answer.
pub(crate) struct PlainBody(Body);

impl PlainBody {
    pub async fn open(
        connector: &Connector,
        id: RequestId,
        url: &str,
        read: &ReadShardRequest,
    ) -> Result<Self, Status> {
        let mut request = http::Request::new(Body::new(Full::new(Bytes::from(read.encode_to_vec()))));
        *request.method_mut() = Method::POST;
        *request.uri_mut() = http::Uri::from_static(PATH);
        *request.headers_mut() = connector.request(id, ()).into_parts().0.into_headers();
        request.headers_mut().insert(CONTENT_TYPE, http::HeaderValue::from_static(REQUEST_TYPE));
        let answer = connector.peer(url, read.node)?.channel().oneshot(request).await;
        let answer = answer.map_err(|error| Status::from_error(error.into()))?;
        if answer.status() != StatusCode::OK {
            let unexplained = || Status::unknown(format!("the node has answered a read with {}", answer.status()));
            return Err(Status::from_header_map(answer.headers()).unwrap_or_else(unexplained));
        }
        Ok(Self(answer.into_body()))
    }

    /// The next bytes, or none at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        while let Some(frame) = self.0.frame().await {
            match frame?.into_data() {
                Ok(data) if data.is_empty() => {}
                Ok(data) => return Ok(Some(data)),
                Err(frame) => return frame.trailers_ref().and_then(Status::from_header_map).map_or(Ok(None), Err),
            }
        }
        Ok(None)
    }
}
