//! Copying objects.

use http::HeaderMap;
use regrow_client::{
    Attributes, Condition, Download, ObjectInfo,
    gateway::{self, Amendment},
};
use s3s::{S3Result, dto::*, s3_error};

use super::{Admitted, Call, ObjectService, Source, attributes, check_version, conditions, intake::Intake, multipart};
use crate::{
    access::Verdict,
    checksum::{Algorithm, Checksum, with_checksum},
    error::Translate,
    request::{RequestHead, Target},
};

/// Whether a copy takes something from its source or from the request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Directive {
    Copy,
    Replace,
}

/// What a copy is to have, apart from its bytes.
struct Plan {
    metadata: Directive,
    tags: Directive,
    /// Those of the request, of which the two directives say what to use.
    requested: Attributes,
    algorithm: Option<Algorithm>,
    condition: Option<Condition>,
}

impl ObjectService {
    pub(super) async fn copy(&self, request: Call<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
        let Call { input, admitted: Admitted { head, source, .. } } = request;
        let plan = Plan {
            metadata: Directive::of(&head, "x-amz-metadata-directive")?,
            tags: Directive::of(&head, "x-amz-tagging-directive")?,
            requested: attributes::from_request(&head.headers)?,
            algorithm: Algorithm::named_by(&head.headers, "x-amz-checksum-algorithm")?,
            condition: conditions::for_write(&head.headers)?,
        };
        let (source, download) = self.open_source(source, &head.headers).await?;
        let object = if source.name.object == head.target {
            self.copy_onto_itself(&head, download, plan).await?
        } else {
            let mut attributes = plan.attributes(download.info());
            // A policy makes an object public, and not its tags.
            if source.verdict != Verdict::AllowedByKey && plan.tags == Directive::Copy {
                attributes.tags.clear();
            }
            let mut put = self.client.put(&input.bucket, &input.key).attributes(attributes);
            if let Some(condition) = plan.condition {
                put = put.condition(condition);
            }
            self.publish(&head.requester, put, intake_of(download, plan.algorithm)?).await?
        };

        let checksum = Checksum::stored(&object.checksums);
        let expiration = self.expiration(&input.bucket, &object).await;
        let result = CopyObjectResult {
            e_tag: Some(ETag::Strong(object.etag)),
            last_modified: Some(conditions::in_seconds(object.modified).into()),
            checksum_type: checksum.as_ref().map(|checksum| checksum.scope().dto()),
            ..Default::default()
        };
        Ok(CopyObjectOutput {
            copy_object_result: Some(with_checksum!(checksum, result)),
            expiration,
            ..Default::default()
        })
    }

    /// Moves no bytes, unless they have to be read for another kind of checksum.
    async fn copy_onto_itself(&self, head: &RequestHead, download: Download, plan: Plan) -> S3Result<ObjectInfo> {
        let replaces_something = plan.metadata == Directive::Replace || plan.tags == Directive::Replace;
        if !replaces_something && plan.algorithm.is_none() && head.header("x-amz-storage-class").is_none() {
            return Err(s3_error!(
                InvalidRequest,
                "a copy onto itself must replace the metadata, the tags or the checksum"
            ));
        }
        let original = download.info();
        match &plan.condition {
            None | Some(Condition::Present) => {}
            Some(Condition::Etag(etag)) if *etag == original.etag => {}
            Some(_) => return Err(s3_error!(PreconditionFailed, "the object is not the one that the request expects")),
        }
        // Or this would undo a put or a delete that has come since.
        let is_unchanged = Condition::Version(original.version.clone());
        let Target { bucket, key } = &head.target;
        let attributes = plan.attributes(original);

        let stored_algorithm = Checksum::stored(&original.checksums).map(|checksum| checksum.algorithm);
        if plan.algorithm.is_none_or(|algorithm| Some(algorithm) == stored_algorithm) {
            let tags = (plan.tags == Directive::Replace).then_some(plan.requested.tags);
            let amendment = Amendment { attributes: Some(attributes), tags, condition: Some(is_unchanged) };
            return gateway::amend(&self.client, bucket, key, amendment).await.s3();
        }
        let mut put = self.client.put(bucket, key).attributes(attributes).condition(is_unchanged);
        // Copies that were asked for by their profile would no longer count as standing for the bucket's.
        if !original.in_copies {
            put = put.profile(original.profile.clone());
        }
        self.publish(&head.requester, put, intake_of(download, plan.algorithm)?).await
    }

    /// Opens the source of a copy, if it meets the request's conditions. No byte of it is read yet.
    pub(super) async fn open_source(
        &self,
        source: Option<Source>,
        headers: &HeaderMap,
    ) -> S3Result<(Source, Download)> {
        let source = source.ok_or_else(|| s3_error!(InternalError, "the copy was admitted without its source"))?;
        check_version(source.name.version.as_deref())?;
        let download = self.client.get(&source.name.object.bucket, &source.name.object.key).await.s3()?;
        if !conditions::is_modified(headers, "x-amz-copy-source-", download.info())? {
            return Err(s3_error!(PreconditionFailed, "the source has not been modified"));
        }
        Ok((source, download))
    }
}

impl Directive {
    fn of(head: &RequestHead, name: &str) -> S3Result<Self> {
        match head.header(name) {
            None | Some("COPY") => Ok(Self::Copy),
            Some("REPLACE") => Ok(Self::Replace),
            Some(other) => Err(s3_error!(InvalidArgument, "{name} is COPY or REPLACE, not {other:?}")),
        }
    }
}

impl Plan {
    fn attributes(&self, original: &ObjectInfo) -> Attributes {
        let chosen = |directive| if directive == Directive::Replace { &self.requested } else { &original.attributes };
        let mut attributes = multipart::without_scheme(chosen(self.metadata).clone());
        attributes.tags = chosen(self.tags).tags.clone();
        attributes
    }
}

/// The copy gets a checksum of this algorithm, or else of its source's.
fn intake_of(source: Download, algorithm: Option<Algorithm>) -> S3Result<Intake<'static>> {
    let algorithm = algorithm.or(Checksum::stored(&source.info().checksums).map(|checksum| checksum.algorithm));
    let mut intake = Intake::copy(source)?;
    intake.checksum_with(algorithm)?;
    Ok(intake)
}
