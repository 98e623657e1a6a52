//! S3's checksums: what a request claims of its body, and how parts add up to an object.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use crc_fast::CrcAlgorithm;
use http::{HeaderMap, HeaderName, HeaderValue};
use regrow_client::{ObjectInfo, gateway};
use s3s::{S3Result, checksum::ChecksumHasher, dto::ChecksumType, s3_error};

use crate::{body::Trailers, error::malformed_trailers, request::header};

const HEADER_PREFIX: &str = "x-amz-checksum-";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// The field for an algorithm, in any of the `s3s` types that have one for each.
macro_rules! field {
    ($holder:expr, $algorithm:expr) => {
        match $algorithm {
            $crate::checksum::Algorithm::Crc32 => &mut $holder.checksum_crc32,
            $crate::checksum::Algorithm::Crc32c => &mut $holder.checksum_crc32c,
            $crate::checksum::Algorithm::Crc64Nvme => &mut $holder.checksum_crc64nvme,
            $crate::checksum::Algorithm::Sha1 => &mut $holder.checksum_sha1,
            $crate::checksum::Algorithm::Sha256 => &mut $holder.checksum_sha256,
        }
    };
}
pub(crate) use field;

/// Such a value, with the field for an `Option<Checksum>` filled in.
macro_rules! with_checksum {
    ($checksum:expr, $holder:expr) => {{
        let checksum = $checksum;
        let mut holder = $holder;
        if let Some(checksum) = checksum {
            *$crate::checksum::field!(holder, checksum.algorithm) = Some(checksum.value);
        }
        holder
    }};
}
pub(crate) use with_checksum;

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    /// As in its header, and among an object's stored checksums.
    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "crc32",
            Self::Crc32c => "crc32c",
            Self::Crc64Nvme => "crc64nvme",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    pub fn parse(name: &str) -> S3Result<Self> {
        let known = Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| s3_error!(NotImplemented, "the checksum {name} is not supported"))
    }

    /// The algorithm that a header names, if the request has that header.
    pub fn named_by(headers: &HeaderMap, name: &str) -> S3Result<Option<Self>> {
        header(headers, name).map(Self::parse).transpose()
    }

    pub fn header(self) -> String {
        format!("{HEADER_PREFIX}{}", self.name())
    }

    fn digest_len(self) -> usize {
        match self {
            Self::Crc32 | Self::Crc32c => 4,
            Self::Crc64Nvme => 8,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
        }
    }

    fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

