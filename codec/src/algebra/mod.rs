//! Finite fields, their extensions, and matrices over either.

mod extension;
mod field;
pub(crate) mod integers;
mod matrix;
#[cfg(test)]
mod tests;

pub(crate) use extension::{Blocks, Element, Extension};
pub use field::Field;
pub(crate) use matrix::Matrix;

/// An element of GF(q): the integer whose base-p digits are its polynomial coefficients.
pub type Symbol = u16;

/// The field operations that matrices need.
pub(crate) trait Arithmetic {
    type Item: Clone + PartialEq;

    fn zero(&self) -> Self::Item;
    fn one(&self) -> Self::Item;
    fn negative(&self, a: &Self::Item) -> Self::Item;
    fn product(&self, a: &Self::Item, b: &Self::Item) -> Self::Item;
    /// `None` for zero.
    fn reciprocal(&self, a: &Self::Item) -> Option<Self::Item>;
    /// `sum += factor * terms`, element by element.
    fn add_scaled(&self, sum: &mut [Self::Item], factor: &Self::Item, terms: &[Self::Item]);
}
