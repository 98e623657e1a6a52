//! The inner loops, written once over a vector type that each instruction set supplies.

use std::sync::LazyLock;

use super::{
    bands::{BAND_ROWS, Band, ROW_SETS},
    circuit::{Body, Circuit},
    passes::Factor,
    products, words,
};

/// The fewest bytes of a packet that a circuit runs on.
pub(super) const MIN_LEN: usize = 64;

/// About how many streams the processor's own prefetcher tracks. On AMD's, helping it with more
/// costs more than it gains.
static FOLLOWED_PACKETS: LazyLock<usize> = LazyLock::new(|| if is_amd() { usize::MAX } else { 32 });

#[cfg(target_arch = "x86_64")]
fn is_amd() -> bool {
    std::arch::x86_64::__cpuid(0).ebx.to_le_bytes() == *b"Auth"
}

#[cfg(not(target_arch = "x86_64"))]
fn is_amd() -> bool {
    false
}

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

    /// The product with two in GF(256), for which there may be a shorter way.
    #[inline(always)]
    unsafe fn doubled(input: Self::Vector, two: &Factor) -> Self::Vector {
        // SAFETY: the caller's contract.
        unsafe { Self::product(Self::operand(input), two) }
    }
}

/// One application of a circuit.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    /// Where each of the circuit's inputs and outputs starts.
    pub slots: &'a [*mut u8],
    /// The slots of the call after this one. They are only prefetched.
    pub next_slots: &'a [*mut u8],
    pub len: usize,
}

/// Applies a circuit to `len` bytes of each packet, a strip at a time. A strip is as many vectors as keep the sums
/// in registers: `XORS` of them, or when multiplying `FOR_ONE` for a single row and `FOR_MORE` for several.
///
/// # Safety
/// The processor has the instructions of `M`, `len` is at least [`MIN_LEN`], and `slots` has a
/// pointer for each slot of the circuit. Inputs are readable and outputs writable for `len` bytes,
/// and no output overlaps another slot.
#[inline(always)]
pub(super) unsafe fn run<M: Multiplier, const XORS: usize, const FOR_ONE: usize, const FOR_MORE: usize>(
    circuit: &Circuit,
    call: Call,
) {
    // SAFETY: the caller's contract; a circuit names only its own slots.
    unsafe {
        match &circuit.body {
            Body::Xor(bands) => xor_all::<M::Vector, XORS>(bands, call),
            Body::Bytes(passes) => products::run::<M, FOR_ONE, FOR_MORE>(passes, call),
            Body::Words(field, matrix) => words::run(field, matrix, call.slots, call.len),
        }
    }
}

/// The bytes before the first input's first whole vector, if the run is long enough for that to matter. A load that
/// straddles two cache lines costs double, so a short first step aligns that input, and the others of its buffer.
#[inline(always)]
pub(super) fn misalignment<V>(Call { slots, len, .. }: Call, strip_len: usize) -> usize {
    if len >= 4 * strip_len { slots[0].addr().wrapping_neg() % size_of::<V>() } else { 0 }
}

/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn xor_all<V: Vector, const N: usize>(bands: &[Band], call: Call) {
    let Call { slots, next_slots, len } = call;
    let vector = size_of::<V>();
    let wide = vector * N;
    let mut done = 0;
    let mut to_aligned = misalignment::<V>(call, wide);
    while done < len {
        let width = if to_aligned == 0 && len >= wide && len - done > 2 * vector { wide } else { vector };
        // A last short strip reaches back, and computes some bytes a second time.
        let strip = Strip { slots, offset: done.min(len - width) };
        done += if to_aligned == 0 { width } else { std::mem::take(&mut to_aligned) };
        let next = if done < len { Strip { slots, offset: done } } else { Strip { slots: next_slots, offset: 0 } };
        // SAFETY: the strip lies within the `len` bytes of each packet.
        unsafe { if width == wide { xor::<V, N>(bands, strip, next) } else { xor::<V, 1>(bands, strip, next) } }
    }
}

/// The same few vectors of every packet of a call.
#[derive(Clone, Copy)]
pub(super) struct Strip<'a> {
    pub slots: &'a [*mut u8],
    pub offset: usize,
}

