//! The text form of a code's parameters.

use std::{collections::BTreeMap, fmt, str::FromStr};

use crate::{
    Error, Family, Symbol, limits,
    racks::Racks,
    shape::{Form, Shape},
};

const KEYS: &[&str] = &["n", "k", "d", "q", "b", "form", "modulus", "polynomial", "points"];
const RACK_KEYS: &[&str] = &["hosts", "per", "modulus", "polynomial"];

/// The parameters of a code, written `FAMILY:n=..,k=..,d=..[,q=..][,b=..]` or `rack:hosts=..,per=..`.
///
/// `k+m`, such as `4+2`, stands for the default family with n = k+m and d = n−1. A family's name
/// may be in any letter case.
///
/// Parsing checks that a code of these sizes exists. `rs` and `clay` need no `d`. With
/// `form=transfer`, a repair of `pm-mbr` is a plain copy. The other keys are rarely needed:
/// `form=vandermonde` for the paper's non-systematic form, and `modulus`, `polynomial` and
/// `points`, each a list such as `1:1:0:0:1`, in place of the library's choices.
/// [`Code::new`](crate::Code::new) checks those lists.
///
/// ```
/// let profile: regrow_codec::Profile = "nmsr:n=12,k=6,d=10".parse()?;
/// assert_eq!((profile.q(), profile.b()), (2, 42));
/// # Ok::<(), regrow_codec::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Profile {
    pub(crate) shape: Shape,
    // `None` leaves the choice to the library.
    pub(crate) modulus: Option<Vec<Symbol>>,
    pub(crate) polynomial: Option<Vec<Symbol>>,
    pub(crate) points: Option<Vec<u64>>,
}

impl Profile {
    /// The family's code for `n` shards, any `k` of which reconstruct and any `d` of which
    /// regenerate another, over its usual field.
    pub fn new(family: Family, n: usize, k: usize, d: usize) -> Result<Self, Error> {
        let shape = Shape::of(family, n, k, d);
        shape.check_degrees()?;
        Self::checked(shape.with_default_m())
    }

    /// The `rack` code with `per` shards on each of so many hosts.
    pub fn of_racks(hosts: usize, per: usize) -> Result<Self, Error> {
        Self::checked(Shape::of_racks(Racks { count: hosts, size: per })?)
    }

    pub(crate) fn checked(shape: Shape) -> Result<Self, Error> {
        shape.check()?;
        Ok(Self { shape, modulus: None, polynomial: None, points: None })
    }

    /// Refuses a code whose plans a daemon could not compile in about a second and some tens of
    /// megabytes. Later releases may allow more.
    pub fn check_cluster_limits(&self) -> Result<(), Error> {
        limits::CLUSTER.check(&self.shape)
    }

    /// The family.
    pub fn family(&self) -> Family {
        self.shape.family
    }

    /// The number of shards.
    pub fn n(&self) -> usize {
        self.shape.n
    }

    /// The number of shards that reconstruct the message.
    pub fn k(&self) -> usize {
        self.shape.k
    }

    /// The number of helpers that regenerate a shard.
    pub fn d(&self) -> usize {
        self.shape.d
    }

    /// How many consecutive shards make a *rack*, which belongs on one host. It is 1 for all families but `rack`.
    pub fn rack_size(&self) -> usize {
        self.shape.rack_size()
    }

    /// The order of the field.
    pub fn q(&self) -> usize {
        self.shape.q
    }

    /// The paper's b: k times the degree of the extension field.
    pub fn b(&self) -> usize {
        self.shape.m * self.shape.k
    }
}

impl Default for Profile {
    /// `nmbr:n=6,k=4,d=5`.
    fn default() -> Self {
        Self::new(Family::Nmbr, 6, 4, 5).expect("the default profile is valid")
    }
}

