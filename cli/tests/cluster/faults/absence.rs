//! Nodes that go away and come back.

use futures::future::join_all;
use regrow_client::Error;
use regrow_proto::v1::Holding;
use rustix::process::Signal;

use crate::harness::{CODED, Daemon, Proxies, Proxy, Setup, ShardBodies, in_both_stores, objects, until};

in_both_stores!(
    a_returning_node_brings_no_old_version_back_and_frees_its_stale_shards,
    shards_that_a_node_missed_appear_unprompted_and_the_rest_cost_no_repair,
    too_few_nodes_leave_stripes_degraded_until_one_is_added,
    a_flapping_node_costs_one_repair_and_leaves_no_duplicates,
    nodes_on_each_others_addresses_cause_no_repair_and_no_mix_up,
);

async fn a_returning_node_brings_no_old_version_back_and_frees_its_stale_shards(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).with("lost_after", "2s").start().await;
    let mut objects = cluster.fill(9).await;
    cluster.nodes[0].stop().await;
    let deleted = objects.split_off(6);
    for (key, _) in &deleted {
        assert!(cluster.client.delete("b", key).await.unwrap());
    }
    objects[..3].iter_mut().for_each(|(_, len)| *len += 777);
    cluster.put_all(&objects[..3]).await;
    cluster.shorten_grace().await;
    let mut current = Vec::new();
    for (key, _) in &objects {
        current.push(cluster.stripes("b", key).await.remove(0).id);
    }
    until("the other nodes have freed theirs", async || {
        let holdings = join_all(cluster.nodes[1..].iter().map(Daemon::inventory)).await.concat();
        // The stubs of deleted copies stay until the node has returned.
        let stale = holdings.iter().find(|holding| !holding.stub && !current.contains(&hex::encode(&holding.stripe)));
        stale.map_or(Ok(()), |holding| Err(format!("{holding:?}")))
    })
    .await;

    cluster.nodes[0].start().await;
    cluster.until_tidy().await;
    let spilled = crate::harness::files_under(&cluster.nodes[0].dir.join("spill"));
    assert!(spilled.len() <= objects.len(), "stale files are left: {spilled:?}");
    cluster.check_without(&objects, &[&[1, 2]]).await;
    for (key, _) in &deleted {
        assert!(matches!(cluster.client.stat("b", key).await, Err(Error::NoSuchObject(_))));
    }
}

async fn shards_that_a_node_missed_appear_unprompted_and_the_rest_cost_no_repair(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).start().await;
    cluster.fill(5).await;
    cluster.until_labelled().await;
    let before = cluster.repair_totals().await;
    let kept = cluster.nodes[0].inventory().await;
    cluster.nodes[0].kill().await;
    // Some are written before the coordinator has noticed, and some after.
    let missed = objects("missed", 6, &[CODED]);
    cluster.put_all(&missed[..3]).await;
    cluster.until_noticed().await;
    cluster.put_all(&missed[3..]).await;
    assert!(!cluster.client.admin().status().await.unwrap().is_healthy());

    cluster.nodes[0].start().await;
    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!(after.shards_rebuilt - before.shards_rebuilt, 6);
    // A kill may set the node's index back, and the shards that it then takes in again get new serials.
    let without_serial = |holding: &Holding| Holding { serial: 0, ..holding.clone() };
    let mut held = cluster.nodes[0].inventory().await;
    held.retain(|holding| kept.iter().any(|before| before.stripe == holding.stripe));
    assert_eq!(Vec::from_iter(held.iter().map(without_serial)), Vec::from_iter(kept.iter().map(without_serial)));
    cluster.check_without(&missed, &[&[1, 2]]).await;
}

async fn too_few_nodes_leave_stripes_degraded_until_one_is_added(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(5).start().await;
    let objects = objects("o", 4, &[CODED]);
    cluster.put_all(&objects).await;
    let status = cluster
        .until_status("all four wait for a node", |status| {
            status.at_risk.iter().filter(|object| object.live == 5).count() == 4
                && status.repair.as_ref().is_some_and(|repair| repair.waiting == 4)
        })
        .await;
    assert_eq!(status.health, "degraded");
    cluster.cli(&["status", "--wait-healthy", "0s"]).await.fails_with("6 to be whole");
    for node in &cluster.nodes {
        assert_eq!(node.inventory().await.len(), 4, "a node has one shard of each stripe");
    }

    cluster.add_nodes(1, |_, _| ()).await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[0, 1]]).await;
}

