//! What is on disk must stay readable: descriptions, shard bytes and widening.

mod common;

use common::{SMALL, Stripe, code};
use regrow_codec::{Code, Error, Kernel};

/// Lines of a description in hex, the BLAKE3 hash of its shards and of one helper product, and a
/// remark. A failure here means a new layout version, never a new hash.
const PINNED: &str = include_str!("pinned-shards.txt");

fn hash_of_stored_bytes(code: &Code) -> String {
    let mut message = vec![0; 838 * code.message_symbols()];
    blake3::Hasher::new().finalize_xof().fill(&mut message);
    let stripe = Stripe::encode(code, message);
    blake3::hash(&[stripe.shards.concat(), stripe.products(code.n() - 1, &[0]).concat()].concat()).to_string()
}

#[test]
fn stored_bytes_are_pinned_on_every_kernel() {
    assert!(PINNED.lines().count() >= 6);
    for line in PINNED.lines() {
        let [description, hash, remark] = Vec::from_iter(line.split(' '))[..] else { panic!("bad line {line}") };
        let code = Code::from_description(&hex::decode(description).unwrap()).unwrap();
        for &kernel in Kernel::available() {
            assert_eq!(hash_of_stored_bytes(&code.with_kernel(kernel).unwrap()), hash, "{remark} on {kernel}");
        }
    }
}

#[test]
fn descriptions_and_profiles_round_trip() {
    for spec in SMALL.iter().chain(&["nmbr:n=6,k=4,d=5,points=9:8:7:6:5:4"]) {
        let original = code(spec);
        assert!(original.description().len() < 50, "{spec}");
        let read = Code::from_description(original.description()).unwrap();
        assert_eq!(read, original);
        assert_eq!(read.profile(), spec.parse().unwrap());
        assert_eq!(code(&read.profile().to_string()), original);
    }
}

#[test]
fn a_newer_layout_is_refused_by_name() {
    let error = Code::from_description(&[4, 0, 0]).unwrap_err();
    assert!(matches!(error, Error::NewerLayout { found: 4, supported: 3, .. }));
    assert!(error.to_string().contains("layout version 4"));
}

/// That is what makes an older reader ask for an upgrade, and not report damage.
#[test]
fn each_code_has_the_first_layout_version_that_knew_it() {
    for spec in SMALL {
        let firsts = [("rack", 3), ("clay", 2), ("transfer", 2), ("", 1)];
        let (_, version) = firsts.into_iter().find(|(word, _)| spec.contains(word)).unwrap();
        assert_eq!(code(spec).description()[0], version, "{spec}");
    }
}

#[test]
fn a_damaged_description_is_refused_or_is_another_working_code() {
    for spec in [
        "nmbr:n=6,k=4,d=5",
        "nmsr:n=7,k=3,d=5",
        "pm-msr:n=7,k=3,d=5",
        "nmbr:n=5,k=3,d=4,q=9",
        "rs:n=7,k=4",
        "clay:n=6,k=4",
        "rack:hosts=4,per=2",
        "pm-mbr:n=6,k=4,d=5,form=transfer",
    ] {
        let intact = code(spec).description().to_vec();
        assert!((0..intact.len()).all(|len| Code::from_description(&intact[..len]).is_err()), "{spec}");
        assert!(Code::from_description(&[&intact[..], &[0]].concat()).is_err(), "{spec}");
        for at in 0..intact.len() {
            for byte in (0..12).chain([0x7f, 0x80, 0x81, 0xff]) {
                let mut damaged = intact.clone();
                damaged[at] = byte;
                let Ok(other) = Code::from_description(&damaged) else { continue };
                assert_eq!(other.description(), damaged);
                let stripe = Stripe::random(&other, 1, 8);
                let last = Vec::from_iter(other.n() - other.k()..other.n());
                assert!(stripe.reconstruct(&last) == stripe.message, "{damaged:?}");
            }
        }
    }
}

#[test]
fn widening_keeps_the_old_shards_and_regenerates_the_new() {
    for spec in [
        "nmbr:n=6,k=4,d=5",
        "nmbr:n=5,k=4,d=4,form=vandermonde",
        "nmbr-subspace:n=6,k=3,d=4",
        "nmsr:n=7,k=3,d=5",
        "pm-mbr:n=5,k=4,d=4",
        "pm-mbr:n=6,k=4,d=5,form=transfer",
        "pm-msr:n=7,k=3,d=5",
        "rs:n=6,k=4",
    ] {
        let narrow = code(spec);
        let n = narrow.n();
        let wide = narrow.widen(narrow.n() + 2).unwrap();
        assert_eq!(narrow.widen(n + 1).unwrap().widen(n + 2).unwrap(), wide);
        assert_eq!(code(&wide.profile().to_string()), wide);
        let old = Stripe::random(&narrow, 9, 9);
        let new = Stripe::random(&wide, 9, 9);
        assert!(old.shards == new.shards[..n], "{spec}");
        assert!(new.regenerate(n + 1, &Vec::from_iter(0..wide.d())) == new.shards[n + 1], "{spec}");
    }
}

#[test]
fn widening_stops_at_the_number_it_names() {
    for (spec, most) in [
        ("nmbr:n=6,k=4,d=5", 15),
        ("nmsr:n=12,k=6,d=10", 18),
        ("nmsr:n=5,k=3,d=4,b=18", 9),
        ("pm-msr:n=12,k=6,d=10", 51),
        ("rs:n=6,k=4", 256),
    ] {
        let code = code(spec);
        for refused in [most + 1, code.n() - 1, usize::MAX] {
            assert!(code.widen(refused).unwrap_err().to_string().ends_with(&format!("up to n={most}")), "{spec}");
        }
        let stripe = Stripe::random(&code.widen(most).unwrap(), 2, 10);
        assert!(stripe.reconstruct(&Vec::from_iter(most - code.k()..most)) == stripe.message, "{spec}");
    }
}
