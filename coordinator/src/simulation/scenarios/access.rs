//! A recovery never leaves a bucket more open than it was.

use regrow_proto::v1::{self, SettingKind};

use super::{BUCKET, Scene};
use crate::{catalog::keys, simulation::disk::Entries};

const KINDS: [SettingKind; 4] = [SettingKind::Policy, SettingKind::Cors, SettingKind::Lifecycle, SettingKind::Tags];

impl Scene {
    pub(super) async fn set(&self, kind: SettingKind, setting: Option<v1::Setting>) {
        let request = v1::PutSettingRequest { bucket: BUCKET.into(), kind: kind.into(), setting };
        self.ask(async |leader| leader.bucket_admin().put_setting(request.clone()).await).await.unwrap();
    }

    async fn set_document(&self, kind: SettingKind, document: &str) {
        self.set(kind, Some(v1::Setting { document: document.into(), rules: Vec::new() })).await;
    }

    /// The document of each kind of setting; empty for one that is not set.
    async fn documents(&self) -> Vec<String> {
        let mut documents = Vec::new();
        for kind in KINDS {
            let request = v1::GetSettingRequest { bucket: BUCKET.into(), kind: kind.into() };
            let answer = self.ask(async |leader| leader.buckets().get_setting(request.clone()).await).await.unwrap();
            documents.push(answer.setting.unwrap_or_default().document);
        }
        documents
    }

    async fn create_key(&self, name: &str, access_key: &str) {
        let key = v1::Key {
            name: name.into(),
            access_key: access_key.into(),
            buckets: vec![BUCKET.into()],
            ..Default::default()
        };
        let request = v1::CreateKeyRequest { key: Some(key), secret_key: "s".repeat(40) };
        self.ask(async |leader| leader.key_admin().create_key(request.clone()).await).await.unwrap();
    }

    async fn remove_key(&self, name: &str) {
        self.ask(async |leader| leader.key_admin().remove_key(v1::KeyName { name: name.into() }).await).await.unwrap();
    }

    async fn access_keys(&self) -> Vec<String> {
        let listing = self.ask(async |leader| leader.keyring().list_keys(Default::default()).await).await.unwrap();
        listing.keys.into_iter().map(|key| key.access_key).collect()
    }

    /// A scene whose bucket has an object, and the document "old" for each setting.
    async fn with_settings() -> Self {
        let scene = Self::new(6).await;
        for kind in KINDS {
            scene.set_document(kind, "old").await;
        }
        scene.fill(1).await;
        scene
    }
}

#[tokio::test(start_paused = true)]
async fn from_the_nodes_alone_no_setting_and_no_key_comes_back_and_each_is_named() {
    let scene = Scene::with_settings().await;
    scene.set(SettingKind::Cors, None).await;
    scene.create_key("app", "A").await;
    let report = scene.recover_after(Entries::clear).await;
    assert_eq!(report.lost_setting_names, ["b: policy", "b: lifecycle configuration", "b: tag set"]);
    assert_eq!(report.lost_keys, ["app"]);
    assert_eq!(scene.documents().await, [""; 4]);
    assert_eq!(scene.access_keys().await, [""; 0]);

    scene.set_document(SettingKind::Policy, "again").await;
    let report = scene.recover_after(|_| ()).await;
    assert_eq!((report.lost_settings, &*scene.documents().await[0]), (2, "again"));
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_keeps_only_the_settings_that_have_not_changed_since() {
    for has_only_old_settings in [false, true] {
        let scene = Scene::with_settings().await;
        let mut old_copy = scene.snapshot();
        scene.set(SettingKind::Policy, None).await;
        scene.set_document(SettingKind::Lifecycle, "new").await;
        let restore = |entries: &mut Entries| {
            if has_only_old_settings {
                old_copy.retain(|key, _| key.starts_with(keys::SETTINGS));
                entries.extend(old_copy);
            } else {
                *entries = old_copy;
            }
        };
        assert_eq!(scene.recover_after(restore).await.lost_setting_names, ["b: lifecycle configuration"]);
        assert_eq!(scene.documents().await, ["", "old", "", "old"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_keeps_only_the_keys_that_have_not_been_removed_since() {
    let scene = Scene::new(6).await;
    for (name, access_key) in [("kept", "A"), ("removed", "B"), ("rotated", "C")] {
        scene.create_key(name, access_key).await;
    }
    let old_copy = scene.snapshot();
    scene.remove_key("removed").await;
    scene.remove_key("rotated").await;
    scene.create_key("rotated", "D").await;
    let report = scene.recover_after(|entries| *entries = old_copy).await;
    assert_eq!(
        (report.removed_keys, report.lost_keys),
        (vec!["removed".into(), "rotated".into()], vec!["rotated".into()])
    );
    assert_eq!(scene.access_keys().await, ["A"]);
}

#[tokio::test(start_paused = true)]
async fn a_bucket_that_is_made_again_has_none_of_its_old_settings() {
    let scene = Scene::with_settings().await;
    let old_copy = scene.snapshot();
    scene.delete("0").await.unwrap();
    scene.delete_bucket(BUCKET).await;
    assert!(!scene.snapshot().keys().any(|key| key.starts_with(keys::SETTINGS)));
    tokio::time::sleep(super::SECOND).await;
    scene.create_bucket(BUCKET).await;
    assert_eq!(scene.documents().await, [""; 4]);
    scene.recover_after(|entries| *entries = old_copy).await;
    assert_eq!(scene.documents().await, [""; 4]);
}
