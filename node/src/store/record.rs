//! A shard's key and record.

use std::{fmt, ops::Range};

use regrow_daemon::record::{Unreadable, decode};
use regrow_proto::{
    check,
    id::StripeId,
    limits::Invalid,
    v1::{ShardName, StripeInfo},
};

use super::{Result, body::ReadFailure};

/// Stored as the stripe's id, then the index as a big-endian u32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardKey {
    pub stripe: StripeId,
    pub index: u32,
}

impl ShardKey {
    pub fn new(stripe: &[u8], index: u32) -> Result<Self, Invalid> {
        Ok(Self { stripe: StripeId::parse(stripe)?, index })
    }

    pub fn named(name: &ShardName) -> Result<Self, Invalid> {
        Self::new(&name.stripe, name.index)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (stripe, index) = bytes.split_last_chunk().ok_or(Unreadable::Damaged)?;
        Ok(Self::new(stripe, u32::from_be_bytes(*index)).map_err(|_| Unreadable::Damaged)?)
    }

    pub fn to_vec(self) -> Vec<u8> {
        [&self.stripe.to_vec()[..], &self.index.to_be_bytes()].concat()
    }
}

impl fmt::Display for ShardKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.stripe, self.index)
    }
}

/// Where a shard's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(super) enum Place {
    /// In the record itself.
    Inline = 0,
    /// In the tree of pieces.
    Pieces = 1,
    /// In a file of their own.
    File = 2,
}

/// What the last read of a shard showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Soundness {
    Sound,
    Unreadable,
    Damaged,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct ShardRecord {
    /// With every shard's digest, so that the catalog's record can be rebuilt from any one node.
    #[prost(message, required, tag = 1)]
    pub info: StripeInfo,
    /// Changes each time the shard is stored or adopted.
    #[prost(uint64, tag = 2)]
    pub serial: u64,
    /// Names its body, and its file if it has one. Never reused.
    #[prost(uint64, tag = 3)]
    pub body: u64,
    #[prost(enumeration = "Place", tag = 4)]
    pub place: i32,
    #[prost(uint32, tag = 5)]
    pub len: u32,
    /// CRC-32C of each piece.
    #[prost(fixed32, repeated, tag = 6)]
    pub crcs: Vec<u32>,
    #[prost(bytes, tag = 7)]
    pub inline: Vec<u8>,
    #[prost(bool, tag = 8)]
    pub damaged: bool,
    /// The number of the first of its pieces in sled, which are consecutive.
    #[prost(uint64, tag = 9)]
    pub first_piece: u64,
    #[prost(bool, tag = 10)]
    pub unreadable: bool,
}

impl ShardRecord {
    /// A record that cannot be read stands for a damaged shard, which repair then replaces.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        match decode(bytes) {
            Err(Unreadable::Damaged) => Ok(Self { damaged: true, ..Self::default() }),
            other => Ok(other?),
        }
    }

    pub fn soundness(&self) -> Soundness {
        if self.damaged {
            Soundness::Damaged
        } else if self.unreadable {
            Soundness::Unreadable
        } else {
            Soundness::Sound
        }
    }

    pub fn set_soundness(&mut self, soundness: Soundness) {
        self.damaged = soundness == Soundness::Damaged;
        self.unreadable = soundness == Soundness::Unreadable;
    }

    /// The numbers of its pieces in sled.
    pub fn pieces(&self) -> Range<u64> {
        self.first_piece..self.first_piece + if self.place() == Place::Pieces { self.crcs.len() as u64 } else { 0 }
    }

    pub fn check(&self, number: usize, piece: &[u8]) -> Result<(), ReadFailure> {
        if self.crcs.get(number) != Some(&check::crc32(piece)) {
            return Err(ReadFailure::WrongBytes(format!("piece {number} does not match its checksum")));
        }
        Ok(())
    }

    pub fn digest(&self, index: u32) -> &[u8] {
        self.info.digests.get(index as usize).map_or(&[], Vec::as_slice)
    }
}
