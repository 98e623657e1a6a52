//! GF(q^m) as polynomials over GF(q), and its representation by m × m matrices.

use super::{Arithmetic, Field, Matrix, Symbol, integers};
use crate::Error;

/// The m coefficients of an element, from the constant term up.
pub(crate) type Element = Vec<Symbol>;

/// Primitivity needs the factors of q^m − 1, which trial division finds up to here.
const MAX_FACTORED: u64 = 1 << 40;

#[derive(Clone, Debug)]
pub(crate) struct Extension {
    field: Field,
    /// Monic, of degree m.
    modulus: Vec<Symbol>,
}

impl Extension {
    pub fn new(field: &Field, modulus: &[Symbol]) -> Result<Self, Error> {
        field.check_symbols(modulus)?;
        let extension = Self { field: field.clone(), modulus: modulus.to_vec() };
        if modulus.len() < 2 || modulus.last() != Some(&1) || !extension.is_irreducible() {
            return Err(Error::impossible(
                format!("the polynomial {modulus:?} is not monic and irreducible over {field:?}"),
                "leave it out to have one chosen",
            ));
        }
        Ok(extension)
    }

    /// Finds a polynomial that is primitive where that can be tested, and else irreducible.
    pub fn find(field: &Field, degree: usize) -> Self {
        let q = field.order() as u64;
        // Counting up finds sparse polynomials, but in a large field it meets very long runs
        // without an irreducible one, so there the coefficients are scattered.
        let mut state = 1_u64;
        let mut scattered = move || {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            ((state >> 33) % q) as Symbol
        };
        (1..)
            .map(|number| {
                let mut modulus = digits(number, q, degree);
                if q > 16 {
                    modulus.fill_with(&mut scattered);
                }
                modulus.push(1);
                Self { field: field.clone(), modulus }
            })
            .find(|e| e.modulus[0] != 0 && e.is_irreducible() && e.is_primitive() != Some(false))
            .expect("every degree has a primitive polynomial")
    }

    /// Ben-Or's test: no factor in common with x^(q^i) − x for any i up to m/2.
    fn is_irreducible(&self) -> bool {
        let x = self.x();
        let mut power = x.clone();
        (0..self.degree() / 2).all(|_| {
            power = self.frobenius(&power);
            self.reciprocal(&self.difference(&power, &x)).is_some()
        })
    }

    /// Whether x generates the units; `None` if the field is too large to tell.
    pub fn is_primitive(&self) -> Option<bool> {
        let units = self.order().filter(|&order| order <= MAX_FACTORED)? - 1;
        let x = self.x();
        let one = self.one();
        let generates = |factor: &u64| self.power(&x, units / factor) != one;
        Some(x != self.zero() && integers::prime_factors(units).iter().all(generates))
    }

    pub fn field(&self) -> &Field {
        &self.field
    }

    pub fn modulus(&self) -> &[Symbol] {
        &self.modulus
    }

    pub fn degree(&self) -> usize {
        self.modulus.len() - 1
    }

    /// q^m, unless it overflows.
    pub fn order(&self) -> Option<u64> {
        integers::power(self.field.order(), self.degree())
    }

    /// The element whose coefficients are the base-q digits of `number`.
    pub fn element(&self, number: u64) -> Element {
        digits(number, self.field.order() as u64, self.degree())
    }

    /// The inverse of [`Self::element`], for fields whose order fits.
    pub fn number(&self, a: &Element) -> u64 {
        a.iter().rev().fold(0, |sum, &digit| sum * self.field.order() as u64 + u64::from(digit))
    }

    /// The root of the modulus, whose matrix is the companion matrix.
    pub fn x(&self) -> Element {
        self.reduce([&[0, 1][..], &self.zero()].concat())
    }

    fn reduce(&self, mut polynomial: Vec<Symbol>) -> Element {
        let m = self.degree();
        for top in (m..polynomial.len()).rev() {
            let factor = self.field.neg(polynomial[top]);
            self.field.add_scaled(&mut polynomial[top - m..top], &factor, &self.modulus);
        }
        polynomial.truncate(m);
        polynomial
    }

    pub fn difference(&self, a: &Element, b: &Element) -> Element {
        let mut result = a.clone();
        self.field.add_scaled(&mut result, &self.field.neg(1), b);
        result
    }

    pub fn quotient(&self, a: &Element, b: &Element) -> Option<Element> {
        Some(self.product(a, &self.reciprocal(b)?))
    }

    pub fn power(&self, base: &Element, exponent: u64) -> Element {
        let Some(top) = exponent.checked_ilog2() else {
            return self.one();
        };
        (0..top).rev().fold(base.clone(), |result, bit| {
            let square = self.product(&result, &result);
            if exponent >> bit & 1 == 1 { self.product(base, &square) } else { square }
        })
    }

