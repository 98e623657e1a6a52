//! The S3 keys in a cluster's catalog.

use std::{fmt, time::SystemTime};

use rand::distr::{Alphanumeric, SampleString};
use regrow_proto::v1;

use crate::{Admin, Result, admin::admin, client::CALL_DEADLINE, object::time};

/// These two lengths are those of AWS's own keys, which some tools insist on.
const ACCESS_KEY_LEN: usize = 20;
const SECRET_KEY_LEN: usize = 40;
const ACCESS_KEY_PREFIX: &str = "RG";

/// What an S3 key may do in its buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyRights {
    /// List and read objects, and read the buckets' settings.
    ReadOnly,
    /// Also write and delete objects, change the settings, and make and delete those buckets.
    ReadWrite,
}

/// An S3 key, without its secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// What operators call it.
    pub name: String,
    /// What S3 clients call it.
    pub access_key: String,
    /// The names of the buckets that it opens.
    pub buckets: Vec<String>,
    /// What it may do in them.
    pub rights: KeyRights,
    /// When it was made.
    pub created: SystemTime,
}

/// A key that has just been made.
#[derive(Clone)]
#[non_exhaustive]
pub struct NewKey {
    /// All but its secret.
    pub info: KeyInfo,
    /// No later call returns this.
    pub secret_key: String,
}

impl KeyInfo {
    fn new(key: v1::Key) -> Self {
        Self {
            name: key.name,
            access_key: key.access_key,
            buckets: key.buckets,
            rights: if key.read_only { KeyRights::ReadOnly } else { KeyRights::ReadWrite },
            created: time(key.created_ms),
        }
    }
}

impl fmt::Debug for NewKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NewKey").field("info", &self.info).finish_non_exhaustive()
    }
}

fn random_text(len: usize) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), len)
}

impl Admin {
    /// Makes an S3 key for the buckets with these names, which need not exist yet. Every gateway accepts it at once.
    pub async fn create_key(
        &self,
        name: &str,
        buckets: impl IntoIterator<Item = impl Into<String>>,
        rights: KeyRights,
    ) -> Result<NewKey> {
        let key = v1::Key {
            name: name.into(),
            access_key: ACCESS_KEY_PREFIX.to_owned()
                + &random_text(ACCESS_KEY_LEN - ACCESS_KEY_PREFIX.len()).to_uppercase(),
            buckets: buckets.into_iter().map(Into::into).collect(),
            read_only: rights == KeyRights::ReadOnly,
            created_ms: 0,
        };
        let secret_key = random_text(SECRET_KEY_LEN);
        let request = v1::CreateKeyRequest { key: Some(key), secret_key: secret_key.clone() };
        let key = admin!(self, CALL_DEADLINE, create_key, request).await?;
        Ok(NewKey { info: KeyInfo::new(key), secret_key })
    }

    /// All S3 keys of the catalog, by name.
    pub async fn keys(&self) -> Result<Vec<KeyInfo>> {
        let mut keys: Vec<KeyInfo> = Vec::new();
        loop {
            let after = keys.last().map(|key| key.name.clone()).unwrap_or_default();
            let page = admin!(self, CALL_DEADLINE, list_keys, v1::ListKeysRequest { after }).await?;
            keys.extend(page.keys.into_iter().map(KeyInfo::new));
            if !page.more {
                return Ok(keys);
            }
        }
    }

    /// Removes an S3 key. Every gateway refuses it within five seconds, and with it the URLs that it has signed.
    pub async fn remove_key(&self, name: &str) -> Result<()> {
        admin!(self, CALL_DEADLINE, remove_key, v1::KeyName { name: name.into() }).await.map(drop)
    }
}
