//! The write quorum at the commit.

use regrow_proto::{id::UploadId, v1};
use tokio::time::sleep;

use super::{SECOND, Scene};
use crate::{
    catalog::keys,
    error::{Error, Result},
    simulation::nodes::State,
};

/// An upload in parts whose only part is stored, and not yet committed.
struct InParts {
    id: UploadId,
    name: v1::UploadName,
    commit: v1::CommitPartRequest,
}

impl Scene {
    async fn stage_part(&self) -> InParts {
        let name = self.begin_in_parts("0").await;
        let ticket = self.ask(async |leader| leader.uploads().begin_part(name.clone()).await).await.unwrap();
        let (record, content) = self.write_part(&ticket, 1).await.unwrap();
        let commit =
            v1::CommitPartRequest { record: Some(record), part: ticket.part, number: 1, content: Some(content) };
        InParts { id: UploadId::parse(&name.upload).unwrap(), name, commit }
    }

    async fn commit_part(&self, upload: &InParts) -> Result<()> {
        self.ask(async |leader| leader.uploads().commit_part(upload.commit.clone()).await).await.map(drop)
    }

    async fn complete(&self, upload: &InParts) -> Result<()> {
        let parts = vec![v1::complete_request::Choice { number: 1, md5: vec![0; 16] }];
        let request = v1::CompleteRequest { name: Some(upload.name.clone()), parts, ..Default::default() };
        self.ask(async |leader| leader.uploads().complete(request.clone()).await).await.map(drop)
    }

