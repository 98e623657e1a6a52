//! What a profile costs, and which to choose. Pure arithmetic: no code is built.
//!
//! ```
//! let figures = regrow_codec::planner::figures(&regrow_codec::Profile::default());
//! assert_eq!((figures.alpha, figures.beta, figures.message_symbols), (80, 16, 200));
//! assert_eq!(figures.repair_share, 0.4);
//! ```

use crate::{
    Error, Family, Profile,
    algebra::integers::prime_power,
    limits,
    shape::{Form, Kind, Shape},
};

/// Stripes wider than this save little disk, and make every read and repair touch more nodes.
const MAX_SENSIBLE_K: usize = 12;

/// The costs of one way to store data. Sizes are in symbols of the profile's field.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Figures {
    /// A profile, or the name of a scheme that is compared with one.
    pub name: String,
    /// The order of the field that the arithmetic is in; `None` for replication.
    pub field_order: Option<u64>,
    /// How many shards can be lost.
    pub survives: usize,
    /// α, the size of a shard.
    pub alpha: u64,
    /// β, the size of a helper product.
    pub beta: u64,
    /// B, the size of a message.
    pub message_symbols: u64,
    /// The largest B that any code with this k, d, α and β can have.
    pub cut_set_bound: u64,
    /// User bytes per stored byte: B/nα.
    pub rate: f64,
    /// Stored bytes per user byte: nα/B.
    pub storage_overhead: f64,
    /// Network bytes per lost byte: dβ/α.
    pub repair_traffic: f64,
    /// Network bytes to regenerate one shard, per user byte: dβ/B. Schemes have shards of
    /// different sizes, so this is the figure to compare.
    pub repair_share: f64,
    /// Bytes that the helpers read per lost byte, at worst.
    pub helper_disk_reads: f64,
    /// The same, averaged over which shard is lost. The product for a systematic shard is a part
    /// of the helper's shard, and only that part is read.
    pub mean_helper_disk_reads: f64,
}

/// The numbers that figures follow from.
#[derive(Clone, Copy)]
struct Scheme {
    n: usize,
    k: usize,
    d: usize,
    alpha: u64,
    beta: u64,
    message_symbols: u64,
    /// How many shards have helper products that are plain parts of a shard.
    plain_repairs: usize,
}

impl Scheme {
    fn of(shape: &Shape) -> Self {
        let Shape { n, k, d, .. } = *shape;
        let plain_repairs = match (shape.form, shape.kind()) {
            (Form::Vandermonde, _) => 0,
            (Form::Systematic, Kind::Msr) => k - 1,
            (Form::Systematic, _) => k,
        };
        Self {
            n,
            k,
            d,
            alpha: shape.alpha(),
            beta: shape.beta(),
            message_symbols: shape.message_symbols(),
            plain_repairs,
        }
    }

    fn cut_set_bound(&self) -> u64 {
        (0..self.k).map(|i| self.alpha.min((self.d - i) as u64 * self.beta)).sum()
    }

    fn figures(&self, name: String, field_order: Option<u64>) -> Figures {
        let [n, d, plain] = [self.n, self.d, self.plain_repairs].map(|count| count as f64);
        let [alpha, beta, message] = [self.alpha, self.beta, self.message_symbols].map(|size| size as f64);
        Figures {
            name,
            field_order,
            survives: self.n - self.k,
            alpha: self.alpha,
            beta: self.beta,
            message_symbols: self.message_symbols,
            cut_set_bound: self.cut_set_bound(),
            rate: message / (n * alpha),
            storage_overhead: n * alpha / message,
            repair_traffic: d * beta / alpha,
            repair_share: d * beta / message,
            helper_disk_reads: d,
            mean_helper_disk_reads: d * (plain * beta / alpha + n - plain) / n,
        }
    }
}

/// The costs of a profile.
pub fn figures(profile: &Profile) -> Figures {
    Scheme::of(&profile.shape).figures(profile.to_string(), Some(profile.q() as u64))
}

