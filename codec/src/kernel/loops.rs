//! The inner loops, written once over a vector type that each instruction set supplies.

use super::circuit::{Body, Circuit, Factor, Pass};
use crate::{Field, Symbol, algebra::Matrix};

/// The fewest bytes of a packet that a circuit runs on.
pub(super) const MIN_LEN: usize = 64;
/// The size of a temporary: the widest strip of any kernel.
pub(super) const MAX_STRIP: usize = 512;

/// A SIMD register of at most [`MIN_LEN`] bytes, for which any bit pattern is valid.
///
/// Every method requires that the processor has the type's instructions.
pub(super) trait Vector: Copy {
    unsafe fn xor(self, other: Self) -> Self;
}

/// A way to multiply every byte of a vector by a constant. Its methods require that the
/// processor has its instructions.
pub(super) trait Multiplier {
    type Vector: Vector;
    /// The work on an input that all its factors share.
    type Operand: Copy;

    unsafe fn operand(input: Self::Vector) -> Self::Operand;
    unsafe fn product(operand: Self::Operand, factor: &Factor) -> Self::Vector;
}

/// Applies a circuit to `len` bytes of each packet. `WIDTH` is the vectors in a strip of
/// multiplications. The packet slots are left pointing anywhere.
///
/// # Safety
/// The processor has the instructions of `M`, `len` is at least [`MIN_LEN`], and `slots` has a
/// pointer for each slot of the circuit. Inputs are readable and outputs writable for `len` bytes,
/// temporaries for [`MAX_STRIP`], and no output or temporary overlaps another slot.
#[inline(always)]
pub(super) unsafe fn run<M: Multiplier, const WIDTH: usize>(circuit: &Circuit, slots: &mut [*mut u8], len: usize) {
    let vector = size_of::<M::Vector>();
    let wide = vector * if matches!(circuit.body, Body::Xor(_)) { 8 } else { WIDTH };
    let mut left = len;
    while left > 0 {
        // A last short strip reaches back and computes some bytes a second time.
        let width = if len >= wide && left > wide / 4 { wide } else { vector };
        let back = width.saturating_sub(left);
        if back > 0 {
            slots[..circuit.packets()].iter_mut().for_each(|slot| *slot = slot.wrapping_sub(back));
        }
        // SAFETY: the strip lies within the `len` bytes of each packet, and is no wider than a
        // temporary. A circuit names only its own slots.
        unsafe {
            match &circuit.body {
                Body::Xor(gates) if width == wide => xor::<M::Vector, 8>(gates, slots),
                Body::Xor(gates) => xor::<M::Vector, 1>(gates, slots),
                Body::Bytes(passes) if width == wide => multiply::<M, WIDTH>(passes, slots),
                Body::Bytes(passes) => multiply::<M, 1>(passes, slots),
                Body::Words(field, matrix) => return words(field, matrix, slots, len),
            }
        }
        slots[..circuit.packets()].iter_mut().for_each(|slot| *slot = slot.wrapping_add(width));
        left -= width - back;
    }
}

/// # Safety
/// Every slot that the gates name is valid for `N` vectors.
#[inline(always)]
unsafe fn xor<V: Vector, const N: usize>(mut gates: &[u32], slots: &[*mut u8]) {
    while let [target, count, rest @ ..] = gates {
        // SAFETY: a gate has `count` sources, at least one, and the caller vouches for the slots.
        unsafe {
            let slot = |index: &u32| slots.get_unchecked(*index as usize).cast::<V>();
            let sources;
            (sources, gates) = rest.split_at_unchecked(*count as usize);
            let mut sum = slot(sources.get_unchecked(0)).cast::<[V; N]>().read_unaligned();
            let (pairs, odd) = sources.get_unchecked(1..).as_chunks();
            for [a, b] in pairs {
                let (a, b) = (slot(a), slot(b));
                for (lane, sum) in sum.iter_mut().enumerate() {
                    *sum = sum.xor(a.add(lane).read_unaligned()).xor(b.add(lane).read_unaligned());
                }
            }
            if let [last] = odd {
                let last = slot(last);
                for (lane, sum) in sum.iter_mut().enumerate() {
                    *sum = sum.xor(last.add(lane).read_unaligned());
                }
            }
            slot(target).cast::<[V; N]>().write_unaligned(sum);
        }
    }
}

/// # Safety
/// Every slot that the passes name is valid for `N` vectors.
#[inline(always)]
unsafe fn multiply<M: Multiplier, const N: usize>(passes: &[Pass], slots: &[*mut u8]) {
    for pass in passes {
        // SAFETY: the caller's contract.
        unsafe {
            match pass.targets.len() {
                1 => multiply_rows::<M, N, 1>(pass, slots),
                2 => multiply_rows::<M, N, 2>(pass, slots),
                3 => multiply_rows::<M, N, 3>(pass, slots),
                4 => multiply_rows::<M, N, 4>(pass, slots),
                5 => multiply_rows::<M, N, 5>(pass, slots),
                _ => multiply_rows::<M, N, 6>(pass, slots),
            }
        }
    }
}

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn multiply_rows<M: Multiplier, const N: usize, const ROWS: usize>(pass: &Pass, slots: &[*mut u8]) {
    // SAFETY: zero is a valid vector, and the caller vouches for the slots and the instructions.
    unsafe {
        let mut sums: [[M::Vector; N]; ROWS] = std::mem::zeroed();
        for (&source, factors) in pass.sources.iter().zip(pass.factors.as_chunks::<ROWS>().0) {
            let source = slots.get_unchecked(source as usize).cast::<M::Vector>();
            let mut operands = [M::operand(source.read_unaligned()); N];
            for (lane, operand) in operands.iter_mut().enumerate().skip(1) {
                *operand = M::operand(source.add(lane).read_unaligned());
            }
            for (sums, factor) in sums.iter_mut().zip(factors) {
                for (sum, &operand) in sums.iter_mut().zip(&operands) {
                    *sum = sum.xor(M::product(operand, factor));
                }
            }
        }
        for (row, sums) in sums.into_iter().enumerate() {
            slots[pass.targets[row] as usize].cast::<[M::Vector; N]>().write_unaligned(sums);
        }
    }
}

/// The slow path, for fields whose symbols do not tile a byte.
///
/// # Safety
/// As for [`run`].
unsafe fn words(field: &Field, matrix: &Matrix<Symbol>, slots: &[*mut u8], len: usize) {
    let (inputs, outputs) = slots.split_at(matrix.columns());
    for (row, &output) in outputs[..matrix.rows()].iter().enumerate() {
        // SAFETY: an output is writable for `len` bytes and overlaps no other slot.
        let output = unsafe { std::slice::from_raw_parts_mut(output, len) };
        output.fill(0);
        for (&factor, &input) in matrix.row(row).iter().zip(inputs).filter(|(factor, _)| **factor != 0) {
            // SAFETY: an input is readable for `len` bytes.
            let input = unsafe { std::slice::from_raw_parts(input, len) };
            for (sum, &term) in output.as_chunks_mut().0.iter_mut().zip(input.as_chunks().0) {
                let product = field.mul(factor, Symbol::from_le_bytes(term));
                *sum = field.add(Symbol::from_le_bytes(*sum), product).to_le_bytes();
            }
        }
    }
}
