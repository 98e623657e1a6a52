//! The numbers of a code, and the conditions they must meet.

use std::{fmt, str::FromStr};

use crate::{
    Error, Field,
    algebra::integers::{gcd, power},
    construction::transfer,
    grid::Grid,
    racks::{FEWEST_RACKS, RACK_SIZES, Racks},
};

/// The largest n, and the largest m, that the arithmetic is sized for.
pub(crate) const MAX_PARAMETER: usize = u16::MAX as usize;

/// A default m lets a code widen by at least this many shards.
const ROOM_TO_WIDEN: usize = 2;

/// Far above what can be compiled. It keeps the sizes of a Clay code within 64 bits.
const MAX_PLANES: u64 = 1 << 40;

/// A family of codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// `nmbr`: nearly minimum bandwidth. A repair moves one shard's worth of bytes.
    Nmbr,
    /// `nmsr`: nearly minimum storage, for d ≥ 2k − 2.
    Nmsr,
    /// `pm-mbr`: the product-matrix code, which is `nmbr` with b = k.
    PmMbr,
    /// `pm-msr`: the product-matrix code, which is `nmsr` with b = k.
    PmMsr,
    /// `rs`: Reed-Solomon. A repair moves k whole shards.
    ReedSolomon,
    /// `nmbr-subspace`: the parameters of `nmbr`, from an every-d independent set of subspaces.
    NmbrSubspace,
    /// `clay`: the storage of Reed-Solomon. A repair moves a part of each of the n − 1 other shards.
    Clay,
    /// `rack`: nearly the storage of Reed-Solomon. A repair moves one shard's worth of bytes between hosts.
    Rack,
}

impl Family {
    /// A family's place here is its number in stored descriptions.
    pub(crate) const ALL: [Self; 8] = [
        Self::Nmbr,
        Self::Nmsr,
        Self::PmMbr,
        Self::PmMsr,
        Self::ReedSolomon,
        Self::NmbrSubspace,
        Self::Clay,
        Self::Rack,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Nmbr => "nmbr",
            Self::Nmsr => "nmsr",
            Self::PmMbr => "pm-mbr",
            Self::PmMsr => "pm-msr",
            Self::ReedSolomon => "rs",
            Self::NmbrSubspace => "nmbr-subspace",
            Self::Clay => "clay",
            Self::Rack => "rack",
        }
    }

    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::Nmbr | Self::PmMbr | Self::NmbrSubspace => Kind::Mbr,
            Self::Nmsr | Self::PmMsr => Kind::Msr,
            Self::ReedSolomon => Kind::ReedSolomon,
            Self::Clay => Kind::Clay,
            Self::Rack => Kind::Rack,
        }
    }

    /// Whether m is always one.
    pub(crate) fn is_scalar(self) -> bool {
        matches!(self, Self::PmMbr | Self::PmMsr | Self::ReedSolomon | Self::Clay | Self::Rack)
    }

    /// The d that goes with n and k, in a family that leaves no choice of it.
    pub(crate) fn fixed_d(self, n: usize, k: usize) -> Option<usize> {
        match self.kind() {
            Kind::Mbr | Kind::Msr => None,
            Kind::ReedSolomon | Kind::Rack => Some(k),
            Kind::Clay => Some(n.saturating_sub(1)),
        }
    }

    pub(crate) fn default_q(self) -> usize {
        if self.is_scalar() { 256 } else { 2 }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Family {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.into_iter().find(|family| family.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            Error::Syntax(format!("unknown family {name:?}; the families are {names}"))
        })
    }
}

/// The construction behind a family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Mbr,
    Msr,
    ReedSolomon,
    Clay,
    Rack,
}

/// The discriminant is the form's number in stored descriptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Form {
    Systematic = 0,
    Vandermonde = 1,
    Transfer = 2,
}

impl Form {
    pub const ALL: [Self; 3] = [Self::Systematic, Self::Vandermonde, Self::Transfer];