async fn a_flapping_node_costs_one_repair_and_leaves_no_duplicates(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).start().await;
    let objects = cluster.fill_coded(8).await;
    cluster.add_nodes(1, |_, _| ()).await;
    cluster.restart_coordinator(&[("suspect_after", "250ms"), ("lost_after", "400ms"), ("audit_every", "2s")]).await;
    for flap in 0..20 {
        let killed = flap % 4 >= 2;
        let too_late = flap % 2 == 1;
        cluster.until_node_is(0, "up").await;
        if killed {
            cluster.nodes[0].kill().await;
        } else {
            cluster.nodes[0].signal(Signal::STOP);
        }
        let missed = |state: &str| state == "lost" || (state == "suspect" && !too_late);
        cluster.until_status("node0 is missed", |status| missed(&status.nodes[0].state)).await;
        if killed {
            cluster.nodes[0].start().await;
        } else {
            cluster.nodes[0].signal(Signal::CONT);
        }
    }
    let rebuilt = cluster.until_tidy().await.repair.unwrap().shards_rebuilt as usize;
    // With such short timeouts, a busy machine has other nodes lost as well.
    let log = cluster.coordinator.log();
    let others = log.lines().filter(|line| line.contains(" is lost") && !line.contains("node0")).count();
    assert!(rebuilt <= objects.len() * (1 + 2 * others), "{rebuilt} shards were rebuilt, with {others} other losses");
    cluster.check_all(&objects).await;
}

async fn nodes_on_each_others_addresses_cause_no_repair_and_no_mix_up(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(7).start().await;
    let objects = cluster.fill(8).await;
    let before = cluster.repair_totals().await;
    let held = cluster.held().await;
    let opened_before = cluster.client.get("b", &objects[0].0).await.unwrap();

    let addresses: Vec<String> = cluster.nodes.iter().map(|node| node.address().into()).collect();
    join_all(cluster.nodes.iter_mut().map(|node| node.kill())).await;
    for (node, address) in cluster.nodes.iter_mut().zip(addresses.iter().cycle().skip(1)) {
        node.set("listen", address);
        node.start().await;
    }
    let moved = |status: &regrow_client::reports::ClusterStatus| {
        status.nodes.iter().map(|node| (&node.id, &node.address)).eq(cluster.nodes.iter().map(|n| (&n.id, &n.url)))
    };
    cluster.until_status("each node is known at its new address", moved).await;
    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!((after.shards_rebuilt, after.shards_moved), (before.shards_rebuilt, before.shards_moved));
    assert_eq!(cluster.held().await, held);
    assert!(opened_before.bytes().await.unwrap() == crate::harness::data(&objects[0].0, objects[0].1));
    cluster.check_all(&objects).await;
}

#[tokio::test]
async fn a_shard_whose_answer_was_lost_is_freed_although_another_node_has_taken_its_place() {
    // A batch and a stream. No more can be sent before the node has been heard.
    for len in [1000, 100_000] {
        let mut cluster = Setup::new(0).with("suspect_after", "1m").start().await;
        let mut proxies = Proxies::default();
        cluster.add_proxied_nodes(7, &mut proxies).await;
        cluster.until_healthy().await;
        proxies.clients.iter().for_each(Proxy::stall_answers);
        let lose_one_answer = async {
            let holder = until("a node has stored its shard", async || {
                cluster.held().await.pop_first().map(|(_, _, node)| node).ok_or("none".into())
            })
            .await;
            for (node, proxy) in cluster.nodes.iter().zip(&proxies.clients) {
                if node.id == holder { proxy.refuse() } else { proxy.release() }
            }
        };
        tokio::join!(cluster.put("k", len), lose_one_answer);
        cluster.until_tidy().await;
        cluster.check("k", len).await;
    }
}
