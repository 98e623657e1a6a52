//! Arranges a matrix over a larger field than GF(2) so that it takes few multiplications.
//!
//! A *pass* computes a few rows, whose sums stay in registers. Two things that the codes' matrices have in common
//! make it cheaper. Inputs whose columns are equal, or one twice the other, are added up first, and multiplied once. And if
//! some rows add up to only zeros and ones, as they do wherever a code has a plain parity, one of them needs no product.

use std::collections::BTreeMap;

use crate::{Field, Symbol, algebra::Matrix};

/// The most outputs that one pass over the inputs computes.
const MAX_PASS_ROWS: usize = 6;

pub(super) struct Pass {
    /// The outputs that are sums of products.
    pub targets: Vec<u32>,
    pub parity: Option<Parity>,
    /// Every sum starts with this, as its column has only ones. A Cauchy matrix is scaled to have one such.
    pub common: Option<Common>,
    pub outside_parity: Sources,
    pub in_parity: Sources,
    /// Multiplication by two.
    pub two: Factor,
}

pub(super) enum Common {
    Single(u32),
    Pair(Pair),
}

/// What is multiplied, sorted by kind so that no loop has a branch.
#[derive(Default)]
pub(super) struct Sources {
    pub singles: Vec<u32>,
    pub pairs: Vec<Pair>,
    /// Plain sums of inputs.
    pub sums: Vec<Vec<u32>>,
    /// One for each target, source by source in the order above.
    pub factors: Vec<Factor>,
}

/// One input plus twice another, in GF(256). That is how a Clay code couples its packets.
pub(super) struct Pair {
    pub first: u32,
    pub second: u32,
}

/// An output that is the plain sum of some sources and some of the other outputs.
pub(super) struct Parity {
    pub target: u32,
    /// Bit i is set if it has the i-th of the pass's targets.
    pub rows: usize,
}

/// Multiplication by a constant, as a GF(2)-linear map of a byte.
#[derive(Clone, Copy)]
pub(super) struct Factor {
    /// The images of the low nibbles.
    pub low: [u8; 16],
    /// The images of the high nibbles.
    pub high: [u8; 16],
    /// The bit matrix as GFNI takes it: byte 7 − i selects the input bits of output bit i.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub affine: u64,
}

impl Factor {
    pub fn new(field: &Field, constant: Symbol) -> Self {
        let bits = field.order().ilog2() as usize;
        let mask = field.order() - 1;
        let image = |byte: usize| {
            let symbol = |shift| field.mul(constant, (byte >> shift & mask) as Symbol) << shift;
            (0..8).step_by(bits).map(symbol).sum::<Symbol>() as u8
        };
        let columns: [u8; 8] = std::array::from_fn(|bit| image(1 << bit));
        let row = |output: usize| (0..8).map(|input| (columns[input] >> output & 1) << input).sum();
        Self {
            low: std::array::from_fn(image),
            high: std::array::from_fn(|nibble| image(nibble << 4)),
            affine: u64::from_be_bytes(std::array::from_fn(row)),
        }
    }
}

impl Pass {
    /// A rough count of the instructions for one vector of each packet.
    pub fn cost(&self) -> usize {
        let cost = |Sources { singles, pairs, sums, factors }: &Sources| {
            4 * (factors.len() + singles.len() + 2 * pairs.len() + sums.len())
                + sums.iter().map(Vec::len).sum::<usize>()
        };
        cost(&self.outside_parity) + cost(&self.in_parity)
    }

    pub fn memory_bytes(&self) -> usize {
        let bytes = |Sources { singles, pairs, sums, factors }: &Sources| {
            let of_sums: usize = sums.iter().map(|sum| size_of_val(sum) + size_of_val(&sum[..])).sum();
            size_of_val(&singles[..]) + size_of_val(&pairs[..]) + of_sums + size_of_val(&factors[..])
        };
        size_of_val(self) + bytes(&self.outside_parity) + bytes(&self.in_parity)
    }
}

pub(super) fn passes(field: &Field, matrix: &Matrix<Symbol>) -> Vec<Pass> {
    let mut known = [None; 256];
    let mut factor = |entry: Symbol| *known[usize::from(entry)].get_or_insert_with(|| Factor::new(field, entry));
    let rows: Vec<_> = (0..matrix.rows()).collect();
    let rows_per_pass = rows.len().div_ceil(rows.len().div_ceil(MAX_PASS_ROWS));
    rows.chunks(rows_per_pass).map(|rows| pass(field, matrix, rows, &mut factor)).collect()
}

