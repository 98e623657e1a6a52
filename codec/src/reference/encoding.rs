//! The encoding matrices, built from powers of the companion matrix.

use std::collections::HashSet;

use super::{PaperCode, Symbols};
use crate::{
    Code, Error, Family, Field, Profile, Symbol,
    algebra::{Arithmetic, Element, Extension, Matrix, integers::gcd},
    construction::{Construction, points},
    limits,
    shape::{Form, Kind, Shape},
};

/// The Kronecker system has m⁴ entries.
const MAX_DEGREE: usize = 32;

impl PaperCode {
    /// The Vandermonde form with the paper's own choices: a primitive polynomial, and the lowest
    /// exponents, from distinct cyclotomic cosets for NMSR. The profile's form and points are not
    /// used.
    pub fn new(profile: &Profile) -> Result<Self, Error> {
        let shape = Shape { form: Form::Vandermonde, ..profile.shape };
        check(&shape)?;
        let extension = Construction::extension_of(profile)?;
        let Some(units) = extension.order().map(|order| order - 1) else {
            let limit = format!("the exponents of {shape} pass 64 bits");
            return Err(Error::TooLarge { limit, remedy: "use a smaller b, or give the exponents".into() });
        };
        let exponents = match shape.kind() {
            Kind::Msr => coset_leaders(shape.q as u64, units / gcd(shape.k as u64 - 1, units), shape.n),
            _ => (0..shape.n as u64).collect(),
        };
        Self::with_exponents(shape.family, shape.k, shape.d, extension.field(), extension.modulus(), &exponents)
    }

    /// The Vandermonde form in which node j has the matrix P^`exponents[j]`. P is the companion
    /// matrix of `polynomial`, which is monic, irreducible and listed from the constant term up.
    #[doc(hidden)]
    pub fn with_exponents(
        family: Family,
        k: usize,
        d: usize,
        field: &Field,
        polynomial: &[Symbol],
        exponents: &[u64],
    ) -> Result<Self, Error> {
        let n = exponents.len();
        let q = field.order();
        let m = polynomial.len().saturating_sub(1);
        let shape = Shape { family, form: Form::Vandermonde, n, k, d, q, m };
        check(&shape)?;
        let extension = Extension::new(field, polynomial)?;
        let points: Vec<_> = exponents.iter().map(|&exponent| extension.power(&extension.x(), exponent)).collect();
        let mut seen = HashSet::new();
        for (point, exponent) in points.iter().zip(exponents) {
            let class = match shape.kind() {
                Kind::Msr => extension.conjugates(&extension.power(point, k as u64 - 1)).into_iter().min(),
                _ => Some(point.clone()),
            };
            if *point == extension.zero() || !seen.insert(class) {
                return Err(Error::impossible(
                    format!("the exponent {exponent} does not tell its node from an earlier one"),
                    "use a primitive polynomial, and for nmsr exponents from distinct cyclotomic cosets",
                ));
            }
        }
        let numbers = extension.order().map(|_| Vec::from_iter(points.iter().map(|point| extension.number(point))));
        let profile = numbers
            .filter(|numbers| shape.check().is_ok() && points::check(&shape, &extension, numbers).is_ok())
            .map(|points| Construction { shape, extension: extension.clone(), points }.profile());
        Ok(Self { profile, ..Self::vandermonde(shape, &extension, &points) })
    }

    /// The code with the encoding matrix of `code`, in any form. For a shortened NMSR code it is
    /// the unshortened one, whose first d − 2k + 2 nodes are the removed ones. For the transfer
    /// form it is the systematic one, whose helper products that form stores.
    #[doc(hidden)]
    pub fn from_code(code: &Code) -> Result<Self, Error> {
        let Construction { shape, extension, points } = code.construction();
        let removed = shape.shortened();
        let profile = (removed == 0).then(|| code.profile());
        let shape = Shape { n: shape.n + removed, k: shape.k + removed, d: shape.d + removed, ..*shape };
        check(&shape)?;
        let points: Vec<_> = points.iter().map(|&point| extension.element(point)).collect();
        let code = match (shape.form, shape.kind()) {
            (Form::Vandermonde, _) => Self::vandermonde(shape, extension, &points),
            (Form::Systematic, Kind::Msr) => Self::vandermonde(shape, extension, &points).in_systematic_basis(),
            (Form::Systematic | Form::Transfer, _) => Self::cauchy(shape, extension, &points),
        };
        Ok(Self { profile, ..code })
    }

