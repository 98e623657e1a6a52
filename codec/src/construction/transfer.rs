//! PM-MBR in the basis in which a repair is a copy.
//!
//! The *edge* between nodes i and j is M_i X M_jᵀ. X is symmetric, so it is the same from both ends,
//! and it is the helper product that either sends for the other. A shard is its node's edges to d
//! *neighbours*. The first d + 1 nodes are each other's neighbours, and a node that widening has
//! added has the first d. The edges that touch the first k nodes are the message.

use std::collections::BTreeMap;

use super::{Construction, Operations, Piece, mbr::Mbr};
use crate::{
    algebra::{Element, Matrix},
    plan::{Builder, Value},
    shape::{Form, Shape},
};

pub(super) struct Transfer {
    /// The same code in the basis in which node j stores M_j X.
    plain: Construction,
}

/// Two nodes, whichever way round they are named.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Edge {
    low: usize,
    high: usize,
}

impl Edge {
    fn between(a: usize, b: usize) -> Self {
        Self { low: a.min(b), high: a.max(b) }
    }
}

/// The edges that have been read or computed.
type Edges = BTreeMap<Edge, Value>;

/// In the order of the node's packets.
pub(crate) fn neighbours(shape: &Shape, node: usize) -> impl Iterator<Item = usize> + use<> {
    (0..=shape.d).filter(move |&other| other != node).take(shape.d)
}

impl Transfer {
    pub fn new(code: &Construction) -> Self {
        Self { plain: Construction { shape: Shape { form: Form::Systematic, ..code.shape }, ..code.clone() } }
    }

    fn edges_of(&self, node: usize) -> impl Iterator<Item = Edge> + use<> {
        neighbours(&self.plain.shape, node).map(move |neighbour| Edge::between(node, neighbour))
    }

    fn message_edges(&self) -> impl Iterator<Item = Edge> + use<> {
        let Shape { k, d, .. } = self.plain.shape;
        (0..k).flat_map(move |low| (low + 1..=d).map(move |high| Edge { low, high }))
    }

    /// The matrix that takes a node's edges to `from` to its edges to `to`.
    fn between_edges(&self, from: impl Iterator<Item = usize>, to: impl Iterator<Item = usize>) -> Matrix<Element> {
        self.plain.interpolation(from, to)
    }

    /// The plain shards of nodes whose edges are all known.
    fn plain_shards(&self, builder: &mut Builder, edges: &Edges, nodes: impl Iterator<Item = usize>) -> Vec<Piece> {
        let code = &self.plain;
        let d = code.shape.d;
        // One inverse serves every node, once each has its edges to the first d. A node among
        // those lacks the edge to itself, and has the one to node d in its place.
        let from_first_edges = code.invert(&code.rows(0..d));
        let to_last_edge = code.rows([d]).times(&code.extension, &from_first_edges);
        let minus_one = Matrix::identity(&code.extension, 1).negated(&code.extension);
        let mut equation = to_last_edge.beside(&minus_one);
        let to_plain = builder.map(code.expand(&from_first_edges));
        let plain_shard = |node: usize| {
            let mut packets: Vec<_> = self.edges_of(node).map(|edge| edges[&edge]).collect();
            if node < d {
                equation.pivot(&code.extension, 0, node).expect("any d rows are independent");
                let to_own_edge = builder.map(code.expand(&equation.negated(&code.extension)));
                packets.insert(node, Value::ZERO);
                packets[node] = builder.apply(to_own_edge, &packets)[0];
                packets.truncate(d);
            }
            Piece { index: node, packets: builder.apply(to_plain, &packets) }
        };
        nodes.map(plain_shard).collect()
    }

    /// Computes those of the `wanted` edges that are unknown, from the edges of k nodes in ascending order.
    fn complete(&self, builder: &mut Builder, edges: &mut Edges, known_nodes: &[usize], wanted: &[Edge]) {
        let mut lows_by_high: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for edge in wanted.iter().filter(|edge| !edges.contains_key(edge)) {
            let lows = lows_by_high.entry(edge.high).or_default();
            if !lows.contains(&edge.low) {
                lows.push(edge.low);
            }
        }
        if lows_by_high.is_empty() {
            return;
        }
        let mbr = Mbr::new(&self.plain);
        let known_shards = self.plain_shards(builder, edges, known_nodes.iter().copied());
        let x = mbr.reconstruct(builder, &known_shards);
        let highs: Vec<_> = lows_by_high.keys().copied().collect();
        for ((high, lows), plain_shard) in lows_by_high.into_iter().zip(mbr.encode(builder, &x, &highs)) {
            let to_edges = builder.map(self.plain.expand(&self.plain.rows(lows.iter().copied())));
            let computed = builder.apply(to_edges, &plain_shard);
            edges.extend(lows.into_iter().map(|low| Edge { low, high }).zip(computed));
        }
    }
}

impl Operations for Transfer {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>> {
        let mut edges: Edges = self.message_edges().zip(message.iter().copied()).collect();
        let first_nodes: Vec<_> = (0..self.plain.shape.k).collect();
        let wanted: Vec<_> = shards.iter().flat_map(|&node| self.edges_of(node)).collect();
        self.complete(builder, &mut edges, &first_nodes, &wanted);
        shards.iter().map(|&node| self.edges_of(node).map(|edge| edges[&edge]).collect()).collect()
    }

    fn help(&self, builder: &mut Builder, helper: &Piece, lost: usize) -> Vec<Value> {
        let to_edge = self.between_edges(neighbours(&self.plain.shape, helper.index), std::iter::once(lost));
        let map = builder.map(self.plain.expand(&to_edge));
        builder.apply(map, &helper.packets)
    }

    fn regenerate(&self, builder: &mut Builder, products: &[Piece], lost: usize) -> Vec<Value> {
        let helpers = products.iter().map(|product| product.index);
        let to_shard = self.between_edges(helpers, neighbours(&self.plain.shape, lost));
        let map = builder.map(self.plain.expand(&to_shard));
        builder.apply(map, &products.iter().map(|product| product.packets[0]).collect::<Vec<_>>())
    }

    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value> {
        let mut edges = Edges::new();
        for shard in shards {
            for (edge, &packet) in self.edges_of(shard.index).zip(&shard.packets) {
                // Of an edge's two copies, the one at its lower end is in that shard's long run.
                edges.entry(edge).or_insert(packet);
            }
        }
        let nodes: Vec<_> = shards.iter().map(|shard| shard.index).collect();
        let message: Vec<_> = self.message_edges().collect();
        self.complete(builder, &mut edges, &nodes, &message);
        message.iter().map(|edge| edges[edge]).collect()
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        let d = self.plain.shape.d;
        // Each earlier node's run is one edge shorter than the one before it.
        let run_start = |low: usize| low * d - low * low.saturating_sub(1) / 2;
        self.edges_of(shard).map(|Edge { low, high }| run_start(low) + high - low - 1).collect()
    }
}
