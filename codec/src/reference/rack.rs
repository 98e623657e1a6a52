//! The rack code from its polynomials, which say how a codeword is made and not how it is checked.

use crate::{Code, Error, Field, Symbol, construction::rack::Points, racks::Racks, shape::Kind};

/// A rack code on one codeword of symbols. It shares only the points with the compiled plans.
#[doc(hidden)]
pub struct RackCode {
    field: Field,
    racks: Racks,
    points: Points,
}

impl RackCode {
    /// The code with the field of `code`.
    pub fn from_code(code: &Code) -> Result<Self, Error> {
        let construction = code.construction();
        if construction.shape.kind() != Kind::Rack {
            return Err(Error::impossible(format!("{} is no rack code", construction.shape), "use the family rack"));
        }
        let racks = Racks::of(&construction.shape);
        Ok(Self { field: construction.field().clone(), racks, points: Points::new(construction.field(), racks) })
    }

    /// The shards that the polynomials f_j(x) = Σ m\[j]\[i]\[t]·xⁱ·g(x)ᵗ give. `coefficients` lists the m\[j]\[i]\[t] for
    /// i < u − 1, and then the upper triangle of the symmetric matrix for i = u − 1, without its last entry.
    pub fn encode(&self, coefficients: &[Symbol]) -> Result<Vec<Vec<Symbol>>, Error> {
        Error::check_count("coefficients", coefficients.len(), self.racks.message_symbols())?;
        self.field.check_symbols(coefficients)?;
        let Racks { count, size } = self.racks;
        let alpha = count - 1;
        let (free, symmetric) = coefficients.split_at((size - 1) * alpha * alpha);
        let m = |j: usize, i: usize, t: usize| match i < size - 1 {
            true => free[(i * alpha + j) * alpha + t],
            false => symmetric.get(crate::construction::triangle_index(alpha, j, t)).copied().unwrap_or(0),
        };
        let Points { of_shards, of_racks } = &self.points;
        let symbol = |shard: usize, other: usize| {
            let mut sum = 0;
            for (j, i, t) in (0..alpha).flat_map(|j| (0..size).flat_map(move |i| (0..alpha).map(move |t| (j, i, t)))) {
                let powers = [(of_racks[other], j), (of_shards[shard], i), (of_racks[shard / size], t)];
                let factors = powers.into_iter().flat_map(|(base, exponent)| std::iter::repeat_n(base, exponent));
                sum ^= factors.fold(m(j, i, t), |product, factor| self.field.mul(product, factor));
            }
            self.field.mul(sum, self.field.mul(self.weight(of_shards, shard), self.weight(of_racks, other)))
        };
        let shard = |shard: usize| (1..count).map(|step| symbol(shard, (shard / size + step) % count)).collect();
        Ok((0..self.racks.n()).map(shard).collect())
    }

    /// The inverse of the product of a point's distances from the others. Stored symbols are scaled by two of these,
    /// which turns the weighted sums of a repair into plain ones.
    fn weight(&self, points: &[Symbol], own: usize) -> Symbol {
        let distances = points.iter().filter(|&&point| point != points[own]).map(|point| point ^ points[own]);
        let product = distances.fold(1, |product, distance| self.field.mul(product, distance));
        self.field.inv(product).expect("points are distinct")
    }
}
