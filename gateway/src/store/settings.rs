//! Putting, getting and deleting the settings of a bucket.

use http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};
use regrow_proto::v1::{Setting, SettingKind};
use s3s::{S3Error, S3ErrorCode, S3Response, S3Result, dto::*, s3_error};

use super::{Call, ObjectService};
use crate::{
    settings::{cors::Cors, lifecycle, policy::Policy, tags},
    xml,
};

impl ObjectService {
    pub(super) async fn policy(
        &self,
        request: Call<GetBucketPolicyInput>,
    ) -> S3Result<S3Response<GetBucketPolicyOutput>> {
        let policy = Some(self.document(&request.input.bucket, SettingKind::Policy).await?);
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        Ok(S3Response::with_headers(GetBucketPolicyOutput { policy }, headers))
    }

    /// Every policy that is accepted makes something public.
    pub(super) async fn policy_status(
        &self,
        request: Call<GetBucketPolicyStatusInput>,
    ) -> S3Result<GetBucketPolicyStatusOutput> {
        self.document(&request.input.bucket, SettingKind::Policy).await?;
        Ok(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public: Some(true) }) })
    }

    pub(super) async fn set_policy(&self, request: Call<PutBucketPolicyInput>) -> S3Result<PutBucketPolicyOutput> {
        let PutBucketPolicyInput { bucket, policy, .. } = request.input;
        Policy::parse(&policy, &bucket)?;
        self.set_document(&bucket, SettingKind::Policy, policy).await
    }

    pub(super) async fn unset_policy(
        &self,
        request: Call<DeleteBucketPolicyInput>,
    ) -> S3Result<DeleteBucketPolicyOutput> {
        self.unset(&request.input.bucket, SettingKind::Policy).await
    }

    pub(super) async fn cors(&self, request: Call<GetBucketCorsInput>) -> S3Result<GetBucketCorsOutput> {
        let stored: CORSConfiguration = xml::read(&self.document(&request.input.bucket, SettingKind::Cors).await?)?;
        Ok(GetBucketCorsOutput { cors_rules: Some(stored.cors_rules) })
    }

    pub(super) async fn set_cors(&self, request: Call<PutBucketCorsInput>) -> S3Result<PutBucketCorsOutput> {
        let document = xml::write(&request.input.cors_configuration)?;
        Cors::new(request.input.cors_configuration)?;
        self.set_document(&request.input.bucket, SettingKind::Cors, document).await
    }

    pub(super) async fn unset_cors(&self, request: Call<DeleteBucketCorsInput>) -> S3Result<DeleteBucketCorsOutput> {
        self.unset(&request.input.bucket, SettingKind::Cors).await
    }

    pub(super) async fn lifecycle(
        &self,
        request: Call<GetBucketLifecycleConfigurationInput>,
    ) -> S3Result<GetBucketLifecycleConfigurationOutput> {
        let document = self.document(&request.input.bucket, SettingKind::Lifecycle).await?;
        Ok(GetBucketLifecycleConfigurationOutput {
            rules: Some(xml::read::<BucketLifecycleConfiguration>(&document)?.rules),
            transition_default_minimum_object_size: Some(transition_minimum()),
        })
    }

    pub(super) async fn set_lifecycle(
        &self,
        request: Call<PutBucketLifecycleConfigurationInput>,
    ) -> S3Result<PutBucketLifecycleConfigurationOutput> {
        let configuration = request.input.lifecycle_configuration;
        let configuration =
            configuration.ok_or_else(|| s3_error!(MalformedXML, "the request has no lifecycle in its body"))?;
        self.settings
            .put(&request.input.bucket, SettingKind::Lifecycle, Some(lifecycle::to_setting(configuration)?))
            .await?;
        Ok(PutBucketLifecycleConfigurationOutput { transition_default_minimum_object_size: Some(transition_minimum()) })
    }

    pub(super) async fn unset_lifecycle(
        &self,
        request: Call<DeleteBucketLifecycleInput>,
    ) -> S3Result<DeleteBucketLifecycleOutput> {
        self.unset(&request.input.bucket, SettingKind::Lifecycle).await
    }

    pub(super) async fn bucket_tags(&self, request: Call<GetBucketTaggingInput>) -> S3Result<GetBucketTaggingOutput> {
        let stored: Tagging = xml::read(&self.document(&request.input.bucket, SettingKind::Tags).await?)?;
        Ok(GetBucketTaggingOutput { tag_set: stored.tag_set })
    }

    pub(super) async fn set_bucket_tags(
        &self,
        request: Call<PutBucketTaggingInput>,
    ) -> S3Result<PutBucketTaggingOutput> {
        let PutBucketTaggingInput { bucket, tagging, .. } = request.input;
        let tags = tags::from_set(tagging.tag_set, tags::MAX_BUCKET_TAGS)?;
        self.store_bucket_tags(&bucket, tags).await.map(|()| PutBucketTaggingOutput::default())
    }

    pub(super) async fn store_bucket_tags(&self, bucket: &str, tags: tags::Tags) -> S3Result {
        if tags.is_empty() {
            return self.unset(bucket, SettingKind::Tags).await;
        }
        self.set_document(bucket, SettingKind::Tags, xml::write(&Tagging { tag_set: tags::into_set(tags) })?).await
    }

    pub(super) async fn unset_bucket_tags(
        &self,
        request: Call<DeleteBucketTaggingInput>,
    ) -> S3Result<DeleteBucketTaggingOutput> {
        self.unset(&request.input.bucket, SettingKind::Tags).await
    }

    async fn document(&self, bucket: &str, kind: SettingKind) -> S3Result<String> {
        let code = match kind {
            SettingKind::Policy => S3ErrorCode::NoSuchBucketPolicy,
            SettingKind::Cors => S3ErrorCode::NoSuchCORSConfiguration,
            SettingKind::Lifecycle => S3ErrorCode::NoSuchLifecycleConfiguration,
            SettingKind::Tags | SettingKind::Unspecified => S3ErrorCode::NoSuchTagSet,
        };
        let document = self.settings.document(bucket, kind).await?;
        document.ok_or_else(|| S3Error::with_message(code, format!("the bucket has no {}", kind.noun())))
    }

    async fn set_document<Output: Default>(
        &self,
        bucket: &str,
        kind: SettingKind,
        document: String,
    ) -> S3Result<Output> {
        self.settings.put(bucket, kind, Some(Setting { document, rules: Vec::new() })).await.map(|()| Output::default())
    }

    async fn unset<Output: Default>(&self, bucket: &str, kind: SettingKind) -> S3Result<Output> {
        self.settings.put(bucket, kind, None).await.map(|()| Output::default())
    }
}

fn transition_minimum() -> TransitionDefaultMinimumObjectSize {
    TransitionDefaultMinimumObjectSize::from_static(lifecycle::TRANSITION_MINIMUM)
}
