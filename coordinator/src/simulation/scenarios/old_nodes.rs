//! Nodes of release 1 beside codes that they lack.

use regrow_proto::codes;
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::simulation::nodes::State;

async fn set_code_layout(scene: &Scene, nodes: &[u64], layout: u32) {
    nodes.iter().for_each(|&id| scene.node(id, |node| node.beat.code_layout = layout));
    sleep(3 * SECOND).await;
}

#[tokio::test(start_paused = true)]
async fn no_put_repair_or_move_gives_an_old_node_a_shard_until_it_is_upgraded() {
    for spec in ["clay:n=6,k=4", "pm-mbr:n=6,k=4,d=5,form=transfer"] {
        let code = codes::from_profile(&spec.parse().unwrap()).unwrap();
        let scene = Scene::with(8, |policy| {
            policy.code = code;
            policy.rebalance_slack = 0;
        })
        .await;
        set_code_layout(&scene, &[5, 6, 7, 8], 0).await;
        let refusal = scene.put("refused", 1).await.unwrap_err().to_string();
        assert!(refusal.ends_with(&format!("4 run a release that lacks {spec}: upgrade them")), "{refusal}");

        set_code_layout(&scene, &[5, 6], 2).await;
        let uploads = scene.fill(20).await;
        // A zone of its own draws shards to a node, as its emptiness does.
        scene.node(8, |node| node.beat.zone = "other".into());
        sleep(30 * SECOND).await;
        scene.set_state(1, State::Destroyed);
        scene.until_node_is(1, "lost", 120).await;
        sleep(30 * SECOND).await;
        assert!([7, 8].iter().all(|&id| scene.node(id, |node| node.shards.is_empty())), "{spec}");
        assert_eq!(scene.status().await.repair.unwrap().waiting, 20);

        scene.node(8, |node| node.beat.zone.clear());
        scene.set_state(7, State::Stopped);
        scene.node(7, |node| node.beat.code_layout = 2);
        scene.set_state(7, State::Serving);
        scene.until_healthy().await;
        assert!(uploads.iter().all(|&id| scene.holders(id).contains(&7)));
    }
}
