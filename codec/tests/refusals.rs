//! Bad input gets an error that names the fault and the way out.

mod common;

use common::{SMALL, Stripe, code, random_bytes};
use regrow_codec::{Code, Error, Family, Profile, reference::PaperCode};

fn refusal(spec: &str) -> String {
    let outcome = spec.parse().and_then(|profile| Code::new(&profile)).and_then(|code| code.check_cluster_limits());
    outcome.expect_err(spec).to_string()
}

#[test]
fn profiles_are_refused_with_the_nearest_values() {
    for (spec, fault, remedy) in [
        ("", "is not FAMILY", "nmbr:n=6,k=4,d=5"),
        ("raid:n=6,k=4", "unknown family \"raid\"", "nmbr-subspace, clay, rack"),
        ("nmbr:n=6,k=4", "d is missing", "nmbr:n=6,k=4,d=5"),
        ("nmbr:n=6,k=4,d=5,m=4", "unknown key \"m\"", "points"),
        ("nmbr:n=6,k=4,d=5,d=5", "d is given", "twice"),
        ("nmbr:n=-6,k=4,d=5", "\"-6\" is not a whole number", "n"),
        ("nmbr:n=6,k=0,d=5", "k >= 1", "use k=1"),
        ("nmbr:n=4,k=4,d=4", "k < n", "use n=5"),
        ("nmbr:n=6,k=4,d=6", "k <= d < n", "use d=5"),
        ("nmbr:n=6,k=4,d=5,q=6", "prime power", "use q=5 or q=7"),
        ("nmbr:n=6,k=4,d=5,q=99999999999", "prime power", "use q=65536"),
        ("nmbr:n=6,k=4,d=5,b=18", "k=4 must divide b=18", "use b=20"),
        ("nmbr:n=6,k=4,d=5,b=0", "b/k from 1", "use b=16"),
        ("nmbr:n=6,k=4,d=5,b=8", "at most n=3", "use b=12"),
        ("nmbr:n=8,k=2,d=3,b=6,form=vandermonde", "at most n=7", "use b=8"),
        ("nmbr:n=6,k=4,d=5,polynomial=1:0:0:0:1", "irreducible", "chosen"),
        ("nmbr:n=6,k=4,d=5,points=1:2:3:4:5:5", "5 is repeated", "chosen"),
        ("nmsr:n=12,k=6,d=9", "2k-2 <= d", "use d=10"),
        ("nmsr:n=6,k=4,d=5", "2k-2 <= d", "use n=7,k=4,d=6 or n=6,k=3,d=5"),
        ("nmsr:n=12,k=6,d=10,b=36", "B1", "use b=42"),
        ("nmsr:n=4,k=2,d=2,b=10,points=2:3:4:7", "conjugate", "chosen"),
        ("pm-mbr:n=6,k=4,d=5,b=8", "b/k from 1 to 1", "use b=4"),
        ("pm-msr:n=60,k=6,d=10", "at most n=51", "use q=64"),
        ("rs:n=300,k=200", "at most n=256", "use q=512"),
        ("rs:n=6,k=4,d=5", "repairs from k=4", "leave out d and form"),
        ("pm-mbr:n=6,k=4,d=5,form=copy", "vandermonde or transfer", "\"copy\""),
        ("nmbr:n=6,k=4,d=5,form=transfer", "only pm-mbr", "use pm-mbr:n=6,k=4,d=5,form=transfer"),
        ("clay:n=5,k=4", "n-k >= 2", "use n=6 or rs:n=5,k=4"),
        ("clay:n=0,k=1", "k < n", "use n=2"),
        ("clay:n=6,k=4,d=4", "all n-1=5", "leave out d, q and form"),
        ("clay:n=6,k=4,q=16", "GF(256)", "leave out d, q and form"),
        ("clay:n=256,k=1", "at most n=255", "use fewer nodes"),
        ("clay:n=200,k=198", "2^100 symbols", "use clay:n=14,k=10"),
        ("rack:n=12,k=8", "unknown key \"n\"", "hosts, per, modulus, polynomial"),
        ("rack:hosts=4", "per is missing", "rack:hosts=4,per=3"),
        ("rack:hosts=2,per=3", "from 3 to 85 hosts", "use hosts=3"),
        ("rack:hosts=18446744073709551615,per=4", "from 3 to 64 hosts", "use hosts=64"),
        ("rack:hosts=4,per=6", "one of [1, 2, 3, 4, 5, 8]", "use per=5"),
        ("rack:hosts=4,per=0", "per=0", "use per=1"),
        ("rs:hosts=4,per=3", "unknown key \"hosts\"", "points"),
    ] {
        let message = refusal(spec);
        assert!(message.contains(fault) && message.ends_with(remedy), "{spec}: {message}");
    }
}

