//! The paper's two reconstruction proofs, step by step.

use super::{PaperCode, Symbols};
use crate::{Symbol, algebra::Matrix};

fn upper_triangle(matrix: &Symbols) -> Vec<Symbol> {
    (0..matrix.rows()).flat_map(|row| &matrix.row(row)[row..]).copied().collect()
}

impl PaperCode {
    /// `received` is (M′S + M″Tᵀ, M′T).
    pub(super) fn decode_mbr(&self, rows: &Symbols, received: &Symbols) -> Vec<Symbol> {
        let field = &self.field;
        let b = rows.rows();
        let rest = self.width() - b;
        let inverse = self.invert(&rows.part(0, 0, b, b));
        let t = inverse.times(field, &received.part(0, b, b, rest));
        let from_t = rows.part(0, b, b, rest).times(field, &t.transposed());
        let s = inverse.times(field, &received.part(0, 0, b, b).minus(field, &from_t));
        [&upper_triangle(&s), t.entries()].concat()
    }

    /// `received` is ΦS1 + ΛΦS2, and Γ = `received`·Φᵀ = W + ΛQ.
    pub(super) fn decode_msr(&self, nodes: &[usize], rows: &Symbols, received: &Symbols) -> Vec<Symbol> {
        let field = &self.field;
        let k = self.shape.k;
        let m = self.shape.m;
        let width = self.width();
        let gamma = received.times(field, &rows.part(0, 0, k * m, width).transposed());
        let block = |s: usize, t: usize| gamma.part(s * m, t * m, m, m);
        let lambda = |s: usize| &self.lambdas[nodes[s]];
        let phi = |s: usize| rows.part(s * m, 0, m, width);

        // The first k − 1 block rows of ΦS1 and of ΦS2.
        let mut halves = [Vec::new(), Vec::new()];
        for s in 0..k - 1 {
            let others = || (0..k).filter(move |&t| t != s);
            let difference = |t| block(s, t).minus(field, &block(t, s).transposed());
            let q: Vec<_> = others().map(|t| self.sylvester(lambda(s), lambda(t), &difference(t))).collect();
            let w = others().zip(&q).map(|(t, q)| block(s, t).minus(field, &lambda(s).times(field, q))).collect();
            let inverse = self.invert(&Matrix::stacked(width, others().map(phi)));
            for (half, blocks) in halves.iter_mut().zip([w, q]) {
                half.push(
                    inverse.times(field, &Matrix::stacked(m, blocks.iter().map(Matrix::transposed))).transposed(),
                );
            }
        }
        let inverse = self.invert(&rows.part(0, 0, width, width));
        halves.map(|half| upper_triangle(&inverse.times(field, &Matrix::stacked(width, half)))).concat()
    }

    /// Solves AQ − QBᵀ = C as (B⁻¹ ⊗ A − I)·vec(Q) = vec(C·B⁻ᵀ).
    fn sylvester(&self, a: &Symbols, b: &Symbols, c: &Symbols) -> Symbols {
        let field = &self.field;
        let m = self.shape.m;
        let b_inverse = self.invert(b);
        let kronecker = Matrix::from_fn(m * m, m * m, |row, column| {
            field.mul(b_inverse[(row / m, column / m)], a[(row % m, column % m)])
        });
        let system = kronecker.minus(field, &Matrix::identity(field, m * m));
        let columns = c.times(field, &b_inverse.transposed()).transposed();
        let solution = self.invert(&system).times(field, &Matrix::new(m * m, 1, columns.entries().to_vec()));
        Matrix::new(m, m, solution.entries().to_vec()).transposed()
    }
}
