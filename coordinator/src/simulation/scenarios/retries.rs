//! Calls that are sent again, as their answer was lost or their leader has died.

use regrow_proto::{
    id::Attempt,
    refusal::is_transient,
    v1::{self, SettingKind, admin_server::Admin, condition::Test, objects_server::Objects, refusal::Kind},
};
use tokio::time::sleep;
use tonic::{Request, Response, Status};

use super::{BUCKET, SECOND, Scene};
use crate::{catalog::keys, service::Office};

/// One call of a client, whose attempts a test sends one by one.
struct Call<M, F> {
    id: u128,
    message: M,
    method: F,
}

impl<M: Clone, T, F: AsyncFn(&Office, Request<M>) -> Result<Response<T>, Status>> Call<M, F> {
    fn new(message: M, method: F) -> Self {
        Self { id: rand::random(), message, method }
    }

    async fn attempt(&self, scene: &Scene, is_retry: bool) -> Result<T, Status> {
        let mut request = Request::new(self.message.clone());
        Attempt { call: self.id, is_retry }.write_to(request.metadata_mut());
        (self.method)(&scene.office, request).await.map(Response::into_inner)
    }

    async fn retry(&self, scene: &Scene) -> Result<T, Status> {
        loop {
            match self.attempt(scene, true).await {
                Err(status) if is_transient(&status) => sleep(SECOND / 4).await,
                answer => return answer,
            }
        }
    }

    /// Makes the call, lets `meanwhile` happen, and checks that a retry under the next leader gets the same answer
    /// and changes nothing.
    async fn check_is_made_once(&self, scene: &Scene, meanwhile: impl AsyncFnOnce(&T))
    where
        T: PartialEq + std::fmt::Debug,
    {
        scene.status().await;
        let answer = self.attempt(scene, false).await.unwrap();
        meanwhile(&answer).await;
        scene.end_term().await;
        scene.status().await;
        let mark = || scene.office.leader().unwrap().term().catalog().mark();
        let before = mark();
        assert_eq!((self.retry(scene).await.unwrap(), mark()), (answer, before));
    }
}

async fn patient_scene() -> Scene {
    let scene = Scene::with(8, |policy| (policy.grace, policy.upload_expiry) = (600 * SECOND, 600 * SECOND)).await;
    scene.fill(1).await;
    scene
}

fn deletion(test: Option<Test>) -> v1::DeleteRequest {
    let condition = test.map(|test| v1::Condition { test: Some(test) });
    v1::DeleteRequest { bucket: BUCKET.into(), key: "0".into(), condition, is_unconditional: false }
}

#[tokio::test(start_paused = true)]
async fn changes_of_objects_and_uploads_are_made_once() {
    let scene = patient_scene().await;
    let put_again = async |_: &_| _ = scene.put("0", 1).await.unwrap();
    let deleting = Call::new(deletion(None), async |office: &Office, request| office.delete(request).await);
    deleting.check_is_made_once(&scene, put_again).await;

    let attributes = Some(v1::Attributes { content_type: "first".into(), ..Default::default() });
    let amendment = v1::AmendRequest { bucket: BUCKET.into(), key: "0".into(), attributes, ..Default::default() };
    let amending = Call::new(amendment, async |office: &Office, request| office.amend(request).await);
    amending.check_is_made_once(&scene, async |_| _ = scene.retype("0", "second").await).await;

    let begin = v1::BeginRequest { bucket: BUCKET.into(), key: "k".into(), multipart: true, ..Default::default() };
    let beginning = Call::new(begin, async |office: &Office, request| office.begin(request).await);
    beginning.check_is_made_once(&scene, async |_| ()).await;

    let name = scene.begin_in_parts("parts").await;
    let ticket = scene.ask(async |leader| leader.uploads().begin_part(name.clone()).await).await.unwrap();
    let (record, content) = scene.write_part(&ticket, 1).await.unwrap();
    let part = v1::CommitPartRequest { number: 1, part: ticket.part, record: Some(record), content: Some(content) };
    let committing = Call::new(part, async |office: &Office, request| office.commit_part(request).await);
    committing.check_is_made_once(&scene, async |_| scene.put_part(&name, 1).await).await;

    let aborting = Call::new(name, async |office: &Office, request| office.abort(request).await);
    aborting.check_is_made_once(&scene, async |_| ()).await;
}

