//! Every choice of shards and helpers, for small codes.

mod common;

use common::{SMALL, Stripe, all_but, code, random_bytes, subsets};

#[test]
fn any_k_shards_reconstruct() {
    for spec in SMALL {
        let code = code(spec);
        for packet_len in [3, 71] {
            let stripe = Stripe::random(&code, packet_len, 1);
            for mut shards in subsets(&Vec::from_iter(0..code.n()), code.k()) {
                shards.rotate_left(1);
                assert!(stripe.reconstruct(&shards) == stripe.message, "{spec} from {shards:?}");
            }
        }
    }
}

#[test]
fn any_d_helpers_regenerate_any_shard() {
    for spec in SMALL {
        let stripe = Stripe::random(&code(spec), 67, 2);
        let code = &stripe.code;
        for lost in 0..code.n() {
            for mut helpers in subsets(&all_but(code.n(), lost), code.d()) {
                helpers.reverse();
                assert!(stripe.regenerate(lost, &helpers) == stripe.shards[lost], "{spec}: {lost} from {helpers:?}");
            }
        }
    }
}

/// Lengths around a byte, a vector and a strip for each packet, and some that need padding.
#[test]
fn awkward_sizes_survive_every_repair_and_the_loss_of_the_first_shards() {
    for spec in ["pm-mbr:n=6,k=4,d=5,form=transfer", "clay:n=6,k=4", "clay:n=7,k=4", "rack:hosts=4,per=3"] {
        let code = code(spec);
        let symbols = code.message_symbols();
        for whole in [1, 63, 64, 65, 768, 4097].map(|packet_len| packet_len * symbols) {
            for len in [0, 1, whole - 1, whole, whole + 1] {
                let mut message = random_bytes(len as u64, len);
                message.resize(code.geometry(len).message_len, 0);
                let stripe = Stripe::encode(&code, message);
                let last = Vec::from_iter(code.n() - code.k()..code.n());
                assert!(stripe.reconstruct(&last) == stripe.message, "{spec}: {len} bytes");
                for lost in 0..code.n() {
                    assert!(
                        stripe.regenerate(lost, &all_but(code.n(), lost)[..code.d()]) == stripe.shards[lost],
                        "{spec}: {len} bytes"
                    );
                }
            }
        }
    }
}

#[test]
fn clay_with_12_shards_survives_every_loss() {
    let stripe = Stripe::random(&code("clay:n=12,k=8"), 1, 19);
    for shards in subsets(&Vec::from_iter(0..12), 8) {
        assert!(stripe.reconstruct(&shards) == stripe.message, "from {shards:?}");
    }
    for lost in 0..12 {
        assert!(stripe.regenerate(lost, &all_but(12, lost)) == stripe.shards[lost], "{lost}");
    }
}

#[test]
fn rack_codes_with_up_to_15_shards_survive_every_loss() {
    for spec in
        ["rack:hosts=4,per=3", "rack:hosts=5,per=2", "rack:hosts=6,per=2", "rack:hosts=3,per=4", "rack:hosts=5,per=3"]
    {
        let stripe = Stripe::random(&code(spec), 2, 21);
        for shards in subsets(&Vec::from_iter(0..stripe.code.n()), stripe.code.k()) {
            assert!(stripe.reconstruct(&shards) == stripe.message, "{spec} from {shards:?}");
        }
    }
}

#[test]
fn rack_codes_survive_any_host_and_disk_and_read_only_as_much_as_the_message_then() {
    for (hosts, per) in [(4, 2), (4, 3), (6, 3), (6, 4), (8, 3), (4, 5), (4, 8), (12, 1)] {
        let stripe = Stripe::random(&code(&format!("rack:hosts={hosts},per={per}")), 65, 22);
        let code = &stripe.code;
        for (host, disk) in (0..hosts).flat_map(|host| (0..code.n()).map(move |disk| (host, disk))) {
            let shards =
                Vec::from_iter((0..code.n()).filter(|&shard| shard / per != host && shard != disk).take(code.k()));
            assert!(stripe.reconstruct(&shards) == stripe.message, "{code:?} from {shards:?}");
            let plan = code.reconstructor(&shards).unwrap();
            let read: usize = (0..code.k()).flat_map(|input| plan.needs(input)).map(|packets| packets.len()).sum();
            assert_eq!(read, code.message_symbols(), "{code:?} from {shards:?}");
        }
    }
}

/// A new shard has no digest yet, so it is checked by regenerating it from two sets of d helpers
/// among d + 1. That catches a wrong product whichever helper sent it.
#[test]
fn two_regenerations_disagree_if_one_product_is_wrong() {
    for spec in SMALL.iter().filter(|spec| !spec.starts_with("clay") && !spec.starts_with("rack")) {
        let narrow = code(spec);
        let code = narrow.widen(narrow.n() + 1).unwrap_or(narrow);
        let lost = code.n() - 1;
        let d = code.d();
        assert!(lost > d, "{spec} has too few helpers");
        let stripe = Stripe::random(&code, 2, 3);
        let helpers = Vec::from_iter(lost - d - 1..lost);
        let disagreement = |products: &[Vec<u8>]| {
            let first = stripe.regenerate_from(lost, &helpers[..d], &products[..d]);
            xor(&first, &stripe.regenerate_from(lost, &helpers[1..], &products[1..]))
        };
        let products = stripe.products(lost, &helpers);
        assert!(is_zero(&disagreement(&products)), "{spec}");
        for wrong in 0..=d {
            // Disagreement is linear in the error. If the effects of single bits are independent, no
            // error at all goes unseen; outside GF(2) they are only checked to be non-zero.
            let mut effects: Vec<Vec<u8>> = Vec::new();
            for packet in 0..code.beta() {
                let mut products = products.clone();
                products[wrong][packet * stripe.geometry.packet_len] ^= 1;
                let mut effect = disagreement(&products);
                if code.profile().q() == 2 {
                    effect = effects.iter().fold(effect, |effect, earlier| xor(&effect, earlier).min(effect));
                }
                assert!(!is_zero(&effect), "{spec}: packet {packet} from helper {}", helpers[wrong]);
                effects.push(effect);
            }
        }
    }
}

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