    pub fn name(self) -> &'static str {
        match self {
            Self::Systematic => "systematic",
            Self::Vandermonde => "vandermonde",
            Self::Transfer => "transfer",
        }
    }

    /// Whether the first k shards hold the message as it is.
    pub fn is_systematic(self) -> bool {
        self != Self::Vandermonde
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub family: Family,
    pub form: Form,
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub q: usize,
    /// b/k, the degree of the extension field.
    pub m: usize,
}

impl Shape {
    /// The systematic shape with the family's usual field. Unchecked, and m is still to choose.
    pub fn of(family: Family, n: usize, k: usize, d: usize) -> Self {
        Self { family, form: Form::Systematic, n, k, d, q: family.default_q(), m: 1 }
    }

    pub fn kind(&self) -> Kind {
        self.family.kind()
    }

    /// For a Clay code, the Reed-Solomon code of each of its planes.
    pub fn of_planes(&self) -> Self {
        let grid = Grid::of(self);
        let k = grid.slots() - grid.width;
        Self::of(Family::ReedSolomon, grid.slots(), k, k)
    }

    /// How many helper products are as long as a shard.
    pub fn blocks(&self) -> usize {
        match self.kind() {
            Kind::Mbr => self.d,
            Kind::Msr => self.d - self.k + 1,
            Kind::ReedSolomon | Kind::Rack => 1,
            Kind::Clay => self.n - self.k,
        }
    }

    /// How many all-zero nodes shortening removes.
    pub fn shortened(&self) -> usize {
        if self.kind() == Kind::Msr { self.d + 2 - 2 * self.k } else { 0 }
    }

    pub fn beta(&self) -> u64 {
        match self.kind() {
            Kind::Clay => Grid::of(self).planes() / self.blocks() as u64,
            Kind::Rack => Racks::of(self).count as u64 - 1,
            _ => (self.m as u64).pow(2),
        }
    }

    pub fn alpha(&self) -> u64 {
        self.beta() * self.blocks() as u64
    }

    pub fn message_symbols(&self) -> u64 {
        let [k, d, m] = [self.k, self.d, self.m].map(|value| value as u64);
        match self.kind() {
            Kind::Mbr => k * m * (k * m + 1) / 2 + k * m * m * (d - k),
            Kind::Msr => self.alpha() * (k - 1) + self.alpha() / m,
            Kind::ReedSolomon | Kind::Clay => k * self.alpha(),
            Kind::Rack => Racks::of(self).message_symbols() as u64,
        }
    }

    /// The largest n that the field has points for.
    pub fn capacity(&self) -> usize {
        let Some(order) = power(self.q, self.m) else {
            return MAX_PARAMETER;
        };
        let nodes = match (self.kind(), self.form) {
            (Kind::Msr, _) => self.msr_classes(order).saturating_sub(self.shortened() as u64),
            (Kind::Clay, _) => order - order % self.blocks() as u64,
            (Kind::Rack, _) => order - order % Racks::of(self).size as u64,
            (_, Form::Vandermonde) => order - 1,
            (_, Form::Systematic | Form::Transfer) => order.saturating_sub((self.d - self.k) as u64),
        };
        nodes.min(MAX_PARAMETER as u64) as usize
    }

    /// Counts the minimal polynomials of degree m among the possible values of λ: condition B1,
    /// without the short cyclotomic cosets.
    fn msr_classes(&self, order: u64) -> u64 {
        let lambdas = (order - 1) / gcd(self.blocks() as u64, order - 1);
        let mut by_degree: Vec<(usize, u64)> = Vec::new();
        for degree in (1..=self.m).filter(|&degree| self.m.is_multiple_of(degree)) {
            let in_subfield = gcd(lambdas, (self.q as u64).pow(degree as u32) - 1);
            let lower = by_degree.iter().filter(|(lower, _)| degree.is_multiple_of(*lower));
            by_degree.push((degree, in_subfield - lower.map(|(_, count)| count).sum::<u64>()));
        }
        by_degree.last().map_or(0, |(_, count)| count / self.m as u64)
    }

    fn smallest_m(&self, from: usize, n: usize) -> usize {
        (from..).find(|&m| Self { m, ..*self }.capacity() >= n.min(MAX_PARAMETER)).unwrap_or(from)
    }