#[tokio::test(start_paused = true)]
async fn changes_of_buckets_keys_and_nodes_are_made_once() {
    let scene = patient_scene().await;
    let bucket = v1::CreateBucketRequest { bucket: "new".into(), profile: String::new() };
    let creating = Call::new(bucket, async |office: &Office, request| office.create_bucket(request).await);
    creating.check_is_made_once(&scene, async |_| ()).await;
    let name = v1::BucketName { bucket: "new".into() };
    let deleting = Call::new(name, async |office: &Office, request| office.delete_bucket(request).await);
    deleting.check_is_made_once(&scene, async |_| scene.create_bucket("new").await).await;

    let setting = Some(v1::Setting { document: "public".into(), rules: Vec::new() });
    let policy = v1::PutSettingRequest { bucket: BUCKET.into(), kind: SettingKind::Policy.into(), setting };
    let setting = Call::new(policy, async |office: &Office, request| office.put_setting(request).await);
    setting.check_is_made_once(&scene, async |_| scene.set(SettingKind::Policy, None).await).await;

    let key =
        v1::Key { name: "app".into(), access_key: "A".repeat(20), buckets: vec![BUCKET.into()], ..Default::default() };
    let key = v1::CreateKeyRequest { key: Some(key), secret_key: "s".repeat(40) };
    let making = Call::new(key, async |office: &Office, request| office.create_key(request).await);
    let name = v1::KeyName { name: "app".into() };
    let removing = Call::new(name, async |office: &Office, request| office.remove_key(request).await);
    making.check_is_made_once(&scene, async |_| removing.check_is_made_once(&scene, async |_| ()).await).await;

    let holders = scene.holders(scene.current("0").await.unwrap());
    let idle = (1..=8).find(|node| !holders.contains(node)).unwrap();
    let node = format!("{idle:016x}");
    let drain = |cancel| v1::DrainRequest { node: node.clone(), cancel };
    let draining = Call::new(drain(false), async |office: &Office, request| office.drain(request).await);
    let cancel =
        async |_: &_| _ = scene.ask(async |leader| leader.node_admin().drain(drain(true)).await).await.unwrap();
    draining.check_is_made_once(&scene, cancel).await;
    let forgetting = Call::new(v1::NodeName { node }, async |office: &Office, request| office.forget(request).await);
    forgetting.check_is_made_once(&scene, async |_| ()).await;
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_is_overtaken_by_its_refused_retry_does_nothing() {
    let scene = patient_scene().await;
    let missing = v1::DeleteRequest { key: "later".into(), ..deletion(None) };
    let deleting = Call::new(missing, async |office: &Office, request| office.delete(request).await);
    assert_eq!(v1::Refusal::of(&deleting.retry(&scene).await.unwrap_err()).kind(), Kind::NoSuchObject);
    let later = scene.put("later", 1).await.unwrap();
    assert_eq!(v1::Refusal::of(&deleting.attempt(&scene, false).await.unwrap_err()).kind(), Kind::NoSuchObject);
    assert_eq!(scene.current("later").await, Some(later));
}

#[tokio::test(start_paused = true)]
async fn a_deletion_whose_leader_dies_at_any_moment_succeeds_once_and_reaches_the_nodes() {
    let scene = patient_scene().await;
    for dies_after_ms in (0..80).step_by(2) {
        let id = scene.put("0", 1).await.unwrap();
        let request = deletion(Some(Test::Upload(id.to_vec())));
        let deleting = Call::new(request, async |office: &Office, request| office.delete(request).await);
        let die = async {
            sleep(dies_after_ms * SECOND / 1000).await;
            scene.end_term().await;
        };
        let _lost = tokio::join!(deleting.attempt(&scene, false), die);
        deleting.retry(&scene).await.unwrap();
        let is_told = |&node: &u64| scene.node(node, |node| node.labels[&id].retired);
        assert!(scene.holders(id).into_iter().filter(is_told).count() >= 3, "after {dies_after_ms} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn receipts_are_removed_in_time_without_making_exports_old() {
    let scene = Scene::new(6).await;
    let bucket = v1::CreateBucketRequest { bucket: "new".into(), profile: String::new() };
    Call::new(bucket, async |office: &Office, request| office.create_bucket(request).await)
        .retry(&scene)
        .await
        .unwrap();
    let receipts = || scene.network.disk.entries.lock().range(keys::under(keys::RECEIPTS)).count();
    let mark = || scene.office.leader().unwrap().term().catalog().mark();
    let before = mark();
    sleep(14 * 60 * SECOND).await;
    assert_eq!(receipts(), 1);
    sleep(2 * 60 * SECOND).await;
    assert_eq!((receipts(), mark()), (0, before));
}
