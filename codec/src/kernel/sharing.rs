//! Finds sums that several rows of a binary matrix share, to compute them once.

use std::collections::BinaryHeap;

use crate::{Symbol, algebra::Matrix};

/// Rows are searched this many at a time, one to a bit.
const BAND_ROWS: usize = u128::BITS as usize;
/// The search is quadratic in the columns, so larger matrices go without.
const MAX_COLUMNS: usize = 192;
const MAX_ENTRIES: usize = 1 << 15;
/// A shared pair costs two loads, a store and a gate, so it must save more than that.
const MIN_USES: u32 = 5;

/// The gates of a matrix in the form of [`Body::Xor`](super::circuit::Body), and how many
/// temporaries they use.
pub(super) fn gates(matrix: &Matrix<Symbol>) -> (Vec<u32>, usize) {
    let (inputs, outputs) = (matrix.columns(), matrix.rows());
    let search = inputs <= MAX_COLUMNS && matrix.entries().len() <= MAX_ENTRIES;
    let (mut gates, mut temporaries) = (Vec::new(), 0);
    let mut emit = |target: usize, sources: Vec<usize>| {
        gates.extend([target, sources.len()].into_iter().chain(sources).map(|number| number as u32));
    };
    for top in (0..outputs).step_by(BAND_ROWS) {
        let rows = BAND_ROWS.min(outputs - top);
        let users = |column| (0..rows).map(|row| u128::from(matrix[(top + row, column)]) << row).sum();
        let mut users: Vec<u128> = (0..inputs).map(users).collect();
        let sums = if search { extract(&mut users) } else { Vec::new() };
        let slot = |term: usize| if term < inputs { term } else { term + outputs };
        temporaries = sums.len().max(temporaries);
        for (index, terms) in sums.into_iter().enumerate() {
            emit(slot(inputs + index), terms.into_iter().map(slot).collect());
        }
        for row in 0..rows {
            emit(inputs + top + row, (0..users.len()).filter(|&term| users[term] >> row & 1 == 1).map(slot).collect());
        }
    }
    (gates, temporaries)
}

/// Paar's greedy search. `users[t]` is the set of rows that add the term t. Each returned sum
/// becomes one more term.
fn extract(users: &mut Vec<u128>) -> Vec<Vec<usize>> {
    let pairs_with = |users: &[u128], last: usize| {
        let pairs = (0..last).map(|other| ((users[other] & users[last]).count_ones(), other, last));
        pairs.filter(|&(uses, ..)| uses >= MIN_USES).collect::<Vec<_>>()
    };
    let mut pairs: BinaryHeap<_> = (0..users.len()).flat_map(|last| pairs_with(users, last)).collect();
    let mut sums = Vec::new();
    while let Some((recorded, a, b)) = pairs.pop() {
        let shared = users[a] & users[b];
        if shared.count_ones() < recorded {
            pairs.extend(Some((shared.count_ones(), a, b)).filter(|&(uses, ..)| uses >= MIN_USES));
            continue;
        }
        let terms: Vec<_> = (0..users.len()).filter(|&term| users[term] & shared == shared).collect();
        terms.iter().for_each(|&term| users[term] &= !shared);
        sums.push(terms);
        users.push(shared);
        pairs.extend(pairs_with(users, users.len() - 1));
    }
    sums
}
