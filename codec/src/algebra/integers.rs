//! The little number theory that the field and capacity arithmetic needs.

pub(crate) fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The distinct prime factors, rising. Trial division: keep `n` under about 2^40.
pub(crate) fn prime_factors(mut n: u64) -> Vec<u64> {
    let mut factors = Vec::new();
    let mut candidate = 2;
    while candidate <= n / candidate {
        if n.is_multiple_of(candidate) {
            factors.push(candidate);
            while n.is_multiple_of(candidate) {
                n /= candidate;
            }
        }
        candidate += 1;
    }
    if n > 1 {
        factors.push(n);
    }
    factors
}

/// The number `p` to the power `degree`, where `p` is prime.
pub(crate) struct PrimePower {
    pub p: usize,
    pub degree: usize,
}

/// `None` if `q` is not one.
pub(crate) fn prime_power(q: usize) -> Option<PrimePower> {
    match prime_factors(q as u64)[..] {
        [p] => Some(PrimePower { p: p as usize, degree: q.ilog(p as usize) as usize }),
        _ => None,
    }
}

/// `q^m`, unless it overflows.
pub(crate) fn power(q: usize, m: usize) -> Option<u64> {
    (q as u64).checked_pow(u32::try_from(m).ok()?)
}
