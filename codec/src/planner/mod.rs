//! What a profile costs, and which to choose. Pure arithmetic: no code is built.
//!
//! ```
//! let figures = regrow_codec::planner::figures(&regrow_codec::Profile::default());
//! assert_eq!((figures.alpha, figures.beta, figures.message_symbols), (80, 16, 200));
//! assert_eq!(figures.repair_share, 0.4);
//! ```

mod disk_reads;

use self::disk_reads::DiskReads;
use crate::{
    Error, Family, Profile,
    algebra::integers::prime_power,
    limits,
    shape::{Form, Kind, Shape},
};

/// Stripes wider than this save little disk, and make every read and repair touch more nodes.
const MAX_SENSIBLE_K: usize = 12;
/// With more packets in a shard than this, those of a Clay repair lie in runs far shorter than a page.
const MAX_SENSIBLE_PLANES: u64 = 256;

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
    /// Network bytes per lost byte: dβ/α, or for a rack code what all its other shards send.
    pub repair_traffic: f64,
    /// Network bytes to regenerate one shard, per user byte: dβ/B. Schemes have shards of
    /// different sizes, so this is the figure to compare.
    pub repair_share: f64,
    /// Bytes that the helpers read per lost byte, at worst.
    pub helper_disk_reads: f64,
    /// The same, averaged over which shard is lost. The product for a systematic shard is a part
    /// of the helper's shard, and only that part is read.
    pub mean_helper_disk_reads: f64,
    /// That average as the kernel of a storage node counts it, with checksums and in whole pages, for
    /// stripes of 4 MiB that are not in memory.
    pub cold_disk_reads: f64,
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
    /// What all helpers of the cheapest repair send, if none gathers.
    repair_symbols: u64,
    disk_reads: DiskReads,
}

impl Scheme {
    fn of(shape: &Shape) -> Self {
        let Shape { n, k, d, .. } = *shape;
        Self {
            n,
            k,
            d,
            alpha: shape.alpha(),
            beta: shape.beta(),
            message_symbols: shape.message_symbols(),
            repair_symbols: match shape.kind() {
                Kind::Rack => (2 * shape.rack_size() as u64 - 1) * shape.alpha(),
                _ => d as u64 * shape.beta(),
            },
            disk_reads: DiskReads::of(shape),
        }
    }

    fn cut_set_bound(&self) -> u64 {
        (0..self.k).map(|i| self.alpha.min((self.d - i) as u64 * self.beta)).sum()
    }

