//! The stored form of a code: three bytes, then LEB128 integers. `docs/codes.md` has the format.

use crate::{
    Error, Family, Profile, Symbol,
    algebra::integers::prime_power,
    construction::{Construction, points},
    limits,
    shape::{Form, Shape},
};

/// The latest layout version that this release reads.
pub const LATEST_LAYOUT: u8 = 3;

/// The first version that had the code. Older readers go on reading the codes that they know, and
/// refuse the others by this number.
pub(crate) fn layout_version(shape: &Shape) -> u8 {
    match (shape.family, shape.form) {
        (Family::Rack, _) => 3,
        (Family::Clay, _) | (_, Form::Transfer) => 2,
        _ => 1,
    }
}

pub(crate) fn write(code: &Construction) -> Vec<u8> {
    let Shape { family, form, n, k, d, q, m } = code.shape;
    let family = Family::ALL.iter().position(|&known| known == family).expect("every family is listed");
    let mut bytes = vec![layout_version(&code.shape), family as u8, form as u8];
    let polynomials = code.field().modulus().iter().chain(code.extension.modulus());
    let numbers = [n, k, d, q, m].map(|value| value as u64).into_iter();
    for mut number in numbers.chain(polynomials.map(|&c| c.into())).chain(code.points.iter().copied()) {
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        bytes.push(number as u8);
    }
    bytes
}

/// Reads a profile that leaves nothing to choose. Its lists are still to be checked.
pub(crate) fn read(bytes: &[u8]) -> Result<Profile, Error> {
    let mut reader = Reader(bytes);
    let version = reader.byte()?;
    if version > LATEST_LAYOUT {
        return Err(Error::NewerLayout { found: version, supported: LATEST_LAYOUT });
    }
    let family = *Family::ALL.get(usize::from(reader.byte()?)).ok_or_else(|| damaged("unknown family"))?;
    let form = *Form::ALL.get(usize::from(reader.byte()?)).ok_or_else(|| damaged("unknown form"))?;
    let mut next = || reader.number::<usize>();
    let shape = Shape { family, form, n: next()?, k: next()?, d: next()?, q: next()?, m: next()? };
    if version != layout_version(&shape) {
        return Err(damaged(&format!("layout version {version} is not that of its family and form")));
    }
    shape.check()?;
    if !limits::LIBRARY.allow(&shape) {
        return Err(damaged(&format!("{shape} is too large for the codec")));
    }
    let modulus_len = prime_power(shape.q).map_or(0, |q| if q.degree == 1 { 0 } else { q.degree + 1 });
    let profile = Profile {
        shape,
        modulus: Some(reader.list::<Symbol>(modulus_len)?),
        polynomial: Some(reader.list(shape.m + 1)?),
        points: Some(reader.list(points::count(&shape))?),
    };
    if reader.0.is_empty() { Ok(profile) } else { Err(damaged("bytes follow its end")) }
}

fn damaged(reason: &str) -> Error {
    Error::Description(reason.into())
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn byte(&mut self) -> Result<u8, Error> {
        self.0.split_off_first().copied().ok_or_else(|| damaged("it ends early"))
    }

    /// Only the shortest encoding is accepted, so that equal codes have equal descriptions.
    fn number<T: TryFrom<u128>>(&mut self) -> Result<T, Error> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte == 0 && shift > 0 {
                break;
            }
            if byte < 0x80 {
                return T::try_from(number).map_err(|_| damaged("a number is out of range"));
            }
        }
        Err(damaged("a number is too long"))
    }

    fn list<T: TryFrom<u128>>(&mut self, len: usize) -> Result<Vec<T>, Error> {
        (0..len).map(|_| self.number()).collect()
    }
}
