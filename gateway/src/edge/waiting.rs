//! Keeping a client from giving up on a long copy.

use std::time::Duration;

use axum::{
    body::{Body, to_bytes},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::stream::BoxStream;
use http::header::CONTENT_TYPE;
use tokio::time::timeout;

const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// Does as S3 does: if the answer takes longer than `silence`, sends 200 and then white space until
/// the result or the error is known. S3 clients look for an error in such a body.
pub async fn keep_alive(answer: impl Future<Output = Response> + Send + 'static, silence: Duration) -> Response {
    let mut answer = Box::pin(answer);
    if let Ok(response) = timeout(silence, &mut answer).await {
        return response;
    }
    let body: BoxStream<'static, Result<Bytes, axum::Error>> = Box::pin(async_stream::try_stream! {
        yield Bytes::from_static(DECLARATION);
        let response = loop {
            match timeout(silence, &mut answer).await {
                Ok(response) => break response,
                Err(_) => yield Bytes::from_static(b" "),
            }
        };
        let document = to_bytes(response.into_body(), usize::MAX).await?;
        yield document.slice_ref(document.strip_prefix(DECLARATION).unwrap_or(&document));
    });
    ([(CONTENT_TYPE, "application/xml")], Body::from_stream(body)).into_response()
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, TryStreamExt};
    use http::StatusCode;
    use s3s::s3_error;

    use super::*;
    use crate::edge::answers::refusal;

    #[tokio::test]
    async fn a_late_error_comes_in_one_document_after_white_space() {
        let (finish, finished) = tokio::sync::oneshot::channel();
        let response = keep_alive(async { refusal(finished.await.unwrap()) }, Duration::from_millis(1)).await;
        assert_eq!(response.status(), StatusCode::OK);
        let mut body = response.into_body().into_data_stream();
        let start: Vec<Bytes> = body.by_ref().take(3).try_collect().await.unwrap();
        assert_eq!(start.concat(), [DECLARATION, b"  "].concat());
        finish.send(s3_error!(SlowDown)).unwrap();
        let rest: Vec<Bytes> = body.try_collect().await.unwrap();
        assert_eq!(rest.concat(), b"<Error><Code>SlowDown</Code></Error>");
    }
}
