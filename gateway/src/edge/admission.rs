//! Admitting a request: who sends it, what it asks for, and whether they may. Its body is read only after that.

use axum::{body::Body, response::Response};
use http::StatusCode;
use s3s::{S3Result, s3_error};

use super::{Edge, documents::Document, handover};
use crate::{
    access::{self, AccessRequest, Action, Caller, Verdict},
    auth::{self, Authenticated},
    body::Payload,
    operations::{self, BodyKind, Handler, Need, screening::screen},
    request::RequestHead,
    settings::policy::PublicRead,
    store::{Admitted, Source},
};

impl Edge {
    pub(super) async fn carry_out(
        &self,
        mut head: RequestHead,
        body: Body,
        name: &mut &'static str,
    ) -> S3Result<Response> {
        let Authenticated { caller, chunk_signer } = auth::authenticate(&mut head, &self.verifier).await?;
        let Some(operation) = operations::route(&head) else {
            self.authorize(&caller, AccessRequest { bucket: &head.target.bucket, action: Action::Write }).await?;
            return Err(s3_error!(NotImplemented, "no operation that is supported has this method, path and query"));
        };
        *name = operation.name;
        let verdict = self.authorize(&caller, AccessRequest::of(operation, &head)).await?;
        self.drop_redundant_acl(&mut head).await?;
        screen(operation, &head)?;
        let source = match operation.is_copy().then(|| head.copy_source()).transpose()? {
            Some(name) => {
                Some(Source { verdict: self.authorize(&caller, AccessRequest::to_copy_from(&name)).await?, name })
            }
            None => None,
        };
        let is_public_read = verdict == Verdict::AllowedByPolicy && operation.need == Need::ReadObject;
        if is_public_read {
            check_overrides_nothing(&head)?;
        }

        let payload = Payload::open(&head, body, chunk_signer, self.stall_timeout)?;
        let (payload, Document { text: document, reservation: _reservation }) = match operation.body {
            BodyKind::Data => (Some(payload), Document::default()),
            _ => (None, self.documents.read(operation, &head, payload).await?),
        };
        let public_bucket = match &source {
            Some(source) => (source.verdict == Verdict::AllowedByPolicy).then(|| source.name.object.bucket.clone()),
            None => is_public_read.then(|| head.target.bucket.clone()),
        };
        let admitted = Admitted { operation, head, caller: caller.clone(), verdict, source, payload, document };
        let response = match operation.handler {
            Handler::S3s => handover::call(&self.s3, admitted).await?,
            Handler::ObjectAttributes => self.store.object_attributes(&admitted.head).await?,
            Handler::Unset(unset) => {
                self.store.check_exists(&admitted.head.target).await.and_then(|()| unset.answer())?
            }
        };
        // S3 tells only those who may list a bucket that a key is not in it.
        if let Some(bucket) = public_bucket.filter(|_| response.status() == StatusCode::NOT_FOUND) {
            self.authorize(
                &caller,
                AccessRequest { bucket: &bucket, action: Action::Read(PublicRead::Listing { prefix: None }) },
            )
            .await?;
        }
        Ok(response)
    }

    /// `public-read` asks for nothing where the bucket's policy lets anyone read the target.
    pub(super) async fn drop_redundant_acl(&self, head: &mut RequestHead) -> S3Result {
        if head.header("x-amz-acl") == Some("public-read") && self.settings.is_public(&head.target).await? {
            head.headers.remove("x-amz-acl");
        }
        Ok(())
    }

    /// Refuses a request that is denied, and otherwise says what allows it.
    pub(super) async fn authorize(&self, caller: &Caller, access_request: AccessRequest<'_>) -> S3Result<Verdict> {
        let mut verdict = access::decide(caller, access_request, None);
        if verdict == Verdict::Denied && matches!(access_request.action, Action::Read(_)) {
            verdict =
                access::decide(caller, access_request, self.settings.policy(access_request.bucket).await?.as_deref());
        }
        if verdict == Verdict::Denied { Err(access::denial(caller, access_request)) } else { Ok(verdict) }
    }
}

/// Otherwise anyone could make a link that has a public text file run as a page of this origin.
fn check_overrides_nothing(head: &RequestHead) -> S3Result {
    match head.parameters.iter().find(|(name, _)| name.starts_with("response-")) {
        Some((name, _)) => {
            Err(s3_error!(InvalidRequest, "{name} needs a request that is signed by a key of this bucket"))
        }
        None => Ok(()),
    }
}
