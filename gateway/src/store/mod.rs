//! S3's operations, carried out with the client library.

mod attributes;
mod buckets;
mod conditions;
mod delete;
mod intake;
mod listing;
mod multipart;
mod read;
mod transfers;
mod write;

use std::sync::Arc;

use regrow_client::Client;
use s3s::{S3, S3Request, S3Response, S3Result, dto::*, s3_error};
pub use transfers::Transfers;

/// The one version of each object in a bucket without versioning.
const NULL_VERSION: &str = "null";
/// Entries in a page of any listing but that of buckets.
const MAX_PAGE: usize = 1000;

pub struct Store {
    client: Client,
    transfers: Arc<Transfers>,
}

impl Store {
    pub fn new(client: Client, transfers: Arc<Transfers>) -> Self {
        Self { client, transfers }
    }
}

/// Implements each method of the trait by a method of [`Store`]. One marked `=>` takes the request
/// and gives the output; one marked `->` gives the whole response.
macro_rules! serve {
    (@respond => $result:expr) => { $result.map(S3Response::new) };
    (@respond -> $result:expr) => { $result };
    ($($operation:ident($input:ty, $output:ty) $kind:tt $method:ident;)*) => {
        #[async_trait::async_trait]
        impl S3 for Store {
            $(async fn $operation(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                serve!(@respond $kind self.$method(request).await)
            })*
        }
    };
}

serve! {
    list_buckets(ListBucketsInput, ListBucketsOutput) => buckets;
    create_bucket(CreateBucketInput, CreateBucketOutput) => make_bucket;
    head_bucket(HeadBucketInput, HeadBucketOutput) => find_bucket;
    delete_bucket(DeleteBucketInput, DeleteBucketOutput) => remove_bucket;
    get_bucket_location(GetBucketLocationInput, GetBucketLocationOutput) => location;
    get_bucket_versioning(GetBucketVersioningInput, GetBucketVersioningOutput) => versioning;
    list_objects(ListObjectsInput, ListObjectsOutput) => list_v1;
    list_objects_v2(ListObjectsV2Input, ListObjectsV2Output) => list_v2;
    list_object_versions(ListObjectVersionsInput, ListObjectVersionsOutput) => list_versions;
    get_object(GetObjectInput, GetObjectOutput) -> get;
    head_object(HeadObjectInput, HeadObjectOutput) -> head;
    get_object_tagging(GetObjectTaggingInput, GetObjectTaggingOutput) => tags;
    put_object(PutObjectInput, PutObjectOutput) => put;
    copy_object(CopyObjectInput, CopyObjectOutput) => copy;
    delete_object(DeleteObjectInput, DeleteObjectOutput) => delete;
    delete_objects(DeleteObjectsInput, DeleteObjectsOutput) => delete_batch;
    create_multipart_upload(CreateMultipartUploadInput, CreateMultipartUploadOutput) => start_upload;
    upload_part(UploadPartInput, UploadPartOutput) => put_part;
    upload_part_copy(UploadPartCopyInput, UploadPartCopyOutput) => copy_part;
    complete_multipart_upload(CompleteMultipartUploadInput, CompleteMultipartUploadOutput) => complete;
    abort_multipart_upload(AbortMultipartUploadInput, AbortMultipartUploadOutput) => abort;
    list_parts(ListPartsInput, ListPartsOutput) => parts;
    list_multipart_uploads(ListMultipartUploadsInput, ListMultipartUploadsOutput) => list_uploads;
}

/// Every key acts for the same account.
fn owner() -> Owner {
    Owner { id: Some("regrow".into()), display_name: Some("regrow".into()) }
}

fn check_version(version: Option<&str>) -> S3Result {
    match version {
        None | Some(NULL_VERSION) => Ok(()),
        Some(_) => Err(s3_error!(InvalidArgument, "buckets have no versioning, so the only version id is null")),
    }
}

/// The entries to put in a page, for a request's `max-keys` or the like.
fn page_len(asked: Option<i32>) -> S3Result<usize> {
    let asked = asked.map_or(Ok(MAX_PAGE), usize::try_from);
    Ok(asked.map_err(|_| s3_error!(InvalidArgument, "the size of a page cannot be negative"))?.min(MAX_PAGE))
}
