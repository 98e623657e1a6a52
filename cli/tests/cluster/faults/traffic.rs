//! Bytes on the wire, counted outside the product.

use regrow_codec::Code;

use crate::harness::{Proxies, STRIPE, Setup, ShardBodies, data, in_both_stores, traffic, until};

in_both_stores!(repair_moves_d_beta_and_reads_move_what_was_asked);

async fn repair_moves_d_beta_and_reads_move_what_was_asked(bodies: ShardBodies) {
    const LEN: usize = 2 * STRIPE + 500_000;
    let mut cluster = bodies.nodes(0).with("suspect_after", "1m").start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    cluster.client.ensure_bucket("b").await.unwrap();
    let specs = ["nmbr:n=6,k=4,d=5", "nmsr:n=6,k=3,d=4", "pm-mbr:n=6,k=4,d=5,form=transfer", "clay:n=6,k=4"];
    for spec in specs {
        cluster.client.put("b", spec).profile(spec.parse().unwrap()).send(&data(spec, LEN)[..]).await.unwrap();
    }
    let before = cluster.until_tidy().await.repair.unwrap();

    let mut d_beta = 0;
    for spec in specs {
        let code = Code::new(&spec.parse().unwrap()).unwrap();
        for stripe in cluster.stripes("b", spec).await {
            d_beta += stripe.shard_len * (code.d() * code.beta()) as u64 / code.alpha() as u64;
        }
    }
    let start = traffic(&proxies.peers);
    cluster.nodes[0].wipe().await;
    let after = cluster.until_tidy().await.repair.unwrap();
    let counted = traffic(&proxies.peers) - start;
    println!("repair: {counted} bytes on the wire for a d·β of {d_beta}");
    assert_eq!(after.network_bytes - before.network_bytes, d_beta);
    assert!((d_beta..=d_beta * 103 / 100).contains(&counted));

    for spec in specs {
        let bytes = data(spec, LEN);
        let large = [0..LEN, 1_234_567..7_654_321].map(|range| (range.len() * 105 / 100, range));
        let small = [0, 20_000, 3_000_001, STRIPE - 2000, LEN - 4096].map(|at| ((64 << 10) - 1, at..at + 4096));
        for (most, range) in large.into_iter().chain(small) {
            // On a busy machine a node may dawdle. A read that goes round it is not a healthy one,
            // and its client goes on avoiding that node.
            let healthy_read = async || {
                let client = cluster.setup.client().coordinators([&cluster.coordinator.url]).build().unwrap();
                let download = client.get("b", spec).await.unwrap();
                let start = traffic(&proxies.clients);
                let read = download.range(range.start as u64..range.end as u64).unwrap().bytes().await.unwrap();
                assert!(read == bytes[range.clone()]);
                let counted = (traffic(&proxies.clients) - start) as usize;
                let report = format!("{spec}: {counted} bytes on the wire for a read of {}", range.len());
                if (range.len()..=most).contains(&counted) { Ok(report) } else { Err(report) }
            };
            println!("{}", until("a read keeps within its bound", healthy_read).await);
        }
    }
}

/// The bounds are figures, and not the codes' own word, so that no change of a code can move them.
#[tokio::test]
async fn the_codes_with_cheap_repairs_send_what_they_promise_for_each_lost_byte() {
    let promises =
        [("pm-mbr:n=6,k=4,d=5,form=transfer", 1.0..1.03), ("clay:n=6,k=4", 2.5..2.58), ("clay:n=12,k=8", 2.75..2.83)];
    for (spec, promised) in promises {
        let mut cluster = Setup::new(0).with("suspect_after", "1m").with("default_profile", spec).start().await;
        let mut proxies = Proxies::default();
        cluster.add_proxied_nodes(spec.parse::<regrow_codec::Profile>().unwrap().n(), &mut proxies).await;
        cluster.put("large", 4 * STRIPE).await;
        cluster.until_tidy().await;
        let lost_bytes: u64 = cluster.stripes("b", "large").await.iter().map(|stripe| stripe.shard_len).sum();

        let start = traffic(&proxies.peers);
        cluster.nodes[0].wipe().await;
        cluster.until_tidy().await;
        let sent = (traffic(&proxies.peers) - start) as f64 / lost_bytes as f64;
        assert!(promised.contains(&sent), "{spec} sends {sent} bytes for each lost byte");
        cluster.check_without(&[("large".into(), 4 * STRIPE)], &[&[1, 2]]).await;
    }
}