    /// M_j = (I A_j A_j² …).
    fn vandermonde(shape: Shape, extension: &Extension, points: &[Element]) -> Self {
        let field = extension.field();
        let m = shape.m;
        let row = |point| {
            let block = block(&shape, extension, point);
            let powers =
                std::iter::successors(Some(Matrix::identity(field, m)), |power| Some(power.times(field, &block)));
            side_by_side(m, powers.take(shape.d))
        };
        let rows: Vec<_> = points.iter().map(row).collect();
        let lambdas =
            rows.iter().filter(|_| shape.kind() == Kind::Msr).map(|row| row.part(0, (shape.k - 1) * m, m, m)).collect();
        Self { shape, field: field.clone(), rows, lambdas, profile: None }
    }

    /// The appendix's systematic form: k unit rows, then a Cauchy matrix whose first row and first
    /// column are scaled to ones.
    fn cauchy(shape: Shape, extension: &Extension, points: &[Element]) -> Self {
        let field = extension.field();
        let Shape { n, k, d, m, .. } = shape;
        let distance = |node: usize, column: usize| {
            block(&shape, extension, &points[d + node - k - 1]).minus(field, &block(&shape, extension, &points[column]))
        };
        let entry = |node: usize, column: usize| match node {
            _ if node == k || (node < k && node == column) => Matrix::identity(field, m),
            _ if node < k => Matrix::from_fn(m, m, |_, _| 0),
            _ => distance(node, column).inverse(field).expect("points are distinct").times(field, &distance(node, 0)),
        };
        let rows = (0..n).map(|node| side_by_side(m, (0..d).map(|column| entry(node, column)))).collect();
        Self { shape, field: field.clone(), rows, lambdas: Vec::new(), profile: None }
    }

    /// Changes basis so that the first k − 1 block rows of Φ are the identity.
    fn in_systematic_basis(self) -> Self {
        let field = &self.field;
        let m = self.shape.m;
        let width = self.width();
        let phi = |row: &Symbols| row.part(0, 0, m, width);
        let change = self.invert(&Matrix::stacked(width, self.rows[..self.shape.k - 1].iter().map(phi)));
        let row = |(row, lambda): (_, &Symbols)| {
            let phi = phi(row).times(field, &change);
            phi.beside(&lambda.times(field, &phi))
        };
        Self { rows: self.rows.iter().zip(&self.lambdas).map(row).collect(), ..self }
    }
}

fn check(shape: &Shape) -> Result<(), Error> {
    if matches!(shape.kind(), Kind::ReedSolomon | Kind::Clay | Kind::Rack) {
        return Err(Error::impossible(
            format!("{} is not one of the paper's codes", shape.family),
            "use another family",
        ));
    }
    shape.check_degrees()?;
    if !(1..=MAX_DEGREE).contains(&shape.m) {
        let condition = format!("the symbol-level codes need b/k from 1 to {MAX_DEGREE}, but it is {}", shape.m);
        return Err(Error::impossible(condition, format!("use b={}", shape.with_default_m().m * shape.k)));
    }
    limits::LIBRARY.check(shape)
}

/// The m × m block that stands for an element.
fn block(shape: &Shape, extension: &Extension, element: &Element) -> Symbols {
    let field = extension.field();
    let m = shape.m;
    if shape.family == Family::NmbrSubspace {
        // Row j is Ψ(element · u_j), for the basis u_j = x^j.
        return Matrix::from_rows(m, extension.powers(&extension.x()).take(m).map(|u| extension.product(element, &u)));
    }
    let companion = Matrix::from_fn(m, m, |row, column| {
        if column == m - 1 { field.neg(extension.modulus()[row]) } else { (row == column + 1).into() }
    });
    element.iter().rev().fold(Matrix::from_fn(m, m, |_, _| 0), |sum, coefficient| {
        sum.times(field, &companion).plus(field, coefficient, &Matrix::identity(field, m))
    })
}

fn side_by_side(m: usize, blocks: impl Iterator<Item = Symbols>) -> Symbols {
    Matrix::stacked(m, blocks.map(|block| block.transposed())).transposed()
}

/// The least members of the first `count` q-cyclotomic cosets modulo `modulus`.
fn coset_leaders(q: u64, modulus: u64, count: usize) -> Vec<u64> {
    let next = |&member: &u64| Some((u128::from(member) * u128::from(q) % u128::from(modulus)) as u64);
    let is_leader =
        |&first: &u64| std::iter::successors(Some(first), next).take(MAX_DEGREE).all(|member| member >= first);
    (0..modulus).filter(is_leader).take(count).collect()
}
