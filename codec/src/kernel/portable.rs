//! Plain Rust on 16-byte arrays, which the compiler turns into NEON or SSE2.

use std::array::from_fn;

use super::{
    circuit::Circuit,
    loops::{self, Call, Multiplier, Vector},
    passes::Factor,
};

type Bytes = [u8; 16];

impl Vector for Bytes {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        from_fn(|index| self[index] ^ other[index])
    }
}

/// Adds the image of each set bit, since a table look-up would not vectorise.
struct BitByBit;

impl Multiplier for BitByBit {
    type Vector = Bytes;
    /// For each bit, all ones in the bytes that have it.
    type Operand = [Bytes; 8];

    #[inline(always)]
    unsafe fn operand(input: Bytes) -> [Bytes; 8] {
        from_fn(|bit| from_fn(|index| if input[index] & 1 << bit == 0 { 0 } else { 0xff }))
    }

    #[inline(always)]
    unsafe fn product(masks: [Bytes; 8], factor: &Factor) -> Bytes {
        let mut product = [0; 16];
        for (bit, mask) in masks.iter().enumerate() {
            let image = if bit < 4 { factor.low[1 << bit] } else { factor.high[1 << (bit - 4)] };
            product = from_fn(|index| product[index] ^ mask[index] & image);
        }
        product
    }
}

/// # Safety
/// As for [`loops::run`].
pub(super) unsafe fn run(circuit: &Circuit, call: Call) {
    // SAFETY: the caller's contract; no special instructions are used.
    unsafe { loops::run::<BitByBit, 4, 2, 2>(circuit, call) }
}
