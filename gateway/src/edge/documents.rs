//! The bodies that carry no object. They are read whole, so they have a budget.

use s3s::{S3Result, s3_error};

use crate::{
    body::Payload,
    budget::{Budget, Reservation},
    checksum::Claims,
    operations::{BodyKind, Operation},
    request::RequestHead,
    xml,
};

/// Bytes of documents as they are sent. While one is parsed, it takes a few times that.
const BUDGET_BYTES: usize = 64 << 20;
/// A body that an operation has no use for is read all the same, so that the connection can be used again.
const MAX_UNUSED_BODY_LEN: usize = 64 << 10;

pub struct Documents(Budget);

/// The text of a body. XML comes simplified.
#[derive(Default)]
pub struct Document {
    pub text: String,
    /// To be held until the request has been carried out.
    pub reservation: Option<Reservation>,
}

impl Documents {
    pub fn new() -> Self {
        Self(Budget::new(BUDGET_BYTES))
    }

    pub async fn read(
        &self,
        operation: &Operation,
        head: &RequestHead,
        payload: Payload<'static>,
    ) -> S3Result<Document> {
        let (BodyKind::Xml { max_len } | BodyKind::Json { max_len }) = operation.body else {
            return payload.discard(MAX_UNUSED_BODY_LEN).await.map(|()| Document::default());
        };
        // When an upload is completed, the checksum headers are those of the object.
        let is_completion = operation.selectors == ["uploadId"];
        let claims = if is_completion { Claims::md5(&head.headers) } else { Claims::all(&head.headers) }?;
        let reservation = self.0.reserve(&head.requester, payload.greatest_len(max_len)? as u32).await?;
        let bytes = payload.read_whole(max_len, claims).await?;
        let text = match operation.body {
            BodyKind::Xml { .. } => xml::simplify(&bytes)?,
            _ => String::from_utf8(bytes).map_err(|_| s3_error!(MalformedPolicy, "the policy is not UTF-8"))?,
        };
        Ok(Document { text, reservation: Some(reservation) })
    }
}
