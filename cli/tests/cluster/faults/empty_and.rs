//! A lifecycle rule with an empty `And`, as release 2 has stored it.

use regrow_proto::v1::{self, ExpiryRule, SettingKind, expiry_rule::Expiry, objects_client::ObjectsClient};

use crate::harness::{Setup, until};

/// What release 2 makes of a rule `old` with this filter and a date in the past.
fn lifecycle(filter: &str) -> v1::Setting {
    let document = format!(
        "<LifecycleConfiguration><Rule><Expiration><Date>2020-01-01T00:00:00.000Z</Date></Expiration>\
         <Filter>{filter}</Filter><ID>old</ID><Status>Enabled</Status></Rule></LifecycleConfiguration>"
    );
    let rule = ExpiryRule { id: "old".into(), expiry: Some(Expiry::AtMs(1_577_836_800_000)), ..Default::default() };
    v1::Setting { document, rules: vec![rule] }
}

#[tokio::test]
async fn a_stored_empty_and_deletes_nothing_and_an_empty_filter_still_does() {
    let cluster = Setup::new(2).with("default_profile", "rs:n=2,k=1").start().await;
    let kept = cluster.fill(2).await;
    cluster.client.create_bucket("whole", None).await.unwrap();
    cluster.client.put("whole", "key").send(&b"x"[..]).await.unwrap();
    let mut objects = ObjectsClient::new(cluster.coordinator.channel());
    let kind = SettingKind::Lifecycle.into();
    for (bucket, filter) in [("b", "<And></And>"), ("whole", "")] {
        let setting = Some(lifecycle(filter));
        objects.put_setting(v1::PutSettingRequest { bucket: bucket.into(), kind, setting }).await.unwrap();
    }

    // The passes go in the order of the buckets' names.
    let has_expired = async || cluster.client.stat("whole", "key").await.err().ok_or("it is there".into());
    assert!(matches!(until("the object expires", has_expired).await, regrow_client::Error::NoSuchObject(_)));
    cluster.check_all(&kept).await;

    let events = cluster.client.admin().status().await.unwrap().events;
    let reports: Vec<_> = events.iter().filter(|event| event.text.starts_with("lifecycle rule")).collect();
    assert!(reports.len() == 1 && reports[0].text.contains(r#""old" of bucket "b" is disabled"#), "{events:?}");
    let shown = objects.get_setting(v1::GetSettingRequest { bucket: "b".into(), kind }).await.unwrap().into_inner();
    let document = lifecycle("<And></And>").document.replace("Enabled", "Disabled");
    assert_eq!(shown.setting, Some(v1::Setting { document, rules: Vec::new() }));
}
