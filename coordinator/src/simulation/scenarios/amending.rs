//! Attributes that change after their object's commit.

use std::collections::BTreeMap;

use regrow_proto::{id::UploadId, v1};
use tokio::time::sleep;

use super::{BUCKET, SECOND, Scene};
use crate::simulation::{disk::Entries, nodes::State};

pub(super) fn tag(value: &str) -> BTreeMap<String, String> {
    BTreeMap::from([("class".into(), value.into())])
}

impl Scene {
    async fn amend(&self, request: v1::AmendRequest) -> v1::Object {
        self.ask(async |leader| leader.uploads().amend(request.clone()).await).await.unwrap()
    }

    pub(super) async fn tag(&self, key: &str, value: &str) -> v1::Object {
        let tags = Some(v1::amend_request::Tags { tags: tag(value) });
        self.amend(v1::AmendRequest { bucket: BUCKET.into(), key: key.into(), tags, ..Default::default() }).await
    }

    pub(super) async fn retype(&self, key: &str, content_type: &str) -> v1::Object {
        let attributes = Some(v1::Attributes { content_type: content_type.into(), ..Default::default() });
        self.amend(v1::AmendRequest { bucket: BUCKET.into(), key: key.into(), attributes, ..Default::default() }).await
    }

    /// What a reader and a listing are told of the key `0`, which must agree.
    async fn object(&self) -> v1::Object {
        let open = v1::OpenRequest { bucket: BUCKET.into(), key: "0".into(), stripes: 0 };
        let object = self.ask(async |leader| leader.uploads().open(open.clone()).await).await.unwrap().object.unwrap();
        let list = v1::ListRequest { bucket: BUCKET.into(), ..Default::default() };
        let listing = self.ask(async |leader| leader.uploads().list(list.clone()).await).await.unwrap();
        assert_eq!(listing.objects[0].summary, object.summary);
        object
    }

    fn has_current_label(&self, node: u64, id: UploadId) -> bool {
        self.node(node, |node| node.labels[&id].amended) == self.upload(id).unwrap().amended
    }
}

#[tokio::test(start_paused = true)]
async fn the_last_amendment_outlives_the_catalog_though_some_nodes_missed_it() {
    for start_from_old_copy in [false, true] {
        let scene = Scene::new(6).await;
        let id = scene.fill(1).await[0];
        let put = scene.object().await;
        let old_copy = scene.snapshot();
        let tagged = scene.tag("0", "first").await;
        assert_eq!(tagged.summary, put.summary);
        sleep(SECOND).await;
        let outdated = scene.node(1, |node| node.labels[&id].clone());
        scene.tag("0", "last").await;
        let amended = scene.retype("0", "text/plain").await;
        assert_eq!(amended.attributes.as_ref().unwrap().tags, tag("last"));
        assert!(amended.summary.as_ref().unwrap().modified_ms > put.summary.unwrap().modified_ms);

        sleep(SECOND).await;
        scene.end_term().await;
        *scene.network.loses_label.lock() = |_| true;
        for node in [1, 2, 6] {
            scene.node(node, |node| node.labels.insert(id, outdated.clone()));
        }
        scene.recover_after(|entries| *entries = if start_from_old_copy { old_copy } else { Entries::new() }).await;
        assert_eq!(scene.object().await, amended);
    }
}

#[tokio::test(start_paused = true)]
async fn a_recovery_keeps_an_amendment_that_only_the_catalog_has() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    let outdated = scene.node(1, |node| node.labels[&id].clone());
    let amended = scene.retype("0", "text/plain").await;
    sleep(SECOND).await;
    *scene.network.loses_label.lock() = |_| true;
    for node in 1..=6 {
        scene.node(node, |node| node.labels.insert(id, outdated.clone()));
    }
    scene.recover_after(|_| ()).await;
    assert_eq!(scene.object().await, amended);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_missed_an_amendment_gets_it_from_the_audit() {
    let scene = Scene::new(6).await;
    let id = scene.fill(1).await[0];
    scene.set_state(1, State::Stopped);
    scene.until_node_is(1, "suspect", 10).await;
    scene.tag("0", "new").await;
    assert!(!scene.has_current_label(1, id));
    scene.set_state(1, State::Serving);
    scene.within(120, "the label is replaced", async || scene.has_current_label(1, id)).await;
}

#[tokio::test(start_paused = true)]
async fn an_amendment_during_a_recode_is_not_lost() {
    let scene = Scene::new(6).await;
    let original = scene.fill(1).await[0].to_vec();
    let begin =
        v1::BeginRecodeRequest { original: original.clone(), profile: "nmbr:n=5,k=4,d=4".into(), ..Default::default() };
    let begun = scene.ask(async |leader| leader.code_changer().begin_recode(begin.clone()).await).await.unwrap();
    let Some(v1::begin_recode_response::Outcome::Ticket(ticket)) = begun.outcome else { panic!("{begun:?}") };
    let size = scene.object().await.summary.unwrap().size();
    let (mut record, _) = scene.write_part(&ticket, size.div_ceil(ticket.stripe_len.into()) as u32).await.unwrap();
    record.stripes.last_mut().unwrap().data_len = ((size - 1) % u64::from(ticket.stripe_len) + 1) as u32;

    scene.tag("0", "meanwhile").await;
    let amended = scene.retype("0", "text/plain").await;
    let commit = v1::CommitRecodeRequest { original, record: Some(record) };
    scene.ask(async |leader| leader.uploads().commit_recode(commit.clone()).await).await.unwrap();
    let recoded = scene.object().await;
    assert_ne!(recoded.code, amended.code);
    assert_eq!(recoded.attributes, amended.attributes);
    assert_eq!(recoded.summary.unwrap().modified_ms, amended.summary.unwrap().modified_ms);
}