    /// `1, a, a², …`.
    pub fn powers(&self, a: &Element) -> impl Iterator<Item = Element> {
        std::iter::successors(Some(self.one()), move |power| Some(self.product(a, power)))
    }

    fn frobenius(&self, a: &Element) -> Element {
        self.power(a, self.field.order() as u64)
    }

    /// The roots of the minimal polynomial of `a`. There are m when `a` generates the field.
    pub fn conjugates(&self, a: &Element) -> Vec<Element> {
        std::iter::successors(Some(a.clone()), |last| Some(self.frobenius(last)).filter(|b| b != a)).collect()
    }

    /// The paper's θ: the matrix of multiplication by `a`.
    pub fn matrix(&self, a: &Element) -> Matrix<Symbol> {
        let shifted = |column: &Element| Some(self.reduce([&[0][..], column].concat()));
        let columns: Vec<_> = std::iter::successors(Some(a.clone()), shifted).take(self.degree()).collect();
        Matrix::from_fn(self.degree(), self.degree(), |row, column| columns[column][row])
    }

    /// The paper's Θ: θ of every entry, or the transpose of θ of every entry.
    pub fn expand(&self, matrix: &Matrix<Element>, blocks: Blocks) -> Matrix<Symbol> {
        let m = self.degree();
        let mut result = Matrix::from_fn(matrix.rows() * m, matrix.columns() * m, |_, _| 0);
        for i in 0..matrix.rows() {
            for (j, entry) in matrix.row(i).iter().enumerate() {
                let block = self.matrix(entry);
                let block = if blocks == Blocks::Transposed { block.transposed() } else { block };
                for row in 0..m {
                    result.row_mut(i * m + row)[j * m..][..m].copy_from_slice(block.row(row));
                }
            }
        }
        result
    }
}

fn digits(mut number: u64, base: u64, count: usize) -> Vec<Symbol> {
    let mut digits = vec![0; count];
    for digit in &mut digits {
        if number == 0 {
            break;
        }
        *digit = (number % base) as Symbol;
        number /= base;
    }
    digits
}

impl Arithmetic for Extension {
    type Item = Element;

    fn zero(&self) -> Element {
        vec![0; self.degree()]
    }

    fn one(&self) -> Element {
        self.element(1)
    }

    fn negative(&self, a: &Element) -> Element {
        a.iter().map(|&coefficient| self.field.neg(coefficient)).collect()
    }

    fn product(&self, a: &Element, b: &Element) -> Element {
        let mut product = vec![0; 2 * self.degree() - 1];
        for (shift, coefficient) in a.iter().enumerate() {
            self.field.add_scaled(&mut product[shift..], coefficient, b);
        }
        self.reduce(product)
    }

    /// Euclid's algorithm; also `None` if `a` shares a factor with a reducible modulus.
    fn reciprocal(&self, a: &Element) -> Option<Element> {
        let field = &self.field;
        let degree = |polynomial: &[Symbol]| polynomial.iter().rposition(|&c| c != 0);
        let mut high = EuclidStep { remainder: self.modulus.clone(), multiple: self.zero() };
        let mut low = EuclidStep { remainder: a.clone(), multiple: self.one() };
        loop {
            let low_degree = degree(&low.remainder)?;
            let scale = field.inv(low.remainder[low_degree])?;
            if low_degree == 0 {
                return Some(low.multiple.iter().map(|&c| field.mul(c, scale)).collect());
            }
            while let Some(shift) = degree(&high.remainder).and_then(|top| top.checked_sub(low_degree)) {
                let factor = field.neg(field.mul(high.remainder[low_degree + shift], scale));
                field.add_scaled(&mut high.remainder[shift..], &factor, &low.remainder);
                field.add_scaled(&mut high.multiple[shift..], &factor, &low.multiple);
            }
            std::mem::swap(&mut high, &mut low);
        }
    }

    fn add_scaled(&self, sum: &mut [Element], factor: &Element, terms: &[Element]) {
        let is_zero = |a: &Element| a.iter().all(|&c| c == 0);
        if is_zero(factor) {
            return;
        }
        for (sum, term) in sum.iter_mut().zip(terms).filter(|(_, term)| !is_zero(term)) {
            self.field.add_scaled(sum, &1, &self.product(factor, term));
        }
    }
}

/// How the block that stands for an element is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blocks {
    Plain,
    Transposed,
}

/// A remainder in Euclid's algorithm, and the multiple of the element that leaves it.
struct EuclidStep {
    remainder: Vec<Symbol>,
    multiple: Vec<Symbol>,
}
