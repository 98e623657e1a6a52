//! The codes themselves: each operation written out as linear steps over packets.

pub(crate) mod clay;
mod mbr;
mod msr;
pub(crate) mod points;
pub(crate) mod rack;
mod reed_solomon;
mod sylvester;
pub(crate) mod transfer;

use crate::{
    Error, Family, Field, Profile, Symbol,
    algebra::{Arithmetic, Blocks, Element, Extension, Matrix},
    limits,
    plan::{Builder, Value},
    shape::{Form, Kind, Shape},
};

/// Everything that stored bytes depend on.
#[derive(Clone, Debug)]
pub(crate) struct Construction {
    pub shape: Shape,
    pub extension: Extension,
    pub points: Vec<u64>,
}

/// The four operations of a code. Arguments are checked by the caller, and lists of packets are
/// in their stored order.
pub(crate) trait Operations {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>>;
    fn help(&self, builder: &mut Builder, helper: &Piece, lost: usize) -> Vec<Value>;
    fn regenerate(&self, builder: &mut Builder, products: &[Piece], lost: usize) -> Vec<Value>;
    /// `shards` are sorted by index.
    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value>;
    /// For one of the first k shards of a systematic code, the message symbols that its leading
    /// packets hold.
    fn verbatim(&self, shard: usize) -> Vec<usize>;
}

/// A shard, or a helper product of that shard.
pub(crate) struct Piece {
    pub index: usize,
    pub packets: Vec<Value>,
}

impl Construction {
    pub fn new(profile: &Profile) -> Result<Self, Error> {
        let shape = profile.shape;
        limits::LIBRARY.check(&shape)?;
        let extension = Self::extension_of(profile)?;
        let points = match &profile.points {
            Some(points) => points::check(&shape, &extension, points).map(|()| points.clone())?,
            None => points::extend(&shape, &extension, Vec::new()),
        };
        Ok(Self { shape, extension, points })
    }

    pub fn extension_of(profile: &Profile) -> Result<Extension, Error> {
        let Shape { q, m, .. } = profile.shape;
        let field = match &profile.modulus {
            Some(modulus) => Field::with_modulus(q, modulus)?,
            None => Field::new(q)?,
        };
        let Some(polynomial) = &profile.polynomial else { return Ok(Extension::find(&field, m)) };
        Error::check_count("coefficients of the polynomial", polynomial.len(), m + 1)?;
        Extension::new(&field, polynomial)
    }

    /// The shortest profile that gives this code.
    pub fn profile(&self) -> Profile {
        fn unless_chosen<T: Clone + PartialEq>(actual: &[T], chosen: &[T]) -> Option<Vec<T>> {
            (actual != chosen).then(|| actual.to_vec())
        }
        let Self { shape, extension, points } = self;
        let usual_field = Field::new(shape.q).expect("the order is checked");
        Profile {
            shape: *shape,
            modulus: unless_chosen(self.field().modulus(), usual_field.modulus()),
            polynomial: unless_chosen(extension.modulus(), Extension::find(self.field(), shape.m).modulus()),
            points: unless_chosen(points, &points::extend(shape, extension, Vec::new())),
        }
    }

    pub fn field(&self) -> &Field {
        self.extension.field()
    }

    pub fn operations(&self) -> Box<dyn Operations + '_> {
        match self.shape.kind() {
            Kind::Mbr if self.shape.form == Form::Transfer => Box::new(transfer::Transfer::new(self)),
            Kind::Mbr => Box::new(mbr::Mbr::new(self)),
            Kind::Msr => Box::new(msr::Msr::new(self)),
            Kind::ReedSolomon => Box::new(reed_solomon::ReedSolomon(self)),
            Kind::Clay => Box::new(clay::Clay::new(self)),
            Kind::Rack => Box::new(rack::Rack::new(self)),
        }
    }

    /// The rows of the MBR or Reed-Solomon encoding matrix for these nodes.
    pub fn rows(&self, nodes: impl IntoIterator<Item = usize>) -> Matrix<Element> {
        let Self { shape: Shape { k, d, form, .. }, extension, points } = self;
        let row = |node: usize| match form {
            Form::Vandermonde => extension.powers(&extension.element(points[node])).take(*d).collect(),
            _ if node < *k => (0..*d).map(|t| extension.element((t == node).into())).collect(),
            // The row of the point at infinity.
            _ if node == *k => vec![extension.one(); *d],
            _ => points::cauchy_row(extension, &points[..*d], points[d + node - k - 1]),
        };
        Matrix::from_rows(*d, nodes.into_iter().map(row))
    }

    /// The matrix over GF(q). The subspace construction's blocks, whose row j is the product of
    /// an element with the j-th basis vector, are the transposes of the companion ones.
    pub fn expand(&self, matrix: &Matrix<Element>) -> Matrix<Symbol> {
        let blocks = if self.shape.family == Family::NmbrSubspace { Blocks::Transposed } else { Blocks::Plain };
        self.extension.expand(matrix, blocks)
    }

    /// The matrix that takes what d `known` rows of the encoding matrix give to what the `wanted` ones do.
    fn interpolation(
        &self,
        known: impl IntoIterator<Item = usize>,
        wanted: impl IntoIterator<Item = usize>,
    ) -> Matrix<Element> {
        self.rows(wanted).times(&self.extension, &self.invert(&self.rows(known)))
    }

    /// The inverse of d rows of an encoding matrix.
    fn invert(&self, rows: &Matrix<Element>) -> Matrix<Element> {
        rows.inverse(&self.extension).expect("distinct points give independent rows")
    }
}

/// Where the entries of a matrix with m rows lie in a list of packets.
struct Layout {
    positions: Matrix<usize>,
}

impl Layout {
    fn new(rows: usize, columns: usize, position: impl FnMut(usize, usize) -> usize) -> Self {
        Self { positions: Matrix::from_fn(rows, columns, position) }
    }

    fn row_by_row(rows: usize, columns: usize) -> Self {
        Self::new(rows, columns, |row, column| row * columns + column)
    }

    fn read(&self, packets: &[Value]) -> Matrix<Value> {
        let Self { positions } = self;
        Matrix::from_fn(positions.rows(), positions.columns(), |row, column| packets[positions[(row, column)]])
    }

    /// The pieces' matrices, one above the other.
    fn stack<'a>(&self, pieces: impl IntoIterator<Item = &'a Piece>) -> Matrix<Value> {
        Matrix::stacked(self.positions.columns(), pieces.into_iter().map(|piece| self.read(&piece.packets)))
    }

    fn write<T: Copy + Default>(&self, entries: &[T]) -> Vec<T> {
        let mut packets = vec![T::default(); entries.len()];
        for (&position, &entry) in self.positions.entries().iter().zip(entries) {
            packets[position] = entry;
        }
        packets
    }

    /// The inverse of [`Self::stack`].
    fn unstack(&self, matrices: &Matrix<Value>) -> Vec<Vec<Value>> {
        matrices.entries().chunks(self.positions.entries().len()).map(|entries| self.write(entries)).collect()
    }
}

/// The place of an entry of a symmetric matrix in its upper triangle, listed row by row.
pub(crate) fn triangle_index(size: usize, row: usize, column: usize) -> usize {
    let (row, column) = (row.min(column), row.max(column));
    row * (2 * size - row + 1) / 2 + column - row
}
