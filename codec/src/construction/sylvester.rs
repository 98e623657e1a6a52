//! Solves λ_s Q − Q λ_tᵀ = R for an m × m block Q in about m³ operations.
//!
//! λ_t generates the extension field, so the vectors u_j = (λ_tᵀ)^j e_0 are a basis. In it the
//! equation is the recurrence Q u_(j+1) = λ_s Q u_j − R u_j, and Q follows from its first column.
//! The minimal polynomial f of λ_t closes the recurrence, which gives that column when f(λ_s) ≠ 0.

use crate::{
    Symbol,
    algebra::{Arithmetic, Element, Extension, Matrix},
    plan::{Builder, Value},
};

/// Up to this m, one dense m² × m² step is quicker than the recurrence's many small ones.
const MAX_FUSED_DEGREE: usize = 8;

/// What the solver needs to know about one node's λ.
pub(super) struct Lambda<'a> {
    extension: &'a Extension,
    value: &'a Element,
    /// Row j is u_j.
    basis: Matrix<Symbol>,
    inverse_basis: Matrix<Symbol>,
    /// From the constant term up to the leading one.
    minimal_polynomial: Vec<Symbol>,
}

impl<'a> Lambda<'a> {
    pub fn new(extension: &'a Extension, value: &'a Element) -> Self {
        let field = extension.field();
        let m = extension.degree();
        let matrix = extension.matrix(value);
        let first = Matrix::new(1, m, extension.one());
        let mut vectors = std::iter::successors(Some(first), |u| Some(u.times(field, &matrix)));
        let basis = Matrix::from_rows(m, vectors.by_ref().take(m).map(|u| u.entries().to_vec()));
        let inverse_basis = basis.inverse(field).expect("λ generates the extension field");
        let lower = vectors.next().expect("the sequence is endless").times(field, &inverse_basis);
        let minimal_polynomial = [lower.negated(field).entries(), &[1]].concat();
        Self { extension, value, basis, inverse_basis, minimal_polynomial }
    }

    /// The block Q_st of S2, from the block t of node s and the block s of node t.
    pub fn off_diagonal(
        &self,
        other: &Self,
        builder: &mut Builder,
        st: &Matrix<Value>,
        ts: &Matrix<Value>,
    ) -> Matrix<Value> {
        let extension = self.extension;
        let m = self.extension.degree();
        let at_self = other.minimal_polynomial.iter().rev().fold(extension.zero(), |sum, &coefficient| {
            let mut sum = extension.product(&sum, self.value);
            sum[0] = extension.field().add(sum[0], coefficient);
            sum
        });
        let scale = extension.reciprocal(&extension.negative(&at_self)).expect("the λ are not conjugate");
        let r = builder.difference(st, &ts.transposed());
        let q = builder.fused(m <= MAX_FUSED_DEGREE, r.entries(), |builder, r| {
            let r = builder.right(&Matrix::new(m, m, r.to_vec()), other.basis.clone());
            let from_zero = self.recur(builder, &r, vec![Value::ZERO; m], m + 1);
            let residue = builder.right(&from_zero, Matrix::new(1, m + 1, other.minimal_polynomial.clone()));
            let first = builder.left(extension.matrix(&scale), &residue).column(0);
            let q = self.recur(builder, &r, first, m);
            builder.right(&q, other.inverse_basis.clone()).entries().to_vec()
        });
        Matrix::new(m, m, q)
    }

    /// The symmetric block Q_ss of S2, from the block s of node s and the first column of Q_ss.
    pub fn diagonal(&self, builder: &mut Builder, ss: &Matrix<Value>, first: &[Value]) -> Matrix<Value> {
        let m = self.extension.degree();
        let q = builder.fused(m <= MAX_FUSED_DEGREE, &[ss.entries(), first].concat(), |builder, inputs| {
            let (ss, first) = inputs.split_at(m * m);
            let ss = Matrix::new(m, m, ss.to_vec());
            let r = builder.difference(&ss, &ss.transposed());
            let r = builder.right(&r, self.basis.clone());
            let q = self.recur(builder, &r, first.to_vec(), m);
            builder.right(&q, self.inverse_basis.clone()).entries().to_vec()
        });
        // Sharing mirrored entries halves a fused step, but would split the recurrence's last
        // step into a different matrix for each row.
        let mirror = |row: usize, column: usize| m <= MAX_FUSED_DEGREE && row > column;
        Matrix::from_fn(m, m, |row, column| if mirror(row, column) { q[column * m + row] } else { q[row * m + column] })
    }

    /// The first `count` columns of the recurrence that starts at `first`.
    fn recur(&self, builder: &mut Builder, r: &Matrix<Value>, first: Vec<Value>, count: usize) -> Matrix<Value> {
        let field = self.extension.field();
        let m = self.extension.degree();
        let step = builder.map(self.extension.matrix(self.value).beside(&Matrix::identity(field, m).negated(field)));
        let mut columns = vec![first];
        for j in 0..count - 1 {
            columns.push(builder.apply(step, &[&columns[j][..], &r.column(j)].concat()));
        }
        Matrix::from_rows(m, columns).transposed()
    }
}