    /// This shape with the smallest m that leaves room to widen. Needs valid degrees.
    pub fn with_default_m(self) -> Self {
        let m = if self.family.is_scalar() { 1 } else { self.smallest_m(1, self.n + ROOM_TO_WIDEN) };
        Self { m, ..self }
    }

    /// The conditions that do not involve m.
    pub fn check_degrees(&self) -> Result<(), Error> {
        let Self { family, n, k, d, .. } = *self;
        let refuse = |condition: String, remedy: String| Err(Error::impossible(condition, remedy));
        Field::check_order(self.q)?;
        if n.max(k).max(d) > MAX_PARAMETER {
            let condition = format!("n={n}, k={k} and d={d} must be at most {MAX_PARAMETER}");
            return refuse(condition, format!("use n={MAX_PARAMETER} or fewer"));
        }
        let least_k = if self.kind() == Kind::Msr { 2 } else { 1 };
        if k < least_k {
            return refuse(format!("{family} needs k >= {least_k}, but k={k}"), format!("use k={least_k}"));
        }
        let is_single_copy = self.kind() == Kind::ReedSolomon && (n, k) == (1, 1);
        if n <= k && !is_single_copy {
            return refuse(format!("a code needs k < n, but k={k} and n={n}"), format!("use n={}", k + 1));
        }
        if self.kind() == Kind::ReedSolomon && (d != k || self.form != Form::Systematic) {
            return refuse(format!("rs is systematic and repairs from k={k} shards"), "leave out d and form".into());
        }
        if self.kind() == Kind::Clay {
            return self.check_clay();
        }
        if self.kind() == Kind::Rack {
            return self.check_rack();
        }
        if self.form == Form::Transfer && family != Family::PmMbr {
            let condition =
                format!("only pm-mbr has the transfer form, as {family} cannot store its message in helper products");
            return refuse(condition, format!("use pm-mbr:n={n},k={k},d={},form=transfer", n - 1));
        }
        let least_d = if self.kind() == Kind::Msr { 2 * k - 2 } else { k };
        if d < least_d || (d >= n && !is_single_copy) {
            let bound = if self.kind() == Kind::Msr { "2k-2" } else { "k" };
            let remedy = if least_d < n {
                format!("use d={}", d.clamp(least_d, n - 1))
            } else {
                format!("use n={},k={k},d={least_d} or n={n},k={},d={}", least_d + 1, n.div_ceil(2), n - 1)
            };
            return refuse(format!("{family} needs {bound} <= d < n, but n={n}, k={k} and d={d}"), remedy);
        }
        if self.shortened() > 0 && self.form == Form::Vandermonde {
            let condition = format!("d={d} > 2k-2 needs shortening, and so the systematic form");
            return refuse(condition, format!("leave out form, or use d={least_d}"));
        }
        Ok(())
    }

    /// Needs 1 ≤ k < n.
    fn check_clay(&self) -> Result<(), Error> {
        let Self { n, k, d, q, form, .. } = *self;
        if n - k < 2 {
            let condition = format!("clay needs n-k >= 2, but n={n} and k={k}");
            return Err(Error::impossible(condition, format!("use n={} or rs:n={n},k={k}", k + 2)));
        }
        if d != n - 1 || q != 256 || form != Form::Systematic {
            let condition = format!("clay is systematic over GF(256), and repairs from all n-1={} other shards", n - 1);
            return Err(Error::impossible(condition, "leave out d, q and form"));
        }
        let grid = Grid::of(self);
        if grid.planes() > MAX_PLANES {
            let limit = format!("{self} has {}^{} symbols in a shard", grid.width, grid.sections);
            return Err(Error::TooLarge { limit, remedy: "use clay:n=14,k=10".into() });
        }
        Ok(())
    }

    /// Needs k < n.
    fn check_rack(&self) -> Result<(), Error> {
        let Self { n, k, d, q, form, .. } = *self;
        let size = n - k - 1;
        if size == 0 || !n.is_multiple_of(size) {
            let condition = format!("rack needs n-k-1 to divide n, but n={n} and k={k}");
            return Err(Error::impossible(condition, "write it like rack:hosts=4,per=3"));
        }
        Self::of_racks(Racks::of(self))?;
        if d != k || q != 256 || form != Form::Systematic {
            return Err(Error::impossible("rack is systematic over GF(256)", "leave out d, q and form"));
        }
        Ok(())
    }

