//! NMSR and PM-MSR: node j stores C_j = Φ_j S1 + λ_j Φ_j S2, with S1 and S2 symmetric.
//!
//! A shard has a = d − k + 1 blocks. Nodes are numbered here as in the unshortened code, whose
//! first d − 2k + 2 nodes hold zero.
//!
//! Any a nodes can serve as a *frame*: the basis in which their rows of Φ are the identity. Those
//! nodes, and the first column of each block of one more, hold exactly B symbols and determine
//! S2. Systematic encoding and reconstruction both find S2 in a frame, and then other nodes from it.

use super::{Construction, Layout, Operations, Piece, sylvester::Lambda, triangle_index};
use crate::{
    algebra::{Arithmetic, Element, Matrix},
    plan::{Builder, Value},
    shape::{Form, Shape},
};

pub(super) struct Msr<'a> {
    code: &'a Construction,
    m: usize,
    blocks: usize,
    shortened: usize,
    points: Vec<Element>,
    lambdas: Vec<Element>,
    shard: Layout,
    product: Layout,
}

/// A codeword in the frame of some nodes.
struct Framed<'a> {
    nodes: &'a [usize],
    lambdas: Vec<Lambda<'a>>,
    /// What those nodes hold, one above the other, and below that S2.
    contents: Matrix<Value>,
}

impl Framed<'_> {
    fn set_s2_block(&mut self, s: usize, t: usize, block: &Matrix<Value>) {
        let m = block.rows();
        for row in 0..m {
            self.contents.row_mut((self.nodes.len() + s) * m + row)[t * m..][..m].copy_from_slice(block.row(row));
        }
    }
}

impl<'a> Msr<'a> {
    pub fn new(code: &'a Construction) -> Self {
        let m = code.shape.m;
        let blocks = code.shape.blocks();
        let points: Vec<_> = code.points.iter().map(|&point| code.extension.element(point)).collect();
        let lambdas = points.iter().map(|point| code.extension.power(point, blocks as u64)).collect();
        let layout = |blocks| match code.shape.form {
            Form::Vandermonde => Layout::row_by_row(m, blocks * m),
            // The first columns of all blocks come first: they are the k-th shard's message.
            Form::Systematic | Form::Transfer => {
                Layout::new(m, blocks * m, |row, column| (column % m * blocks + column / m) * m + row)
            }
        };
        Self {
            code,
            m,
            blocks,
            shortened: code.shape.shortened(),
            points,
            lambdas,
            shard: layout(blocks),
            product: layout(1),
        }
    }

    /// The rows of Φ for `nodes` in a frame: the Lagrange basis of its points.
    fn phi_in(&self, frame: &[usize], nodes: &[usize]) -> Matrix<Element> {
        let extension = &self.code.extension;
        let distance = |a: usize, b: usize| extension.difference(&self.points[a], &self.points[b]);
        let vanishing = |node: usize| {
            let others = frame.iter().filter(|&&other| other != node);
            others.fold(extension.one(), |product, &other| extension.product(&product, &distance(node, other)))
        };
        let weights: Vec<_> = frame.iter().map(|&node| vanishing(node)).collect();
        let row = |&node: &usize| {
            if frame.contains(&node) {
                return frame.iter().map(|&other| extension.element((other == node).into())).collect();
            }
            let top = vanishing(node);
            let entry = |(&other, weight)| extension.quotient(&top, &extension.product(weight, &distance(node, other)));
            frame.iter().zip(&weights).map(|pair| entry(pair).expect("points are distinct")).collect()
        };
        Matrix::from_rows(self.blocks, nodes.iter().map(row))
    }

    /// The rows of Φ in the basis that shards are stored in.
    fn phi(&self, nodes: &[usize]) -> Matrix<Element> {
        let powers = |&node: &usize| self.code.extension.powers(&self.points[node]).take(self.blocks).collect();
        match self.code.shape.form {
            Form::Systematic | Form::Transfer => self.phi_in(&(0..self.blocks).collect::<Vec<_>>(), nodes),
            Form::Vandermonde => Matrix::from_rows(self.blocks, nodes.iter().map(powers)),
        }
    }

    /// The rows (Φ ΛΦ) of the encoding matrix.
    fn rows(&self, nodes: &[usize]) -> Matrix<Element> {
        let phi = self.phi(nodes);
        let scaled = |row: usize, column| self.code.extension.product(&self.lambdas[nodes[row]], &phi[(row, column)]);
        phi.beside(&Matrix::from_fn(nodes.len(), self.blocks, scaled))
    }

    /// Rows that take a frame's contents to `nodes`: C_j = Σ φ_js (C_s + (λ_j − λ_s) S2_s).
    fn rows_in(&self, frame: &[usize], nodes: &[usize]) -> Matrix<Element> {
        let extension = &self.code.extension;
        let phi = self.phi_in(frame, nodes);
        phi.beside(&Matrix::from_fn(nodes.len(), self.blocks, |row, column| {
            let gap = extension.difference(&self.lambdas[nodes[row]], &self.lambdas[frame[column]]);
            extension.product(&gap, &phi[(row, column)])
        }))
    }

