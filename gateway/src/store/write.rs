//! Putting whole objects.

use std::ops::RangeInclusive;

use regrow_client::{ObjectInfo, Put};
use s3s::{S3Result, dto::*};

use super::{Admitted, Call, ObjectService, attributes, conditions, intake::Intake};
use crate::{
    body::Frames,
    budget::Requester,
    checksum::{Checksum, with_checksum},
    error::Translate,
    request::RequestHead,
};

impl ObjectService {
    pub(super) async fn put(&self, request: Call<PutObjectInput>) -> S3Result<PutObjectOutput> {
        let Call { input, admitted: Admitted { head, payload, .. } } = request;
        let intake = Intake::body(payload, &head.headers)?;
        let attributes = attributes::from_request(&head.headers)?;
        let mut put = self.client.put(&input.bucket, &input.key).attributes(attributes);
        if let Some(condition) = conditions::for_write(&head.headers)? {
            put = put.condition(condition);
        }
        let object = self.publish(&head.requester, put, intake).await?;
        let checksum = Checksum::stored(&object.checksums);
        let output = PutObjectOutput {
            expiration: self.expiration(&input.bucket, &object).await,
            e_tag: Some(ETag::Strong(object.etag)),
            checksum_type: checksum.as_ref().map(|checksum| checksum.scope().dto()),
            ..Default::default()
        };
        Ok(with_checksum!(checksum, output))
    }

    /// Stores the file of a form, if it has one of these sizes. The headers of `head` are made of the form's fields.
    pub async fn put_form(
        &self,
        head: &RequestHead,
        file: Frames<'_>,
        sizes: RangeInclusive<u64>,
    ) -> S3Result<ObjectInfo> {
        let attributes = attributes::from_request(&head.headers)?;
        let put = self.client.put(&head.target.bucket, &head.target.key).attributes(attributes);
        self.publish(&head.requester, put, Intake::file(file, sizes, &head.headers)?).await
    }

    /// Stores the bytes where nobody sees them, checks them, and only then commits.
    pub(super) async fn publish(
        &self,
        requester: &Requester,
        mut put: Put,
        mut intake: Intake<'_>,
    ) -> S3Result<ObjectInfo> {
        if let Some(len) = intake.declared_len() {
            put = put.expected_size(len);
        }
        let _slot = self.transfers.upload_slot(requester, intake.greatest_len()).await?;
        let mut staged = put.stage(intake.reader()).await.s3()?;
        if let Some(checksum) = intake.verify(&staged.md5())? {
            staged = staged.checksum(checksum.algorithm.name(), checksum.value);
        }
        let object = staged.commit().await.s3()?;
        self.transfers.count_received(object.size);
        Ok(object)
    }
}
