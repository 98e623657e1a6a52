//! The slow path, for fields whose symbols do not tile a byte: a symbol to each little-endian
//! pair of bytes.

use crate::{Field, Symbol, algebra::Matrix};

type Word = [u8; 2];

/// Sums over a prime field are kept unreduced for this many symbols at a time.
const LANES: usize = 256;

/// # Safety
/// As for [`loops::run`](super::loops::run).
#[inline(always)]
pub(super) unsafe fn run(field: &Field, matrix: &Matrix<Symbol>, slots: &[*mut u8], len: usize) {
    let (inputs, outputs) = slots.split_at(matrix.columns());
    // SAFETY: an input is readable for `len` bytes, and no output overlaps it.
    let read = |&input: &*mut u8| unsafe { std::slice::from_raw_parts(input.cast::<Word>(), len / 2) };
    for (row, &output) in outputs.iter().enumerate() {
        // SAFETY: an output is writable for `len` bytes and overlaps no other slot. It may be
        // uninitialised, so it is cleared before it is borrowed.
        let output = unsafe {
            output.write_bytes(0, len);
            std::slice::from_raw_parts_mut(output.cast::<Word>(), len / 2)
        };
        let terms = matrix.row(row).iter().copied().zip(inputs.iter().map(read)).filter(|&(factor, _)| factor != 0);
        if field.modulus().is_empty() {
            sum_modulo(field.order() as u64, terms, output);
            continue;
        }
        for (factor, input) in terms {
            for (sum, &term) in output.iter_mut().zip(input) {
                let product = field.mul(factor, Symbol::from_le_bytes(term));
                *sum = field.add(Symbol::from_le_bytes(*sum), product).to_le_bytes();
            }
        }
    }
}

#[inline(always)]
fn sum_modulo<'a>(prime: u64, terms: impl Iterator<Item = (Symbol, &'a [Word])> + Clone, output: &mut [Word]) {
    for (index, output) in output.chunks_mut(LANES).enumerate() {
        let mut sums = [0_u64; LANES];
        for (factor, input) in terms.clone() {
            for (sum, &term) in sums.iter_mut().zip(&input[index * LANES..]) {
                *sum = sum.wrapping_add(u64::from(factor) * u64::from(Symbol::from_le_bytes(term)));
            }
        }
        for (word, sum) in output.iter_mut().zip(sums) {
            *word = ((sum % prime) as Symbol).to_le_bytes();
        }
    }
}