#[test]
fn an_oversized_code_is_refused_with_one_that_fits() {
    for spec in [
        "nmbr:n=2000,k=4,d=5",
        "nmbr:n=260,k=220,d=240,b=3684780",
        "nmbr:n=300,k=200,d=250",
        "nmsr:n=20,k=10,d=18,b=700",
        "nmsr:n=1000,k=400,d=798,b=76000",
        "rs:n=65535,k=30000,q=65536",
        "clay:n=40,k=36",
        "rack:hosts=60,per=4",
    ] {
        let message = refusal(spec);
        let nearest: Profile =
            message.strip_prefix("too large").unwrap().rsplit_once("; use ").unwrap().1.parse().unwrap();
        let fits = Code::new(&nearest).unwrap();
        assert!(message.contains("the codec allows") || fits.check_cluster_limits().is_ok(), "{message}");
    }
    for spec in
        SMALL.iter().chain(&["nmbr:n=300,k=10,d=20", "nmsr:n=55,k=27,d=52", "clay:n=20,k=16", "rack:hosts=16,per=4"])
    {
        code(spec).check_cluster_limits().unwrap();
    }
    for k in 1..256 {
        Profile::new(Family::ReedSolomon, 256, k, k).unwrap().check_cluster_limits().unwrap();
    }
}

#[test]
fn wrong_indices_and_buffers_are_errors() {
    let Stripe { code, geometry, message, mut shards } = Stripe::random(&code("nmbr:n=6,k=4,d=5"), 3, 11);
    assert!(matches!(code.helper(6), Err(Error::NoSuchShard { index: 6, n: 6, .. })));
    assert_eq!(code.regenerator(2, &[0, 1, 2, 3, 4]).unwrap_err(), Error::RepeatedShard(2));
    assert_eq!(code.reconstructor(&[0, 1, 1, 3]).unwrap_err(), Error::RepeatedShard(1));
    assert_eq!(code.reconstructor(&[0, 1, 3]).unwrap_err().to_string(), "got 3 shards, need exactly 4");

    let encoder = code.encoder().unwrap();
    let mut outputs = Vec::from_iter(shards.iter_mut().map(Vec::as_mut_slice));
    let fault = |result: Result<(), Error>| result.unwrap_err().to_string();
    assert_eq!(
        fault(encoder.run(&geometry, &[&message[1..]], &mut outputs)),
        "got 599 bytes in an input, need exactly 600"
    );
    assert_eq!(fault(encoder.run(&geometry, &[&message], &mut outputs[1..])), "got 5 outputs, need exactly 6");
    assert!(encoder.run(&code.geometry(usize::MAX), &[&message], &mut outputs).is_err());
    outputs[5] = &mut [];
    assert_eq!(fault(encoder.run(&geometry, &[&message], &mut outputs)), "got 0 bytes in an output, need exactly 240");
}

#[test]
fn what_a_code_cannot_do_is_refused_with_what_it_can() {
    assert!(code("clay:n=6,k=4").widen(8).unwrap_err().to_string().ends_with("`regrow recode`"));
    assert!(code("rack:hosts=4,per=3").widen(15).unwrap_err().to_string().ends_with("`regrow recode`"));
    assert!(Profile::new(Family::Rack, 12, 6, 6).unwrap_err().to_string().ends_with("rack:hosts=4,per=3"));
    let transfer = code("pm-mbr:n=6,k=4,d=5,form=transfer");
    assert!(transfer.helper(0).unwrap_err().to_string().ends_with("call helper_from"));
    assert_eq!(transfer.helper_from(2, 2).unwrap_err(), Error::RepeatedShard(2));
}

#[test]
fn garbage_shards_give_garbage_without_a_panic() {
    for spec in SMALL {
        let mut stripe = Stripe::random(&code(spec), 30, 12);
        for (seed, shard) in stripe.shards.iter_mut().enumerate() {
            *shard = random_bytes(seed as u64, shard.len());
        }
        let code = &stripe.code;
        assert!(stripe.reconstruct(&Vec::from_iter(1..=code.k())) != stripe.message, "{spec}");
        assert!(stripe.regenerate(0, &Vec::from_iter(1..=code.d())) != stripe.shards[0], "{spec}");
    }
}

#[test]
fn the_symbol_level_codes_check_their_input() {
    let paper = |spec: &str| PaperCode::new(&spec.parse().unwrap());
    let code = paper("nmbr:n=4,k=2,d=3,q=5,b=2").unwrap();
    assert!(matches!(code.encode(&[1, 2, 3, 4, 5]), Err(Error::NotInField { symbol: 5, q: 5, .. })));
    assert!(matches!(code.helper_product(&[1, 2], 0), Err(Error::Count { found: 2, needed: 3, .. })));
    assert!(paper("nmbr:n=6,k=3,d=4,b=12,polynomial=1:1:1:1:1").unwrap_err().to_string().contains("exponent 5"));
    assert!(paper("nmsr:n=7,k=3,d=5").unwrap_err().to_string().contains("shortening"));
    assert!(paper("rs:n=6,k=4").is_err() && paper("clay:n=6,k=4").is_err());
}

#[test]
fn the_short_spelling_and_any_letter_case_are_taken_and_nothing_near_them() {
    for spelling in ["4+2", " 4 + 2 ", "NMBR:n=6,k=4,d=5"] {
        assert_eq!(spelling.parse::<Profile>().unwrap(), Profile::default());
    }
    assert_eq!("Pm-Mbr:n=6,k=4,d=5".parse::<Profile>().unwrap().to_string(), "pm-mbr:n=6,k=4,d=5");
    for wrong in ["4+0", "0+2", "0+0", "4+", "+2", "4+2+1", "4+-2", "4+18446744073709551615", "rs:4+2"] {
        assert!(wrong.parse::<Profile>().is_err(), "{wrong}");
    }
}
