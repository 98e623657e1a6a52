//! One matrix, in the form that its field's loop runs.

use super::{
    bands::{Band, bands},
    passes::{Pass, passes},
};
use crate::{Field, Symbol, algebra::Matrix, plan::packing};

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
            Body::Bytes(passes) => passes.iter().map(Pass::cost).sum(),
            Body::Words(_, matrix) => 64 * matrix.entries().iter().filter(|&&entry| entry != 0).count(),
        };
        arithmetic + 4 * self.slots()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + match &self.body {
                Body::Xor(bands) => bands.iter().map(|band| size_of_val(band) + size_of_val(&band.sources[..])).sum(),
                Body::Bytes(passes) => passes.iter().map(Pass::memory_bytes).sum(),
                Body::Words(_, matrix) => size_of_val(matrix.entries()),
            }
    }
}
