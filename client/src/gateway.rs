//! The calls that only Regrow's own S3 gateway makes. They are no part of this crate's stable interface.

use std::{collections::BTreeMap, time::Duration};

use regrow_proto::{
    id::RequestId,
    v1::{self, SettingKind, admin_client::AdminClient},
};
use regrow_transport::connect::Connector;

use crate::{Attributes, Client, ClientBuilder, Condition, Error, Multipart, ObjectInfo, Result, client::objects};

/// A change of an object that leaves its bytes as they are.
#[derive(Debug, Default)]
pub struct Amendment {
    /// Replaces all the attributes but the tags. The object then counts as modified now.
    pub attributes: Option<Attributes>,
    /// Replaces the tags.
    pub tags: Option<BTreeMap<String, String>>,
    /// What must be true of the object.
    pub condition: Option<Condition>,
}

/// A client that presents the credentials of a connector, whichever those are at the time.
pub fn client(builder: ClientBuilder, connector: Connector) -> Result<Client> {
    builder.build_with(connector)
}

/// Whether a leader serves clients. It asks for no longer than `patience`.
pub async fn check_ready(client: &Client, patience: Duration) -> Result<()> {
    let ask = |channel, request| async move { AdminClient::new(channel).ready(request).await };
    let answer = tokio::time::timeout(patience, client.call(RequestId::random(), patience, v1::Empty {}, ask)).await;
    answer.unwrap_or_else(|_| Err(Error::Unavailable("no coordinator is serving clients".into()))).map(drop)
}

/// Changes an object's attributes.
pub async fn amend(client: &Client, bucket: &str, key: &str, amendment: Amendment) -> Result<ObjectInfo> {
    let request = v1::AmendRequest {
        bucket: bucket.into(),
        key: key.into(),
        condition: amendment.condition.map(Condition::message),
        attributes: amendment.attributes.map(Attributes::message),
        tags: amendment.tags.map(|tags| v1::amend_request::Tags { tags }),
    };
    ObjectInfo::new(key, objects!(client, amend, request).await?).await
}

/// Keeps the digests of an upload's parts, joined in order, with the object that it is completed to.
pub fn set_part_checksums(upload: &mut Multipart, digests: Vec<u8>) {
    upload.part_checksums = digests;
}

/// What [`set_part_checksums`] was given, or nothing.
pub fn part_checksums(object: &ObjectInfo) -> &[u8] {
    &object.part_checksums
}

/// One of a bucket's settings, if it is set.
pub async fn setting(client: &Client, bucket: &str, kind: SettingKind) -> Result<Option<v1::Setting>> {
    let request = v1::GetSettingRequest { bucket: bucket.into(), kind: kind.into() };
    Ok(objects!(client, get_setting, request).await?.setting)
}

/// Replaces one of a bucket's settings, or removes it.
pub async fn put_setting(client: &Client, bucket: &str, kind: SettingKind, setting: Option<v1::Setting>) -> Result<()> {
    let request = v1::PutSettingRequest { bucket: bucket.into(), kind: kind.into(), setting };
    objects!(client, put_setting, request).await.map(drop)
}

/// Has the coordinator check a signature against the keys in its catalog.
pub async fn check_signature(
    client: &Client,
    request: v1::CheckSignatureRequest,
) -> Result<v1::CheckSignatureResponse> {
    objects!(client, check_signature, request).await
}