impl Strip<'_> {
    /// # Safety
    /// The slot exists.
    #[inline(always)]
    pub unsafe fn at<T>(self, slot: u32) -> *mut T {
        // SAFETY: the caller's contract.
        unsafe { self.slots.get_unchecked(slot as usize).wrapping_add(self.offset).cast() }
    }

    /// # Safety
    /// The slot exists, and is valid for `N` vectors.
    #[inline(always)]
    pub unsafe fn read<V, const N: usize>(self, slot: u32) -> [V; N] {
        // SAFETY: the caller's contract.
        unsafe { self.at::<[V; N]>(slot).read_unaligned() }
    }
}

/// Starts to bring `N` vectors into the second-level cache.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
fn prefetch<V, const N: usize>(start: *const u8) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..N * size_of::<V>() / MIN_LEN {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: a prefetch never faults, and every x86-64 processor has the instruction.
        unsafe { _mm_prefetch(start.wrapping_add(line * MIN_LEN).cast(), _MM_HINT_T1) };
    }
}

/// # Safety
/// Every slot that the bands name is valid for `N` vectors.
#[inline(always)]
unsafe fn xor<V: Vector, const N: usize>(bands: &[Band], strip: Strip, next: Strip) {
    // The processor's own prefetcher follows only so many packets. For more, the next strip is
    // fetched a little at a time, so that the wait overlaps the arithmetic.
    let upcoming = if next.slots.len() > *FOLLOWED_PACKETS { next.slots } else { &[] };
    let mut upcoming =
        upcoming.chunks((upcoming.len() as u32).div_ceil((bands.len() * ROW_SETS) as u32).max(1) as usize);
    for band in bands {
        // SAFETY: zero is a valid vector, a band's counts add up to its sources, and the caller
        // vouches for the slots and the instructions.
        unsafe {
            let mut sums: [[V; N]; BAND_ROWS] = std::mem::zeroed();
            let mut rest = &band.sources[..];
            // Unrolled, since each set adds to different registers.
            macro_rules! add_sets {
                ($($mask:literal)*) => {$(
                    for &slot in upcoming.next().unwrap_or_default() {
                        prefetch::<V, N>(slot.wrapping_add(next.offset));
                    }
                    let sources;
                    (sources, rest) = rest.split_at_unchecked(band.counts[$mask - 1] as usize);
                    add_set::<V, N, $mask>(&mut sums, sources, strip);
                )*};
            }
            add_sets!(1 2 3 4 5 6 7);
            debug_assert!(rest.is_empty());
            for (row, sum) in sums.into_iter().enumerate() {
                if let Some(&target) = band.targets.get(row) {
                    strip.at::<[V; N]>(target).write_unaligned(sum);
                }
            }
        }
    }
}

/// Adds the sum of `sources` to the rows in `MASK`.
///
/// # Safety
/// As for [`xor`].
#[inline(always)]
unsafe fn add_set<V: Vector, const N: usize, const MASK: usize>(
    sums: &mut [[V; N]; BAND_ROWS],
    sources: &[u32],
    strip: Strip,
) {
    let Some((&first, rest)) = sources.split_first() else { return };
    let (pairs, odd) = rest.as_chunks();
    // SAFETY: the caller's contract.
    unsafe {
        let mut sum: [V; N] = strip.read(first);
        for &[a, b] in pairs {
            sum = add(add(sum, strip.read(a)), strip.read(b));
        }
        if let &[last] = odd {
            sum = add(sum, strip.read(last));
        }
        for (row, total) in sums.iter_mut().enumerate() {
            if MASK >> row & 1 == 1 {
                *total = add(*total, sum);
            }
        }
    }
}

/// # Safety
/// The processor has the instructions of `V`.
#[inline(always)]
pub(super) unsafe fn add<V: Vector, const N: usize>(mut a: [V; N], b: [V; N]) -> [V; N] {
    for lane in 0..N {
        // SAFETY: the caller's contract.
        a[lane] = unsafe { a[lane].xor(b[lane]) };
    }
    a
}
