//! Stored records: one byte of format version, then a protobuf message.

use prost::Message;

/// What records are written as. Their layout has never changed.
const VERSION: u8 = 1;
/// The same layout. It marks a record whose reader has to know the formats of today.
const LATEST_VERSION: u8 = 3;

/// A stored record that cannot be read.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unreadable {
    /// A later release wrote it.
    #[error(
        "a stored record has format version {0}, and this release knows only up to {LATEST_VERSION}: upgrade regrow"
    )]
    Newer(u8),
    /// It is not a record.
    #[error("a stored record is damaged")]
    Damaged,
}

/// A record's stored form.
pub fn encode(record: &impl Message) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1 + record.encoded_len());
    bytes.push(VERSION);
    record.encode(&mut bytes).expect("a Vec grows as needed");
    bytes
}

/// A record's stored form, which earlier releases refuse by name.
pub fn encode_as_latest(record: &impl Message) -> Vec<u8> {
    let mut bytes = encode(record);
    bytes[0] = LATEST_VERSION;
    bytes
}

/// Reads a record's stored form.
pub fn decode<T: Message + Default>(bytes: &[u8]) -> Result<T, Unreadable> {
    match bytes.split_first() {
        Some((&(VERSION..=LATEST_VERSION), message)) => T::decode(message).map_err(|_| Unreadable::Damaged),
        Some((&version, _)) if version > LATEST_VERSION => Err(Unreadable::Newer(version)),
        _ => Err(Unreadable::Damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_version_is_refused_by_name() {
        let mut bytes = encode(&7u64);
        assert_eq!(decode::<u64>(&bytes).unwrap(), 7);
        assert_eq!(decode::<u64>(&encode_as_latest(&7u64)).unwrap(), 7);
        bytes[0] = 9;
        assert!(decode::<u64>(&bytes).unwrap_err().to_string().contains("format version 9"));
    }
}
