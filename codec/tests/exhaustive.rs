//! Every choice of shards and helpers, for small codes.

mod common;

use common::{SMALL, Stripe, all_but, code, subsets};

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