pub struct Hasher {
    algorithm: Algorithm,
    inner: ChecksumHasher,
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let mut inner = ChecksumHasher::default();
        match algorithm {
            Algorithm::Crc32 => inner.crc32 = Some(Default::default()),
            Algorithm::Crc32c => inner.crc32c = Some(Default::default()),
            Algorithm::Crc64Nvme => inner.crc64nvme = Some(Default::default()),
            Algorithm::Sha1 => inner.sha1 = Some(Default::default()),
            Algorithm::Sha256 => inner.sha256 = Some(Default::default()),
        }
        Self { algorithm, inner }
    }

    /// The checksum of bytes that are all in hand.
    pub fn of(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut hasher = Self::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.inner.update(bytes);
    }

    pub fn finish(self) -> Checksum {
        let mut sums = self.inner.finalize();
        Checksum { algorithm: self.algorithm, value: field!(sums, self.algorithm).take().unwrap_or_default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checksum {
    pub algorithm: Algorithm,
    /// Base64. A checksum of parts' checksums ends in `-` and their number.
    pub value: String,
}

impl Checksum {
    /// The checksum that is kept with an object or a part.
    pub fn stored(checksums: &BTreeMap<String, String>) -> Option<Self> {
        Algorithm::ALL.into_iter().find_map(|algorithm| {
            let checksum = Self { algorithm, value: checksums.get(algorithm.name())?.clone() };
            checksum.digest().map(|_| checksum)
        })
    }

    /// The checksum of an object's part, by its position from 0, if the object was completed with one.
    pub fn of_part(object: &ObjectInfo, position: usize) -> Option<Self> {
        let algorithm = Self::stored(&object.checksums)?.algorithm;
        let digest = gateway::part_checksums(object).chunks_exact(algorithm.digest_len()).nth(position)?;
        Some(Self { algorithm, value: BASE64.encode(digest) })
    }

    /// The checksum among headers or trailers.
    pub fn sent(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let mut found = None;
        for algorithm in Algorithm::ALL {
            let Some(value) = header(headers, &algorithm.header()) else { continue };
            let checksum = Self { algorithm, value: value.into() };
            if checksum.digest().is_none() {
                return Err(s3_error!(
                    BadDigest,
                    "{} is not {} bytes in base64",
                    algorithm.header(),
                    algorithm.digest_len()
                ));
            }
            if found.replace(checksum).is_some() {
                return Err(s3_error!(InvalidRequest, "a request may carry only one {HEADER_PREFIX} value"));
            }
        }
        Ok(found)
    }

    /// Whether a header of this name and value is the checksum of an empty body.
    pub fn is_of_no_bytes(name: &str, value: &str) -> bool {
        let algorithm = name.strip_prefix(HEADER_PREFIX).and_then(|name| Algorithm::parse(name).ok());
        algorithm.is_some_and(|algorithm| Hasher::of(algorithm, &[]).value == value)
    }

    fn digest(&self) -> Option<Vec<u8>> {
        let (base64, parts) = self.value.split_once('-').unwrap_or((&self.value, "1"));
        parts.parse::<u16>().ok()?;
        BASE64.decode(base64).ok().filter(|digest| digest.len() == self.algorithm.digest_len())
    }

    pub fn scope(&self) -> Scope {
        if self.value.contains('-') { Scope::Composite } else { Scope::FullObject }
    }

    /// For an answer that `s3s` does not write.
    pub fn into_headers(self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let headers =
            [(format!("{HEADER_PREFIX}type"), self.scope().name().into()), (self.algorithm.header(), self.value)];
        headers.into_iter().filter_map(|(name, value)| name.try_into().ok().zip(value.try_into().ok()))
    }

    /// Refuses a claim that differs from what was computed.
    pub fn confirm(&self, computed: Option<&Self>) -> S3Result {
        if computed.is_some_and(|computed| computed.algorithm == self.algorithm && computed.digest() == self.digest()) {
            return Ok(());
        }
        Err(s3_error!(BadDigest, "the data does not match its {}", self.algorithm.header()))
    }
}

/// The checksums of an object's parts, as they are kept with it.
pub fn join_digests<'a>(parts: impl Iterator<Item = &'a Checksum>) -> Vec<u8> {
    parts.filter_map(Checksum::digest).flatten().collect()
}

/// What the checksum of an object in parts is taken over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The object's bytes.
    FullObject,
    /// The parts' checksums.
    Composite,
}

impl Scope {
    pub fn name(self) -> &'static str {
        match self {
            Self::FullObject => ChecksumType::FULL_OBJECT,
            Self::Composite => ChecksumType::COMPOSITE,
        }
    }

    pub fn dto(self) -> ChecksumType {
        ChecksumType::from_static(self.name())
    }
}

/// How an upload in parts is checksummed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scheme {
    pub algorithm: Algorithm,
    pub scope: Scope,
}

impl Scheme {
    /// The scheme for an algorithm and an `x-amz-checksum-type`, if S3 allows the pair.
    pub fn new(algorithm: Algorithm, scope: Option<&str>) -> S3Result<Self> {
        let scope = match (scope, algorithm) {
            (None, Algorithm::Crc64Nvme) => Scope::FullObject,
            (Some(ChecksumType::FULL_OBJECT), _) if algorithm.crc().is_some() => Scope::FullObject,
            (None | Some(ChecksumType::COMPOSITE), _) if algorithm != Algorithm::Crc64Nvme => Scope::Composite,
            _ => return Err(s3_error!(InvalidRequest, "that checksum type cannot be used with {}", algorithm.name())),
        };
        Ok(Self { algorithm, scope })
    }

