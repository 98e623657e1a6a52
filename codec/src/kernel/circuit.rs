//! One matrix, in the form that its field's loop runs.

use super::bands::{Band, bands};
use crate::{Field, Symbol, algebra::Matrix, plan::packing};

/// The most outputs that one pass over the inputs computes.
pub(super) const MAX_PASS_ROWS: usize = 6;

/// A circuit works on *slots*: its inputs, then its outputs.
pub(crate) struct Circuit {
    pub(super) inputs: usize,
    pub(super) outputs: usize,

    pub(super) body: Body,
}

pub(super) enum Body {
    /// Only zeros and ones, in a field of characteristic two.
    Xor(Vec<Band>),
    /// Multiplications of whole bytes.
    Bytes(Vec<Pass>),
    /// Any field, a symbol to each little-endian pair of bytes.
    Words(Field, Matrix<Symbol>),
}

/// A few outputs, computed in one pass over the inputs they use.
pub(super) struct Pass {
    pub sources: Vec<u32>,
    pub targets: Vec<u32>,
    /// One for each target, source by source.
    pub factors: Vec<Factor>,
}

/// Multiplication by a constant, as a GF(2)-linear map of a byte.
#[derive(Clone, Copy)]
pub(super) struct Factor {
    /// The images of the low nibbles.
    pub low: [u8; 16],
    /// The images of the high nibbles.
    pub high: [u8; 16],
    /// The bit matrix as GFNI takes it: byte 7 − i selects the input bits of output bit i.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub affine: u64,
}

impl Factor {
    pub fn new(field: &Field, constant: Symbol) -> Self {
        let bits = field.order().ilog2() as usize;
        let mask = field.order() - 1;
        let image = |byte: usize| {
            let symbol = |shift| field.mul(constant, (byte >> shift & mask) as Symbol) << shift;
            (0..8).step_by(bits).map(symbol).sum::<Symbol>() as u8
        };
        let columns: [u8; 8] = std::array::from_fn(|bit| image(1 << bit));
        let row = |output: usize| (0..8).map(|input| (columns[input] >> output & 1) << input).sum();
        Self {
            low: std::array::from_fn(image),
            high: std::array::from_fn(|nibble| image(nibble << 4)),
            affine: u64::from_be_bytes(std::array::from_fn(row)),
        }
    }
}

impl Circuit {
    /// No row of the matrix may be zero.
    pub fn new(field: &Field, matrix: &Matrix<Symbol>) -> Self {
        let inputs = matrix.columns();
        let outputs = matrix.rows();
        assert!((0..outputs).all(|row| matrix.row(row).iter().any(|&entry| entry != 0)));
        let body = if !packing::tiles_a_byte(field.order()) {
            Body::Words(field.clone(), matrix.clone())
        } else if matrix.entries().iter().all(|&entry| entry <= 1) {
            Body::Xor(bands(matrix))
        } else {
            Body::Bytes(passes(field, matrix))
        };
        Self { inputs, outputs, body }
    }

    pub(super) fn slots(&self) -> usize {
        self.inputs + self.outputs
    }

    /// A rough count of the instructions for one vector of each packet.
    pub(super) fn cost(&self) -> usize {
        let arithmetic = match &self.body {
            Body::Xor(bands) => bands.iter().map(|band| band.sources.len()).sum(),
            Body::Bytes(passes) => passes.iter().map(|pass| 4 * (pass.factors.len() + pass.sources.len())).sum(),
            Body::Words(_, matrix) => 64 * matrix.entries().iter().filter(|&&entry| entry != 0).count(),
        };
        arithmetic + 4 * self.slots()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + match &self.body {
                Body::Xor(bands) => bands.iter().map(|band| size_of_val(band) + size_of_val(&band.sources[..])).sum(),
                Body::Bytes(passes) => {
                    passes.iter().map(|pass| size_of_val(&pass.factors[..]) + size_of_val(&pass.sources[..])).sum()
                }
                Body::Words(_, matrix) => size_of_val(matrix.entries()),
            }
    }
}

fn passes(field: &Field, matrix: &Matrix<Symbol>) -> Vec<Pass> {
    let mut known = [None; 256];
    let mut factor = |entry: Symbol| *known[usize::from(entry)].get_or_insert_with(|| Factor::new(field, entry));
    let rows: Vec<_> = (0..matrix.rows()).collect();
    let rows_per_pass = rows.len().div_ceil(rows.len().div_ceil(MAX_PASS_ROWS));
    let pass = |rows: &[usize]| {
        let used = (0..matrix.columns()).filter(|&column| rows.iter().any(|&row| matrix[(row, column)] != 0));
        let entries = used.clone().flat_map(|column| rows.iter().map(move |&row| matrix[(row, column)]));
        Pass {
            factors: entries.map(&mut factor).collect(),
            sources: used.map(|column| column as u32).collect(),
            targets: rows.iter().map(|row| (matrix.columns() + row) as u32).collect(),
        }
    };
    rows.chunks(rows_per_pass).map(pass).collect()
}
