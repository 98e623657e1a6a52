//! AVX-512: 64-byte vectors. The compiler merges pairs of XORs into three-way ones.

use std::arch::x86_64::*;

use super::{
    circuit::Circuit,
    loops::{self, Call, Multiplier, Vector},
    passes::Factor,
};

impl Vector for __m512i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has AVX-512 F.
        unsafe { _mm512_xor_si512(self, other) }
    }
}

struct Nibbles;

impl Multiplier for Nibbles {
    type Vector = __m512i;
    type Operand = [__m512i; 2];

    #[inline(always)]
    unsafe fn operand(input: __m512i) -> [__m512i; 2] {
        // SAFETY: the caller has AVX-512 BW.
        unsafe {
            let mask = _mm512_set1_epi8(0x0f);
            [_mm512_and_si512(input, mask), _mm512_and_si512(_mm512_srli_epi16(input, 4), mask)]
        }
    }

    #[inline(always)]
    unsafe fn product([low, high]: [__m512i; 2], factor: &Factor) -> __m512i {
        // SAFETY: the caller has AVX-512 BW, and each table is 16 bytes.
        unsafe {
            let low = _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128(factor.low.as_ptr().cast())), low);
            let high = _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128(factor.high.as_ptr().cast())), high);
            low.xor(high)
        }
    }
}

/// # Safety
/// As for [`loops::run`], with AVX-512 F and BW.
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) unsafe fn run(circuit: &Circuit, call: Call) {
    // SAFETY: the caller's contract.
    unsafe { loops::run::<Nibbles, 6, 4, 2>(circuit, call) }
}
