//! Runs compiled programs on SIMD instructions. All of the crate's `unsafe` code is here.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod bands;
mod circuit;
#[cfg(target_arch = "x86_64")]
mod gfni;
mod loops;
#[cfg(target_arch = "aarch64")]
mod neon;
mod passes;
mod portable;
mod products;
mod program;
mod words;

use std::{fmt, sync::LazyLock};

pub(crate) use circuit::Circuit;
use loops::Call;
pub(crate) use program::{Copying, Place, Program, Step};

use crate::{Field, algebra::Matrix};

/// An instruction set to run plans on. The best one is chosen at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kernel {
    /// Plain Rust that the compiler vectorises for any processor.
    Portable,
    /// AVX2.
    Avx2,
    /// AVX2, with GFNI for multiplication.
    Avx2Gfni,
    /// AVX-512 F and BW.
    Avx512,
    /// AVX-512, with GFNI for multiplication.
    Avx512Gfni,
    /// NEON, on 64-bit ARM.
    Neon,
}

impl Kernel {
    const ALL: [Self; 6] = [Self::Portable, Self::Avx2, Self::Avx2Gfni, Self::Avx512, Self::Avx512Gfni, Self::Neon];

    /// The kernels that this processor has and that agree with the portable one, slowest first.
    pub fn available() -> &'static [Self] {
        static AVAILABLE: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
            let expected = Kernel::Portable.sample();
            Kernel::ALL.into_iter().filter(|kernel| kernel.is_supported() && kernel.sample() == expected).collect()
        });
        &AVAILABLE
    }

    pub(crate) fn best() -> Self {
        Self::available().last().copied().unwrap_or(Self::Portable)
    }

    fn is_supported(self) -> bool {
        match self {
            Self::Portable => true,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => is_x86_feature_detected!("avx2"),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2Gfni => Self::Avx2.is_supported() && is_x86_feature_detected!("gfni"),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512Gfni => Self::Avx512.is_supported() && is_x86_feature_detected!("gfni"),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => std::arch::is_aarch64_feature_detected!("neon"),
            _ => false,
        }
    }

    /// The results of a small fixed product over GF(2) and over GF(256).
    fn sample(self) -> [Vec<u8>; 2] {
        const ROWS: usize = 7;
        const COLUMNS: usize = 5;
        const LEN: usize = 601;
        let input: Vec<_> = (0..COLUMNS * LEN).map(|index| (index * 167 + index / 256) as u8).collect();
        [2, 256].map(|q| {
            let field = Field::new(q).expect("the order is a prime power");
            let entry =
                |row, column| (if column == 0 { 1 } else { (row * 73 + column * 29 + row / column) % q }) as u16;
            let circuit = Circuit::new(&field, &Matrix::from_fn(ROWS, COLUMNS, entry));
            let places =
                (0..COLUMNS).map(|packet| Place::new(0, packet)).chain((0..ROWS).map(|packet| Place::new(1, packet)));
            let steps = vec![Step { circuit: 0, places: places.collect() }];
            let mut output = vec![0; ROWS * LEN];
            let program = Program::new(vec![COLUMNS], [1, ROWS], vec![circuit], steps, Vec::new());
            program.run(self, LEN, &[&input], &mut [&mut output]).expect("the buffers fit");
            output
        })
    }

    /// # Safety
    /// The kernel is supported, and the arguments meet the contract of [`loops::run`].
    unsafe fn run(self, circuit: &Circuit, call: Call) {
        // SAFETY: the caller's contract is that of each function.
        unsafe {
            match self {
                #[cfg(target_arch = "x86_64")]
                Self::Avx2 => avx2::run(circuit, call),
                #[cfg(target_arch = "x86_64")]
                Self::Avx2Gfni => gfni::run_256(circuit, call),
                #[cfg(target_arch = "x86_64")]
                Self::Avx512 => avx512::run(circuit, call),
                #[cfg(target_arch = "x86_64")]
                Self::Avx512Gfni => gfni::run_512(circuit, call),
                #[cfg(target_arch = "aarch64")]
                Self::Neon => neon::run(circuit, call),
                _ => portable::run(circuit, call),
            }
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Portable => "portable",
            Self::Avx2 => "AVX2",
            Self::Avx2Gfni => "AVX2+GFNI",
            Self::Avx512 => "AVX-512",
            Self::Avx512Gfni => "AVX-512+GFNI",
            Self::Neon => "NEON",
        })
    }
}

#[cfg(test)]
mod tests;
