//! What a new term costs, and that it forgets no damage which the one before it knew of.

use regrow_proto::{
    id::{NodeId, StripeId, UploadId},
    v1,
};
use tokio::time::{sleep, timeout};

use super::{Effort, SECOND, Scene};
use crate::simulation::{Dice, nodes::State, run_seeds};

/// No routine audit comes to the rescue, and no node is lost.
async fn scene(nodes: usize, objects: usize) -> (Scene, Vec<UploadId>) {
    let scene = Scene::with(nodes, |policy| {
        policy.audit_every = 86_400 * SECOND;
        policy.lost_after = 3600 * SECOND;
    })
    .await;
    let uploads = scene.fill(objects).await;
    sleep(15 * SECOND).await;
    (scene, uploads)
}

impl Scene {
    /// Ends the term as a crash would, and returns what the next has read by the time that it has been healthy for a while.
    async fn cost_of_an_election(&self, meanwhile: impl FnOnce()) -> Effort {
        let inventories = self.effort().inventories;
        self.change_between_terms(|_| meanwhile()).await;
        self.until_healthy().await;
        sleep(15 * SECOND).await;
        self.effort() - Effort { records: 0, inventories }
    }

    fn is_whole(&self, id: UploadId) -> bool {
        let has = |(index, holder): (u32, u64)| self.node(holder, |node| node.has(id.stripe(0, 0), index));
        (0..).zip(self.holders(id)).all(has)
    }

