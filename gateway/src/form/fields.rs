//! What the fields of a form say.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderName, HeaderValue};
use regrow_proto::{limits::MAX_OBJECT_TAGS, v1::CheckSignatureRequest};
use s3s::{S3Result, dto::Tagging, s3_error};

use crate::{
    auth::v4::{ALGORITHM, Credential, check_age_of_form},
    settings::tags,
    xml,
};

/// The fields besides the `x-amz-` ones that mean what the header of their name does.
const HEADERS: [&str; 7] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-md5",
    "content-type",
    "expires",
];

/// By name, in lower case.
#[derive(Debug, Default)]
pub struct Fields(BTreeMap<String, String>);

impl Fields {
    /// With two values, the policy could be tested on one and the other be used.
    pub(super) fn insert(&mut self, name: String, value: String) -> S3Result {
        if self.0.contains_key(&name) {
            return Err(s3_error!(InvalidArgument, "the form has the field {name:?} twice"));
        }
        self.0.insert(name, value);
        Ok(())
    }

    /// Replaces `${filename}` in the key. The policy is tested on the result.
    pub(super) fn fill_in_file_name(&mut self, path: &str) {
        let name = path.rsplit(['/', '\\']).next().unwrap_or_default();
        if let Some(key) = self.0.get_mut("key") {
            // No key can have more, and many replacements by a long name would take a lot of memory.
            *key = key.replacen("${filename}", name, 8);
        }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn required(&self, name: &str) -> S3Result<&str> {
        let value = self.get(name).filter(|value| !value.is_empty());
        value.ok_or_else(|| s3_error!(InvalidArgument, "the form needs the field {name:?}, before its file"))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// What has to be checked to know who has signed the policy. A form without one is anonymous.
    pub fn to_check(&self) -> S3Result<Option<CheckSignatureRequest>> {
        let Some(policy) = self.get("policy") else { return Ok(None) };
        let strings_to_sign = vec![policy.to_owned()];
        if let Some(access_key) = self.get("awsaccesskeyid") {
            let signature = BASE64_STANDARD.decode(self.required("signature")?).unwrap_or_default();
            return Ok(Some(CheckSignatureRequest {
                access_key: access_key.into(),
                scope: None,
                strings_to_sign,
                signature,
            }));
        }
        if self.required("x-amz-algorithm")? != ALGORITHM {
            return Err(s3_error!(InvalidArgument, "x-amz-algorithm must be {ALGORITHM}"));
        }
        check_age_of_form(self.required("x-amz-date")?)?;
        let credential = Credential::parse(self.required("x-amz-credential")?, self.required("x-amz-date")?);
        let Credential { access_key, scope } = credential.map_err(|why| s3_error!(InvalidArgument, "{why}"))?;
        let signature = hex::decode(self.required("x-amz-signature")?).unwrap_or_default();
        Ok(Some(CheckSignatureRequest { access_key, scope: Some(scope), strings_to_sign, signature }))
    }

    /// The headers of the PutObject that asks for the same.
    pub fn to_headers(&self) -> S3Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.0 {
            let (header, value) = match name.as_str() {
                "acl" => ("x-amz-acl", value.clone()),
                "tagging" => ("x-amz-tagging", tags_as_header(value)?),
                name if name.starts_with("x-amz-") || HEADERS.contains(&name) => (name, value.clone()),
                _ => continue,
            };
            let header = HeaderName::try_from(header).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (header, value) =
                header.ok_or_else(|| s3_error!(InvalidArgument, "the field {name:?} does not fit in a header"))?;
            if headers.insert(header, value).is_some() {
                return Err(s3_error!(InvalidArgument, "the form has the field {name:?} under two names"));
            }
        }
        Ok(headers)
    }
}

fn tags_as_header(document: &str) -> S3Result<String> {
    let tagging: Tagging = xml::simplify(document.as_bytes())
        .and_then(|simplified| xml::read(&simplified))
        .map_err(|_| s3_error!(MalformedXML, "the field \"tagging\" must be an XML document with a TagSet"))?;
    let tags = tags::from_set(tagging.tag_set, MAX_OBJECT_TAGS)?;
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(tags).finish())
}
