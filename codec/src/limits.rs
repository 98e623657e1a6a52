//! How large a code may be, from its numbers alone.

use crate::{
    Error,
    racks::Racks,
    shape::{Kind, Shape},
};

/// Keeps the reading of any description to a fraction of a second.
const MAX_POINT_CHECKS: u64 = 1 << 27;

/// Ceilings on the quantities that drive the time and memory of compiling a plan.
pub(crate) struct Limits {
    scope: &'static str,
    nodes: u64,
    extension_bits: u64,
    stripe_symbols: u64,
    coefficients: u64,
    field_operations: u64,
}

/// What one machine can compile at all.
pub(crate) const LIBRARY: Limits = Limits {
    scope: "the codec",
    nodes: u16::MAX as u64,
    extension_bits: 256,
    stripe_symbols: 1 << 24,
    coefficients: 1 << 28,
    field_operations: 1 << 33,
};

/// What a daemon can compile in about a second and some tens of megabytes.
pub(crate) const CLUSTER: Limits = Limits {
    scope: "a cluster",
    nodes: 1024,
    extension_bits: 64,
    stripe_symbols: 1 << 19,
    coefficients: 1 << 22,
    field_operations: 1 << 28,
};

/// A limit that a shape goes beyond.
struct Excess {
    what: &'static str,
    found: u128,
    most: u64,
}

impl Limits {
    pub fn check(&self, shape: &Shape) -> Result<(), Error> {
        let Some(Excess { what, found, most }) = self.passed_by(shape) else {
            return Ok(());
        };
        Err(Error::TooLarge {
            limit: format!("{shape} has {found} {what}, and {} allows {most}", self.scope),
            remedy: self.nearest(shape).map_or("use a smaller code".into(), |near| format!("use {near}")),
        })
    }

    pub fn allow(&self, shape: &Shape) -> bool {
        shape.check().is_ok() && self.passed_by(shape).is_none()
    }

    fn passed_by(&self, shape: &Shape) -> Option<Excess> {
        let [n, k, d, m, blocks] = [shape.n, shape.k, shape.d, shape.m, shape.blocks()].map(|v| v as u128);
        let bits = m * u128::from(shape.q.next_power_of_two().ilog2());
        // The most blocks that one decoding solves for.
        let unknowns = if shape.form.is_systematic() { k.min(n - k) } else { k };
        let (coefficients, products) = match shape.kind() {
            Kind::Mbr => ((n + d + unknowns * unknowns / 2) * d * m * m, (8 * n + d * d.min(n - k + unknowns)) * d),
            Kind::Msr => ((2 * n + 56 * blocks) * blocks * m * m, 8 * blocks.pow(3) + n * (blocks * blocks + bits)),
            Kind::ReedSolomon => (n * k, (8 * n + unknowns * k * 3 / 2) * k),
            // Each plane may have a matrix of its own, with a row for each of r slots.
            Kind::Clay => {
                let entries = u128::from(shape.alpha()) * 2 * n * blocks;
                (entries, 2 * entries + n.pow(3))
            }
            // At worst, all checks are solved at once for the packets of n − k shards. Those products are of whole rows.
            Kind::Rack => {
                let alpha = u128::from(shape.alpha());
                let checks = n * alpha - u128::from(shape.message_symbols()) + n - k;
                (checks * n * alpha, (n - k) * alpha * checks * n * alpha / 8)
            }
        };
        // Binary polynomials multiply a vector at a time; each product also has a fixed cost.
        let product_cost = 48 + if shape.q == 2 { 8 * m } else { 4 * m * m };
        // Each λ of an MSR code is raised to the power q, m times over.
        let point_checks = if shape.kind() == Kind::Msr { n * bits * (product_cost + m * m / 2) } else { 0 };
        [
            ("shards in a stripe", n, self.nodes),
            ("bits in an element of GF(q^(b/k))", bits, self.extension_bits),
            ("symbols in a stripe", (n + shape.shortened() as u128) * u128::from(shape.alpha()), self.stripe_symbols),
            ("coefficients in a plan", coefficients, self.coefficients),
            ("field operations to compile a plan", products * product_cost, self.field_operations),
            ("field operations to check its points", point_checks, MAX_POINT_CHECKS),
        ]
        .into_iter()
        .map(|(what, found, most)| Excess { what, found, most })
        .find(|excess| excess.found > excess.most.into())
    }

    /// A smaller m if one fits, or else the largest code of about the same proportions.
    fn nearest(&self, shape: &Shape) -> Option<Shape> {
        let smaller_m = (1..shape.m.min(self.extension_bits as usize + 1)).rev().map(|m| Shape { m, ..*shape });
        let fewer_nodes = (3..shape.n.min(self.nodes as usize + 1)).rev().filter_map(|n| {
            let k = (shape.k * n / shape.n).max(shape.k.min(2));
            let d = match shape.kind() {
                Kind::Mbr => (shape.d * n / shape.n).max(k),
                Kind::Msr => (2 * k - 2 + shape.shortened() * n / shape.n).min(n - 1),
                Kind::ReedSolomon => k,
                Kind::Clay => n - 1,
                Kind::Rack => {
                    return Shape::of_racks(Racks { count: n / shape.rack_size(), size: shape.rack_size() }).ok();
                }
            };
            let scaled = Shape { n, k, d, ..*shape };
            scaled.check_degrees().is_ok().then(|| scaled.with_default_m())
        });
        smaller_m.chain(fewer_nodes).find(|shape| self.passed_by(shape).is_none() && self.allow(shape))
    }
}
