//! The keys of the index's rows. Those of shards and labels are [`Key`]s.

use std::ops::Range;

use regrow_disk::record::Unreadable;

use crate::{
    error::Result,
    key::{Key, ShardKey},
    record::Place,
};

const SPILL_FILE: u8 = b'f';
const NODE_STATE: u8 = b'n';
const PLACE: u8 = b'p';
const QUEUE: u8 = b'q';
const VOLUME: u8 = b'v';
/// The index's own `State`.
pub const STATE: &[u8] = b"i";

fn join(start: &[u8], numbers: &[u64]) -> Vec<u8> {
    start.iter().copied().chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

/// From a key to the last one of its kind.
pub fn onwards(key: Vec<u8>) -> Range<Vec<u8>> {
    let next_kind = vec![key[0] + 1];
    key..next_kind
}

/// The first key after this one.
pub fn after(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

/// A shard's name, or the start of one.
pub fn shard(name: &[u8]) -> Vec<u8> {
    [&[Key::SHARD], name].concat()
}

pub fn parse_shard(key: &[u8]) -> Result<ShardKey> {
    ShardKey::parse(key.get(1..).unwrap_or_default())
}

pub fn node_state(name: &str) -> Vec<u8> {
    [&[NODE_STATE], name.as_bytes()].concat()
}

/// Its row is empty. It is there while a record points to that file.
pub fn spill_file(number: u64) -> Vec<u8> {
    join(&[SPILL_FILE], &[number])
}

/// Its row has the [`Key`] of the live entry at that place.
pub fn place(place: Place) -> Vec<u8> {
    join(&[PLACE], &[place.volume, place.offset])
}

/// Its row is an `Account`.
pub fn volume(number: u64) -> Vec<u8> {
    join(&[VOLUME], &[number])
}

/// Its row is empty. It is there while the volume has that rank.
pub fn queued(rank: u8, volume: u64) -> Vec<u8> {
    join(&[QUEUE, rank], &[volume])
}

pub fn parse_queued_volume(key: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*key.last_chunk().ok_or(Unreadable::Damaged)?))
}
