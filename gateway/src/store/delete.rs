//! Deleting objects.

use futures::{StreamExt, stream};
use regrow_client::Condition;
use s3s::{S3Result, dto::*, s3_error};

use super::{Call, MAX_PAGE, ObjectService, check_version, conditions};
use crate::error::Translate;

const DELETES_IN_FLIGHT: usize = 32;

impl ObjectService {
    pub(super) async fn delete(&self, request: Call<DeleteObjectInput>) -> S3Result<DeleteObjectOutput> {
        let DeleteObjectInput { bucket, key, version_id, .. } = &request.input;
        check_version(version_id.as_deref())?;
        self.delete_key(bucket, key, conditions::for_write(&request.admitted.head.headers)?).await?;
        Ok(DeleteObjectOutput::default())
    }

    pub(super) async fn delete_batch(&self, request: Call<DeleteObjectsInput>) -> S3Result<DeleteObjectsOutput> {
        let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
        if !(1..=MAX_PAGE).contains(&objects.len()) {
            return Err(s3_error!(MalformedXML, "name 1 to {MAX_PAGE} objects, not {}", objects.len()));
        }
        self.client.bucket(&bucket).await.s3()?;
        let bucket = &bucket;
        let attempts =
            objects.into_iter().map(|object| async move { (self.delete_entry(bucket, &object).await, object) });
        let mut outcomes = stream::iter(attempts).buffered(DELETES_IN_FLIGHT);
        let mut deleted = Vec::new();
        let mut errors = Vec::new();
        while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = outcomes.next().await {
            match outcome {
                Ok(()) if quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() }),
                Err(error) => errors.push(Error {
                    key: Some(key),
                    version_id,
                    code: Some(error.code().as_str().into()),
                    message: error.message().map(str::to_owned),
                }),
            }
        }
        Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
    }

    async fn delete_entry(&self, bucket: &str, object: &ObjectIdentifier) -> S3Result {
        check_version(object.version_id.as_deref())?;
        if object.size.is_some() || object.last_modified_time.is_some() {
            return Err(s3_error!(NotImplemented, "a delete can be conditional on an ETag, not on a size or a time"));
        }
        let condition = object.e_tag.as_ref().map(|etag| match etag.value() {
            "*" => Condition::Present,
            etag => Condition::Etag(etag.into()),
        });
        self.delete_key(bucket, &object.key, condition).await
    }

    async fn delete_key(&self, bucket: &str, key: &str, condition: Option<Condition>) -> S3Result {
        match condition {
            Some(condition) => self.client.delete_if(bucket, key, condition).await.s3(),
            None => self.client.delete(bucket, key).await.s3().map(drop),
        }
    }
}