    /// Has nodes lose their shards of an upload, with no sign of that in their heartbeats.
    fn lose_quietly(&self, id: UploadId, count: usize) {
        for node in self.nodes_with(id).into_iter().take(count) {
            self.node(node, |node| node.shards.retain(|(stripe, _), _| stripe.upload != id));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_put_that_has_lost_too_many_shards_is_refused_and_the_old_version_stays() {
    for quietly in [false, true] {
        let scene = Scene::new(10).await;
        let old = scene.fill(1).await[0];
        let staged = scene.stage("0", 1).await.unwrap();
        for node in scene.nodes_with(staged.id).into_iter().take(if quietly { 0 } else { 3 }) {
            scene.set_state(node, State::Destroyed);
            scene.until_node_is(node, "lost", 15).await;
            scene.until_healthy().await;
        }
        scene.lose_quietly(staged.id, if quietly { 3 } else { 0 });
        sleep(3 * SECOND).await;
        let refusal = scene.commit(&staged).await;
        assert!(matches!(refusal, Err(Error::ShortStripe { have: 3, need: 5, healing: false })), "{refusal:?}");
        assert_eq!(scene.current("0").await, Some(old));
    }
}

#[tokio::test(start_paused = true)]
async fn a_commit_has_its_stripes_healed_without_waiting_for_suspect_nodes() {
    let scene = Scene::with(8, |policy| policy.lost_after = 3600 * SECOND).await;
    let staged = scene.stage("0", 1).await.unwrap();
    let away = scene.nodes_with(staged.id)[..2].to_vec();
    away.iter().for_each(|&node| scene.set_state(node, State::Stopped));
    sleep(6 * SECOND).await;
    scene.commit(&staged).await.unwrap();
    assert!(scene.holders(staged.id).iter().all(|node| !away.contains(node)));
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_slow_holders_keep_from_its_quorum_is_worth_repeating() {
    let scene = Scene::new(6).await;
    let staged = scene.stage("0", 1).await.unwrap();
    sleep(3 * SECOND).await;
    (1..=3).for_each(|id| scene.set_state(id, State::Hung));
    assert!(matches!(scene.commit(&staged).await, Err(Error::ShortStripe { healing: true, .. })));
    (1..=3).for_each(|id| scene.set_state(id, State::Serving));
    scene.commit(&staged).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn one_hung_holder_does_not_hold_up_a_commit() {
    let scene = Scene::new(6).await;
    let staged = scene.stage("0", 1).await.unwrap();
    sleep(3 * SECOND).await;
    scene.set_state(1, State::Hung);
    tokio::time::timeout(SECOND, scene.commit(&staged)).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_recorded_stripes_of_an_open_upload_are_healed_as_it_goes() {
    let scene = Scene::new(9).await;
    let staged = scene.stage("0", 1).await.unwrap();
    scene.record(&staged).await.unwrap();
    for node in scene.nodes_with(staged.id).into_iter().take(3) {
        scene.set_state(node, State::Destroyed);
        scene.until_node_is(node, "lost", 15).await;
        scene.until_healthy().await;
    }
    scene.commit(&staged).await.unwrap();
    assert_eq!(scene.nodes_with(staged.id).len(), 6);
}

#[tokio::test(start_paused = true)]
async fn parts_and_their_completion_need_their_quorum_too() {
    let scene = Scene::with(6, |policy| policy.grace = 3600 * SECOND).await;
    let old = scene.fill(1).await[0];
    let [short_part, short_later, healed] =
        [scene.stage_part().await, scene.stage_part().await, scene.stage_part().await];
    sleep(3 * SECOND).await;
    scene.lose_quietly(short_part.id, 3);
    assert!(matches!(scene.commit_part(&short_part).await, Err(Error::ShortStripe { .. })));

    scene.commit_part(&short_later).await.unwrap();
    scene.lose_quietly(short_later.id, 3);
    assert!(matches!(scene.complete(&short_later).await, Err(Error::ShortStripe { .. })));
    assert_eq!(scene.current("0").await, Some(old));

    scene.commit_part(&healed).await.unwrap();
    scene.lose_quietly(healed.id, 2);
    scene.complete(&healed).await.unwrap();
    assert!(scene.nodes_with(healed.id).len() >= 5);
}

#[tokio::test(start_paused = true)]
async fn a_part_that_its_object_left_out_is_collected_after_the_grace_time() {
    // More than one call to a node can name.
    const MANY_STRIPES: u32 = 1100;
    let scene = Scene::with(6, |policy| policy.audit_every = 3600 * SECOND).await;
    let upload = scene.stage_part().await;
    scene.commit_part(&upload).await.unwrap();
    for is_recorded in [true, false] {
        let ticket = scene.ask(async |leader| leader.uploads().begin_part(upload.name.clone()).await).await.unwrap();
        let (record, content) = scene.write_part(&ticket, if is_recorded { MANY_STRIPES } else { 1 }).await.unwrap();
        if is_recorded {
            let recorded =
                v1::CommitPartRequest { record: Some(record), part: ticket.part, number: 2, content: Some(content) };
            scene.ask(async |leader| leader.uploads().commit_part(recorded.clone()).await).await.unwrap();
        }
    }
    scene.complete(&upload).await.unwrap();
    let shards = || scene.network.nodes.lock().values().map(|node| node.shards.len()).sum::<usize>();
    sleep(7 * SECOND).await;
    assert_eq!(shards(), 6 * (MANY_STRIPES as usize + 2));
    scene.within(90, "only the chosen part is left", async || shards() == 6).await;
    assert!(scene.network.nodes.lock().values().all(|node| node.shards.keys().all(|(stripe, _)| stripe.part == 0)));
    let stripes = keys::stripes_of(upload.id);
    assert_eq!(scene.network.disk.entries.lock().range(stripes).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_upload_in_parts_stays_open_until_it_expires() {
    let scene = Scene::new(6).await;
    let upload = scene.stage_part().await;
    scene.commit_part(&upload).await.unwrap();
    sleep(18 * SECOND).await;
    assert_eq!(scene.nodes_with(upload.id).len(), 6);
    scene.within(6, "it is collected", async || scene.nodes_with(upload.id).is_empty()).await;
    let parts = keys::under(keys::PARTS);
    assert_eq!(scene.network.disk.entries.lock().range(parts).count(), 0);
}

#[tokio::test(start_paused = true)]
async fn damage_that_is_found_before_its_stripe_is_recorded_is_repaired_after_the_commit() {
    for in_a_new_term in [false, true] {
        let scene = Scene::with(6, |policy| policy.audit_every = 3600 * SECOND).await;
        let staged = scene.stage("0", 1).await.unwrap();
        let stripe = staged.id.stripe(0, 0);
        let index = scene.node(1, |node| node.shards.keys().next().unwrap().1);
        scene.node(1, |node| node.damage(stripe, index));
        sleep(5 * SECOND).await;
        if in_a_new_term {
            scene.end_term().await;
            sleep(5 * SECOND).await;
        }
        scene.commit(&staged).await.unwrap();
        scene.until_healthy().await;
        assert!(scene.node(1, |node| node.has(stripe, index)), "in a new term: {in_a_new_term}");
    }
}
