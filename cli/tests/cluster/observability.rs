//! Metrics, logs and the dashboard's data. `tests/browser` tests the page itself.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::{
    harness::{Cluster, Daemon, Setup, until},
    raw::{Caller, fetch},
};

const LEN: usize = 300_000;

/// Puts one object, kills a holder, and waits for the repair. Returns the holders from before.
async fn put_and_repair(cluster: &mut Cluster) -> Vec<usize> {
    cluster.put("key", LEN).await;
    cluster.until_healthy().await;
    let holders = cluster.holders("key").await;
    cluster.nodes[holders[0]].kill().await;
    cluster.until_node_is(holders[0], "lost").await;
    cluster.until_healthy().await;
    holders
}

/// Each series of a scrape, with its labels as they are written.
pub async fn scrape(daemon: &Daemon) -> BTreeMap<String, f64> {
    let page = fetch(daemon, "GET /metrics", None).await;
    assert!(page.head.contains("application/openmetrics-text") && page.body.ends_with("# EOF\n"), "{page:?}");
    let series = page.body.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap());
    series.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
}

async fn json(daemon: &Daemon, path: &str) -> Value {
    serde_json::from_str(&fetch(daemon, &format!("GET {path}"), None).await.body).unwrap()
}

/// The words of a text that are names of Regrow's metrics.
fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("regrow_")).collect()
}

#[tokio::test]
async fn metrics_and_the_dashboard_agree_with_the_status_after_a_repair() {
    let mut cluster = Setup::new(7).with("suspect_after", "5s").with("lost_after", "6s").start().await;
    let victim = put_and_repair(&mut cluster).await[0];
    let status = cluster.until_status("the census is in", |status| status.census.unwrap().objects == 1).await;
    let repair = status.repair.unwrap();
    assert!(repair.network_bytes > 0);

    let coordinator = scrape(&cluster.coordinator).await;
    let expected = [
        ("regrow_leader", 1),
        ("regrow_nodes{state=\"lost\"}", 1),
        ("regrow_object_bytes", LEN as u64),
        ("regrow_repair_rebuilt_shards_total", repair.shards_rebuilt),
        ("regrow_repair_network_bytes_total", repair.network_bytes),
        ("regrow_repair_cross_host_bytes_total", 0),
        ("regrow_repair_reed_solomon_bytes_total", repair.reed_solomon_bytes),
        ("regrow_requests_total{method=\"Objects/Commit\",code=\"Ok\"}", 1),
    ];
    for (series, value) in expected {
        assert_eq!(coordinator.get(series), Some(&(value as f64)), "{series} in {coordinator:#?}");
    }
    let mut nodes: BTreeMap<String, f64> = BTreeMap::new();
    for number in (0..7).filter(|&number| number != victim) {
        for (series, value) in scrape(&cluster.nodes[number]).await {
            *nodes.entry(series).or_default() += value;
        }
    }
    assert_eq!(nodes["regrow_node_shards"], 6.0);
    assert_eq!(nodes["regrow_node_helper_read_bytes_total"], repair.disk_read_bytes as f64);
    assert_eq!(nodes["regrow_node_product_bytes_total"], repair.network_bytes as f64);

    until("the plot shows the repair", async || {
        let history = json(&cluster.coordinator, "/api/status").await["history"].take();
        let sent: Vec<_> = history.as_array().unwrap().iter().map(|sample| sample["network_bytes"].as_u64()).collect();
        let shown = sent.first() == Some(&Some(0)) && sent.last() == Some(&Some(repair.network_bytes));
        shown.then_some(()).ok_or(history.to_string())
    })
    .await;
    let layout = cluster.client.admin().locate("b", "key", 0).await.unwrap();
    assert_eq!(json(&cluster.coordinator, "/api/locate?bucket=b&key=key").await, serde_json::json!(layout));
}

#[tokio::test]
async fn the_alerts_and_the_manual_name_real_metrics_and_callers_add_no_series() {
    let cluster = Setup::new(1).start().await;
    Caller::new(&cluster.coordinator, None, None).call("/regrow.v1.Objects/Invented").await;
    fetch(&cluster.coordinator, "POST /regrow.v1.Invented/Method", None).await;
    let series = [scrape(&cluster.coordinator).await, scrape(&cluster.nodes[0]).await];
    let series = series.iter().flat_map(BTreeMap::keys).cloned().collect::<Vec<_>>().join("\n");
    assert!(!series.contains("Invented"), "{series}");

    let served = metric_names(&series);
    let alerted = metric_names(include_str!("../../../deploy/alerts.yaml"));
    assert!(!alerted.is_empty() && alerted.is_subset(&served), "{:?}", alerted.difference(&served));
    let mut documented = metric_names(include_str!("../../../docs/monitoring.md"));
    documented.retain(|name| !name.starts_with("regrow_s3_"));
    assert_eq!(documented, served);
}

/// The request ids under which a daemon's JSON log shows a method answered.
fn answered(daemon: &Daemon, method: &str) -> BTreeSet<String> {
    let log = daemon.log();
    // The last line may be still on its way.
    let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines = lines.map(|line| serde_json::from_str::<Value>(line).unwrap_or_else(|_| panic!("not JSON: {line}")));
    let calls = lines.filter(|line| line["message"] == "answered" && line["span"]["method"] == method);
    calls.map(|line| line["span"]["request_id"].as_str().unwrap().into()).collect()
}

#[tokio::test]
async fn one_request_id_follows_a_put_and_another_a_repair() {
    let mut cluster = Setup::new(7)
        .with("suspect_after", "5s")
        .with("lost_after", "6s")
        .with("log", "debug")
        .with("log_format", "json")
        .start()
        .await;
    put_and_repair(&mut cluster).await;
    let nodes_with =
        |method: &str, id: &String| cluster.nodes.iter().filter(|node| answered(node, method).contains(id)).count();

    let put = answered(&cluster.coordinator, "Objects/Commit").pop_first().unwrap();
    assert!(answered(&cluster.coordinator, "Objects/Begin").contains(&put));
    assert!(nodes_with("Node/WriteShard", &put) >= 5);

    let repairs: BTreeSet<_> = cluster.nodes.iter().flat_map(|node| answered(node, "Node/Rebuild")).collect();
    let repair =
        repairs.iter().find(|id| nodes_with("Node/HelperProducts", id) == 5).expect("five helpers share an id");
    let log = cluster.coordinator.log();
    assert!(*repair != put && log.lines().any(|line| line.contains("ordering rebuilds") && line.contains(repair)));
}
