//! S3's operations, carried out with the client library.

mod acl;
mod attributes;
mod buckets;
mod conditions;
mod copy;
mod delete;
mod inspect;
mod intake;
mod listing;
mod metadata;
mod multipart;
mod ranges;
mod read;
mod settings;
mod transfers;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;
use regrow_client::Client;
use s3s::{S3, S3Request, S3Response, S3Result, dto::*, s3_error};
pub use transfers::Transfers;

use crate::{
    access::{Caller, Verdict},
    body::Payload,
    operations::Operation,
    request::{self, RequestHead},
    settings::Settings,
};

/// The id and the name of the one account that every key acts for.
pub const OWNER: &str = "regrow";
/// The one version of each object in a bucket without versioning.
const NULL_VERSION: &str = "null";
/// Entries in a page of any listing but that of buckets.
const MAX_PAGE: usize = 1000;

#[derive(Clone)]
pub struct ObjectService {
    client: Client,
    settings: Arc<Settings>,
    transfers: Arc<Transfers>,
}

/// A request that may be carried out.
pub struct Admitted {
    pub operation: &'static Operation,
    pub head: RequestHead,
    pub caller: Caller,
    /// What allows it.
    pub verdict: Verdict,
    /// Present for a copy.
    pub source: Option<Source>,
    /// Present if the body is an object or a part.
    pub payload: Option<Payload<'static>>,
    /// Any other body.
    pub document: String,
}

/// The source of a copy, and what allows reading it.
pub struct Source {
    pub name: request::CopySource,
    pub verdict: Verdict,
}

/// Carries a request through `s3s`, whose extensions have to be shareable.
#[derive(Clone)]
pub struct Handed(pub Arc<Mutex<Option<Admitted>>>);

/// An admitted request, with its parameters and its document as `s3s` has parsed them.
struct Call<T> {
    input: T,
    admitted: Admitted,
}

impl ObjectService {
    pub fn new(client: Client, settings: Arc<Settings>, transfers: Arc<Transfers>) -> Self {
        Self { client, settings, transfers }
    }
}

impl<T> Call<T> {
    /// `input_name` is that of `T`, which `s3s` names after its operation.
    fn new(request: S3Request<T>, input_name: &str) -> S3Result<Self> {
        let admitted = request.extensions.get::<Handed>().and_then(|handed| handed.0.lock().take());
        let admitted = admitted.filter(|admitted| input_name.strip_suffix("Input") == Some(admitted.operation.name));
        let admitted =
            admitted.ok_or_else(|| s3_error!(InternalError, "the request was not admitted as {input_name}"))?;
        Ok(Self { input: request.input, admitted })
    }
}

/// Implements each method of the trait by a method of [`ObjectService`]. One marked `=>` takes the request
/// and gives the output; one marked `->` gives the whole response.
macro_rules! serve {
    (@respond => $result:expr) => { $result.map(S3Response::new) };
    (@respond -> $result:expr) => { $result };
    ($($operation:ident($input:ident, $output:ident) $kind:tt $method:ident;)*) => {
        #[async_trait::async_trait]
        impl S3 for ObjectService {
            $(async fn $operation(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                serve!(@respond $kind self.$method(Call::new(request, stringify!($input))?).await)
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
    get_bucket_acl(GetBucketAclInput, GetBucketAclOutput) => bucket_acl;
    put_bucket_acl(PutBucketAclInput, PutBucketAclOutput) => set_bucket_acl;
    get_bucket_policy(GetBucketPolicyInput, GetBucketPolicyOutput) -> policy;
    get_bucket_policy_status(GetBucketPolicyStatusInput, GetBucketPolicyStatusOutput) => policy_status;
    put_bucket_policy(PutBucketPolicyInput, PutBucketPolicyOutput) => set_policy;
    delete_bucket_policy(DeleteBucketPolicyInput, DeleteBucketPolicyOutput) => unset_policy;
    get_bucket_cors(GetBucketCorsInput, GetBucketCorsOutput) => cors;
    put_bucket_cors(PutBucketCorsInput, PutBucketCorsOutput) => set_cors;
    delete_bucket_cors(DeleteBucketCorsInput, DeleteBucketCorsOutput) => unset_cors;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput, GetBucketLifecycleConfigurationOutput) => lifecycle;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput, PutBucketLifecycleConfigurationOutput) => set_lifecycle;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput, DeleteBucketLifecycleOutput) => unset_lifecycle;
    get_bucket_tagging(GetBucketTaggingInput, GetBucketTaggingOutput) => bucket_tags;
    put_bucket_tagging(PutBucketTaggingInput, PutBucketTaggingOutput) => set_bucket_tags;
    delete_bucket_tagging(DeleteBucketTaggingInput, DeleteBucketTaggingOutput) => unset_bucket_tags;
    list_objects(ListObjectsInput, ListObjectsOutput) => list_v1;
    list_objects_v2(ListObjectsV2Input, ListObjectsV2Output) => list_v2;
    list_object_versions(ListObjectVersionsInput, ListObjectVersionsOutput) => list_versions;
    get_object(GetObjectInput, GetObjectOutput) -> get;
    head_object(HeadObjectInput, HeadObjectOutput) -> head;
    get_object_tagging(GetObjectTaggingInput, GetObjectTaggingOutput) => tags;
    put_object_tagging(PutObjectTaggingInput, PutObjectTaggingOutput) => set_tags;
    delete_object_tagging(DeleteObjectTaggingInput, DeleteObjectTaggingOutput) => unset_tags;
    get_object_acl(GetObjectAclInput, GetObjectAclOutput) => object_acl;
    put_object_acl(PutObjectAclInput, PutObjectAclOutput) => set_object_acl;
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

fn owner() -> Owner {
    Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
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
