//! AVX2: 32-byte vectors, multiplied by nibble look-ups.

use std::arch::x86_64::*;

use super::{
    circuit::Circuit,
    loops::{self, Call, Multiplier, Vector},
    passes::Factor,
};

impl Vector for __m256i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has AVX2.
        unsafe { _mm256_xor_si256(self, other) }
    }
}

struct Nibbles;

impl Multiplier for Nibbles {
    type Vector = __m256i;
    type Operand = [__m256i; 2];

    #[inline(always)]
    unsafe fn operand(input: __m256i) -> [__m256i; 2] {
        // SAFETY: the caller has AVX2.
        unsafe {
            let mask = _mm256_set1_epi8(0x0f);
            [_mm256_and_si256(input, mask), _mm256_and_si256(_mm256_srli_epi16(input, 4), mask)]
        }
    }

    #[inline(always)]
    unsafe fn product([low, high]: [__m256i; 2], factor: &Factor) -> __m256i {
        // SAFETY: the caller has AVX2, and each table is 16 bytes.
        unsafe {
            let low_table = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.low.as_ptr().cast()));
            let high_table = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.high.as_ptr().cast()));
            _mm256_shuffle_epi8(low_table, low).xor(_mm256_shuffle_epi8(high_table, high))
        }
    }

    /// Shifts each byte, and adds the image of its top bit where that was set.
    #[inline(always)]
    unsafe fn doubled(input: __m256i, two: &Factor) -> __m256i {
        // SAFETY: the caller has AVX2.
        unsafe {
            let has_top_bit = _mm256_cmpgt_epi8(_mm256_setzero_si256(), input);
            let overflow = _mm256_and_si256(has_top_bit, _mm256_set1_epi8(two.high[8].cast_signed()));
            _mm256_add_epi8(input, input).xor(overflow)
        }
    }
}

/// # Safety
/// As for [`loops::run`], with AVX2.
#[target_feature(enable = "avx2")]
pub(super) unsafe fn run(circuit: &Circuit, call: Call) {
    // SAFETY: the caller's contract.
    unsafe { loops::run::<Nibbles, 4, 4, 2>(circuit, call) }
}