    /// Fails if the cluster is called healthy before the object is whole again.
    async fn until_mended(&self, id: UploadId) {
        self.within(90, "the object is whole", async || {
            let is_healthy = self.status().await.is_healthy();
            assert!(!is_healthy || self.is_whole(id), "`healthy`, though {id} lacks a shard");
            self.is_whole(id)
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_term_costs_the_same_however_much_is_stored() {
    for restarts_all_nodes in [false, true] {
        let mut costs = Vec::new();
        for objects in [300, 1500] {
            let (scene, _) = scene(6, objects).await;
            let restart =
                |id| [State::Stopped, State::Serving].into_iter().for_each(|state| scene.set_state(id, state));
            let cost = scene.cost_of_an_election(|| (1..=6).filter(|_| restarts_all_nodes).for_each(restart)).await;
            costs.push(cost);
        }
        assert!(costs.iter().all(|cost| cost.records < 300 && cost.inventories <= 12), "{costs:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_set_back_between_terms_is_audited_alone_and_through_the_index() {
    let (scene, _) = scene(48, 0).await;
    let snapshot = scene.node(1, |node| node.snapshot());
    let uploads = scene.fill(1500).await;
    sleep(30 * SECOND).await;
    let lost: Vec<_> = uploads.into_iter().filter(|&id| scene.holders(id).contains(&1)).collect();
    let repairs = scene.cost_of_an_election(|| scene.node(1, |node| node.restart_from(snapshot))).await;
    assert!(!lost.is_empty() && lost.iter().all(|&id| scene.is_whole(id)));
    assert!(repairs.inventories < 2 * 48, "{repairs:?}");

    // A process that cannot vouch for its store, which has lost nothing.
    let held = scene.node(2, |node| node.shards.len()) as u64;
    let audit = scene.cost_of_an_election(|| scene.node(2, |node| node.beat.process += 7)).await;
    let idle = scene.cost_of_an_election(|| ()).await;
    assert!((held..4 * held).contains(&(audit.records - idle.records)), "{audit:?} for {held} shards, and {idle:?}");
}

/// Each way in which a term can come to know of damage, with elections at random moments before it is mended.
async fn damage_outlives_elections(seed: u64) {
    let dice = Dice::new(seed);
    let (scene, uploads) = scene(6, 8).await;
    let id = uploads[dice.below(uploads.len())];
    let stripe = id.stripe(0, 0);
    let holder = scene.holders(id)[0];
    let leader = scene.office.leader().unwrap();
    let lose_shard = || scene.node(holder, |node| drop(node.shards.remove(&(stripe, 0))));
    let nothing_is_mended = leader.term().pause_background_work().await;
    let has_been_told = async || scene.node(holder, |node| node.beat.suspicions.is_empty());
    match seed % 4 {
        0 => {
            scene.node(holder, |node| node.damage(stripe, 0));
            while !has_been_told().await {
                sleep(SECOND / 1000).await;
            }
        }
        // Its trouble ends, and its process is the same.
        1 => {
            scene.set_state(holder, State::Failing);
            scene.until_node_is(holder, "suspect", 10).await;
            lose_shard();
            scene.set_state(holder, State::Serving);
        }
        // It has had too much to report.
        2 => {
            lose_shard();
            scene.node(holder, |node| node.beat.incarnation += 1);
            scene.within(5, "it has asked for an audit", async || scene.status().await.surveying).await;
        }
        // Its disk is set back, while it is away, to before a shard was rebuilt on it.
        _ => {
            drop(nothing_is_mended);
            lose_shard();
            let without_the_shard = scene.node(holder, |node| node.snapshot());
            let missing = v1::Suspicion { stripe: stripe.to_vec(), ..Default::default() };
            scene.node(holder, |node| node.beat.suspicions.push(missing));
            while !scene.is_whole(id) {
                sleep(SECOND / 1000).await;
            }
            scene.set_state(holder, State::Stopped);
            for _ in 0..=dice.below(3) {
                dice.pause(10_000).await;
                scene.change_between_terms(|_| ()).await;
            }
            scene.node(holder, |node| node.restart_from(without_the_shard));
            return scene.until_mended(id).await;
        }
    }
    if dice.below(2) == 0 {
        dice.pause(12_000).await;
    }
    leader.term().end();
    drop(nothing_is_mended);
    for _ in 0..dice.below(4) {
        scene.status().await;
        let leader = scene.office.leader().unwrap();
        let _nothing_is_mended = leader.term().pause_background_work().await;
        dice.pause(12_000).await;
        leader.term().end();
    }
    scene.until_mended(id).await;
}

#[test]
fn no_damage_that_one_term_knew_of_is_forgotten_by_the_next() {
    run_seeds(0..120, damage_outlives_elections);
}

#[tokio::test(start_paused = true)]
async fn the_labels_that_a_term_did_not_live_to_send_are_sent_by_the_next() {
    let (scene, uploads) = scene(6, 3).await;
    let in_parts = scene.begin_in_parts("in parts").await;
    scene.put_part(&in_parts, 1).await;
    sleep(10 * SECOND).await;
    let labels = || (1..=6).map(|id| scene.node(id, |node| node.labels.clone())).collect::<Vec<_>>();
    let new = scene.stage("new", 1).await.unwrap();
    let leader = scene.office.leader().unwrap();
    let nothing_is_mended = leader.term().pause_background_work().await;
    *scene.network.loses_label.lock() = |_| true;
    let changes = async { tokio::join!(scene.delete("0"), scene.complete_with(&in_parts, &[1]), scene.commit(&new)) };
    let _cut_short = timeout(SECOND / 10, changes).await;
    leader.term().end();
    drop(nothing_is_mended);
    *scene.network.loses_label.lock() = |_| false;

    let completed = UploadId::parse(&in_parts.upload).unwrap();
    scene
        .within(6, "every node has its labels", async || {
            labels().iter().all(|of_node| {
                let is_deleted = of_node.get(&uploads[0]).is_none_or(|label| label.retired);
                is_deleted && of_node.contains_key(&new.id) && of_node.contains_key(&completed)
            })
        })
        .await;
    scene.until_caught_up().await;
}

#[tokio::test(start_paused = true)]
async fn elections_neither_bring_the_routine_audit_forward_nor_put_it_off() {
    let scene = Scene::with(6, |policy| policy.audit_every = 300 * SECOND).await;
    let id = scene.fill(1).await[0];
    sleep(15 * SECOND).await;
    // Nothing tells of this loss.
    scene.node(scene.holders(id)[0], |node| node.shards.clear());
    scene.hold_elections(20, 200).await;
    assert!(!scene.is_whole(id));
    scene.hold_elections(20, 200).await;
    assert!(scene.is_whole(id));
}

#[tokio::test(start_paused = true)]
async fn more_damage_than_a_handover_can_name_is_found_on_a_node_that_goes_with_the_leader() {
    let (scene, uploads) = scene(6, 2200).await;
    let leader = scene.office.leader().unwrap();
    let nothing_is_mended = leader.term().pause_background_work().await;
    for some in uploads.chunks(500) {
        scene.node(1, |node| {
            let is_among = |(stripe, _): &(StripeId, u32)| some.contains(&stripe.upload);
            let shards: Vec<_> = node.shards.keys().copied().filter(is_among).collect();
            shards.into_iter().for_each(|(stripe, index)| node.damage(stripe, index));
        });
        scene.within(5, "it has told", async || scene.node(1, |node| node.beat.suspicions.is_empty())).await;
    }
    scene.set_state(1, State::Mute);
    leader.term().end();
    drop(nothing_is_mended);
    sleep(120 * SECOND).await;
    scene.set_state(1, State::Serving);
    scene.until_mended(uploads[0]).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_away_through_deletions_and_elections_is_told_of_them_without_an_audit() {
    let (scene, uploads) = scene(6, 600).await;
    scene.set_state(1, State::Stopped);
    scene.until_node_is(1, "suspect", 6).await;
    scene.delete("0").await.unwrap();
    scene.hold_elections(20, 60).await;
    sleep(5 * SECOND).await;
    let before = scene.effort();
    scene.set_state(1, State::Serving);
    scene.until_healthy().await;
    scene.until_caught_up().await;
    assert!(scene.node(1, |node| node.labels.get(&uploads[0]).is_none_or(|label| label.retired)));
    let spent = scene.effort() - before;
    assert!(spent.inventories <= 2, "{spent:?}");
}

/// The term ends at a random moment of its first move, or soon after. The shard's first node may go with it.
async fn no_copy_outlives_a_move(seed: u64) {
    let (scene, uploads) = scene(7, 1).await;
    let id = uploads[0];
    let source = scene.holders(id)[0];
    let drain = v1::DrainRequest { node: NodeId(source).to_string(), ..Default::default() };
    scene.ask(async |leader| leader.node_admin().drain(drain.clone()).await).await.unwrap();
    while scene.nodes_with(id).len() == 6 {
        sleep(SECOND / 1000).await;
    }
    Dice::new(seed).pause(150).await;
    scene.end_term().await;
    if seed.is_multiple_of(2) {
        scene.set_state(source, State::Stopped);
        sleep(30 * SECOND).await;
        scene.set_state(source, State::Serving);
    }
    scene.within(60, "the shard has one copy", async || scene.nodes_with(id).len() == 6).await;
}

#[test]
fn a_term_that_ends_in_its_first_rebuild_leaves_no_surplus_copy() {
    run_seeds(0..24, no_copy_outlives_a_move);
}