    /// Finds the blocks of S2 off its diagonal, from what the nodes of a frame hold in its basis.
    fn off_diagonals<'b>(&'b self, builder: &mut Builder, nodes: &'b [usize], held: Matrix<Value>) -> Framed<'b> {
        let m = self.m;
        let size = self.blocks * self.m;
        let block = |s: usize, t: usize| held.part(s * m, t * m, m, m);
        let mut framed = Framed {
            nodes,
            lambdas: nodes.iter().map(|&node| Lambda::new(&self.code.extension, &self.lambdas[node])).collect(),
            contents: Matrix::stacked(size, [held.clone(), Matrix::from_fn(size, size, |_, _| Value::ZERO)]),
        };
        for t in self.shortened..self.blocks {
            for s in 0..t {
                let q = framed.lambdas[s].off_diagonal(&framed.lambdas[t], builder, &block(s, t), &block(t, s));
                framed.set_s2_block(s, t, &q);
                framed.set_s2_block(t, s, &q.transposed());
            }
        }
        framed
    }

    /// Completes S2 from `columns`: the first column of each block of one more node, in the frame's
    /// basis. The node's equation for such a column has one unknown left, in a diagonal block.
    fn diagonals(&self, builder: &mut Builder, framed: &mut Framed, node: usize, columns: &[Value]) {
        let extension = &self.code.extension;
        let m = self.m;
        let minus_one = Matrix::new(1, 1, vec![extension.negative(&extension.one())]);
        let mut equation = self.rows_in(framed.nodes, &[node]).beside(&minus_one);
        for (t, column) in columns.chunks(m).enumerate() {
            equation.pivot(extension, 0, self.blocks + t).expect("points and their λ are distinct");
            let map = builder.map(self.code.expand(&equation.negated(extension)));
            // The pivot's own coefficient would pick up an earlier value of the block.
            framed.set_s2_block(t, t, &Matrix::from_fn(m, m, |_, _| Value::ZERO));
            let first = builder.apply(map, &[&framed.contents.column(t * m), column].concat());
            let q = framed.lambdas[t].diagonal(builder, &framed.contents.part(t * m, t * m, m, m), &first);
            framed.set_s2_block(t, t, &q);
        }
    }

    /// The first column of each block of a node, one after the other.
    fn first_columns(&self, held: &Matrix<Value>) -> Vec<Value> {
        (0..self.blocks).flat_map(|block| held.column(block * self.m)).collect()
    }

    /// Finds S2 from a + 1 nodes as they are stored, in the frame of the first a. Of the last node,
    /// only the first columns are read. `back` is the inverse of the frame's rows of Φ.
    fn solve<'b>(
        &'b self,
        builder: &mut Builder,
        nodes: &'b [usize],
        held: &Matrix<Value>,
        back: &Matrix<Element>,
    ) -> Framed<'b> {
        let size = self.blocks * self.m;
        let frame = &nodes[..self.blocks];
        let last = nodes[self.blocks];
        let into_frame = self.code.expand(&self.phi(frame));
        let in_frame = builder.right(&held.part(0, 0, size, size), into_frame.clone());
        let mut framed = self.off_diagonals(builder, frame, in_frame);
        let mut columns = Matrix::new(1, size, self.first_columns(&held.part(size, 0, self.m, size)));
        if self.m > 1 {
            // A change of basis mixes the columns of a block. But two codewords that agree on the frame
            // differ by blocks θ(h)H, for one symmetric H that turns θᵀ into θ, and for such blocks the first
            // columns change basis on their own. So take away the codeword whose columns are zero.
            self.diagonals(builder, &mut framed, last, &vec![Value::ZERO; size]);
            let nearby = self.derive(builder, &framed, &[last]);
            let nearby = self.first_columns(&builder.right(&nearby, self.code.expand(back)));
            columns = builder.difference(&columns, &Matrix::new(1, size, nearby));
        }
        let columns = builder.right(&columns, into_frame);
        self.diagonals(builder, &mut framed, last, columns.entries());
        framed
    }

    fn derive(&self, builder: &mut Builder, framed: &Framed, nodes: &[usize]) -> Matrix<Value> {
        builder.left(self.code.expand(&self.rows_in(framed.nodes, nodes)), &framed.contents)
    }

    /// The node numbers and stacked contents of `pieces`, after those of the all-zero nodes.
    fn unshorten(&self, layout: &Layout, pieces: &[Piece]) -> (Vec<usize>, Matrix<Value>) {
        let zero = Piece { index: 0, packets: vec![Value::ZERO; pieces[0].packets.len()] };
        let nodes = (0..self.shortened).chain(pieces.iter().map(|piece| piece.index + self.shortened));
        (nodes.collect(), layout.stack(std::iter::repeat_n(&zero, self.shortened).chain(pieces)))
    }

    /// The upper triangles of S1 and S2, which are the message of the Vandermonde form.
    fn triangles(&self, builder: &mut Builder, framed: &Framed, back: &Matrix<Element>) -> Vec<Value> {
        let extension = &self.code.extension;
        let a = self.blocks;
        let size = self.blocks * self.m;

        let minus_lambda = |row, column: usize| {
            extension.negative(&extension.product(&back[(row, column)], &self.lambdas[framed.nodes[column]]))
        };
        let s1 = builder.left(self.code.expand(&back.beside(&Matrix::from_fn(a, a, minus_lambda))), &framed.contents);
        let s2 = builder.left(self.code.expand(back), &framed.contents.part(size, 0, size, size));
        let upper = |half| {
            let s = builder.right(&half, self.code.expand(back));
            (0..size).flat_map(|row| s.row(row)[row..].to_vec()).collect::<Vec<_>>()
        };
        [s1, s2].map(upper).concat()
    }
}