    /// The checksum of an object, from each part's checksum and size. None if a part has no
    /// checksum of this algorithm.
    pub fn combine(self, parts: &[(Option<Checksum>, u64)]) -> Option<Checksum> {
        let Self { algorithm, scope } = self;
        let digest = |part: &Option<Checksum>| part.as_ref().filter(|sum| sum.algorithm == algorithm)?.digest();
        if scope == Scope::Composite {
            let mut hasher = Hasher::new(algorithm);
            for (part, _) in parts {
                hasher.update(&digest(part)?);
            }
            return Some(Checksum { algorithm, value: format!("{}-{}", hasher.finish().value, parts.len()) });
        }
        // All three CRCs are zero for no bytes.
        let mut whole = 0;
        for (part, size) in parts {
            let crc = digest(part)?.iter().fold(0, |crc, &byte| crc << 8 | u64::from(byte));
            whole = crc_fast::checksum_combine(algorithm.crc()?, whole, crc, *size);
        }
        Some(Checksum { algorithm, value: BASE64.encode(&whole.to_be_bytes()[8 - algorithm.digest_len()..]) })
    }
}

/// What a request says that its body comes to.
#[derive(Default)]
pub struct Claims {
    md5: Option<Vec<u8>>,
    checksum: Option<Checksum>,
    /// The checksum that is to follow the body.
    trailer: Option<Algorithm>,
}

impl Claims {
    /// `Content-MD5` alone, for a request whose checksum headers are about something else.
    pub fn md5(headers: &HeaderMap) -> S3Result<Self> {
        let decode = |value: &http::HeaderValue| {
            let digest = BASE64.decode(value).ok().filter(|digest| digest.len() == 16);
            digest.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base64"))
        };
        Ok(Self { md5: headers.get("content-md5").map(decode).transpose()?, ..Self::default() })
    }

    pub fn all(headers: &HeaderMap) -> S3Result<Self> {
        let trailer = header(headers, "x-amz-trailer").map(str::to_ascii_lowercase);
        let trailer = trailer.map(|name| Algorithm::parse(name.trim_start_matches(HEADER_PREFIX))).transpose()?;
        let claims = Self { checksum: Checksum::sent(headers)?, trailer, ..Self::md5(headers)? };
        if claims.checksum.is_some() && trailer.is_some() {
            return Err(s3_error!(InvalidRequest, "send a checksum as a header or as a trailer, not both"));
        }
        for name in ["x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"] {
            if Algorithm::named_by(headers, name)?.is_some_and(|named| Some(named) != claims.algorithm()) {
                return Err(s3_error!(InvalidRequest, "{name} names a checksum that the request does not carry"));
            }
        }
        Ok(claims)
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        self.checksum.as_ref().map(|checksum| checksum.algorithm).or(self.trailer)
    }

    /// Refuses a body unless every claim holds, those in its trailers too.
    pub fn confirm(&self, md5: &[u8], computed: Option<&Checksum>, trailers: &Trailers) -> S3Result {
        let trailing = trailers.get().map(Checksum::sent).transpose()?.flatten();
        let is_announced = trailing.as_ref().map(|checksum| checksum.algorithm) == self.trailer;
        if !is_announced || trailers.get().map_or(0, HeaderMap::len) != usize::from(self.trailer.is_some()) {
            return Err(malformed_trailers());
        }
        if self.md5.as_ref().is_some_and(|claimed| claimed != md5) {
            return Err(s3_error!(BadDigest, "the data does not match its Content-MD5"));
        }
        self.checksum.iter().chain(&trailing).try_for_each(|claimed| claimed.confirm(computed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crcs_of_parts_combine_to_the_published_check_values() {
        let check_values = [
            (Algorithm::Crc32, "cbf43926"),
            (Algorithm::Crc32c, "e3069283"),
            (Algorithm::Crc64Nvme, "ae8b14860a799888"),
        ];
        for (algorithm, expected) in check_values {
            let parts =
                ["1234", "", "56789", ""].map(|part| (Some(Hasher::of(algorithm, part.as_bytes())), part.len() as u64));
            let whole = Scheme { algorithm, scope: Scope::FullObject }.combine(&parts).unwrap();
            assert_eq!(hex::encode(whole.digest().unwrap()), expected);
        }
    }

    #[test]
    fn parts_with_another_checksum_do_not_combine() {
        let parts = [(Some(Hasher::of(Algorithm::Crc32c, b"a")), 1)];
        for scope in [Scope::FullObject, Scope::Composite] {
            assert_eq!(Scheme { algorithm: Algorithm::Crc32, scope }.combine(&parts), None);
        }
    }
}
