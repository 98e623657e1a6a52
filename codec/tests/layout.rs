//! Where message packets lie, and how little each plan reads.

mod common;

use common::{SMALL, Stripe, all_but, code, subsets};
use regrow_codec::{Code, Plan};

fn packets_read(plan: &Plan, inputs: usize) -> usize {
    (0..inputs).flat_map(|input| plan.needs(input)).map(|range| range.len()).sum()
}

fn is_verbatim(code: &Code) -> bool {
    [2, 4, 16, 256, 65536].contains(&code.profile().q()) && !code.profile().to_string().contains("vandermonde")
}

#[test]
fn the_default_code_has_the_documented_sizes() {
    let code = Code::new(&Default::default()).unwrap();
    assert_eq!((code.profile().b(), code.alpha(), code.beta(), code.message_symbols()), (16, 80, 16, 200));
    let sizes = |len| {
        let geometry = code.geometry(len);
        [geometry.packet_len, geometry.message_len, geometry.shard_len, geometry.product_len]
    };
    assert_eq!([0, 1, 4096].map(sizes), [[0; 4], [1, 200, 80, 16], [21, 4200, 1680, 336]]);
}

#[test]
fn located_packets_are_the_message() {
    for spec in SMALL {
        let stripe = Stripe::random(&code(spec), 6, 5);
        for (symbol, expected) in stripe.message.chunks(6).enumerate() {
            let places = stripe.code.locate(symbol);
            assert_eq!(!places.is_empty(), is_verbatim(&stripe.code), "{spec}: {symbol}");
            for &(shard, packet) in places {
                assert_eq!(&stripe.shards[shard][packet * 6..][..6], expected, "{spec}: {symbol}");
            }
        }
        assert_eq!(stripe.code.locate(stripe.code.message_symbols()), []);
    }
}

#[test]
fn a_healthy_read_is_one_run_from_each_of_k_shards() {
    for code in SMALL.iter().map(|spec| code(spec)).filter(is_verbatim) {
        let places: Vec<_> = (0..code.message_symbols()).map(|symbol| code.locate(symbol)[0]).collect();
        assert_eq!(places.chunk_by(|a, b| (a.0, a.1 + 1) == *b).count(), code.k(), "{code:?}");
        let plan = code.reconstructor(&Vec::from_iter(0..code.k())).unwrap();
        assert!((0..code.k()).all(|shard| plan.needs(shard).len() == 1), "{code:?}");
        assert_eq!(packets_read(&plan, code.k()), code.message_symbols(), "{code:?}");
    }
}

#[test]
fn the_product_for_a_systematic_nmbr_shard_is_a_slice() {
    let stripe = Stripe::random(&code("nmbr:n=6,k=4,d=5"), 5, 6);
    for lost in 0..4 {
        let slice = lost * 16..(lost + 1) * 16;
        assert_eq!(stripe.products(lost, &[5])[0], stripe.shards[5][slice.start * 5..slice.end * 5]);
        assert_eq!(stripe.code.helper(lost).unwrap().needs(0), [slice]);
    }
}

#[test]
fn a_repair_in_the_transfer_form_is_a_copy_of_one_packet_from_each_helper() {
    let narrow = code("pm-mbr:n=6,k=4,d=5,form=transfer");
    for code in [narrow.clone(), narrow.widen(8).unwrap()] {
        let stripe = Stripe::random(&code, 5, 20);
        for lost in 0..code.n() {
            for helper in all_but(code.n(), lost) {
                let read = packets_read(&code.helper_from(helper, lost).unwrap(), 1);
                let stores_the_product = lost < 5 || (lost == 5 && helper < 5);
                assert_eq!(read, if stores_the_product { 1 } else { 5 }, "{helper} for {lost}");
            }
        }
        for lost in 0..6 {
            assert_eq!(stripe.products(lost, &all_but(6, lost)).concat(), stripe.shards[lost]);
        }
    }
}

#[test]
fn a_clay_helper_reads_only_what_it_sends_in_few_runs() {
    let code = code("clay:n=12,k=8");
    let plans = (0..12).map(|lost| code.helper(lost).unwrap());
    assert!(plans.clone().all(|plan| packets_read(&plan, 1) == code.beta()));
    assert_eq!(Vec::from_iter(plans.map(|plan| plan.needs(0).len())), [9, 16, 16, 8, 3, 4, 4, 2, 1, 1, 1, 1]);
}

#[test]
fn a_degraded_read_fetches_little_more_than_the_message() {
    for spec in [
        "nmbr:n=6,k=4,d=5",
        "nmbr:n=9,k=5,d=7",
        "pm-mbr:n=7,k=4,d=5",
        "rs:n=7,k=4",
        "nmsr:n=7,k=4,d=6",
        "nmsr:n=7,k=3,d=5",
        "pm-msr:n=7,k=3,d=5",
        "pm-mbr:n=7,k=4,d=6,form=transfer",
        "clay:n=7,k=4",
    ] {
        let code = code(spec);
        let k = code.k();
        let m = code.beta().isqrt();
        for shards in subsets(&Vec::from_iter(0..code.n()), k) {
            let parity = shards.iter().filter(|&&shard| shard >= k).count();
            let spare = if spec.starts_with("nmbr") { parity * m * (m - 1) / 2 } else { 0 };
            let read = packets_read(&code.reconstructor(&shards).unwrap(), k);
            assert!(read <= code.message_symbols() + spare, "{spec} reads {read} packets of {shards:?}");
        }
    }
    assert_eq!(packets_read(&code("nmbr:n=6,k=4,d=5").reconstructor(&[0, 2, 3, 4]).unwrap(), 4), 200);
}

#[test]
fn an_encoder_for_some_shards_gives_those_shards() {
    for spec in SMALL {
        let Stripe { code, geometry, message, shards } = Stripe::random(&code(spec), 4, 7);
        let mut last = vec![0; geometry.shard_len];
        let mut first = vec![0; geometry.shard_len];
        code.encoder_for(&[code.n() - 1, 0])
            .unwrap()
            .run(&geometry, &[&message], &mut [&mut last, &mut first])
            .unwrap();
        assert!(last == shards[code.n() - 1] && first == shards[0], "{spec}");
        code.encoder_for(&[]).unwrap().run(&geometry, &[&message], &mut []).unwrap();
    }
}

#[test]
fn plans_are_cached_and_the_least_recently_used_go() {
    let code = code("rs:n=12,k=4");
    let kept = code.encoder().unwrap();
    let dropped = code.helper(0).unwrap();
    for shards in subsets(&Vec::from_iter(0..12), 4) {
        code.reconstructor(&shards).unwrap();
        assert!(std::sync::Arc::ptr_eq(&kept, &code.clone().encoder().unwrap()));
    }
    assert_eq!(std::sync::Arc::strong_count(&dropped), 1);
}
