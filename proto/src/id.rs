//! Identifiers.

use std::fmt;

use tonic::metadata::{MetadataMap, MetadataValue};

use crate::limits::Invalid;

/// A node's id, drawn at random when its data directory is made. Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    /// The node in a shard's slot, where 0 means none.
    pub fn in_slot(id: u64) -> Option<Self> {
        (id != 0).then_some(Self(id))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// An upload's id: the term that issued it, then a counter. Terms are never reused, so nor are ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UploadId(pub [u8; 16]);

impl UploadId {
    /// Comes before every id that is issued.
    pub const FIRST: Self = Self([0; 16]);

    /// The id that lies `distance` further on, or further back. It need not be any upload's.
    pub fn offset(self, distance: i128) -> Self {
        Self(u128::from_be_bytes(self.0).saturating_add_signed(distance).to_be_bytes())
    }

    /// The id that a term issues as its `count`-th.
    pub fn new(term: u64, count: u64) -> Self {
        Self((u128::from(term) << 64 | u128::from(count)).to_be_bytes())
    }

    /// Reads an id from a message.
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        let wrong = |_| Invalid(format!("an upload id has 16 bytes, not {}", bytes.len()));
        bytes.try_into().map(Self).map_err(wrong)
    }

    /// The id of one of this upload's stripes.
    pub fn stripe(self, part: u32, index: u32) -> StripeId {
        StripeId { upload: self, part, index }
    }

    /// An id that none of this upload's stripes comes after.
    pub fn last_possible_stripe(self) -> StripeId {
        self.stripe(u32::MAX, u32::MAX)
    }

    /// The id as messages carry it.
    pub fn to_vec(self) -> Vec<u8> {
        self.0.to_vec()
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A stripe's id. Ids order as their bytes do, which keeps an upload's stripes together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StripeId {
    /// The upload that wrote it.
    pub upload: UploadId,
    /// The serial of its part. Each attempt at a part has its own.
    pub part: u32,
    /// Its position in the part.
    pub index: u32,
}

impl StripeId {
    /// Bytes in an id.
    pub const LEN: usize = 24;

    /// Reads an id from a message or a key.
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        if bytes.len() != Self::LEN {
            return Err(Invalid(format!("a stripe id has {} bytes, not {}", Self::LEN, bytes.len())));
        }
        let word = |at: usize| u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        Ok(UploadId::parse(&bytes[..16])?.stripe(word(16), word(20)))
    }

    /// The id as messages and keys carry it.
    pub fn to_vec(self) -> Vec<u8> {
        [&self.upload.0[..], &self.part.to_be_bytes(), &self.index.to_be_bytes()].concat()
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.to_vec()))
    }
}

/// Follows one put, get or repair through the logs of every daemon.
#[derive(Clone, Copy, Debug)]
pub struct RequestId(pub u64);

impl RequestId {
    /// The header that carries it.
    pub const HEADER: &str = "x-request-id";

    /// A new id.
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// The id in a request's headers, or a new one.
    pub fn from_headers(headers: &http::HeaderMap) -> Self {
        let text = headers.get(Self::HEADER).and_then(|value| value.to_str().ok());
        text.and_then(|text| u64::from_str_radix(text, 16).ok()).map_or_else(Self::random, Self)
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One of a client's attempts at a call to the coordinator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    /// Random, and the same in all attempts at the call.
    pub call: u128,
    /// Whether another attempt was sent before this one.
    pub is_retry: bool,
}

impl Attempt {
    const CALL_HEADER: &str = "x-call-id";
    const RETRY_HEADER: &str = "x-call-retry";

    /// Adds its headers to a request's.
    pub fn write_to(self, headers: &mut MetadataMap) {
        if let Ok(call) = format!("{:032x}", self.call).parse() {
            headers.insert(Self::CALL_HEADER, call);
        }
        if self.is_retry {
            headers.insert(Self::RETRY_HEADER, MetadataValue::from_static("1"));
        }
    }

    /// The attempt in a request's headers, if they name one.
    pub fn read_from(headers: &MetadataMap) -> Result<Option<Self>, Invalid> {
        let Some(text) = headers.get(Self::CALL_HEADER) else { return Ok(None) };
        let mut call = [0; 16];
        hex::decode_to_slice(text, &mut call)
            .map_err(|_| Invalid(format!("{} must have 32 hexadecimal digits", Self::CALL_HEADER)))?;
        Ok(Some(Self { call: u128::from_be_bytes(call), is_retry: headers.contains_key(Self::RETRY_HEADER) }))
    }
}
