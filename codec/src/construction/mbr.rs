//! NMBR, PM-MBR and the subspace construction: node j stores M_j X, with X symmetric.

use super::{Construction, Layout, Operations, Piece, triangle_index};
use crate::{
    algebra::Matrix,
    plan::{Builder, Map, Value},
    shape::{Form, Shape},
};

pub(super) struct Mbr<'a> {
    code: &'a Construction,
    shard: Layout,
    product: Layout,
}

/// The place of an entry in an m × m block of a systematic code: the entries below the diagonal
/// come first, so that the upper triangle of a diagonal block runs on into the blocks after it.
fn block_index(m: usize, row: usize, column: usize) -> usize {
    if row > column { row * (row - 1) / 2 + column } else { m * (m - 1) / 2 + triangle_index(m, row, column) }
}

impl<'a> Mbr<'a> {
    pub fn new(code: &'a Construction) -> Self {
        let Shape { d, m, form, .. } = code.shape;
        let layout = |columns| match form {
            Form::Vandermonde => Layout::row_by_row(m, columns),
            Form::Systematic | Form::Transfer => {
                Layout::new(m, columns, |row, column| column / m * m * m + block_index(m, row, column % m))
            }
        };
        Self { code, shard: layout(d * m), product: layout(m) }
    }

    /// The message symbol at an entry of X; `None` in its zero corner.
    fn symbol(&self, row: usize, column: usize) -> Option<usize> {
        let Shape { k, d, m, form, .. } = self.code.shape;
        let (row, column) = (row.min(column), row.max(column));
        let b = k * m;
        (row < b).then(|| match form {
            Form::Vandermonde if column < b => triangle_index(b, row, column),
            Form::Vandermonde => b * (b + 1) / 2 + row * (d * m - b) + column - b,
            Form::Systematic | Form::Transfer => {
                let shard = row / m;
                let repeated = shard * m * m + m * (m - 1) / 2;
                triangle_index(d * m, shard * m, shard * m) + self.shard.positions[(row % m, column)] - repeated
            }
        })
    }

    fn column_of_x(&self, message: &[Value], column: usize) -> Vec<Value> {
        let size = self.code.shape.d * self.code.shape.m;
        (0..size).map(|row| self.symbol(row, column).map_or(Value::ZERO, |symbol| message[symbol])).collect()
    }

    /// For each j, the map from a column of X and of the `coded` shards to that column's blocks
    /// `missing[..=j]`. It reads neither those blocks nor the shards after the j-th.
    fn solvers(&self, builder: &mut Builder, coded: &[Piece], missing: &[usize]) -> Vec<Map> {
        let extension = &self.code.extension;
        let rows = self.code.rows(coded.iter().map(|piece| piece.index));
        let mut equations = rows.beside(&Matrix::identity(extension, coded.len()).negated(extension));
        let mut solvers = Vec::new();
        for (j, &block) in missing.iter().enumerate() {
            equations.pivot(extension, j, block).expect("leading minors of the encoding matrix are invertible");
            let solved = equations.part(0, 0, j + 1, equations.columns()).negated(extension);
            solvers.push(builder.map(self.code.expand(&solved)));
        }
        solvers
    }
}

impl Operations for Mbr<'_> {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>> {
        let size = self.code.shape.d * self.code.shape.m;
        let x = Matrix::from_rows(size, (0..size).map(|column| self.column_of_x(message, column)));
        let rows = self.code.expand(&self.code.rows(shards.iter().copied()));
        self.shard.unstack(&builder.left(rows, &x))
    }

    fn help(&self, builder: &mut Builder, helper: &Piece, lost: usize) -> Vec<Value> {
        let row = self.code.expand(&self.code.rows([lost]));
        self.product.write(builder.right(&self.shard.read(&helper.packets), row).entries())
    }

    fn regenerate(&self, builder: &mut Builder, products: &[Piece], _: usize) -> Vec<Value> {
        let inverse = self.code.invert(&self.code.rows(products.iter().map(|piece| piece.index)));
        let shard = builder.left(self.code.expand(&inverse), &self.product.stack(products)).transposed();
        self.shard.write(shard.entries())
    }

    /// Each solved column of X is also a row, which leaves the next column one unknown block
    /// fewer. So only a triangle of the coded shards is read.
    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value> {
        let Shape { k, d, m, form, .. } = self.code.shape;
        let is_plain = |piece: &Piece| form == Form::Systematic && piece.index < k;
        let (plain, coded) = shards.split_at(shards.partition_point(is_plain));
        // A symbol is zero here until it is known.
        let mut message = vec![Value::ZERO; self.code.shape.message_symbols() as usize];
        for piece in plain {
            // Last to first, so that of two copies the one in the shard's long run is taken.
            for (symbol, &packet) in self.verbatim(piece.index).into_iter().zip(&piece.packets).rev() {
                if message[symbol] == Value::ZERO {
                    message[symbol] = packet;
                }
            }
        }
        let missing: Vec<_> = (0..k).filter(|&block| plain.iter().all(|piece| piece.index != block)).collect();
        let solvers = self.solvers(builder, coded, &missing);
        let Some(last) = missing.len().checked_sub(1) else {
            return message;
        };
        let received = self.shard.stack(coded);
        let t_blocks = (k..d).map(|block| (last, block));
        for (j, block) in t_blocks.chain(missing.iter().copied().enumerate().rev()) {
            let columns = block * m..(block + 1) * m;
            let inputs = |column| [self.column_of_x(&message, column), received.column(column)].concat();
            let solved: Vec<_> = columns.clone().map(|column| builder.apply(solvers[j], &inputs(column))).collect();
            for (column, values) in columns.zip(solved) {
                let rows = missing[..=j].iter().flat_map(|block| block * m..(block + 1) * m);
                for (row, value) in rows.zip(values).filter(|&(row, _)| row <= column) {
                    message[self.symbol(row, column).expect("the row is in S or T")] = value;
                }
            }
        }
        message
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        let Shape { d, m, .. } = self.code.shape;
        let symbol = |row, column| self.symbol(shard * m + row, column).expect("the row is in S or T");
        self.shard.write(Matrix::from_fn(m, d * m, symbol).entries())
    }
}