/// The entries that a source has in the rows of a pass.
struct Column {
    source: Source,
    entries: Vec<Symbol>,
}

/// In the order of [`Sources`].
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Single(u32),
    Pair(u32, u32),
    Sum(Vec<u32>),
}

impl Source {
    /// Adds a multiple of an input, if there is a kind of source for the result.
    fn try_add(&mut self, field: &Field, slot: u32, multiple: Symbol) -> bool {
        match (&mut *self, multiple) {
            (&mut Self::Single(first), 1) => *self = Self::Sum(vec![first, slot]),
            (&mut Self::Single(first), 2) if field.order() == 256 => *self = Self::Pair(first, slot),
            (Self::Sum(slots), 1) => slots.push(slot),
            _ => return false,
        }
        true
    }
}

fn pass(field: &Field, matrix: &Matrix<Symbol>, rows: &[usize], factor: &mut impl FnMut(Symbol) -> Factor) -> Pass {
    let mut columns = merged_columns(field, matrix, rows);
    columns.sort_by(|a, b| a.source.cmp(&b.source));
    // A set of rows is a bit mask.
    let sum = |set: usize, entries: &[Symbol]| {
        entries.iter().enumerate().filter(|(row, _)| set >> row & 1 == 1).fold(0, |sum, (_, entry)| sum ^ entry)
    };
    let is_plain = |&set: &usize| rows.len() > 1 && columns.iter().all(|column| sum(set, &column.entries) <= 1);
    let plain_set = (1..1 << rows.len()).find(is_plain);
    let parity_row = plain_set.map(|set| set.trailing_zeros() as usize);
    let multiplied: Vec<usize> = (0..rows.len()).filter(|&row| Some(row) != parity_row).collect();

    let slot_of = |row: usize| (matrix.columns() + rows[row]) as u32;
    let mut pass = Pass {
        targets: multiplied.iter().copied().map(slot_of).collect(),
        parity: plain_set
            .zip(parity_row)
            .map(|(set, row)| Parity { target: slot_of(row), rows: set >> (row + 1) << row }),
        common: None,
        outside_parity: Sources::default(),
        in_parity: Sources::default(),
        two: factor(2),
    };
    for Column { source, entries } in columns {
        let is_in_parity = plain_set.is_some_and(|set| sum(set, &entries) == 1);
        let sources = if is_in_parity { &mut pass.in_parity } else { &mut pass.outside_parity };
        let may_be_common =
            pass.common.is_none() && entries.iter().all(|&entry| entry == 1) && is_in_parity == plain_set.is_some();
        match source {
            Source::Single(slot) if may_be_common => {
                pass.common = Some(Common::Single(slot));
                continue;
            }
            Source::Pair(first, second) if may_be_common => {
                pass.common = Some(Common::Pair(Pair { first, second }));
                continue;
            }
            Source::Single(slot) => sources.singles.push(slot),
            Source::Pair(first, second) => sources.pairs.push(Pair { first, second }),
            Source::Sum(slots) => sources.sums.push(slots),
        }
        sources.factors.extend(multiplied.iter().map(|&row| factor(entries[row])));
    }
    pass
}

fn merged_columns(field: &Field, matrix: &Matrix<Symbol>, rows: &[usize]) -> Vec<Column> {
    let over = |entry: Symbol, divisor: Symbol| field.mul(entry, field.inv(divisor).expect("it is not zero"));
    let mut columns: Vec<Column> = Vec::new();
    let mut positions_by_direction: BTreeMap<Vec<Symbol>, usize> = BTreeMap::new();
    for slot in 0..matrix.columns() {
        let entries: Vec<Symbol> = rows.iter().map(|&row| matrix[(row, slot)]).collect();
        let Some(first) = entries.iter().position(|&entry| entry != 0) else { continue };
        // In a single row every column is a multiple of every other, and only equal ones save a product.
        let scale = if rows.len() == 1 { 1 } else { entries[first] };
        let direction: Vec<Symbol> = entries.iter().map(|&entry| over(entry, scale)).collect();
        let is_merged = positions_by_direction.get(&direction).is_some_and(|&position| {
            let column = &mut columns[position];
            column.source.try_add(field, slot as u32, over(entries[first], column.entries[first]))
        });
        if !is_merged {
            positions_by_direction.insert(direction, columns.len());
            columns.push(Column { source: Source::Single(slot as u32), entries });
        }
    }
    columns
}