    pub fn of_racks(racks: Racks) -> Result<Self, Error> {
        let Racks { count, size } = racks;
        if !RACK_SIZES.contains(&size) {
            let nearest = RACK_SIZES.into_iter().rfind(|&fitting| fitting < size).unwrap_or(1);
            let condition = format!("rack needs per to be one of {RACK_SIZES:?}, but per={size}");
            return Err(Error::impossible(condition, format!("use per={nearest}")));
        }
        let most = 256 / size;
        if !(FEWEST_RACKS..=most).contains(&count) {
            let condition =
                format!("rack with per={size} needs from {FEWEST_RACKS} to {most} hosts, but hosts={count}");
            return Err(Error::impossible(condition, format!("use hosts={}", count.clamp(FEWEST_RACKS, most))));
        }
        Ok(Self::of(Family::Rack, racks.n(), racks.k(), racks.k()))
    }

    /// How many consecutive shards belong on one host.
    pub fn rack_size(&self) -> usize {
        if self.kind() == Kind::Rack { Racks::of(self).size } else { 1 }
    }

    /// Whether `helper` has to read more of its shard for `lost` than some other helpers do.
    pub fn is_costly_helper(&self, helper: usize, lost: usize) -> bool {
        self.form == Form::Transfer && transfer::neighbours(self, helper).all(|neighbour| neighbour != lost)
    }

    pub fn can_widen(&self) -> bool {
        !matches!(self.kind(), Kind::Clay | Kind::Rack)
    }

    pub fn check(&self) -> Result<(), Error> {
        self.check_degrees()?;
        let Self { family, n, k, q, m, .. } = *self;
        let most_m = if family.is_scalar() { 1 } else { MAX_PARAMETER };
        if !(1..=most_m).contains(&m) {
            let condition = format!("{family} needs b/k from 1 to {most_m}, but it is {m}");
            return Err(Error::impossible(condition, format!("use b={}", self.with_default_m().m * k)));
        }
        let capacity = self.capacity();
        if n <= capacity {
            return Ok(());
        }
        let rule = match (self.kind(), self.form) {
            (Kind::Msr, _) => "condition B1: a full cyclotomic coset for each node",
            (Kind::ReedSolomon | Kind::Rack, _) => "n <= q",
            (Kind::Clay, _) => "n, rounded up to a multiple of n-k, is at most q",
            (Kind::Mbr, Form::Systematic | Form::Transfer) => "n+d-k <= q^(b/k)",
            (Kind::Mbr, Form::Vandermonde) => "n < q^(b/k)",
        };
        let remedy = if self.kind() == Kind::Clay {
            "use fewer nodes".into()
        } else if family.is_scalar() {
            let fits = |&q: &usize| Self { q, ..*self }.capacity() >= n;
            let binary = (1..=16).map(|bits| 1 << bits).find(fits);
            binary.map_or("use fewer nodes".into(), |q| format!("use q={q}"))
        } else {
            format!("use b={}", self.smallest_m(m, n) * k)
        };
        let b = m * k;
        let condition = format!("{family} with q={q} and b={b} allows at most n={capacity}, not n={n} ({rule})");
        Err(Error::impossible(condition, remedy))
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.kind() == Kind::Rack {
            let Racks { count, size } = Racks::of(self);
            return write!(f, "rack:hosts={count},per={size}");
        }
        write!(f, "{}:n={},k={}", self.family, self.n, self.k)?;
        if self.family.fixed_d(self.n, self.k).is_none() {
            write!(f, ",d={}", self.d)?;
        }
        if self.q != self.family.default_q() {
            write!(f, ",q={}", self.q)?;
        }
        if self.m != self.with_default_m().m {
            write!(f, ",b={}", self.m * self.k)?;
        }
        if self.form != Form::Systematic {
            write!(f, ",form={}", self.form.name())?;
        }
        Ok(())
    }
}
