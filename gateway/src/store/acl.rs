//! ACLs. Everything has the private one, and none can be set that would change who may read.

use s3s::{S3Result, dto::*, s3_error};

use super::{Call, OWNER, ObjectService, check_version, owner};
use crate::request::Target;

const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

impl ObjectService {
    pub(super) async fn bucket_acl(&self, request: Call<GetBucketAclInput>) -> S3Result<GetBucketAclOutput> {
        self.check_exists(&request.admitted.head.target).await?;
        Ok(GetBucketAclOutput { grants: Some(private_grants()), owner: Some(owner()) })
    }

    pub(super) async fn object_acl(&self, request: Call<GetObjectAclInput>) -> S3Result<GetObjectAclOutput> {
        check_version(request.input.version_id.as_deref())?;
        self.check_exists(&request.admitted.head.target).await?;
        Ok(GetObjectAclOutput { grants: Some(private_grants()), owner: Some(owner()), request_charged: None })
    }

    pub(super) async fn set_bucket_acl(&self, request: Call<PutBucketAclInput>) -> S3Result<PutBucketAclOutput> {
        self.check_changes_nothing(request.input.access_control_policy, &request.admitted.head.target).await?;
        self.check_exists(&request.admitted.head.target).await.map(|()| PutBucketAclOutput::default())
    }

    pub(super) async fn set_object_acl(&self, request: Call<PutObjectAclInput>) -> S3Result<PutObjectAclOutput> {
        check_version(request.input.version_id.as_deref())?;
        self.check_changes_nothing(request.input.access_control_policy, &request.admitted.head.target).await?;
        self.check_exists(&request.admitted.head.target).await.map(|()| PutObjectAclOutput::default())
    }

    /// An ACL in the headers has been screened already.
    async fn check_changes_nothing(&self, acl: Option<AccessControlPolicy>, target: &Target) -> S3Result {
        let Some(acl) = acl else { return Ok(()) };
        let mut grants = acl.grants.unwrap_or_default();
        if grants.iter().any(is_public_read) && self.settings.is_public(target).await? {
            grants.retain(|grant| !is_public_read(grant));
        }
        if grants.iter().all(is_to_owner) && grants.iter().any(|grant| permits(grant, Permission::FULL_CONTROL)) {
            return Ok(());
        }
        Err(s3_error!(
            NotImplemented,
            "the only ACL is FULL_CONTROL for the owner {OWNER:?}; a bucket policy can make objects public, and \
             `regrow key` gives others access"
        ))
    }
}

fn private_grants() -> Vec<Grant> {
    let Owner { id, display_name } = owner();
    let grantee =
        Grantee { id, display_name, type_: Type::from_static(Type::CANONICAL_USER), email_address: None, uri: None };
    vec![Grant { grantee: Some(grantee), permission: Some(Permission::from_static(Permission::FULL_CONTROL)) }]
}

fn permits(grant: &Grant, permission: &str) -> bool {
    grant.permission.as_ref().is_some_and(|given| given.as_str() == permission)
}

fn is_to_owner(grant: &Grant) -> bool {
    grant.grantee.as_ref().is_some_and(|grantee| grantee.id.as_deref() == Some(OWNER) && grantee.uri.is_none())
}

fn is_public_read(grant: &Grant) -> bool {
    let is_to_all = grant.grantee.as_ref().is_some_and(|grantee| grantee.uri.as_deref() == Some(ALL_USERS));
    is_to_all && permits(grant, Permission::READ)
}
