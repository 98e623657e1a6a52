//! The inner loops that multiply.

use std::ops::Range;

use super::{
    loops::{Call, Multiplier, Strip, Vector, add, misalignment},
    passes::{Common, Factor, Pair, Parity, Pass, Sources},
};

/// Several passes take turns on this many bytes of each packet, which then stay in the first-level cache.
const SHARED_LEN: usize = 768;

/// # Safety
/// As for [`loops::run`](super::loops::run).
#[inline(always)]
pub(super) unsafe fn run<M: Multiplier, const FOR_ONE: usize, const FOR_MORE: usize>(passes: &[Pass], call: Call) {
    let step = if passes.len() == 1 { call.len } else { SHARED_LEN };
    let mut span = 0..misalignment::<M::Vector>(call, SHARED_LEN / 4);
    while span.start < call.len {
        for pass in passes {
            // SAFETY: the caller's contract, and the span lies within the packets.
            unsafe {
                match pass.targets.len() {
                    1 => run_pass::<M, FOR_ONE, 1>(pass, call, span.clone()),
                    2 => run_pass::<M, FOR_MORE, 2>(pass, call, span.clone()),
                    3 => run_pass::<M, FOR_MORE, 3>(pass, call, span.clone()),
                    4 => run_pass::<M, FOR_MORE, 4>(pass, call, span.clone()),
                    5 => run_pass::<M, FOR_MORE, 5>(pass, call, span.clone()),
                    _ => run_pass::<M, FOR_MORE, 6>(pass, call, span.clone()),
                }
            }
        }
        span = span.end..call.len.min(span.end + step);
    }
}

/// # Safety
/// As for [`run`]. The span lies within the packets, and the pass has `ROWS` targets.
#[inline(always)]
unsafe fn run_pass<M: Multiplier, const N: usize, const ROWS: usize>(pass: &Pass, call: Call, span: Range<usize>) {
    let Call { slots, len, .. } = call;
    let vector = size_of::<M::Vector>();
    let mut offset = span.start;
    // SAFETY: the caller's contract; each strip lies within the packets, which are at least a vector long.
    unsafe {
        while offset + N * vector <= span.end {
            run_strip::<M, N, ROWS>(pass, Strip { slots, offset });
            offset += N * vector;
        }
        while offset < span.end {
            // A last short strip reaches beyond the span or back, and some bytes are computed a second time.
            run_strip::<M, 1, ROWS>(pass, Strip { slots, offset: offset.min(len - vector) });
            offset += vector;
        }
    }
}

/// The sums of one strip, which stay in registers.
struct Sums<M: Multiplier, const N: usize, const ROWS: usize> {
    rows: [[M::Vector; N]; ROWS],
    parity: [M::Vector; N],
}

/// # Safety
/// Every slot that the pass names is valid for `N` vectors, and it has `ROWS` targets.
#[inline(always)]
unsafe fn run_strip<M: Multiplier, const N: usize, const ROWS: usize>(pass: &Pass, strip: Strip) {
    // SAFETY: zero is a valid vector, and the caller vouches for the slots and the instructions.
    unsafe {
        let common = match &pass.common {
            None => std::mem::zeroed(),
            Some(Common::Single(slot)) => strip.read(*slot),
            Some(Common::Pair(pair)) => read_pair::<M, N>(pair, &pass.two, strip),
        };
        let mut sums = Sums::<M, N, ROWS> { rows: [common; ROWS], parity: common };
        sums.add_sources::<false>(&pass.outside_parity, &pass.two, strip);
        if let Some(Parity { target, rows }) = pass.parity {
            sums.add_sources::<true>(&pass.in_parity, &pass.two, strip);
            for (row, &sum) in sums.rows.iter().enumerate() {
                if rows >> row & 1 == 1 {
                    sums.parity = add(sums.parity, sum);
                }
            }
            strip.at::<[M::Vector; N]>(target).write_unaligned(sums.parity);
        }
        for (row, sum) in sums.rows.into_iter().enumerate() {
            strip.at::<[M::Vector; N]>(*pass.targets.get_unchecked(row)).write_unaligned(sum);
        }
    }
}

/// # Safety
/// As for [`run_strip`].
#[inline(always)]
unsafe fn read_pair<M: Multiplier, const N: usize>(pair: &Pair, two: &Factor, strip: Strip) -> [M::Vector; N] {
    // SAFETY: the caller's contract.
    unsafe {
        let mut second: [M::Vector; N] = strip.read(pair.second);
        for vector in &mut second {
            *vector = M::doubled(*vector, two);
        }
        add(strip.read(pair.first), second)
    }
}

impl<M: Multiplier, const N: usize, const ROWS: usize> Sums<M, N, ROWS> {
    /// # Safety
    /// As for [`run_strip`].
    #[inline(always)]
    unsafe fn add_sources<const IN_PARITY: bool>(&mut self, sources: &Sources, two: &Factor, strip: Strip) {
        let Sources { singles, pairs, sums, factors } = sources;
        let mut factors = factors.as_ptr().cast::<[Factor; ROWS]>();
        // SAFETY: the caller's contract; there is a factor for each source and target.
        unsafe {
            for &slot in singles {
                self.add_input::<IN_PARITY>(strip.read(slot), &*factors);
                factors = factors.add(1);
            }
            for pair in pairs {
                self.add_input::<IN_PARITY>(read_pair::<M, N>(pair, two, strip), &*factors);
                factors = factors.add(1);
            }
            for slots in sums {
                let mut sum = std::mem::zeroed();
                for &slot in slots {
                    sum = add(sum, strip.read(slot));
                }
                self.add_input::<IN_PARITY>(sum, &*factors);
                factors = factors.add(1);
            }
        }
    }

    /// # Safety
    /// The processor has the instructions of `M`.
    #[inline(always)]
    unsafe fn add_input<const IN_PARITY: bool>(&mut self, input: [M::Vector; N], factors: &[Factor; ROWS]) {
        // SAFETY: the caller's contract.
        unsafe {
            if IN_PARITY {
                self.parity = add(self.parity, input);
            }
            let mut operands = [M::operand(input[0]); N];
            for lane in 1..N {
                operands[lane] = M::operand(input[lane]);
            }
            for (sums, factor) in self.rows.iter_mut().zip(factors) {
                for (sum, &operand) in sums.iter_mut().zip(&operands) {
                    *sum = sum.xor(M::product(operand, factor));
                }
            }
        }
    }
}