/// The `key=value` pairs of a profile.
struct Settings<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Settings<'a> {
    fn parse(text: &'a str, keys: &[&str]) -> Result<Self, Error> {
        let mut settings = BTreeMap::new();
        for pair in text.split(',') {
            let (key, value) =
                pair.split_once('=').ok_or_else(|| Error::Syntax(format!("{pair:?} is not KEY=VALUE")))?;
            let key = key.trim();
            if !keys.contains(&key) {
                return Err(Error::Syntax(format!("unknown key {key:?}; the keys are {}", keys.join(", "))));
            }
            if settings.insert(key, value.trim()).is_some() {
                return Err(Error::Syntax(format!("{key} is given twice")));
            }
        }
        Ok(Self(settings))
    }

    fn number(&self, key: &str) -> Result<Option<usize>, Error> {
        self.0.get(key).map(|text| whole_number(key, text)).transpose()
    }

    fn required(&self, key: &str) -> Result<usize, Error> {
        let example =
            || if RACK_KEYS.contains(&key) { "rack:hosts=4,per=3".into() } else { Profile::default().to_string() };
        let missing = || Error::Syntax(format!("{key} is missing; write it like {}", example()));
        self.number(key)?.ok_or_else(missing)
    }

    fn shape(&self, family: Family) -> Result<Shape, Error> {
        if family == Family::Rack {
            return Shape::of_racks(Racks { count: self.required("hosts")?, size: self.required("per")? });
        }
        let n = self.required("n")?;
        let k = self.required("k")?;
        let d = match family.fixed_d(n, k) {
            Some(fixed) => self.number("d")?.unwrap_or(fixed),
            None => self.required("d")?,
        };
        let form = self.form()?;
        let q = self.number("q")?.unwrap_or(family.default_q());
        let mut shape = Shape { form, q, ..Shape::of(family, n, k, d) };
        shape.check_degrees()?;
        shape = shape.with_default_m();
        if let Some(b) = self.number("b")? {
            if !b.is_multiple_of(k) {
                let above = Shape { m: b.div_ceil(k), ..shape };
                let nearest = if above.check().is_ok() { above } else { shape };
                let condition = format!("k={k} must divide b={b}");
                return Err(Error::impossible(condition, format!("use b={}", nearest.m * k)));
            }
            shape.m = b / k;
        }
        Ok(shape)
    }

    fn form(&self) -> Result<Form, Error> {
        let Some(&name) = self.0.get("form") else { return Ok(Form::Systematic) };
        let unknown = || Error::Syntax(format!("form is systematic, vandermonde or transfer, not {name:?}"));
        Form::ALL.into_iter().find(|form| form.name() == name).ok_or_else(unknown)
    }

    fn list<T: FromStr>(&self, key: &str) -> Result<Option<Vec<T>>, Error> {
        self.0.get(key).map(|text| text.split(':').map(|item| whole_number(key, item)).collect()).transpose()
    }
}

fn whole_number<T: FromStr>(key: &str, text: &str) -> Result<T, Error> {
    text.parse().map_err(|_| Error::Syntax(format!("{text:?} is not a whole number in the range of {key}")))
}

impl FromStr for Profile {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if let Some((k, m)) = text.split_once('+').filter(|_| !text.contains(':')) {
            let k: usize = whole_number("k", k.trim())?;
            let n = k.saturating_add(whole_number("m", m.trim())?);
            return Self::new(Self::default().family(), n, k, n.saturating_sub(1));
        }
        let (family, settings) = text.split_once(':').ok_or_else(|| {
            Error::Syntax(format!("{text:?} is not FAMILY:n=..,k=..,d=..; write it like 4+2 or {}", Self::default()))
        })?;
        let family: Family = family.trim().parse()?;
        let settings = Settings::parse(settings, if family == Family::Rack { RACK_KEYS } else { KEYS })?;
        let shape = settings.shape(family)?;
        Ok(Self {
            modulus: settings.list("modulus")?,
            polynomial: settings.list("polynomial")?,
            points: settings.list("points")?,
            ..Self::checked(shape)?
        })
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list<T: ToString>(key: &str, items: Option<&[T]>) -> String {
            let joined = |items: &[T]| items.iter().map(T::to_string).collect::<Vec<_>>().join(":");
            items.map_or(String::new(), |items| format!(",{key}={}", joined(items)))
        }
        f.pad(&format!(
            "{}{}{}{}",
            self.shape,
            list("modulus", self.modulus.as_deref()),
            list("polynomial", self.polynomial.as_deref()),
            list("points", self.points.as_deref()),
        ))
    }
}
