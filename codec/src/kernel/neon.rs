//! NEON: 16-byte vectors, multiplied by nibble look-ups.

use std::arch::aarch64::*;

use super::{
    circuit::Circuit,
    loops::{self, Call, Multiplier, Vector},
    passes::Factor,
};

impl Vector for uint8x16_t {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has NEON.
        unsafe { veorq_u8(self, other) }
    }
}

struct Nibbles;

impl Multiplier for Nibbles {
    type Vector = uint8x16_t;
    type Operand = [uint8x16_t; 2];

    #[inline(always)]
    unsafe fn operand(input: uint8x16_t) -> [uint8x16_t; 2] {
        // SAFETY: the caller has NEON.
        unsafe { [vandq_u8(input, vdupq_n_u8(0x0f)), vshrq_n_u8(input, 4)] }
    }

    #[inline(always)]
    unsafe fn product([low, high]: [uint8x16_t; 2], factor: &Factor) -> uint8x16_t {
        // SAFETY: the caller has NEON, and each table is 16 bytes.
        unsafe { vqtbl1q_u8(vld1q_u8(factor.low.as_ptr()), low).xor(vqtbl1q_u8(vld1q_u8(factor.high.as_ptr()), high)) }
    }
}

/// # Safety
/// As for [`loops::run`], with NEON.
#[target_feature(enable = "neon")]
pub(super) unsafe fn run(circuit: &Circuit, call: Call) {
    // SAFETY: the caller's contract.
    unsafe { loops::run::<Nibbles, 4, 4, 4>(circuit, call) }
}
