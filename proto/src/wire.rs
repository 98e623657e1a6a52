//! The protobuf codec, with a bound on what a message may grow to when it is decoded.
//!
//! An empty entry of a repeated field is two bytes on the wire and up to a hundred and fifty in
//! memory, so a limit on a message's length does not bound its size. Its fields are counted first.

use std::marker::PhantomData;

use bytes::Buf;
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::{
    Status,
    codec::{self, DecodeBuf},
};
use tonic_prost::{ProstDecoder, ProstEncoder};

use crate::{limits::MAX_FIELDS, v1};

/// The fields of a message that are messages themselves, by number.
pub struct Nesting(&'static [(u32, Nesting)]);

/// A message of the protocol.
pub trait Nested {
    /// Its fields that are messages.
    const NESTING: Nesting;
}

include!(concat!(env!("OUT_DIR"), "/nesting.rs"));

/// Adds up the strings, byte strings and messages in a message; `None` if it is malformed.
fn count(mut bytes: &[u8], nesting: &Nesting, fields: &mut usize) -> Option<()> {
    while !bytes.is_empty() && *fields <= MAX_FIELDS {
        let (number, kind) = decode_key(&mut bytes).ok()?;
        if kind != WireType::LengthDelimited {
            skip_field(kind, number, &mut bytes, DecodeContext::default()).ok()?;
            continue;
        }
        let len = decode_varint(&mut bytes).ok()?;
        let body = bytes.split_off(..usize::try_from(len).ok()?)?;
        *fields += 1;
        if let Some((_, inner)) = nesting.0.iter().find(|(field, _)| *field == number) {
            count(body, inner, fields)?;
        }
    }
    Some(())
}

fn check_fields<T: Nested>(bytes: &[u8]) -> Result<(), Status> {
    let mut fields = 0;
    count(bytes, &T::NESTING, &mut fields).ok_or_else(malformed)?;
    if fields > MAX_FIELDS {
        return Err(Status::invalid_argument(format!("too many fields in a message: the limit is {MAX_FIELDS}")));
    }
    Ok(())
}

fn malformed() -> Status {
    Status::invalid_argument("the message is malformed")
}

/// Decodes a message that has come in another way than by gRPC, within the same bound.
pub fn decode<T: Message + Default + Nested>(bytes: &[u8]) -> Result<T, Status> {
    check_fields::<T>(bytes)?;
    T::decode(bytes).map_err(|_| malformed())
}

/// Encodes `T` and decodes `U`.
pub struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + Nested + 'static> codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Decoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self::Decoder {
        Decoder(ProstDecoder::new(Default::default()))
    }
}

/// Refuses a message with too many fields before it allocates any.
pub struct Decoder<U>(ProstDecoder<U>);

impl<U: Message + Default + Nested> codec::Decoder for Decoder<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        check_fields::<U>(message.chunk())?;
        self.0.decode(message)
    }
}
