use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

const ORDERS: [usize; 14] = [2, 3, 4, 5, 8, 9, 27, 49, 256, 257, 4096, 59049, 65521, 65536];

#[test]
fn fields_obey_the_axioms() {
    let mut random = StdRng::seed_from_u64(1);
    for q in ORDERS {
        let f = Field::new(q).unwrap();
        let p = integers::prime_power(q).unwrap().p;
        for _ in 0..2000 {
            let [a, b, c] = [(); 3].map(|()| random.random_range(0..q) as Symbol);
            let places = std::iter::successors(Some(1), |place| Some(place * p)).take_while(|&place| place < q);
            let digit_sum = |place| (usize::from(a) / place + usize::from(b) / place) % p * place;
            assert_eq!(usize::from(f.add(a, b)), places.map(digit_sum).sum::<usize>(), "{f:?}: {a} + {b}");
            assert_eq!(f.mul(a, f.add(b, c)), f.add(f.mul(a, b), f.mul(a, c)), "{f:?}: {a} ({b} + {c})");
            assert_eq!(f.add(a, f.neg(a)), 0, "{f:?}: {a}");
            assert_eq!(f.inv(a).map(|inverse| f.mul(a, inverse)), (a != 0).then_some(1), "{f:?}: {a}");
        }
    }
}

#[test]
fn a_modulus_need_not_be_primitive() {
    // The field of AES, and the worked product in its standard.
    let field = Field::with_modulus(256, &[1, 1, 0, 1, 1, 0, 0, 0, 1]).unwrap();
    assert_eq!(field.mul(0x57, 0x83), 0xc1);
}

#[test]
fn irreducible_and_primitive_polynomials_come_in_the_known_numbers() {
    for (q, degree, irreducible, primitive) in [(2, 8, 30, 16), (3, 4, 18, 8), (4, 3, 20, 12), (5, 1, 5, 2)] {
        let field = Field::new(q).unwrap();
        let lower = Extension::find(&field, degree);
        let monic = (0..lower.order().unwrap()).map(|number| [lower.element(number), vec![1]].concat());
        let found: Vec<_> = monic.filter_map(|modulus| Extension::new(&field, &modulus).ok()).collect();
        assert_eq!(found.len(), irreducible, "q={q}");
        assert_eq!(found.iter().filter(|e| e.is_primitive() == Some(true)).count(), primitive, "q={q}");
    }
}

#[test]
fn theta_is_a_field_isomorphism() {
    let mut random = StdRng::seed_from_u64(2);
    for (q, degree) in [(2, 70), (9, 3), (256, 8), (65521, 2)] {
        let field = Field::new(q).unwrap();
        let e = Extension::find(&field, degree);
        let [a, b] = [(); 2].map(|()| Vec::from_iter((0..degree).map(|_| random.random_range(0..q) as Symbol)));
        assert_eq!(e.matrix(&e.product(&a, &b)), e.matrix(&a).times(&field, &e.matrix(&b)), "q={q}");
        assert_eq!(e.reciprocal(&a).map(|inverse| e.matrix(&inverse)), e.matrix(&a).inverse(&field), "q={q}");
    }
}

#[test]
#[ignore = "slow"]
fn every_prime_power_up_to_2_to_the_16_has_a_field() {
    let fields = (0..=1 << 16).filter_map(|q| integers::prime_power(q).map(|_| Field::new(q).unwrap()));
    let mut count = 0;
    for field in fields {
        let last = (field.order() - 1) as Symbol;
        assert_eq!(field.mul(last, field.inv(last).unwrap()), 1, "{field:?}");
        count += 1;
    }
    assert_eq!(count, 6542 + 93, "primes, and their higher powers");
}
