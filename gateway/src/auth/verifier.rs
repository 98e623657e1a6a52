//! Checking a signature against the gateway's own keys, and then against those of the catalog.

use std::{sync::Arc, time::Instant};

use regrow_client::{Client, gateway};
use regrow_daemon::signature::SigningKey;
use regrow_proto::v1::CheckSignatureRequest;
use s3s::{S3Error, S3Result, s3_error};
use tokio::sync::watch;

use crate::{
    access::{Power, Rights},
    error::Translate,
    keys::Keys,
    ttl_cache::TtlCache,
};

pub struct Verifier {
    own_keys: watch::Receiver<Keys>,
    client: Client,
    /// The signing keys that the coordinator has lent, each of which saves it the calls of the next moments.
    lent: TtlCache<SigningKeyId, Verified>,
}

#[derive(PartialEq, Eq, Hash)]
struct SigningKeyId {
    access_key: String,
    scope: Option<String>,
}

#[derive(Clone)]
pub struct Verified {
    pub rights: Arc<Rights>,
    /// Absent if the coordinator has kept it to itself.
    pub signing_key: Option<SigningKey>,
}

impl Verifier {
    pub fn new(own_keys: watch::Receiver<Keys>, client: Client) -> Self {
        Self { own_keys, client, lent: TtlCache::default() }
    }

    pub async fn verify(&self, request: CheckSignatureRequest) -> S3Result<Verified> {
        let known = match self.own_keys.borrow().get(&request.access_key) {
            Some(key) => Some(Verified {
                rights: key.rights.clone(),
                signing_key: Some(SigningKey::new(&key.secret, request.scope.as_deref())),
            }),
            None => self.lent.get(&SigningKeyId::of(&request)),
        };
        match known {
            Some(known) if known.signing_key.as_ref().is_some_and(|key| key.confirms(&request)) => Ok(known),
            Some(_) => Err(mismatch()),
            None => self.ask_coordinator(request).await,
        }
    }

    async fn ask_coordinator(&self, request: CheckSignatureRequest) -> S3Result<Verified> {
        let key_id = SigningKeyId::of(&request);
        let asked = Instant::now();
        let answer = gateway::check_signature(&self.client, request).await.s3()?;
        let key = match answer.key {
            Some(key) => key,
            None if answer.key_exists => return Err(mismatch()),
            None => return Err(s3_error!(InvalidAccessKeyId, "there is no such access key; it may have been removed")),
        };
        let power = if key.read_only { Power::ReadOnly } else { Power::ReadWrite };
        let signing_key = (!answer.signing_key.is_empty()).then_some(SigningKey::V4(answer.signing_key));
        let verified = Verified { rights: Arc::new(Rights::in_buckets(key.buckets, power)), signing_key };
        if verified.signing_key.is_some() {
            self.lent.insert(key_id, asked, verified.clone());
        }
        Ok(verified)
    }
}

impl SigningKeyId {
    fn of(request: &CheckSignatureRequest) -> Self {
        Self { access_key: request.access_key.clone(), scope: request.scope.clone() }
    }
}

fn mismatch() -> S3Error {
    s3_error!(
        SignatureDoesNotMatch,
        "the signature is not that of this request: check the secret key, and that the host, the path and the signed \
         headers arrive as they were signed. Signature Version 2 always signs Content-Type and Content-MD5"
    )
}
