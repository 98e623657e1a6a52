//! Admitting a request: who sends it, what it asks for, and whether they may. Its body is read only after that.

use axum::{body::Body, response::Response};
use http::StatusCode;
use s3s::{S3Result, s3_error};

use super::{Edge, handover};
use crate::{
    access::{self, Action, Caller, Verdict, Wish},
    auth::{self, Authenticated},
    body::Payload,
    checksum::Claims,
    operations::{self, BodyKind, Handler, Need, Operation, screening::screen},
    request::Head,
    settings::policy::PublicRead,
    store::{Admitted, Source},
    xml,
};

/// A body that an operation has no use for is read all the same, so that the connection can be used again.
const MAX_UNUSED_BODY_LEN: usize = 64 << 10;

impl Edge {
    pub(super) async fn carry_out(&self, mut head: Head, body: Body, name: &mut &'static str) -> S3Result<Response> {
        let Authenticated { caller, chunk_signer } = auth::authenticate(&mut head, &self.verifier).await?;
        let Some(operation) = operations::route(&head) else {
            self.authorize(&caller, Wish { bucket: &head.target.bucket, action: Action::Write }).await?;
            return Err(s3_error!(NotImplemented, "no operation that is supported has this method, path and query"));
        };
        *name = operation.name;
        let verdict = self.authorize(&caller, Wish::of(operation, &head)).await?;
        screen(operation, &head)?;
        let source = match operation.is_copy().then(|| head.copy_source()).transpose()? {
            Some(name) => Some(Source { verdict: self.authorize(&caller, Wish::to_copy_from(&name)).await?, name }),
            None => None,
        };
        let is_public_read = verdict == Verdict::AllowedByPolicy && operation.need == Need::ReadObject;
        if is_public_read {
            check_overrides_nothing(&head)?;
        }

        let payload = Payload::open(&head, body, chunk_signer, self.stall_timeout)?;
        let (payload, document) = match operation.body {
            BodyKind::Data => (Some(payload), String::new()),
            _ => (None, read_document(operation, &head, payload).await?),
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
                Wish { bucket: &bucket, action: Action::Read(PublicRead::Listing { prefix: None }) },
            )
            .await?;
        }
        Ok(response)
    }

    /// Refuses a wish that is denied, and otherwise says what allows it.
    pub(super) async fn authorize(&self, caller: &Caller, wish: Wish<'_>) -> S3Result<Verdict> {
        let mut verdict = access::decide(caller, wish, None);
        if verdict == Verdict::Denied && matches!(wish.action, Action::Read(_)) {
            verdict = access::decide(caller, wish, self.settings.policy(wish.bucket).await?.as_deref());
        }
        if verdict == Verdict::Denied { Err(access::denial(caller, wish)) } else { Ok(verdict) }
    }
}

/// Otherwise anyone could make a link that has a public text file run as a page of this origin.
fn check_overrides_nothing(head: &Head) -> S3Result {
    match head.parameters.iter().find(|(name, _)| name.starts_with("response-")) {
        Some((name, _)) => {
            Err(s3_error!(InvalidRequest, "{name} needs a request that is signed by a key of this bucket"))
        }
        None => Ok(()),
    }
}

/// The body of a request that carries no object. XML comes simplified.
async fn read_document(operation: &Operation, head: &Head, payload: Payload<'static>) -> S3Result<String> {
    // When an upload is completed, the checksum headers are those of the object.
    let is_completion = operation.selectors == ["uploadId"];
    let claims = || if is_completion { Claims::md5(&head.headers) } else { Claims::all(&head.headers) };
    match operation.body {
        BodyKind::Xml { max_len } => xml::simplify(&payload.read_whole(max_len, claims()?).await?),
        BodyKind::Json { max_len } => String::from_utf8(payload.read_whole(max_len, claims()?).await?)
            .map_err(|_| s3_error!(MalformedPolicy, "the policy is not UTF-8")),
        BodyKind::None | BodyKind::Data => payload.discard(MAX_UNUSED_BODY_LEN).await.map(|()| String::new()),
    }
}
