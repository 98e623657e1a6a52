//! Putting and copying whole objects.

use http::HeaderMap;
use regrow_client::{Condition, Download, ObjectInfo, Put};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{Store, attributes, check_version, conditions, intake::Intake, multipart};
use crate::{
    checksum::{Algorithm, Checksum, with_checksum},
    error::Translate,
};

impl Store {
    pub(super) async fn put(&self, request: S3Request<PutObjectInput>) -> S3Result<PutObjectOutput> {
        let S3Request { input, headers, trailing_headers, .. } = request;
        let intake = Intake::body(input.body, &headers, trailing_headers)?;
        let attributes = attributes::from_request(&headers, input.metadata)?;
        let object =
            self.publish(self.client.put(&input.bucket, &input.key).attributes(attributes), &headers, intake).await?;
        let checksum = Checksum::stored(&object.checksums);
        let output = PutObjectOutput {
            e_tag: Some(ETag::Strong(object.etag)),
            checksum_type: checksum.as_ref().map(|checksum| checksum.scope().dto()),
            ..Default::default()
        };
        Ok(with_checksum!(checksum, output))
    }

    pub(super) async fn copy(&self, request: S3Request<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
        let S3Request { input, headers, .. } = request;
        let source = self.open_source(&input.copy_source, &headers).await?;
        let original = source.info();
        let onto_itself = matches!(&input.copy_source, CopySource::Bucket { bucket, key, .. }
            if **bucket == input.bucket && **key == input.key);
        let algorithm = Algorithm::named_by(&headers, "x-amz-checksum-algorithm")?;
        let attributes = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
            Some(MetadataDirective::REPLACE) => attributes::from_request(&headers, input.metadata)?,
            None | Some(MetadataDirective::COPY) if onto_itself && algorithm.is_none() => {
                return Err(s3_error!(InvalidRequest, "a copy onto itself must replace the metadata or the checksum"));
            }
            None | Some(MetadataDirective::COPY) => multipart::without_scheme(original.attributes.clone()),
            Some(other) => return Err(s3_error!(InvalidArgument, "{other} is not a metadata directive")),
        };
        let mut put = self.client.put(&input.bucket, &input.key).attributes(attributes);
        if onto_itself {
            // Or the old bytes would undo a put or a delete that came while they were copied.
            put = put.condition(Condition::Version(original.version.clone()));
            // Copies that were asked for by their profile would no longer count as standing for the bucket's.
            if !original.in_copies {
                put = put.profile(original.profile.clone());
            }
        }
        let algorithm = algorithm.or(Checksum::stored(&original.checksums).map(|checksum| checksum.algorithm));
        let mut intake = Intake::copy(source)?;
        intake.checksum_with(algorithm)?;

        let object = self.publish(put, &headers, intake).await?;
        let checksum = Checksum::stored(&object.checksums);
        let result = CopyObjectResult {
            e_tag: Some(ETag::Strong(object.etag)),
            last_modified: Some(object.modified.into()),
            checksum_type: checksum.as_ref().map(|checksum| checksum.scope().dto()),
            ..Default::default()
        };
        Ok(CopyObjectOutput { copy_object_result: Some(with_checksum!(checksum, result)), ..Default::default() })
    }

    /// Opens the source of a copy, if it meets the request's conditions.
    pub(super) async fn open_source(&self, source: &CopySource, headers: &HeaderMap) -> S3Result<Download> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "access points are not supported"));
        };
        check_version(version_id.as_deref())?;
        let download = self.client.get(bucket, key).await.s3()?;
        if !conditions::is_modified(headers, "x-amz-copy-source-", download.info())? {
            return Err(s3_error!(PreconditionFailed, "the source has not been modified"));
        }
        Ok(download)
    }

    /// Stores the bytes where nobody sees them, checks them, and only then commits.
    async fn publish(&self, mut put: Put, headers: &HeaderMap, mut intake: Intake) -> S3Result<ObjectInfo> {
        if let Some(condition) = conditions::for_write(headers)? {
            put = put.condition(condition);
        }
        let _slot = self.transfers.slot(intake.declared_len()).await?;
        let mut staged = put.expected_size(intake.declared_len()).stage(intake.reader()).await.s3()?;
        if let Some(checksum) = intake.verify(&staged.md5())? {
            staged = staged.checksum(checksum.algorithm.name(), checksum.value);
        }
        let object = staged.commit().await.s3()?;
        self.transfers.count_received(object.size);
        Ok(object)
    }
}
