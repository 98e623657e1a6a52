//! What can be asked about an object without reading it, and its tags.

use axum::response::Response;
use http::{HeaderValue, header::LAST_MODIFIED};
use regrow_client::{
    ObjectInfo,
    gateway::{self, Amendment},
};
use regrow_proto::limits::MAX_OBJECT_TAGS;
use s3s::{S3Result, dto::*, s3_error, xml::SerializeContent};

use super::{Call, ObjectService, check_version, conditions, page_len, read::not_modified};
use crate::{
    checksum::{self, with_checksum},
    error::Translate,
    request::{Level, RequestHead, Target},
    settings::{
        lifecycle,
        tags::{self, Tags},
    },
    xml,
};

const ATTRIBUTES: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];

impl ObjectService {
    /// Refuses a request about a bucket or an object that is not there.
    pub async fn check_exists(&self, target: &Target) -> S3Result {
        match target.level() {
            Level::Object => self.client.stat(&target.bucket, &target.key).await.s3().map(drop),
            Level::Bucket | Level::Service => self.client.bucket(&target.bucket).await.s3().map(drop),
        }
    }

    /// The value of `x-amz-expiration`. It only informs, so no request fails for want of it.
    pub(super) async fn expiration(&self, bucket: &str, object: &ObjectInfo) -> Option<String> {
        lifecycle::expiration(&self.settings.expiry_rules(bucket).await.ok()??, object)
    }

    pub async fn object_attributes(&self, head: &RequestHead) -> S3Result<Response> {
        check_version(head.parameter("versionId"))?;
        let asked: Vec<&str> =
            head.header("x-amz-object-attributes").unwrap_or_default().split(',').map(str::trim).collect();
        if let Some(name) = asked.iter().find(|name| !ATTRIBUTES.contains(name)) {
            let known = ATTRIBUTES.join(", ");
            return Err(s3_error!(InvalidArgument, "x-amz-object-attributes takes some of {known}, not {name:?}"));
        }
        let object = self.client.stat(&head.target.bucket, &head.target.key).await.s3()?;
        if !conditions::is_modified(&head.headers, "", &object)? {
            return Err(not_modified(&object, &Default::default()));
        }
        let attributes = GetObjectAttributesOutput {
            checksum: checksum_of(&object).filter(|_| asked.contains(&"Checksum")),
            object_parts: parts_of(&object, head)?.filter(|_| asked.contains(&"ObjectParts")),
            object_size: asked.contains(&"ObjectSize").then_some(object.size as i64),
            storage_class: asked.contains(&"StorageClass").then(|| StorageClass::from_static(StorageClass::STANDARD)),
            ..Default::default()
        };
        let mut response = xml::answer("GetObjectAttributesResponse", |document| {
            if asked.contains(&"ETag") {
                document.content("ETag", &object.etag)?;
            }
            attributes.serialize_content(document)
        })?;
        let modified = HeaderValue::try_from(httpdate::fmt_http_date(object.modified));
        response.headers_mut().extend(modified.map(|date| (LAST_MODIFIED, date)));
        Ok(response)
    }

    pub(super) async fn tags(&self, request: Call<GetObjectTaggingInput>) -> S3Result<GetObjectTaggingOutput> {
        check_version(request.input.version_id.as_deref())?;
        let object = self.client.stat(&request.input.bucket, &request.input.key).await.s3()?;
        Ok(GetObjectTaggingOutput { tag_set: tags::into_set(object.attributes.tags), version_id: None })
    }

    pub(super) async fn set_tags(&self, request: Call<PutObjectTaggingInput>) -> S3Result<PutObjectTaggingOutput> {
        let tags = tags::from_set(request.input.tagging.tag_set, MAX_OBJECT_TAGS)?;
        self.replace_tags(&request.admitted.head, tags).await.map(|()| PutObjectTaggingOutput::default())
    }

    pub(super) async fn unset_tags(
        &self,
        request: Call<DeleteObjectTaggingInput>,
    ) -> S3Result<DeleteObjectTaggingOutput> {
        self.replace_tags(&request.admitted.head, Tags::new()).await.map(|()| DeleteObjectTaggingOutput::default())
    }

    async fn replace_tags(&self, head: &RequestHead, tags: Tags) -> S3Result {
        check_version(head.parameter("versionId"))?;
        let amendment = Amendment { tags: Some(tags), ..Amendment::default() };
        gateway::amend(&self.client, &head.target.bucket, &head.target.key, amendment).await.s3().map(drop)
    }
}

/// Here S3 leaves out the number of parts, which it adds to a composite checksum elsewhere.
fn checksum_of(object: &ObjectInfo) -> Option<Checksum> {
    let mut stored = checksum::Checksum::stored(&object.checksums)?;
    let described = Checksum { checksum_type: Some(stored.scope().dto()), ..Default::default() };
    stored.value.truncate(stored.value.find('-').unwrap_or(stored.value.len()));
    Some(with_checksum!(Some(stored), described))
}

/// None for an object that was put whole.
fn parts_of(object: &ObjectInfo, head: &RequestHead) -> S3Result<Option<GetObjectAttributesParts>> {
    let number = |name: &str| {
        let number = head.header(name).map(str::parse::<i32>).transpose();
        number.map_err(|_| s3_error!(InvalidArgument, "{name} must be a number"))
    };
    let len = page_len(number("x-amz-max-parts")?)?;
    let after = number("x-amz-part-number-marker")?.unwrap_or(0);
    let total = object.part_sizes.len() as i32;
    let numbered = (1..).zip(&object.part_sizes).filter(|&(number, _)| number > after).take(len);
    let describe = |(number, &size): (i32, &u64)| {
        let part = ObjectPart { part_number: Some(number), size: Some(size as i64), ..Default::default() };
        with_checksum!(checksum::Checksum::of_part(object, number as usize - 1), part)
    };
    let parts: Vec<_> = numbered.map(describe).collect();
    let last = parts.last().and_then(|part| part.part_number);
    Ok((total > 0).then(|| GetObjectAttributesParts {
        is_truncated: Some(last.is_some_and(|last| last < total)),
        max_parts: Some(len as i32),
        next_part_number_marker: last,
        part_number_marker: Some(after),
        parts: Some(parts),
        total_parts_count: Some(total),
    }))
}
