//! The names under which the store keeps things.

use std::fmt;

use regrow_disk::record::Unreadable;
use regrow_proto::{
    id::{StripeId, UploadId},
    limits::Invalid,
    v1::ShardName,
};

use crate::error::Result;

/// The name of a shard. Stored as the stripe's id, then the index as a big-endian u32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardKey {
    /// Its stripe.
    pub stripe: StripeId,
    /// Its position in that stripe.
    pub index: u32,
}

impl ShardKey {
    /// From the fields of a message.
    pub fn new(stripe: &[u8], index: u32) -> Result<Self, Invalid> {
        Ok(Self { stripe: StripeId::parse(stripe)?, index })
    }

    /// From a message.
    pub fn named(name: &ShardName) -> Result<Self, Invalid> {
        Self::new(&name.stripe, name.index)
    }

    /// From its stored form.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (stripe, index) = bytes.split_last_chunk().ok_or(Unreadable::Damaged)?;
        Ok(Self::new(stripe, u32::from_be_bytes(*index)).map_err(|_| Unreadable::Damaged)?)
    }

    /// Its stored form.
    pub fn to_vec(self) -> Vec<u8> {
        [&self.stripe.to_vec()[..], &self.index.to_be_bytes()].concat()
    }
}

impl fmt::Display for ShardKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.stripe, self.index)
    }
}

/// The name of a shard or a label. Stored as one of the two bytes below, then the name within that kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    /// The label of an upload.
    Label(UploadId),
    /// A shard.
    Shard(ShardKey),
}

impl Key {
    pub(crate) const LABEL: u8 = b'l';
    pub(crate) const SHARD: u8 = b's';

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes.split_first() {
            Some((&Self::LABEL, upload)) => Ok(Self::Label(UploadId::parse(upload).map_err(|_| Unreadable::Damaged)?)),
            Some((&Self::SHARD, shard)) => Ok(Self::Shard(ShardKey::parse(shard)?)),
            _ => Err(Unreadable::Damaged.into()),
        }
    }

    pub(crate) fn to_vec(self) -> Vec<u8> {
        match self {
            Self::Label(upload) => [&[Self::LABEL][..], &upload.0].concat(),
            Self::Shard(shard) => [vec![Self::SHARD], shard.to_vec()].concat(),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Label(upload) => write!(f, "label {upload}"),
            Self::Shard(shard) => shard.fmt(f),
        }
    }
}
