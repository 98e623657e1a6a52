//! Chooses and checks the field elements that tell nodes apart.
//!
//! A description lists its points, so the choices made here may change between releases.

use std::collections::HashSet;

use crate::{
    Error,
    algebra::{Arithmetic, Element, Extension},
    shape::{Kind, Shape},
};

/// Binary extensions up to this degree are searched for the points that need the fewest XORs.
const MAX_SEARCHED_DEGREE: usize = 7;
/// Only the first few rows are searched: later ones have little choice left.
const SEARCHED_ROWS: usize = 8;

fn is_cauchy(shape: &Shape) -> bool {
    shape.form.is_systematic() && shape.kind() != Kind::Msr
}

/// A Cauchy code has d column points, then one for each parity node after the first. The others
/// have one for each node, the shortened ones first. A Clay code has those of its planes' code,
/// and a rack code has no choice of any.
pub(crate) fn count(shape: &Shape) -> usize {
    match shape.kind() {
        Kind::Clay => count(&shape.of_planes()),
        Kind::Rack => 0,
        _ if is_cauchy(shape) => shape.d + shape.n - shape.k - 1,
        _ => shape.n + shape.shortened(),
    }
}

/// The Cauchy row of the point `x`, scaled to start with one.
pub(super) fn cauchy_row(extension: &Extension, columns: &[u64], x: u64) -> Vec<Element> {
    let x = extension.element(x);
    let distance = |y: u64| extension.difference(&x, &extension.element(y));
    let scale = distance(columns[0]);
    columns.iter().map(|&y| extension.quotient(&scale, &distance(y)).expect("points are distinct")).collect()
}

/// Admits points one at a time.
struct Admission<'a> {
    shape: &'a Shape,
    extension: &'a Extension,
    taken: HashSet<Element>,
}

impl<'a> Admission<'a> {
    fn new(shape: &'a Shape, extension: &'a Extension) -> Self {
        Self { shape, extension, taken: HashSet::new() }
    }

    fn admit(&mut self, point: u64) -> Result<(), &'static str> {
        if self.extension.order().is_some_and(|order| point >= order) {
            return Err("is outside GF(q^(b/k))");
        }
        if point == 0 && !is_cauchy(self.shape) {
            return Err("is zero");
        }
        let element = self.extension.element(point);
        if self.shape.kind() != Kind::Msr {
            return if self.taken.insert(element) { Ok(()) } else { Err("is repeated") };
        }
        let lambda = self.extension.power(&element, self.shape.blocks() as u64);
        let conjugates = self.extension.conjugates(&lambda);
        if conjugates.len() < self.shape.m {
            return Err("has a lambda that lies in a subfield");
        }
        let class = conjugates.into_iter().min().unwrap_or(lambda);
        if self.taken.insert(class) { Ok(()) } else { Err("has a lambda conjugate to an earlier one") }
    }
}

pub(crate) fn check(shape: &Shape, extension: &Extension, points: &[u64]) -> Result<(), Error> {
    Error::check_count("points", points.len(), count(shape))?;
    let mut admission = Admission::new(shape, extension);
    points.iter().try_for_each(|&point| {
        admission.admit(point).map_err(|fault| {
            Error::impossible(format!("the point {point} {fault}"), "leave the points out to have them chosen")
        })
    })
}

/// Adds to valid `points` until the shape has enough. Each choice depends only on the points
/// before it, so widening in two steps gives the same code as widening in one.
pub(crate) fn extend(shape: &Shape, extension: &Extension, mut points: Vec<u64>) -> Vec<u64> {
    let needed = count(shape);
    if is_cauchy(shape) && shape.q == 2 && shape.m <= MAX_SEARCHED_DEGREE {
        extend_sparsely(shape, extension, &mut points);
    }
    let mut admission = Admission::new(shape, extension);
    points.retain(|&point| admission.admit(point).is_ok());
    // The base field holds no λ of full degree.
    let first = if shape.kind() == Kind::Msr && shape.m > 1 { shape.q as u64 } else { 0 };
    let candidates = first..extension.order().unwrap_or(u64::MAX);
    let missing = needed - points.len();
    points.extend(candidates.filter(|&point| admission.admit(point).is_ok()).take(missing));
    points
}

fn extend_sparsely(shape: &Shape, extension: &Extension, points: &mut Vec<u64>) {
    let order = 1 << shape.m;
    let ones = |number| extension.matrix(&extension.element(number)).entries().iter().sum::<u16>();
    let weights: Vec<u32> = (0..order).map(|number| ones(number).into()).collect();
    let weight = |a: &Element| weights[extension.number(a) as usize];
    if points.is_empty() {
        // The row of the point zero holds the reciprocals of the column points.
        points.extend(1..order);
        points.sort_by_cached_key(|&y| extension.reciprocal(&extension.element(y)).as_ref().map(weight));
        points.truncate(shape.d);
    }
    while points.len() < count(shape).min(shape.d + SEARCHED_ROWS) {
        let row_weight = |&x: &u64| cauchy_row(extension, &points[..shape.d], x).iter().map(weight).sum::<u32>();
        let Some(best) = (0..order).filter(|x| !points.contains(x)).min_by_key(row_weight) else {
            return;
        };
        points.push(best);
    }
}
