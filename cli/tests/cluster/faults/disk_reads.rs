//! What helpers read, as the kernel counts it.

use regrow_client::Profile;
use regrow_codec::{Code, planner};
use regrow_proto::v1::{self, helper_products_request::Item, node_client::NodeClient};

use crate::harness::{Cluster, Daemon, Image, Setup, data, until};

const STRIPES: usize = 3;

/// What a node's disk reads to give the product of each of its shards of an object, for one lost shard each.
/// With them all, each index is the lost one once for each stripe.
async fn cold_reads(cluster: &Cluster, spec: &str, code: &Code) -> u64 {
    let mut read_bytes = 0;
    for stripe in &cluster.stripes("b", spec).await[..STRIPES] {
        for lost in 0..code.n() {
            let index = (lost + 1) % code.n();
            let node = cluster.nodes.iter().find(|node| node.id == stripe.nodes[index]).unwrap();
            let is_of_stripe = |holding: &v1::Holding| {
                regrow_proto::id::StripeId::parse(&holding.stripe).unwrap().to_string() == stripe.id
            };
            let data_len = stripe.len as u32;
            let helpers = (1..=code.d()).map(|step| ((lost + step) % code.n()) as u32).collect();
            let v1::Holding { stripe, index, digest, .. } =
                node.inventory().await.into_iter().find(is_of_stripe).unwrap();
            let shard = Some(v1::ShardName { stripe, index, digest });
            read_bytes += cold_product(
                node,
                Item {
                    shard,
                    code: code.description().into(),
                    lost: lost as u32,
                    data_len,
                    helpers,
                    gathered: Vec::new(),
                },
            )
            .await;
        }
    }
    read_bytes
}

async fn cold_product(node: &Daemon, item: Item) -> u64 {
    node.drop_cached_volumes();
    let before = node.io_count("read_bytes");
    let request = v1::HelperProductsRequest { node: node.number(), items: vec![item] };
    let mut frames = NodeClient::new(node.channel()).helper_products(request).await.unwrap().into_inner();
    while let Some(frame) = frames.message().await.unwrap() {
        assert_eq!(frame.faults, []);
    }
    node.io_count("read_bytes") - before
}

#[tokio::test]
#[ignore = "needs root"]
async fn helpers_read_from_a_cold_disk_what_the_planner_says() {
    let mut cluster = Setup::new(0).with("suspect_after", "1m").with("rotational", "false").start().await;
    let disk = Image::mounted(&cluster, 4 << 30);
    cluster.add_nodes(12, |number, node| node.dir = disk.mount_point.join(number.to_string())).await;
    cluster.client.ensure_bucket("b").await.unwrap();
    for spec in ["rs:n=6,k=4", "nmbr:n=6,k=4,d=5", "pm-mbr:n=6,k=4,d=5,form=transfer", "clay:n=6,k=4", "clay:n=12,k=8"]
    {
        let profile: Profile = spec.parse().unwrap();
        let code = Code::new(&profile).unwrap();
        let bytes = data(spec, STRIPES * regrow_proto::codes::stripe_len(&code));
        cluster.client.put("b", spec).profile(profile.clone()).send(&bytes[..]).await.unwrap();
        cluster.until_healthy().await;
        let lost_bytes = cluster.stripes("b", spec).await[0].shard_len * (STRIPES * code.n()) as u64;
        let planned = planner::figures(&profile).cold_disk_reads;
        // A node's checks of its own disk add a few pages now and then.
        let agrees = async || {
            let counted = (cold_reads(&cluster, spec, &code).await * code.d() as u64) as f64 / lost_bytes as f64;
            let report = format!("{spec}: the kernel counts {counted:.2} for the planner's {planned:.2}");
            if (counted / planned - 1.0).abs() < 0.05 { Ok(report) } else { Err(report) }
        };
        println!("{}", until("the reads are as planned", agrees).await);
    }
    for node in &mut cluster.nodes {
        node.kill().await;
    }
}
