//! GF(q) for every prime power up to 2^16, by logarithm tables.

use std::{fmt, sync::Arc};

use super::{
    Arithmetic, Extension, Symbol,
    integers::{self, PrimePower},
};
use crate::Error;

const MAX_ORDER: usize = 1 << 16;

/// The finite field GF(q). Clones share their tables.
///
/// The arithmetic methods expect symbols below q, and may panic on others.
#[derive(Clone)]
pub struct Field(Arc<Tables>);

struct Tables {
    order: usize,
    characteristic: usize,
    /// Empty for a prime field.
    modulus: Vec<Symbol>,
    /// Powers of a generator, twice over, so that two logarithms add without reduction.
    exp: Vec<Symbol>,
    log: Vec<u16>,
}

impl Field {
    /// GF(q), defined by a primitive polynomial that the library finds.
    pub fn new(q: usize) -> Result<Self, Error> {
        let PrimePower { p, degree } = Self::check_order(q)?;
        let prime = Self::prime(p);
        Ok(if degree == 1 { prime } else { Self::flatten(&Extension::find(&prime, degree), q) })
    }

    /// GF(q), defined by a monic irreducible polynomial over its prime field, listed from the
    /// constant term up. A prime field takes the empty list.
    pub fn with_modulus(q: usize, modulus: &[Symbol]) -> Result<Self, Error> {
        let PrimePower { p, degree } = Self::check_order(q)?;
        let needed = if degree == 1 { 0 } else { degree + 1 };
        Error::check_count("coefficients of the field modulus", modulus.len(), needed)?;
        let prime = Self::prime(p);
        Ok(if degree == 1 { prime } else { Self::flatten(&Extension::new(&prime, modulus)?, q) })
    }

    /// Splits a supported order into prime and exponent.
    pub(crate) fn check_order(q: usize) -> Result<PrimePower, Error> {
        let split = |q| (q <= MAX_ORDER).then(|| integers::prime_power(q)).flatten();
        split(q).ok_or_else(|| {
            let below = (2..q.min(MAX_ORDER + 1)).rev().find(|&q| split(q).is_some());
            let above = (q..=MAX_ORDER).find(|&q| split(q).is_some());
            let nearest: Vec<_> = below.iter().chain(&above).map(|q| format!("q={q}")).collect();
            Error::impossible(
                format!("q={q} is not a prime power from 2 to {MAX_ORDER}"),
                format!("use {}", nearest.join(" or ")),
            )
        })
    }

    fn prime(p: usize) -> Self {
        Self::tabulate(p, p, Vec::new(), |a, b| (usize::from(a) * usize::from(b) % p) as Symbol)
    }

    fn flatten(extension: &Extension, q: usize) -> Self {
        let multiply = |a: Symbol, b: Symbol| {
            let product = extension.product(&extension.element(a.into()), &extension.element(b.into()));
            extension.number(&product) as Symbol
        };
        Self::tabulate(q, extension.field().order(), extension.modulus().to_vec(), multiply)
    }

    fn tabulate(
        order: usize,
        characteristic: usize,
        modulus: Vec<Symbol>,
        multiply: impl Fn(Symbol, Symbol) -> Symbol,
    ) -> Self {
        let units = order as u64 - 1;
        let power = |base, exponent: u64| {
            (0..16).rev().fold(1, |result, bit| {
                let square = multiply(result, result);
                if exponent >> bit & 1 == 1 { multiply(square, base) } else { square }
            })
        };
        let factors = integers::prime_factors(units);
        let generator = (1..=units as Symbol)
            .find(|&g| factors.iter().all(|factor| power(g, units / factor) != 1))
            .expect("the units of a finite field are cyclic");
        let mut exp: Vec<_> =
            std::iter::successors(Some(1), |&a| Some(multiply(generator, a))).take(order - 1).collect();
        let mut log = vec![0; order];
        for (exponent, &symbol) in exp.iter().enumerate() {
            log[usize::from(symbol)] = exponent as u16;
        }
        exp.extend_from_within(..);
        Self(Arc::new(Tables { order, characteristic, modulus, exp, log }))
    }

    /// The number of elements, q.
    pub fn order(&self) -> usize {
        self.0.order
    }

    /// The defining polynomial from the constant term up; empty for a prime field.
    pub fn modulus(&self) -> &[Symbol] {
        &self.0.modulus
    }

    /// `a + b`.
    #[inline]
    pub fn add(&self, a: Symbol, b: Symbol) -> Symbol {
        let p = self.0.characteristic as u32;
        if p == 2 {
            return a ^ b;
        }
        if self.0.modulus.is_empty() {
            let sum = u32::from(a) + u32::from(b);
            return (if sum >= p { sum - p } else { sum }) as Symbol;
        }
        if a == 0 {
            return b;
        }
        // a + b = a (1 + b/a), and adding one changes only the lowest digit.
        let ratio = u32::from(self.mul(b, self.0.exp[self.0.order - 1 - self.log(a)]));
        self.mul(a, (if ratio % p == p - 1 { ratio + 1 - p } else { ratio + 1 }) as Symbol)
    }

    /// `-a`.
    pub fn neg(&self, a: Symbol) -> Symbol {
        self.mul(a, (self.0.characteristic - 1) as Symbol)
    }

    /// `a * b`.
    #[inline]
    pub fn mul(&self, a: Symbol, b: Symbol) -> Symbol {
        if a == 0 || b == 0 { 0 } else { self.0.exp[self.log(a) + self.log(b)] }
    }

    /// `1 / a`, or `None` for zero.
    pub fn inv(&self, a: Symbol) -> Option<Symbol> {
        (a != 0).then(|| self.0.exp[self.0.order - 1 - self.log(a)])
    }

    fn log(&self, a: Symbol) -> usize {
        self.0.log[usize::from(a)].into()
    }

    pub(crate) fn check_symbols(&self, symbols: &[Symbol]) -> Result<(), Error> {
        match symbols.iter().find(|&&symbol| usize::from(symbol) >= self.order()) {
            Some(&symbol) => Err(Error::NotInField { symbol: symbol.into(), q: self.order() }),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GF({})", self.order())
    }
}

impl Arithmetic for Field {
    type Item = Symbol;

    fn zero(&self) -> Symbol {
        0
    }

    fn one(&self) -> Symbol {
        1
    }

    fn negative(&self, a: &Symbol) -> Symbol {
        self.neg(*a)
    }

    fn product(&self, a: &Symbol, b: &Symbol) -> Symbol {
        self.mul(*a, *b)
    }

    fn reciprocal(&self, a: &Symbol) -> Option<Symbol> {
        self.inv(*a)
    }

    #[inline]
    fn add_scaled(&self, sum: &mut [Symbol], &factor: &Symbol, terms: &[Symbol]) {
        let pairs = sum.iter_mut().zip(terms);
        match factor {
            0 => {}
            1 if self.0.characteristic == 2 => pairs.for_each(|(sum, term)| *sum ^= term),
            _ => pairs.for_each(|(sum, &term)| *sum = self.add(*sum, self.mul(factor, term))),
        }
    }
}
