//! What a request says before its body.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version, header::HOST, request::Parts};
use regrow_daemon::listener::PeerAddress;
use regrow_proto::limits::{MAX_KEY_LEN, check_bucket};
use s3s::{S3Result, s3_error};

use crate::{budget::Requester, hosts::Hosts, proxies::TrustedProxies};

pub struct RequestHead {
    pub method: Method,
    pub version: Version,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// The names and values of the query, decoded.
    pub parameters: Vec<(String, String)>,
    pub target: Target,
    /// The bucket is named by the host, and not by the path.
    pub is_virtual_host: bool,
    pub requester: Requester,
    /// `http` or `https`, as the client has sent it, be that to a proxy.
    pub scheme: &'static str,
}

/// What a request is about.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Target {
    /// Empty for the service as a whole.
    pub bucket: String,
    /// Empty for a bucket as a whole.
    pub key: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Service,
    Bucket,
    Object,
}

/// The object that a copy reads.
#[derive(Debug)]
pub struct CopySource {
    pub object: Target,
    pub version: Option<String>,
}

impl RequestHead {
    pub fn new(parts: Parts, hosts: &Hosts, proxies: &TrustedProxies, scheme: &'static str) -> S3Result<Self> {
        let Parts { method, version, uri, mut headers, extensions, .. } = parts;
        // HTTP/2 has the host in the URI.
        if let Some(host) = uri.authority().and_then(|authority| HeaderValue::from_str(authority.as_str()).ok()) {
            headers.try_entry(HOST).map_err(|_| too_many_headers())?.or_insert(host);
        }
        let path = decode(uri.path())?;
        let path = path.strip_prefix('/').ok_or_else(|| s3_error!(InvalidURI, "the path must start with a slash"))?;
        let bucket_in_host = header(&headers, "host").and_then(|host| hosts.bucket(host));
        let target = match (&bucket_in_host, path) {
            (Some(bucket), key) => Target::new(bucket, key)?,
            (None, "") => Target::default(),
            (None, path) => Target::from_path(path)?,
        };
        let parameters = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        let address = extensions.get().map(|&PeerAddress(peer)| proxies.client_address(peer, &headers));
        let requester = Requester { access_key: None, address };
        let scheme = if header(&headers, "x-forwarded-proto") == Some("https") { "https" } else { scheme };
        let is_virtual_host = bucket_in_host.is_some();
        Ok(Self { method, version, uri, headers, parameters, target, is_virtual_host, requester, scheme })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.headers, name)
    }

    /// The first value of a parameter.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    /// Leaves each header one value, in UTF-8. HTTP reads several lines of a name as one list.
    pub fn tidy_headers(&mut self) {
        let has_repeats = self.headers.len() > self.headers.keys_len();
        if !has_repeats && self.headers.values().all(|value| str::from_utf8(value.as_bytes()).is_ok()) {
            return;
        }
        let join = |name: &HeaderName| {
            let values: Vec<_> = self.headers.get_all(name).iter().map(text_of).collect();
            Some((name.clone(), HeaderValue::from_bytes(values.join(",").as_bytes()).ok()?))
        };
        self.headers = self.headers.keys().filter_map(join).collect();
    }

    /// The URL of the target, as the sender reaches the gateway.
    pub fn url(&self) -> String {
        let scheme = self.scheme;
        let host = self.header("host").unwrap_or_default();
        let key = encode_path(&self.target.key);
        if self.is_virtual_host {
            format!("{scheme}://{host}/{key}")
        } else {
            format!("{scheme}://{host}/{}/{key}", self.target.bucket)
        }
    }

    pub fn copy_source(&self) -> S3Result<CopySource> {
        let source = self.header("x-amz-copy-source").unwrap_or_default();
        let (path, version) = match source.split_once("?versionId=") {
            Some((path, version)) => (path, Some(version.to_owned())),
            None => (source, None),
        };
        // Unlike in a request's own path, S3 reads a plus as a space here.
        let path = path.replace('+', " ");
        let path = decode(&path)?;
        if path.starts_with("arn:") {
            return Err(s3_error!(NotImplemented, "access points are not supported"));
        }
        let object = Target::from_path(path.strip_prefix('/').unwrap_or(&path)).ok();
        let object = object.filter(|object| object.level() == Level::Object);
        let object =
            object.ok_or_else(|| s3_error!(InvalidArgument, "x-amz-copy-source must be BUCKET/KEY, URL-encoded"))?;
        Ok(CopySource { object, version })
    }
}

impl Target {
    /// Every bucket of the cluster can be named, though S3 would not let some of them be made.
    pub fn new(bucket: &str, key: &str) -> S3Result<Self> {
        check_bucket(bucket).map_err(|invalid| s3_error!(InvalidBucketName, "{invalid}"))?;
        if key.len() > MAX_KEY_LEN {
            return Err(s3_error!(KeyTooLongError, "a key may have {MAX_KEY_LEN} bytes, not {}", key.len()));
        }
        Ok(Self { bucket: bucket.into(), key: key.into() })
    }

    fn from_path(path: &str) -> S3Result<Self> {
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        Self::new(bucket, key)
    }

    pub fn level(&self) -> Level {
        if self.bucket.is_empty() {
            Level::Service
        } else if self.key.is_empty() {
            Level::Bucket
        } else {
            Level::Object
        }
    }
}

/// A header's first value. An empty one counts as absent.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok().filter(|text| !text.is_empty())
}

/// HTTP allows bytes beyond ASCII in a header, and does not say what they mean. Clients send UTF-8 or Latin-1.
pub fn text_of(value: &HeaderValue) -> Cow<'_, str> {
    match str::from_utf8(value.as_bytes()) {
        Ok(text) => text.into(),
        Err(_) => value.as_bytes().iter().copied().map(char::from).collect(),
    }
}

/// Percent-encodes all but the slashes and the characters that need no encoding.
pub fn encode_path(path: &str) -> String {
    urlencoding::encode(path).replace("%2F", "/")
}

pub fn too_many_headers() -> s3s::S3Error {
    s3_error!(RequestHeaderSectionTooLarge, "the request has too many headers")
}

fn decode(path: &str) -> S3Result<Cow<'_, str>> {
    urlencoding::decode(path).map_err(|_| s3_error!(InvalidURI, "the path is not UTF-8 once it is percent-decoded"))
}

#[cfg(test)]
impl RequestHead {
    /// A request to a gateway that has no domains.
    pub fn of(method: &str, target: &str, headers: &[(&str, &str)]) -> Self {
        let request = http::Request::builder().method(method).uri(target);
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        Self::new(
            request.body(()).unwrap().into_parts().0,
            &Hosts::new(&[]).unwrap(),
            &TrustedProxies::default(),
            "http",
        )
        .unwrap()
    }
}
