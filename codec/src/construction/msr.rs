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
struct Framed {
    nodes: Vec<usize>,
    /// What those nodes hold, one above the other, and below that S2.
    contents: Matrix<Value>,
}

impl<'a> Msr<'a> {
    pub fn new(code: &'a Construction) -> Self {
        let (m, blocks) = (code.shape.m, code.shape.blocks());
        let points: Vec<_> = code.points.iter().map(|&point| code.extension.element(point)).collect();
        let lambdas = points.iter().map(|point| code.extension.power(point, blocks as u64)).collect();
        let layout = |blocks| match code.shape.form {
            Form::Vandermonde => Layout::row_by_row(m, blocks * m),
            // The first columns of all blocks come first: they are the k-th shard's message.
            Form::Systematic => Layout::new(m, blocks * m, |row, column| (column % m * blocks + column / m) * m + row),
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
            Form::Systematic => self.phi_in(&(0..self.blocks).collect::<Vec<_>>(), nodes),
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

    /// Finds S2 from the contents of a + 1 nodes in the frame of the first a. Of the last node,
    /// only the first column of each block is read.
    fn solve(&self, builder: &mut Builder, nodes: &[usize], held: &Matrix<Value>) -> Framed {
        let (extension, m, a) = (&self.code.extension, self.m, self.blocks);
        let block = |s: usize, t: usize| held.part(s * m, t * m, m, m);
        let lambdas: Vec<_> = nodes[..a].iter().map(|&node| Lambda::new(extension, &self.lambdas[node])).collect();
        let mut contents =
            Matrix::from_fn(
                2 * a * m,
                a * m,
                |row, column| {
                    if row < a * m { held[(row, column)] } else { Value::ZERO }
                },
            );
        let place = |contents: &mut Matrix<Value>, s: usize, t: usize, q: &Matrix<Value>| {
            for row in 0..m {
                contents.row_mut((a + s) * m + row)[t * m..][..m].copy_from_slice(q.row(row));
            }
        };
        for t in self.shortened..a {
            for s in 0..t {
                let q = lambdas[s].off_diagonal(&lambdas[t], builder, &block(s, t), &block(t, s));
                place(&mut contents, s, t, &q);
                place(&mut contents, t, s, &q.transposed());
            }
        }
        // The last node's equation for a first column has one unknown left, in the diagonal block.
        let minus_one = Matrix::new(1, 1, vec![extension.negative(&extension.one())]);
        let mut equation = self.rows_in(&nodes[..a], &nodes[a..]).beside(&minus_one);
        for (t, lambda) in lambdas.iter().enumerate() {
            equation.pivot(extension, 0, a + t).expect("points and their λ are distinct");
            let map = builder.map(self.code.expand(&equation.negated(extension)));
            let first = builder.apply(map, &[contents.column(t * m), block(a, t).column(0)].concat());
            let q = lambda.diagonal(builder, &block(t, t), &first);
            place(&mut contents, t, t, &q);
        }
        Framed { nodes: nodes[..a].to_vec(), contents }
    }

    fn derive(&self, builder: &mut Builder, framed: &Framed, nodes: &[usize]) -> Matrix<Value> {
        builder.left(self.code.expand(&self.rows_in(&framed.nodes, nodes)), &framed.contents)
    }

    /// The node numbers and stacked contents of `pieces`, after those of the all-zero nodes.
    fn unshorten(&self, layout: &Layout, pieces: &[Piece]) -> (Vec<usize>, Matrix<Value>) {
        let zero = Piece { index: 0, packets: vec![Value::ZERO; pieces[0].packets.len()] };
        let nodes = (0..self.shortened).chain(pieces.iter().map(|piece| piece.index + self.shortened));
        (nodes.collect(), layout.stack(std::iter::repeat_n(&zero, self.shortened).chain(pieces)))
    }

    /// The upper triangles of S1 and S2, which are the message of the Vandermonde form.
    fn triangles(&self, builder: &mut Builder, framed: &Framed) -> Vec<Value> {
        let (extension, a, size) = (&self.code.extension, self.blocks, self.blocks * self.m);
        let back = self.code.invert(&self.phi(&framed.nodes));
        let minus_lambda = |row, column: usize| {
            extension.negative(&extension.product(&back[(row, column)], &self.lambdas[framed.nodes[column]]))
        };
        let s1 = builder.left(self.code.expand(&back.beside(&Matrix::from_fn(a, a, minus_lambda))), &framed.contents);
        let s2 = builder.left(self.code.expand(&back), &framed.contents.part(size, 0, size, size));
        let upper = |half| {
            let s = builder.right(&half, self.code.expand(&back));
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
        let piece = |(index, packets): (usize, &[Value])| {
            let mut packets = packets.to_vec();
            packets.resize(size * self.m, Value::ZERO);
            Piece { index, packets }
        };
        let pieces: Vec<_> = message.chunks(size * self.m).enumerate().map(piece).collect();
        let (nodes, held) = self.unshorten(&self.shard, &pieces);
        let framed = self.solve(builder, &nodes, &held);
        let mut encoded = self.shard.unstack(&self.derive(builder, &framed, &targets));
        if let Some(at) = shards.iter().position(|&shard| shard == k - 1) {
            encoded[at][..size].copy_from_slice(&message[message.len() - size..]);
        }
        encoded
    }

    fn help(&self, builder: &mut Builder, shard: &[Value], lost: usize) -> Vec<Value> {
        let phi = self.code.expand(&self.phi(&[lost + self.shortened]));
        self.product.write(builder.right(&self.shard.read(shard), phi).entries())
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
        let held = builder.right(&held, self.code.expand(&self.phi(frame)));
        let framed = self.solve(builder, &nodes, &held);
        if form == Form::Vandermonde {
            return self.triangles(builder, &framed);
        }
        let present = |index: usize| shards.iter().find(|piece| piece.index == index);
        let missing: Vec<_> =
            (0..k).filter(|&index| present(index).is_none()).map(|index| index + self.shortened).collect();
        let derived = self.derive(builder, &framed, &missing);
        let back = self.phi_in(frame, &(0..self.blocks).collect::<Vec<_>>());
        let mut derived = self.shard.unstack(&builder.right(&derived, self.code.expand(&back))).into_iter();
        let shard = |index| present(index).map(|piece| piece.packets.clone()).or_else(|| derived.next());
        (0..k).filter_map(shard).flatten().take(self.code.shape.message_symbols() as usize).collect()
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        let [alpha, symbols] = [self.code.shape.alpha(), self.code.shape.message_symbols()].map(|v| v as usize);
        (shard * alpha..symbols.min((shard + 1) * alpha)).collect()
    }
}
