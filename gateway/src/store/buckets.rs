//! Buckets.

use regrow_client::Error;
use s3s::{S3Result, dto::*, s3_error};

use super::{Call, ObjectService, owner};
use crate::{
    access::{self, AccessRequest, Action, Verdict},
    error::Translate,
    settings::tags::{self, Tags},
    xml,
};

/// The region that S3 reports by an empty location. Requests may be signed for any.
const REGION: &str = "us-east-1";
const MAX_BUCKETS_PAGE: i32 = 10_000;

impl ObjectService {
    pub(super) async fn buckets(&self, request: Call<ListBucketsInput>) -> S3Result<ListBucketsOutput> {
        let ListBucketsInput { prefix, continuation_token: after, max_buckets, .. } = request.input;
        let len = match max_buckets {
            None => usize::MAX,
            Some(len @ 1..=MAX_BUCKETS_PAGE) => len as usize,
            Some(_) => return Err(s3_error!(InvalidArgument, "max-buckets is from 1 to {MAX_BUCKETS_PAGE}")),
        };
        let mut found = self.client.buckets().await.s3()?;
        let caller = request.admitted.caller;
        found.retain(|bucket| {
            let access_request = AccessRequest { bucket: &bucket.name, action: Action::Inspect };
            let is_callers = access::decide(&caller, access_request, None) == Verdict::AllowedByKey;
            is_callers
                && bucket.name.starts_with(prefix.as_deref().unwrap_or_default())
                && Some(&bucket.name) > after.as_ref()
        });
        let continuation_token = (found.len() > len).then(|| found[len - 1].name.clone());
        let buckets = found.into_iter().take(len).map(|bucket| Bucket {
            name: Some(bucket.name),
            creation_date: Some(bucket.created.into()),
            bucket_region: None,
        });
        Ok(ListBucketsOutput { buckets: Some(buckets.collect()), continuation_token, owner: Some(owner()), prefix })
    }

    pub(super) async fn make_bucket(&self, request: Call<CreateBucketInput>) -> S3Result<CreateBucketOutput> {
        let CreateBucketInput { bucket, create_bucket_configuration: configuration, .. } = request.input;
        let configuration = configuration.unwrap_or_default();
        if configuration.bucket.is_some() || configuration.location.is_some() {
            return Err(s3_error!(NotImplemented, "directory buckets are not supported"));
        }
        let tags = tags_in_configuration(&request.admitted.document)?;
        // Tools make sure of a bucket by making it, so one from the command line must be found.
        if !s3s::path::check_bucket_name(&bucket) && self.client.bucket(&bucket).await.is_err() {
            return Err(s3_error!(InvalidBucketName, "use 3 to 63 of a-z, 0-9, '-' and '.', as in a host name"));
        }
        // In this one region, S3 lets the owner make a bucket again.
        let may_exist = configuration.location_constraint.is_none_or(|region| ["", REGION].contains(&region.as_str()));
        match self.client.create_bucket(&bucket, None).await {
            Err(Error::BucketExists(_)) if may_exist => {}
            Ok(()) if !tags.is_empty() => self.store_bucket_tags(&bucket, tags).await?,
            made => made.s3()?,
        }
        Ok(CreateBucketOutput { location: Some(format!("/{bucket}")) })
    }

    pub(super) async fn find_bucket(&self, request: Call<HeadBucketInput>) -> S3Result<HeadBucketOutput> {
        self.client.bucket(&request.input.bucket).await.s3()?;
        Ok(HeadBucketOutput { bucket_region: Some(REGION.into()), ..Default::default() })
    }

    pub(super) async fn remove_bucket(&self, request: Call<DeleteBucketInput>) -> S3Result<DeleteBucketOutput> {
        self.client.delete_bucket(&request.input.bucket).await.s3()?;
        self.settings.forget(&request.input.bucket);
        Ok(DeleteBucketOutput::default())
    }

    pub(super) async fn location(&self, request: Call<GetBucketLocationInput>) -> S3Result<GetBucketLocationOutput> {
        self.client.bucket(&request.input.bucket).await.s3()?;
        Ok(GetBucketLocationOutput { location_constraint: None })
    }
}

/// `s3s` does not know these, and would drop them. In simplified XML, no text can look like a tag.
fn tags_in_configuration(document: &str) -> S3Result<Tags> {
    let Some((list, _)) = document.split_once("<Tags>").and_then(|(_, rest)| rest.split_once("</Tags>")) else {
        return Ok(Tags::new());
    };
    let tagging: Tagging = xml::read(&format!("<Tagging><TagSet>{list}</TagSet></Tagging>"))?;
    tags::from_set(tagging.tag_set, tags::MAX_BUCKET_TAGS)
}
