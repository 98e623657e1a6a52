//! The cryptography of S3's signatures. A gateway checks those of its own keys, and the
//! coordinator those of the keys in its catalog.

use hmac::{Hmac, KeyInit, Mac};
use regrow_proto::v1::CheckSignatureRequest;
use sha1::Sha1;
use sha2::Sha256;

/// What checks signatures: a secret for version 2, or what version 4 derives from a secret for one scope.
#[derive(Clone)]
pub enum SigningKey {
    /// For Signature Version 2.
    V2(Vec<u8>),
    /// For Signature Version 4.
    V4(Vec<u8>),
}

fn mac<M: Mac + KeyInit>(key: &[u8], text: &str) -> M {
    M::new_from_slice(key).expect("HMAC takes a key of any length").chain_update(text)
}

impl SigningKey {
    /// The key for a scope of version 4, or for version 2 if there is no scope.
    pub fn new(secret: &str, scope: Option<&str>) -> Self {
        let Some(scope) = scope else { return Self::V2(secret.into()) };
        let derive = |key: Vec<u8>, part: &str| mac::<Hmac<Sha256>>(&key, part).finalize().into_bytes().to_vec();
        let [date, rest] = scope.split_once('/').map_or([scope, ""], Into::into);
        // A region's name may itself have a slash.
        let [rest, terminator] = rest.rsplit_once('/').map_or(["", rest], Into::into);
        let [region, service] = rest.rsplit_once('/').map_or(["", rest], Into::into);
        Self::V4([date, region, service, terminator].into_iter().fold(format!("AWS4{secret}").into_bytes(), derive))
    }

    /// Whether this is the signature of the text. The comparison takes constant time.
    pub fn has_signed(&self, text: &str, signature: &[u8]) -> bool {
        match self {
            Self::V2(key) => mac::<Hmac<Sha1>>(key, text).verify_slice(signature).is_ok(),
            Self::V4(key) => mac::<Hmac<Sha256>>(key, text).verify_slice(signature).is_ok(),
        }
    }

    /// Whether the request's signature is that of any of its strings.
    pub fn confirms(&self, request: &CheckSignatureRequest) -> bool {
        request.strings_to_sign.iter().any(|text| self.has_signed(text, &request.signature))
    }
}
