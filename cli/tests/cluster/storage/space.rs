//! Deleting gives space back.

use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_client::reports::ClusterStatus;

use super::{delete_all, two_copies, until_disk_a_live_byte_is_under, until_the_vacuum_is_copying};
use crate::{
    harness::{objects, seed},
    observability::scrape,
};

#[tokio::test]
async fn reclaimable_space_is_shown_and_comes_back_however_often_the_vacuum_is_killed() {
    let mut cluster = two_copies().start().await;
    let all = objects("o", 160, &[150_000]);
    cluster.put_all(&all).await;
    cluster.until_tidy().await;
    until_disk_a_live_byte_is_under(&cluster, 1.10).await;
    let kept: Vec<_> = all.iter().step_by(2).cloned().collect();
    let deleted: Vec<_> = all.iter().skip(1).step_by(2).cloned().collect();

    // So little is left alone.
    cluster.shorten_grace().await;
    cluster.until_noticed().await;
    delete_all(&cluster, &deleted[..8]).await;
    let shows_it = |status: &ClusterStatus| {
        status.nodes.iter().all(|node| (1_200_000..2_000_000).contains(&node.reclaimable_bytes))
    };
    cluster.until_status("eight shards count as reclaimable", shows_it).await;
    assert!(scrape(&cluster.nodes[0]).await["regrow_node_reclaimable_bytes"] >= 1_200_000.0);
    assert!(cluster.cli(&["status"]).await.ok().contains("RECLAIMABLE"));

    let mut rng = StdRng::seed_from_u64(seed());
    for some in deleted[8..].chunks(24) {
        tokio::join!(until_the_vacuum_is_copying(&cluster), delete_all(&cluster, some));
        cluster.nodes[rng.random_range(0..2)].restart().await;
    }
    cluster.until_noticed().await;
    let status = cluster.until_tidy().await;
    assert_eq!(status.repair.unwrap().shards_rebuilt, 0);
    until_disk_a_live_byte_is_under(&cluster, 1.25).await;
    cluster.check_without(&kept, &[&[0], &[1]]).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "needs root"]
async fn a_full_node_deletes_vacuums_restarts_and_takes_shards_again_even_without_a_reserve() {
    use regrow_client::Error;

    use crate::harness::{Image, Setup, data};

    for (object_len, reserve) in [(400_000, "0"), (3000, "4MiB")] {
        let setup = Setup::new(1).with("default_profile", "rs:n=2,k=1").with("reserve", reserve);
        let mut cluster = setup.start().await;
        let disk = Image::mounted(&cluster, 20 << 20);
        cluster.add_nodes(1, |_, node| node.dir = disk.mount_point.join("node")).await;
        cluster.client.ensure_bucket("b").await.unwrap();
        let mut stored = Vec::new();
        loop {
            let key = format!("o{}", stored.len());
            match cluster.client.put("b", &key).send(&data(&key, object_len)[..]).await {
                Ok(_) => stored.push((key, object_len)),
                Err(Error::NotEnoughNodes { .. }) => break,
                Err(error) => panic!("{error}"),
            }
        }
        cluster.nodes[1].restart().await;

        // No volume becomes empty, so the vacuum has to copy.
        let kept: Vec<_> = stored.iter().step_by(3).cloned().collect();
        stored.retain(|object| !kept.contains(object));
        cluster.shorten_grace().await;
        cluster.until_noticed().await;
        delete_all(&cluster, &stored).await;
        cluster.until_tidy().await;
        cluster.restart_coordinator(&[("grace", "10m")]).await;
        let again = objects("again", stored.len() / 2, &[object_len]);
        cluster.put_all(&again).await;
        assert!(!cluster.nodes[1].log().contains("No space left"), "{}", cluster.nodes[1].log());
        cluster.nodes[1].restart().await;
        cluster.check_without(&[kept, again].concat(), &[&[0]]).await;
    }
}

#[tokio::test]
async fn a_volume_size_out_of_bounds_is_refused() {
    let cluster = two_copies().start().await;
    for size in ["1000", "1GiB"] {
        let mut node = cluster.setup.daemon("node", cluster.path("refused"));
        node.set("volume_size", size);
        let refusal = node.try_start().await.unwrap_err();
        assert!(refusal.contains("volume_size must be from 1.0 MiB to 256.0 MiB"), "{refusal}");
    }
}
