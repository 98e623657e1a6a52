//! Repairs in parts: sums give the lost shard wherever the shards lie, and cross few links where they lie well.

mod common;

use common::{SMALL, Stripe, all_but, code};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use regrow_codec::{
    Repair, Term,
    route::{self, Branch, Route, Site, Source, Traffic},
};

/// Does what the nodes would, and counts what they send and read.
struct Run<'a> {
    stripe: &'a Stripe,
    repair: Repair,
    sites: &'a [Site],
    traffic: Traffic,
    packets_read: usize,
}

impl Run<'_> {
    fn add(&mut self, receiver: Site, own: Option<usize>, branches: &[Branch]) -> Vec<u8> {
        let packet_len = self.stripe.geometry.packet_len;
        let mut terms = Vec::from_iter(own.map(Term::Product));
        let mut inputs = Vec::from_iter(own.map(|own| self.product(own)));
        for branch @ &Branch { shard, ref branches } in branches {
            let site = self.sites[shard];
            let sent = if branches.is_empty() { self.product(shard) } else { self.add(site, Some(shard), branches) };
            self.traffic = self.traffic + Traffic::between(site, receiver, (sent.len() / packet_len) as u64);
            terms.push(branch.term());
            inputs.push(sent);
        }
        let packets = self.repair.packets(&Term::Sum(terms.iter().flat_map(Term::helpers).copied().collect()));
        self.stripe.run(
            &self.repair.adder(&terms).unwrap(),
            &Vec::from_iter(inputs.iter().map(Vec::as_slice)),
            packets * packet_len,
        )
    }

    fn product(&mut self, helper: usize) -> Vec<u8> {
        let plan = self.repair.helper(helper).unwrap();
        self.packets_read += plan.needs(0).iter().map(|packets| packets.len()).sum::<usize>();
        let len = self.repair.packets(&Term::Product(helper)) * self.stripe.geometry.packet_len;
        self.stripe.run(&plan, &[&self.stripe.shards[helper]], len)
    }
}

fn sources(shards: impl IntoIterator<Item = usize>, sites: &[Site]) -> Vec<Source> {
    shards.into_iter().map(|shard| Source { shard, site: sites[shard], is_doubtful: false }).collect()
}

/// Regenerates a shard at its own site, checks it and the route's figures, and returns the packets that were read too.
fn repair(stripe: &Stripe, lost: usize, sites: &[Site], sources: &[Source]) -> (Route, usize) {
    let code = &stripe.code;
    let route = route::cheapest(&code.profile(), lost, sites[lost], sources).unwrap();
    let helpers: Vec<usize> = route.branches.iter().flat_map(Branch::helpers).collect();
    let repair = code.repair(lost, &helpers).unwrap();
    let mut run = Run { stripe, repair, sites, traffic: Traffic::default(), packets_read: 0 };
    assert!(run.add(sites[lost], None, &route.branches) == stripe.shards[lost], "{code:?}: {lost} by {route:?}");
    assert_eq!(run.traffic, route.traffic, "{code:?}: {lost} by {route:?}");
    (route, run.packets_read)
}

fn in_order(n: usize, a_host: usize, hosts_a_zone: usize) -> Vec<Site> {
    (0..n).map(|shard| Site { zone: shard / a_host / hosts_a_zone, host: shard / a_host }).collect()
}

#[test]
fn every_shard_of_every_code_is_regenerated_wherever_the_shards_lie() {
    let mut random = StdRng::seed_from_u64(23);
    for spec in SMALL.iter().chain(&["rack:hosts=4,per=3", "rack:hosts=6,per=3", "rs:n=12,k=8", "nmsr:n=12,k=6,d=10"]) {
        let stripe = Stripe::random(&code(spec), 30, 24);
        let (n, d) = (stripe.code.n(), stripe.code.d());
        for lost in (0..n).cycle().take(4 * n) {
            let sites = Vec::from_iter(
                (0..n).map(|_| Site { zone: random.random_range(0..2), host: random.random_range(0..3) }),
            );
            let mut sources = sources(all_but(n, lost), &sites);
            sources.shuffle(&mut random);
            sources.truncate(random.random_range(d..n));
            sources[0].is_doubtful = random.random_bool(0.2);
            let (route, _) = repair(&stripe, lost, &sites, &sources);
            assert_eq!(route.doubtful, usize::from(sources[0].is_doubtful && sources.len() == d), "{spec}");
            let is_shallow = |branch: &Branch| {
                branch.branches.iter().flat_map(|near| &near.branches).all(|far| far.branches.is_empty())
            };
            assert!(route.branches.iter().all(is_shallow), "{route:?}");
        }
    }
}

