//! Making and removing S3 keys.

use std::sync::Arc;

use regrow_proto::v1::{self, Empty};

use super::Parts;
use crate::{error::Result, keyring::Keyring, labeller::Labeller};

pub(crate) struct KeyAdmin {
    keyring: Arc<Keyring>,
    labeller: Arc<Labeller>,
}

impl KeyAdmin {
    pub fn new(parts: &Parts) -> Self {
        Self { keyring: parts.keyring.clone(), labeller: parts.labeller.clone() }
    }

    pub async fn create_key(&self, request: v1::CreateKeyRequest) -> Result<v1::Key> {
        let key = self.keyring.create(request).await?;
        tracing::info!(name = key.name, access_key = key.access_key, "an S3 key is made");
        self.labeller.bucket_pages().spread_change().await;
        Ok(key)
    }

    pub async fn remove_key(&self, request: v1::KeyName) -> Result<Empty> {
        self.keyring.remove(&request.name).await?;
        tracing::info!(name = request.name, "an S3 key is removed");
        self.labeller.bucket_pages().spread_change().await;
        Ok(Empty {})
    }
}