    fn figures(&self, name: String, field_order: Option<u64>) -> Figures {
        let n = self.n as f64;
        let [alpha, repair, message] = [self.alpha, self.repair_symbols, self.message_symbols].map(|size| size as f64);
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
            repair_traffic: repair / alpha,
            repair_share: repair / message,
            helper_disk_reads: self.disk_reads.worst,
            mean_helper_disk_reads: self.disk_reads.mean,
            cold_disk_reads: self.disk_reads.cold,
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
/// profile is compared with replication alone, and a Clay or rack profile with those two.
pub fn comparisons(profile: &Profile) -> Vec<Figures> {
    let shape = &profile.shape;
    let own = Scheme::of(shape);
    let p = prime_power(shape.q).map_or(2, |q| q.p as u64);
    let degree_for = |elements: u64| (elements - 1).max(1).ilog(p) + 1;
    let whole_shards = |n, k: usize| Scheme {
        n,
        k,
        d: k,
        beta: own.alpha,
        message_symbols: k as u64 * own.alpha,
        repair_symbols: k as u64 * own.alpha,
        disk_reads: DiskReads::of(&Shape::of(Family::ReedSolomon, n, k, k)),
        ..own
    };
    let copies = shape.n - shape.k + 1;
    let replication = whole_shards(copies, 1).figures(format!("{copies} copies"), None);
    let reed_solomon =
        whole_shards(shape.n, shape.k).figures("Reed-Solomon".into(), Some(p.pow(degree_for(shape.n as u64))));
    let (point, degree) = match shape.kind() {
        Kind::Mbr => ("MBR", degree_for(shape.n as u64)),
        Kind::Msr => ("MSR", degree_for(shape.n as u64 * shape.blocks() as u64)),
        Kind::ReedSolomon => return vec![replication],
        Kind::Clay | Kind::Rack => return vec![reed_solomon, replication],
    };
    let bound = own.cut_set_bound();
    // EPM spends a whole matrix on each symbol of PM. Its B is rounded down, but its ratios are not.
    let form = if shape.form == Form::Transfer { Form::Systematic } else { shape.form };
    let pm = Scheme { message_symbols: bound, ..Scheme::of(&Shape { form, ..*shape }) }
        .figures(format!("PM-{point}"), Some(p.pow(degree)));
    let epm = Figures {
        name: format!("EPM-{point}"),
        field_order: Some(p),
        message_symbols: bound / u64::from(degree),
        rate: pm.rate / f64::from(degree),
        storage_overhead: pm.storage_overhead * f64::from(degree),
        repair_share: pm.repair_share * f64::from(degree),
        ..pm
    };
    vec![pm, epm, reed_solomon, replication]
}

/// The other profiles with this n and k whose repairs read little from disks: the transfer form and
/// Clay, as far as a cluster can run them.
pub fn alternatives(profile: &Profile) -> Vec<Figures> {
    let Shape { n, k, .. } = profile.shape;
    let is_usable = |shape: &Shape| *shape != profile.shape && limits::CLUSTER.allow(shape);
    let profiles = [transfer(n, k), clay(n, k)].into_iter().filter(is_usable).flat_map(Profile::checked);
    profiles.map(|profile| figures(&profile)).collect()
}

/// The sensible profiles with this n and k that repair with less traffic than Reed-Solomon may: Clay, the
/// product-matrix MSR code and the transfer form.
pub fn with_cheaper_repairs(n: usize, k: usize) -> Vec<Profile> {
    let clay = Some(clay(n, k)).filter(is_sensible_clay);
    let others = [Shape::of(Family::PmMsr, n, k, n.saturating_sub(1)), transfer(n, k)];
    clay.into_iter().chain(others).filter(|shape| limits::CLUSTER.allow(shape)).flat_map(Profile::checked).collect()
}

fn is_sensible_clay(shape: &Shape) -> bool {
    shape.check().is_ok() && shape.alpha() <= MAX_SENSIBLE_PLANES
}

fn transfer(n: usize, k: usize) -> Shape {
    Shape { form: Form::Transfer, ..Shape::of(Family::PmMbr, n, k, n.saturating_sub(1)) }
}

fn clay(n: usize, k: usize) -> Shape {
    Shape::of(Family::Clay, n, k, n.saturating_sub(1))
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
/// to regrow on. A code that needs as much disk as replication is left out, and so are `nmbr` and `nmsr`, which
/// the product-matrix codes beat on every count at these sizes. Later releases may advise otherwise.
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
    let widest_clay = (2..=k).rev().map(|k| clay(k + survive, k)).find(is_sensible_clay);
    let msr = Shape::of(Family::PmMsr, msr_k + survive, msr_k, msr_k + survive - 1);
    let candidates = [
        (Shape::of(Family::ReedSolomon, n, k, k), "the least disk in a code that can be widened"),
        (msr, "less repair traffic than Reed-Solomon, on less disk than copies"),
        (transfer(n, k), "the cheapest repair: a plain copy"),
    ];
    let clay_candidate =
        widest_clay.map(|shape| (shape, "Reed-Solomon's disk with cheaper repairs; it cannot be widened"));
    let choice = |(shape, pick_for)| {
        let profile = Profile::checked(shape).ok().filter(|_| limits::CLUSTER.allow(&shape))?;
        Some(Choice { figures: figures(&profile), profile, pick_for })
    };
    let mut choices: Vec<_> = candidates
        .into_iter()
        .chain(clay_candidate)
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
    choices.extend(choice((replication, "plain copies, for tiny objects")));
    Ok(choices)
}

/// The shape with its default m, or over GF(2^16) if GF(256) has too few points.
fn in_some_field(shape: Shape) -> Shape {
    let shape = shape.with_default_m();
    if shape.n > shape.capacity() { Shape { q: 1 << 16, ..shape } } else { shape }
}
