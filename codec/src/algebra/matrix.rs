//! Dense matrices over any field.

use std::ops::Index;

use super::Arithmetic;

/// Stored row by row.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Matrix<T> {
    rows: usize,
    columns: usize,
    entries: Vec<T>,
}

impl<T: Clone> Matrix<T> {
    pub fn new(rows: usize, columns: usize, entries: Vec<T>) -> Self {
        assert_eq!(entries.len(), rows * columns);
        Self { rows, columns, entries }
    }

    pub fn from_fn(rows: usize, columns: usize, mut entry: impl FnMut(usize, usize) -> T) -> Self {
        let mut entries = Vec::with_capacity(rows * columns);
        for row in 0..rows {
            entries.extend((0..columns).map(|column| entry(row, column)));
        }
        Self { rows, columns, entries }
    }

    /// `columns` must not be zero.
    pub fn from_rows(columns: usize, rows: impl IntoIterator<Item = Vec<T>>) -> Self {
        let entries: Vec<_> = rows.into_iter().flatten().collect();
        Self::new(entries.len() / columns, columns, entries)
    }

    /// Matrices with `columns` columns, one above the other.
    pub fn stacked(columns: usize, parts: impl IntoIterator<Item = Self>) -> Self {
        Self::from_rows(columns, parts.into_iter().map(|part| part.entries))
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn entries(&self) -> &[T] {
        &self.entries
    }

    pub fn row(&self, row: usize) -> &[T] {
        &self.entries[row * self.columns..][..self.columns]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [T] {
        &mut self.entries[row * self.columns..][..self.columns]
    }

    pub fn column(&self, column: usize) -> Vec<T> {
        (0..self.rows).map(|row| self[(row, column)].clone()).collect()
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.columns, self.rows, |row, column| self[(column, row)].clone())
    }

    /// The `rows` × `columns` part whose first entry is at `(top, left)`.
    pub fn part(&self, top: usize, left: usize, rows: usize, columns: usize) -> Self {
        Self::from_fn(rows, columns, |row, column| self[(top + row, left + column)].clone())
    }

    /// `(self other)`.
    pub fn beside(&self, other: &Self) -> Self {
        let rows = (0..self.rows).map(|row| [self.row(row), other.row(row)].concat());
        Self::from_rows(self.columns + other.columns, rows)
    }
}

impl<T: Clone + PartialEq> Matrix<T> {
    pub fn identity(over: &impl Arithmetic<Item = T>, size: usize) -> Self {
        Self::from_fn(size, size, |row, column| if row == column { over.one() } else { over.zero() })
    }

    pub fn negated(&self, over: &impl Arithmetic<Item = T>) -> Self {
        Self::from_fn(self.rows, self.columns, |row, column| over.negative(&self[(row, column)]))
    }

    /// `self + factor · other`.
    pub fn plus(&self, over: &impl Arithmetic<Item = T>, factor: &T, other: &Self) -> Self {
        assert_eq!((self.rows, self.columns), (other.rows, other.columns));
        let mut sum = self.clone();
        over.add_scaled(&mut sum.entries, factor, &other.entries);
        sum
    }

    pub fn minus(&self, over: &impl Arithmetic<Item = T>, other: &Self) -> Self {
        self.plus(over, &over.negative(&over.one()), other)
    }

    pub fn times(&self, over: &impl Arithmetic<Item = T>, other: &Self) -> Self {
        assert_eq!(self.columns, other.rows);
        let mut product = Self::from_fn(self.rows, other.columns, |_, _| over.zero());
        for row in 0..self.rows {
            for (inner, factor) in self.row(row).iter().enumerate() {
                over.add_scaled(product.row_mut(row), factor, other.row(inner));
            }
        }
        product
    }

    /// Scales `row` to hold one in `column`, and clears that column in every other row.
    /// `None` if the entry is zero.
    pub fn pivot(&mut self, over: &impl Arithmetic<Item = T>, row: usize, column: usize) -> Option<()> {
        let scale = over.reciprocal(&self[(row, column)])?;
        let zero = over.zero();
        let mut scaled = vec![zero.clone(); self.columns];
        over.add_scaled(&mut scaled, &scale, self.row(row));
        for other in (0..self.rows).filter(|&other| other != row) {
            if self[(other, column)] != zero {
                let factor = over.negative(&self[(other, column)]);
                over.add_scaled(self.row_mut(other), &factor, &scaled);
            }
        }
        self.row_mut(row).clone_from_slice(&scaled);
        Some(())
    }

    /// Gauss-Jordan elimination over the first `columns` columns. Returns the row of each
    /// pivot, so their number is the rank of those columns.
    pub fn eliminate(&mut self, over: &impl Arithmetic<Item = T>, columns: usize) -> Vec<usize> {
        let zero = over.zero();
        let mut free: Vec<_> = (0..self.rows).collect();
        let mut pivots = Vec::new();
        for column in 0..columns {
            if let Some(at) = free.iter().position(|&row| self[(row, column)] != zero) {
                let row = free.remove(at);
                self.pivot(over, row, column);
                pivots.push(row);
            }
        }
        pivots
    }

    pub fn inverse(&self, over: &impl Arithmetic<Item = T>) -> Option<Self> {
        let size = self.rows;
        assert_eq!(size, self.columns);
        let mut work = self.beside(&Self::identity(over, size));
        let pivots = work.eliminate(over, size);
        let rows = pivots.iter().map(|&row| work.row(row)[size..].to_vec());
        (pivots.len() == size).then(|| Self::from_rows(size, rows))
    }
}

impl<T> Index<(usize, usize)> for Matrix<T> {
    type Output = T;

    fn index(&self, (row, column): (usize, usize)) -> &T {
        debug_assert!(column < self.columns);
        &self.entries[row * self.columns + column]
    }
}