impl Operations for Msr<'_> {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>> {
        let Shape { k, form, .. } = self.code.shape;
        let size = self.blocks * self.m;
        let targets: Vec<_> = shards.iter().map(|shard| shard + self.shortened).collect();
        if form == Form::Vandermonde {
            let entry =
                |row: usize, column| message[row / size * message.len() / 2 + triangle_index(size, row % size, column)];
            let x = Matrix::from_fn(2 * size, size, entry);
            return self.shard.unstack(&builder.left(self.code.expand(&self.rows(&targets)), &x));
        }
        let (whole, columns) = message.split_at(message.len() - size);
        let piece = |(index, packets): (usize, &[Value])| Piece { index, packets: packets.to_vec() };
        let pieces: Vec<_> = whole.chunks(size * self.m).enumerate().map(piece).collect();
        let (frame, held) = self.unshorten(&self.shard, &pieces);
        let mut framed = self.off_diagonals(builder, &frame, held);
        self.diagonals(builder, &mut framed, self.blocks, columns);
        let mut encoded = self.shard.unstack(&self.derive(builder, &framed, &targets));
        if let Some(at) = shards.iter().position(|&shard| shard == k - 1) {
            encoded[at][..size].copy_from_slice(columns);
        }
        encoded
    }

    fn help(&self, builder: &mut Builder, helper: &Piece, lost: usize) -> Vec<Value> {
        let phi = self.code.expand(&self.phi(&[lost + self.shortened]));
        self.product.write(builder.right(&self.shard.read(&helper.packets), phi).entries())
    }

    fn regenerate(&self, builder: &mut Builder, products: &[Piece], lost: usize) -> Vec<Value> {
        let extension = &self.code.extension;
        let (nodes, received) = self.unshorten(&self.product, products);
        let inverse = self.code.invert(&self.rows(&nodes));
        let second = builder.left(self.code.expand(&inverse.part(self.blocks, 0, self.blocks, nodes.len())), &received);
        // A helper in the systematic frame sent its block of the first half, plus λ times the second.
        let first = Matrix::from_fn(self.blocks, nodes.len() + self.blocks, |block, column| {
            let sender = nodes.iter().position(|&node| node == block && self.code.shape.form == Form::Systematic);
            match sender {
                Some(sender) if column == sender => extension.one(),
                Some(_) if column == nodes.len() + block => extension.negative(&self.lambdas[block]),
                None if column < nodes.len() => inverse[(block, column)].clone(),
                _ => extension.zero(),
            }
        });
        let known = received.transposed().beside(&second.transposed());
        // S1 Φ_lostᵀ beside S2 Φ_lostᵀ.
        let halves = builder.right(&known, self.code.expand(&first)).transposed().beside(&second);
        let combine = Matrix::new(1, 2, vec![extension.one(), self.lambdas[lost + self.shortened].clone()]);
        self.shard.write(builder.right(&halves, self.code.expand(&combine)).transposed().entries())
    }

    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value> {
        let Shape { k, form, .. } = self.code.shape;
        let (nodes, held) = self.unshorten(&self.shard, shards);
        let frame = &nodes[..self.blocks];
        let back = match form {
            Form::Systematic | Form::Transfer => self.phi_in(frame, &(0..self.blocks).collect::<Vec<_>>()),
            Form::Vandermonde => self.code.invert(&self.phi(frame)),
        };
        let framed = self.solve(builder, &nodes, &held, &back);
        if form == Form::Vandermonde {
            return self.triangles(builder, &framed, &back);
        }
        let present = |index: usize| shards.iter().find(|piece| piece.index == index);
        let missing: Vec<_> =
            (0..k).filter(|&index| present(index).is_none()).map(|index| index + self.shortened).collect();
        let derived = self.derive(builder, &framed, &missing);

        let mut derived = self.shard.unstack(&builder.right(&derived, self.code.expand(&back))).into_iter();
        let shard = |index| present(index).map(|piece| piece.packets.clone()).or_else(|| derived.next());
        (0..k).filter_map(shard).flatten().take(self.code.shape.message_symbols() as usize).collect()
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        let [alpha, symbols] = [self.code.shape.alpha(), self.code.shape.message_symbols()].map(|v| v as usize);
        (shard * alpha..symbols.min((shard + 1) * alpha)).collect()
    }
}
