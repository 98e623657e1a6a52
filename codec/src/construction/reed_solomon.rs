//! Systematic Cauchy Reed-Solomon: one packet a shard, and a helper sends all of it.

use super::{Construction, Operations, Piece};
use crate::plan::{Builder, Value};

pub(super) struct ReedSolomon<'a>(pub &'a Construction);

impl ReedSolomon<'_> {
    fn derive(&self, builder: &mut Builder, known: &[Piece], wanted: impl Iterator<Item = usize>) -> Vec<Value> {
        let code = self.0;
        let map = builder.map(code.expand(&code.interpolation(known.iter().map(|piece| piece.index), wanted)));
        builder.apply(map, &known.iter().map(|piece| piece.packets[0]).collect::<Vec<_>>())
    }
}

impl Operations for ReedSolomon<'_> {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>> {
        let map = builder.map(self.0.expand(&self.0.rows(shards.iter().copied())));
        builder.apply(map, message).into_iter().map(|packet| vec![packet]).collect()
    }

    fn help(&self, _: &mut Builder, helper: &Piece, _: usize) -> Vec<Value> {
        helper.packets.clone()
    }

    fn regenerate(&self, builder: &mut Builder, products: &[Piece], lost: usize) -> Vec<Value> {
        self.derive(builder, products, std::iter::once(lost))
    }

    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value> {
        self.derive(builder, shards, 0..self.0.shape.k)
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        vec![shard]
    }
}
