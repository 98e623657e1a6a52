//! The compiled plans against the paper's symbol-level codes, through the documented layouts.

mod common;

use common::{SMALL, Stripe, all_but, code, random_bytes};
use regrow_codec::{
    Code, Family, Symbol,
    reference::{ClayCode, PaperCode, RackCode},
};

/// The packet of a shard or product that holds the entry at `(row, column)` of its matrix.
fn packet_index(code: &Code, packets: usize, row: usize, column: usize) -> usize {
    let profile = code.profile();
    let m = code.beta().isqrt();
    let is_msr = matches!(profile.family(), Family::Nmsr | Family::PmMsr);
    let blocks = packets / (m * m);
    let block = column / m;
    let within = column % m;
    if profile.to_string().contains("vandermonde") {
        row * blocks * m + column
    } else if is_msr {
        (within * blocks + block) * m + row
    } else {
        let entries = Vec::from_iter((0..m).flat_map(|row| (0..m).map(move |column| (row, column))));
        let (lower, upper): (Vec<_>, Vec<_>) = entries.into_iter().partition(|(row, column)| row > column);
        block * m * m + lower.into_iter().chain(upper).position(|entry| entry == (row, within)).unwrap()
    }
}

/// The first codeword in some short packets, as a matrix listed row by row.
fn first_codeword(stripe: &Stripe, bytes: &[u8]) -> Vec<Symbol> {
    let code = &stripe.code;
    let len = stripe.geometry.packet_len;
    let packets = bytes.len() / len;
    let q = code.profile().q() as u64;
    let columns = packets / code.beta().isqrt();
    let symbol = |index| {
        let packet = &bytes[packet_index(code, packets, index / columns, index % columns) * len..][..len];
        (packet.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)) % q) as Symbol
    };
    (0..packets).map(symbol).collect()
}

fn borrowed(sent: &[(usize, Vec<Symbol>)]) -> Vec<(usize, &[Symbol])> {
    sent.iter().map(|(node, symbols)| (*node, &symbols[..])).collect()
}

#[test]
fn shards_and_products_are_those_of_the_paper() {
    for spec in SMALL.iter().filter(|spec| !["rs", "clay", "transfer", "rack"].iter().any(|word| spec.contains(word))) {
        let code = code(spec);
        let paper = PaperCode::from_code(&code).unwrap();
        let stripe = Stripe::random(&code, 2, 4);
        let removed = if spec.contains("msr") { code.d() + 2 - 2 * code.k() } else { 0 };
        let zeros = |len| (0..removed).map(move |node| (node, vec![0; len]));
        let stored = stripe.shards.iter().map(|shard| first_codeword(&stripe, shard));
        let shards: Vec<_> = zeros(code.alpha()).chain((removed..).zip(stored)).collect();

        let message = paper.reconstruct(&borrowed(&shards[code.n() - code.k()..])).unwrap();
        assert_eq!(Vec::from_iter(paper.encode(&message).unwrap().into_iter().enumerate()), shards, "{spec}");

        for lost in 0..code.n() {
            let helpers = &all_but(code.n(), lost)[..code.d()];
            let mut products: Vec<_> = zeros(code.beta()).collect();
            for (helper, product) in helpers.iter().zip(stripe.products(lost, helpers)) {
                let (node, shard) = &shards[helper + removed];
                let expected = paper.helper_product(shard, lost + removed).unwrap();
                assert_eq!(first_codeword(&stripe, &product), expected, "{spec}: {helper} for {lost}");
                products.push((*node, expected));
            }
            assert_eq!(
                paper.regenerate(lost + removed, &borrowed(&products)).unwrap(),
                shards[lost + removed].1,
                "{spec}"
            );
        }
    }
}

/// The first codeword in some packets of a code whose blocks are single symbols.
fn first_symbols(stripe: &Stripe, bytes: &[u8]) -> Vec<Symbol> {
    let q = stripe.code.profile().q() as u64;
    let symbol = |packet: &[u8]| (packet.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)) % q) as Symbol;
    bytes.chunks(stripe.geometry.packet_len).map(symbol).collect()
}

#[test]
fn the_transfer_form_stores_the_helper_products_of_the_papers_code() {
    for spec in SMALL.iter().filter(|spec| spec.contains("transfer")) {
        let code = code(spec);
        let paper = PaperCode::from_code(&code).unwrap();
        let stripe = Stripe::random(&code, 2, 17);
        let stored: Vec<_> = stripe.shards.iter().map(|shard| first_symbols(&stripe, shard)).collect();
        let plain_shard = |node: usize| {
            let neighbours = all_but(code.d() + 1, node).into_iter();
            let products: Vec<_> = neighbours.zip(&stored[node]).map(|(other, &edge)| (other, vec![edge])).collect();
            (node, paper.regenerate(node, &borrowed(&products)).unwrap())
        };
        let plain: Vec<_> = (0..code.n()).map(plain_shard).collect();

        let message = paper.reconstruct(&borrowed(&plain[..code.k()])).unwrap();
        assert_eq!(Vec::from_iter(paper.encode(&message).unwrap().into_iter().enumerate()), plain, "{spec}");
        for (helper, shard) in &plain {
            for lost in all_but(code.n(), *helper) {
                let product = first_symbols(&stripe, &stripe.products(lost, &[*helper])[0]);
                assert_eq!(product, paper.helper_product(shard, lost).unwrap(), "{spec}: {helper} for {lost}");
            }
        }
    }
}

#[test]
fn clay_shards_meet_the_definition_and_helpers_send_their_planes() {
    for spec in SMALL.iter().filter(|spec| spec.contains("clay")).chain(&["clay:n=12,k=8", "clay:n=14,k=10"]) {
        let code = code(spec);
        let reference = ClayCode::from_code(&code).unwrap();
        let stripe = Stripe::random(&code, 1, 18);
        let mut shards: Vec<_> = stripe.shards.iter().map(|shard| first_symbols(&stripe, shard)).collect();
        assert!(reference.is_codeword(&shards), "{spec}");
        for lost in 1..code.n() {
            let product = first_symbols(&stripe, &stripe.products(lost, &[0])[0]);
            assert_eq!(product, reference.helper_product(&shards[0], lost), "{spec}: {lost}");
        }
        shards[1][2] ^= 1;
        assert!(!reference.is_codeword(&shards), "{spec}");
    }
}

#[test]
fn the_shards_of_the_rack_codes_polynomials_are_those_that_their_message_encodes_to() {
    let larger =
        ["rack:hosts=4,per=3", "rack:hosts=6,per=3", "rack:hosts=5,per=4", "rack:hosts=4,per=5", "rack:hosts=4,per=8"];
    for spec in SMALL.iter().filter(|spec| spec.contains("rack")).chain(&larger) {
        let code = code(spec);
        for seed in 0..8 {
            let coefficients = Vec::from_iter(random_bytes(seed, code.message_symbols()).into_iter().map(Symbol::from));
            let shards = RackCode::from_code(&code).unwrap().encode(&coefficients).unwrap();
            let places = (0..code.message_symbols()).map(|symbol| code.locate(symbol)[0]);
            let stripe = Stripe::encode(&code, places.map(|(shard, packet)| shards[shard][packet] as u8).collect());
            assert!(stripe.shards.iter().map(|shard| first_symbols(&stripe, shard)).eq(shards), "{spec}");
        }
    }
}
