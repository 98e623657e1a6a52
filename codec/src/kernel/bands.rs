//! Arranges a binary matrix so that one load of an input serves several outputs.
//!
//! A *band* is three rows, whose sums stay in registers. Each input is wanted by one of the seven
//! non-empty sets of those rows. The inputs of a set are summed once, and the sum is added to each
//! of its rows. On a dense matrix that takes 7 loads where row by row takes 12.

use crate::{Symbol, algebra::Matrix};

pub(super) const BAND_ROWS: usize = 3;
pub(super) const ROW_SETS: usize = (1 << BAND_ROWS) - 1;

/// A band's partners are sought among this many rows, which keeps the search linear.
const CANDIDATES: usize = 64;

pub(super) struct Band {
    /// Inputs, grouped by the rows that want them: the set with bit mask i + 1 has `counts[i]`.
    pub sources: Vec<u32>,
    pub counts: [u32; ROW_SETS],
    /// At most [`BAND_ROWS`] output slots.
    pub targets: Vec<u32>,
}

/// Greedily puts rows with many inputs in common into one band.
pub(super) fn bands(matrix: &Matrix<Symbol>) -> Vec<Band> {
    let word = |entries: &[Symbol]| entries.iter().fold(0, |word, &entry| word << 1 | u64::from(entry));
    let bits: Vec<Vec<u64>> = (0..matrix.rows()).map(|row| matrix.row(row).chunks(64).map(word).collect()).collect();
    let mut left: Vec<_> = (0..matrix.rows()).rev().collect();
    let mut bands = Vec::new();
    while let Some(first) = left.pop() {
        let mut rows = vec![first];
        let mut loaded = bits[first].clone();
        while rows.len() < BAND_ROWS {
            let shared =
                |&at: &usize| bits[left[at]].iter().zip(&loaded).map(|(a, b)| (a & b).count_ones()).sum::<u32>();
            let Some(best) = (left.len().saturating_sub(CANDIDATES)..left.len()).max_by_key(shared) else { break };
            let row = left.remove(best);
            loaded.iter_mut().zip(&bits[row]).for_each(|(loaded, word)| *loaded |= word);
            rows.push(row);
        }
        bands.push(band(matrix, &rows));
    }
    bands
}

fn band(matrix: &Matrix<Symbol>, rows: &[usize]) -> Band {
    let mut sets: [Vec<u32>; ROW_SETS + 1] = Default::default();
    for column in 0..matrix.columns() {
        let mask = rows.iter().rev().fold(0, |mask, &row| mask << 1 | usize::from(matrix[(row, column)]));
        sets[mask].push(column as u32);
    }
    Band {
        sources: sets[1..].concat(),
        counts: std::array::from_fn(|set| sets[set + 1].len() as u32),
        targets: rows.iter().map(|row| (matrix.columns() + row) as u32).collect(),
    }
}