#[test]
fn each_code_sends_between_hosts_and_reads_what_it_promises_for_each_lost_byte() {
    for (spec, a_host, between_hosts, read) in [
        ("rs:n=6,k=3", 2, 1.0, 3.0),
        ("rs:n=9,k=5", 3, 1.0, 5.0),
        ("rs:n=12,k=8", 3, 2.0, 8.0),
        ("rs:n=12,k=9", 2, 4.0, 9.0),
        ("clay:n=12,k=8", 3, 2.25, 2.75),
        ("pm-mbr:n=6,k=4,d=5,form=transfer", 2, 0.8, 1.0),
        ("rack:hosts=3,per=3", 3, 1.0, 5.0),
        ("rack:hosts=4,per=2", 2, 1.0, 3.0),
        ("rack:hosts=4,per=3", 3, 1.0, 5.0),
        ("rack:hosts=6,per=1", 1, 1.0, 1.0),
        ("rack:hosts=6,per=3", 3, 1.0, 5.0),
        ("rack:hosts=6,per=4", 4, 1.0, 7.0),
        ("rack:hosts=4,per=5", 5, 1.0, 9.0),
        ("rack:hosts=4,per=8", 8, 1.0, 15.0),
    ] {
        let stripe = Stripe::random(&code(spec), 70, 25);
        let (n, alpha) = (stripe.code.n(), stripe.code.alpha() as f64);
        let sites = in_order(n, a_host, n);
        for lost in 0..n {
            let (route, packets_read) = repair(&stripe, lost, &sites, &sources(all_but(n, lost), &sites));
            assert_eq!(
                (route.traffic.between_hosts as f64 / alpha, packets_read as f64 / alpha),
                (between_hosts, read),
                "{spec}"
            );
        }
    }
}

#[test]
fn the_link_between_zones_is_saved_before_that_between_hosts() {
    let stripe = Stripe::random(&code("rs:n=12,k=8"), 70, 26);
    let traffic = |sites: &[Site]| repair(&stripe, 0, sites, &sources(1..12, sites)).0.traffic;
    // One zone sends one sum, for two hosts that have gathered theirs.
    assert_eq!(traffic(&in_order(12, 2, 2)), Traffic { between_zones: 2, between_hosts: 4, total: 8 });
    assert_eq!(traffic(&in_order(12, 2, 3)), Traffic { between_zones: 1, between_hosts: 4, total: 8 });
    // Eight hosts of its own zone are taken, though one host of another would do for three of them.
    let sites = Vec::from_iter((0..12).map(|shard| Site { zone: shard / 9, host: shard.min(9) }));
    assert_eq!(traffic(&sites), Traffic { between_zones: 0, between_hosts: 8, total: 8 });
}

#[test]
fn helpers_that_store_their_product_are_taken_first_and_too_few_give_no_route() {
    let code = code("pm-mbr:n=6,k=4,d=5,form=transfer").widen(8).unwrap();
    let sites = in_order(8, 1, 8);
    let (_, read) = repair(&Stripe::random(&code, 3, 27), 5, &sites, &sources([7, 6, 4, 3, 2, 1, 0], &sites));
    assert_eq!(read, code.alpha());
    assert!(route::cheapest(&code.profile(), 5, sites[5], &sources(0..4, &sites)).is_none());
}

#[test]
fn terms_that_do_not_fit_their_repair_are_refused() {
    let repair = code("rack:hosts=4,per=2").repair(0, &[1, 2, 3, 4, 5]).unwrap();
    let fault = |terms: &[Term]| repair.adder(terms).unwrap_err().to_string();
    assert!(fault(&[Term::Product(6)]).starts_with("shard 6 is no helper"));
    assert_eq!(fault(&[Term::Product(1), Term::Sum(vec![1, 2])]), "shard 1 is named twice");
    assert!(fault(&[]).contains("no term") && fault(&[Term::Sum(Vec::new())]).contains("no term"));
    assert!(code("rack:hosts=4,per=2").repair(0, &[1, 2, 3, 4, 5, 6]).is_err());
    assert!(code("rs:n=8,k=5").repair(0, &all_but(8, 0)).is_err());
}
