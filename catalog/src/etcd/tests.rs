//! The store against a real etcd.

use regrow_harness::etcd_members::EtcdMembers;

use super::*;
use crate::{keys, suite::lead};

fn start() -> EtcdMembers {
    let [a, b] = [(); 2].map(|()| rand::random_range(1..=254u8));
    EtcdMembers::start("http", &format!("127.{a}.{b}.1"), &[])
}

fn store(etcd: &EtcdMembers, name: &str) -> Shared {
    Shared::new(Etcd { urls: etcd.urls.clone(), prefix: "/test/".into(), login: None, tls: None }, name.into()).unwrap()
}

#[tokio::test]
async fn etcd_has_one_leader_and_refuses_the_writes_of_a_deposed_one() {
    let etcd = start();
    let first = store(&etcd, "first");
    let second = store(&etcd, "second");
    let deposed = lead(&first).await;
    assert!(second.try_lead().await.err().unwrap().to_string().contains("first leads"));
    deposed.ended.cancel();
    let successor = lead(&second).await;
    let change: Changes = [(b"k".to_vec(), Some(vec![1]))].into();
    assert!(deposed.backend.apply(&change).await.is_err());
    assert_eq!(successor.backend.range(keys::under(b"k"), 1).await.unwrap(), []);
    successor.backend.apply(&change).await.unwrap();
}