/// Other schemes that survive as many losses, with shards of the same size: the product-matrix
/// code (PM), that code written as matrices over the prime field (EPM), Reed-Solomon and
/// replication. PM and EPM have the field sizes that the paper's tables give them. A Reed-Solomon
/// profile is compared with replication alone.
pub fn comparisons(profile: &Profile) -> Vec<Figures> {
    let shape = &profile.shape;
    let own = Scheme::of(shape);
    let p = prime_power(shape.q).map_or(2, |q| q.p as u64);
    let degree_for = |elements: u64| (elements - 1).ilog(p) + 1;
    let whole_shards = |n, k: usize| Scheme {
        n,
        k,
        d: k,
        beta: own.alpha,
        message_symbols: k as u64 * own.alpha,
        plain_repairs: 0,
        ..own
    };
    let copies = shape.n - shape.k + 1;
    let replication = whole_shards(copies, 1).figures(format!("{copies} copies"), None);
    let (point, degree) = match shape.kind() {
        Kind::Mbr => ("MBR", degree_for(shape.n as u64)),
        Kind::Msr => ("MSR", degree_for(shape.n as u64 * shape.blocks() as u64)),
        Kind::ReedSolomon => return vec![replication],
    };
    let bound = own.cut_set_bound();
    // EPM spends a whole matrix on each symbol of PM. Its B is rounded down, but its ratios are not.
    let pm = Scheme { message_symbols: bound, ..own }.figures(format!("PM-{point}"), Some(p.pow(degree)));
    let epm = Figures {
        name: format!("EPM-{point}"),
        field_order: Some(p),
        message_symbols: bound / u64::from(degree),
        rate: pm.rate / f64::from(degree),
        storage_overhead: pm.storage_overhead * f64::from(degree),
        repair_share: pm.repair_share * f64::from(degree),
        ..pm
    };
    vec![
        pm,
        epm,
        whole_shards(shape.n, shape.k).figures("Reed-Solomon".into(), Some(p.pow(degree_for(shape.n as u64)))),
        replication,
    ]
}

/// A profile worth considering for a cluster.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Choice {
    /// The profile.
    pub profile: Profile,
    /// Its costs.
    pub figures: Figures,
    /// When to pick it, in words for people.
    pub pick_for: &'static str,
}

/// The sensible profiles for a cluster of `nodes` that must survive the loss of `survive` of them,
/// from the least disk to the most. Where it can, a profile leaves one node over, for a lost shard
/// to regrow on. A code that needs as much disk as replication is left out. Later
/// releases may advise otherwise.
pub fn choices(nodes: usize, survive: usize) -> Result<Vec<Choice>, Error> {
    if survive == 0 || nodes <= survive {
        let remedy = if survive == 0 {
            "survive at least 1".into()
        } else {
            format!("use at least {} nodes", survive.saturating_add(1))
        };
        return Err(Error::impossible(format!("no code on {nodes} nodes is made to survive {survive} losses"), remedy));
    }
    Shape::of(Family::ReedSolomon, survive + 1, 1, 1).check_degrees()?;
    let copies = survive + 1;
    let replication = in_some_field(Shape::of(Family::ReedSolomon, copies, 1, 1));
    limits::CLUSTER.check(&replication)?;
    let n = (nodes - 1).max(survive + 2).min(nodes).min(survive + MAX_SENSIBLE_K);
    let k = n - survive;
    let msr_k = k.min(copies);
    let mbr = |family| Shape::of(family, n, k, n - 1);
    let msr = |family| Shape::of(family, msr_k + survive, msr_k, msr_k + survive - 1);
    let candidates = [
        (Shape::of(Family::ReedSolomon, n, k, k), "the least disk, when repairs are rare or the network is cheap"),
        (msr(Family::PmMsr), "less repair traffic than Reed-Solomon, on less disk than copies"),
        (msr(Family::Nmsr), "what pm-msr is for, with XOR alone"),
        (mbr(Family::PmMbr), "the least repair traffic"),
        (mbr(Family::Nmbr), "nearly the least repair traffic, with XOR alone"),
    ];
    let choice = |(shape, pick_for)| {
        let profile = Profile::checked(shape).ok().filter(|_| limits::CLUSTER.allow(&shape))?;
        Some(Choice { figures: figures(&profile), profile, pick_for })
    };
    let mut choices: Vec<_> = candidates
        .into_iter()
        .filter(|(shape, _)| shape.check_degrees().is_ok())
        .filter_map(|(shape, pick_for)| choice((in_some_field(shape), pick_for)))
        .filter(|choice| choice.figures.storage_overhead < copies as f64)
        .collect();
    // An MSR code is beside the point where the MBR code needs no more disk.
    let mbr_overhead = choices
        .iter()
        .find(|choice| choice.profile.family() == Family::PmMbr)
        .map(|choice| choice.figures.storage_overhead);
    choices.retain(|choice| {
        let Figures { storage_overhead, repair_traffic, .. } = choice.figures;
        choice.profile.shape.kind() != Kind::Msr
            || (repair_traffic < k as f64 && mbr_overhead.is_none_or(|mbr| storage_overhead < mbr))
    });
    choices.sort_by(|a, b| a.figures.storage_overhead.total_cmp(&b.figures.storage_overhead));
    choices.extend(choice((replication, "plain copies: tiny objects, and the fewest disk reads in a repair")));
    Ok(choices)
}

/// The shape with its default m, or over GF(2^16) if GF(256) has too few points.
fn in_some_field(shape: Shape) -> Shape {
    let shape = shape.with_default_m();
    if shape.n > shape.capacity() { Shape { q: 1 << 16, ..shape } } else { shape }
}
