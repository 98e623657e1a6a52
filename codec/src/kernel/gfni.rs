//! GFNI: one instruction multiplies each byte by an 8 × 8 bit matrix, whatever the field's modulus.

use std::{arch::x86_64::*, marker::PhantomData};

use super::{
    circuit::Circuit,
    loops::{self, Call, Multiplier, Vector},
    passes::Factor,
};

trait Transform: Vector {
    /// Requires GFNI at this width.
    unsafe fn transform(self, matrix: i64) -> Self;
}

impl Transform for __m256i {
    #[inline(always)]
    unsafe fn transform(self, matrix: i64) -> Self {
        // SAFETY: the caller has GFNI and AVX2.
        unsafe { _mm256_gf2p8affine_epi64_epi8(self, _mm256_set1_epi64x(matrix), 0) }
    }
}

impl Transform for __m512i {
    #[inline(always)]
    unsafe fn transform(self, matrix: i64) -> Self {
        // SAFETY: the caller has GFNI and AVX-512 F.
        unsafe { _mm512_gf2p8affine_epi64_epi8(self, _mm512_set1_epi64(matrix), 0) }
    }
}

struct Affine<V>(PhantomData<V>);

impl<V: Transform> Multiplier for Affine<V> {
    type Vector = V;
    type Operand = V;

    #[inline(always)]
    unsafe fn operand(input: V) -> V {
        input
    }

    #[inline(always)]
    unsafe fn product(input: V, factor: &Factor) -> V {
        // SAFETY: the caller has the instructions.
        unsafe { input.transform(factor.affine.cast_signed()) }
    }
}

/// # Safety
/// As for [`loops::run`], with GFNI and AVX2.
#[target_feature(enable = "gfni,avx2")]
pub(super) unsafe fn run_256(circuit: &Circuit, call: Call) {
    // SAFETY: the caller's contract.
    unsafe { loops::run::<Affine<__m256i>, 4, 4, 2>(circuit, call) }
}

/// # Safety
/// As for [`loops::run`], with GFNI and AVX-512 F and BW.
#[target_feature(enable = "gfni,avx512f,avx512bw")]
pub(super) unsafe fn run_512(circuit: &Circuit, call: Call) {
    // SAFETY: the caller's contract.
    unsafe { loops::run::<Affine<__m512i>, 6, 4, 4>(circuit, call) }
}
