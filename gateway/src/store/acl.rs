//! ACLs. Everything has the private one, and no other can be set.

use s3s::{S3Result, dto::*, s3_error};

use super::{Call, OWNER, Store, check_version, owner};

impl Store {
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
        check_is_private(request.input.access_control_policy)?;
        self.check_exists(&request.admitted.head.target).await.map(|()| PutBucketAclOutput::default())
    }

    pub(super) async fn set_object_acl(&self, request: Call<PutObjectAclInput>) -> S3Result<PutObjectAclOutput> {
        check_version(request.input.version_id.as_deref())?;
        check_is_private(request.input.access_control_policy)?;
        self.check_exists(&request.admitted.head.target).await.map(|()| PutObjectAclOutput::default())
    }
}

fn private_grants() -> Vec<Grant> {
    let Owner { id, display_name } = owner();
    let grantee =
        Grantee { id, display_name, type_: Type::from_static(Type::CANONICAL_USER), email_address: None, uri: None };
    vec![Grant { grantee: Some(grantee), permission: Some(Permission::from_static(Permission::FULL_CONTROL)) }]
}

/// An ACL in the headers has been screened already.
fn check_is_private(acl: Option<AccessControlPolicy>) -> S3Result {
    let Some(acl) = acl else { return Ok(()) };
    let grants = acl.grants.unwrap_or_default();
    let is_to_owner = |grant: &Grant| {
        let is_owner = |grantee: &Grantee| grantee.id.as_deref() == Some(OWNER) && grantee.uri.is_none();
        grant.grantee.as_ref().is_some_and(is_owner)
    };
    let is_full =
        |grant: &Grant| grant.permission.as_ref().is_some_and(|given| given.as_str() == Permission::FULL_CONTROL);
    if grants.iter().all(is_to_owner) && grants.iter().any(is_full) {
        return Ok(());
    }
    Err(s3_error!(
        NotImplemented,
        "the only ACL is FULL_CONTROL for the owner {OWNER:?}; a bucket policy can make objects public, and `regrow key` \
         gives others access"
    ))
}
