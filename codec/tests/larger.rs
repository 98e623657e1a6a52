//! Codes too large to try every subset. A failing property prints its profile and seed.

mod common;

use common::{Stripe, code};
use proptest::prelude::*;
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use regrow_codec::Code;

/// Encodes, then regenerates and reconstructs from shards that the seed picks.
fn round_trip(code: &Code, packet_len: usize, seed: u64) {
    let stripe = Stripe::random(code, packet_len, seed);
    let mut nodes = Vec::from_iter(0..code.n());
    nodes.shuffle(&mut StdRng::seed_from_u64(seed));
    assert!(stripe.regenerate(nodes[0], &nodes[1..=code.d()]) == stripe.shards[nodes[0]], "{code:?}, seed {seed}");
    assert!(stripe.reconstruct(&nodes[..code.k()]) == stripe.message, "{code:?}, seed {seed}");
}

fn specs() -> impl Strategy<Value = String> {
    let families = prop::sample::select(vec!["nmbr", "nmbr-subspace", "nmsr", "pm-mbr", "pm-msr", "rs"]);
    let orders = prop::sample::select(vec![2, 2, 2, 3, 4, 7, 8, 16, 25, 256, 256, 257, 1024, 65521]);
    (families, orders, 2..7_usize, 0..4_usize, 1..6_usize, any::<bool>()).prop_map(
        |(family, q, k, more_helpers, more_nodes, vandermonde)| {
            let q = if family.starts_with('n') || q >= 256 { q } else { 256 };
            let (d, vandermonde) = match family {
                "rs" => (k, false),
                "nmsr" | "pm-msr" => (2 * k - 2 + more_helpers, vandermonde && more_helpers == 0),
                _ => (k + more_helpers, vandermonde),
            };
            format!(
                "{family}:n={},k={k},d={d},q={q}{}",
                d + more_nodes,
                if vandermonde { ",form=vandermonde" } else { "" }
            )
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(150))]

    #[test]
    fn random_codes_round_trip(spec in specs(), packet_len in 0..150_usize, seed: u64) {
        round_trip(&code(&spec), packet_len, seed);
    }

    #[test]
    fn random_clay_and_transfer_codes_round_trip(k in 1..11_usize, r in 2..6_usize, added in 0..3_usize, seed: u64) {
        let n = k + r;
        round_trip(&code(&format!("clay:n={n},k={k}")), 3, seed);
        round_trip(&code(&format!("pm-mbr:n={},k={k},d={},form=transfer", n + added, n - 1)), 3, seed);
    }
}

#[test]
fn long_packets_round_trip() {
    for (spec, packet_len) in [
        ("nmbr:n=6,k=4,d=5", 70_001),
        ("nmsr:n=6,k=3,d=4", 9_000),
        ("pm-msr:n=12,k=6,d=10", 140_000),
        ("rs:n=9,k=2", 200_003),
        ("pm-mbr:n=6,k=4,d=5,form=transfer", 300_001),
        ("clay:n=6,k=4", 131_073),
        ("clay:n=12,k=8", 8_192),
        ("nmbr:n=6,k=3,d=4,q=3", 3_000),
    ] {
        round_trip(&code(spec), packet_len, 13);
    }
}

#[test]
#[ignore = "slow"]
fn the_papers_first_nmsr_row() {
    let code = code("nmsr:n=20,k=10,d=18,b=2000");
    assert_eq!((code.alpha(), code.message_symbols()), (360_000, 3_241_800));
    round_trip(&code, 1, 14);
}

#[test]
#[ignore = "slow"]
fn binary_nmbr_on_300_nodes() {
    round_trip(&code("nmbr:n=300,k=10,d=20"), 64, 15);
    round_trip(&code("nmbr:n=300,k=280,d=290"), 1, 16);
}

#[test]
fn a_single_copy_is_the_message_itself_and_cannot_be_repaired() {
    let code = regrow_codec::Code::new(&"rs:n=1,k=1".parse().unwrap()).unwrap();
    let code = regrow_codec::Code::from_description(code.description()).unwrap();
    let geometry = code.geometry(64);
    let (message, mut shard) = (vec![7; geometry.message_len], vec![0; geometry.shard_len]);
    code.encoder().unwrap().run(&geometry, &[&message], &mut [&mut shard]).unwrap();
    assert_eq!(shard, message);
    assert!(code.repair(0, &[]).is_err() && code.repair(0, &[0]).is_err());
    assert!("rs:n=2,k=2".parse::<regrow_codec::Profile>().is_err());
}
