//! The workload under every kind of fault. `CHAOS_FAULTS` sets the run's length.

use std::{collections::BTreeMap, fs, ops::Range, time::Duration};

use futures::future::{join, join_all};
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, IteratorRandom},
};
use regrow_client::{Client, reports::ClusterStatus};
use regrow_proto::v1::{self, node_client::NodeClient};
use tokio::time::sleep;
use tonic::transport::Channel;

use super::{
    Workload,
    faults::{Clocks, Fault, HOSTS, Links, NODES, inflict, nodes_of, start_cluster},
    workload::BUCKET,
};
use crate::harness::{Cluster, Daemon, FakeClock, seed, until};

/// Long enough for some absences to count as losses.
const LONGEST_FAULT_MS: u64 = 2500;
/// One round in this many has a fault that lasts until the cluster has healed round it.
const LASTING_EVERY: usize = 20;
const LASTING_FAULTS: [Fault; 5] =
    [Fault::Deaf, Fault::NoDescriptors, Fault::FailingWrites, Fault::Freeze, Fault::Mute];
/// One round in this many strikes a whole host, in each of these ways in turn.
const HOST_EVERY: usize = 10;
const HOST_FAULTS: [HostFault; 3] = [HostFault::Destroyed, HostFault::DestroyedWithCatalog, HostFault::Rebooted];
const CLOCKS_EVERY: usize = 3;
/// Far more than the run takes, and far less than a wrong clock is off by.
const EXPIRY_DAYS: u32 = 30;
const CHECKED_KEYS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum HostFault {
    /// It is killed, and comes back as it was.
    Rebooted,
    /// It is killed, is lost, and comes back with empty disks.
    Destroyed,
    /// The same for the coordinator's host, so that the catalog has to be recovered from the other hosts.
    DestroyedWithCatalog,
}

struct Run {
    cluster: Cluster,
    links: Links,
    clocks: Vec<FakeClock>,
    workload: Workload,
    rng: StdRng,
    node_faults: BTreeMap<Fault, usize>,
    coordinator_faults: BTreeMap<Fault, usize>,
    host_faults: BTreeMap<HostFault, usize>,
    wrong_clocks: usize,
    /// Times that `healthy` was checked against the nodes.
    claims: usize,
}

/// What is needed to check a claim of health while a node is being tormented.
struct Auditor {
    client: Client,
    /// The nodes that serve, by their id.
    nodes: BTreeMap<String, Channel>,
}

impl Auditor {
    fn new(cluster: &Cluster, left_out: Range<usize>) -> Self {
        let serving = cluster.nodes.iter().enumerate().filter(|(number, _)| !left_out.contains(number));
        Self {
            client: cluster.client.clone(),
            nodes: serving.map(|(_, node)| (node.id.clone(), node.channel())).collect(),
        }
    }

    async fn status(&self) -> Result<ClusterStatus, String> {
        self.client.admin().status().await.map_err(|error| error.to_string())
    }

    /// If `status` says `healthy`, checks that each shard of the latest objects is on a node that serves.
    async fn check_claim_of_health(&self, workload: &Workload) -> Result<(), String> {
        let keys = workload.kept_keys(CHECKED_KEYS);
        let status = self.status().await?;
        if !status.is_healthy() {
            return Err(format!("{status:#?}"));
        }
        for key in keys {
            let layout = async || self.client.admin().locate(BUCKET, &key, 0).await.unwrap().stripes.remove(0);
            let stripe = layout().await;
            for (index, node) in stripe.nodes.iter().enumerate() {
                let is_there = self.holds(node, &stripe.id, index).await;
                let has_moved_since = async || layout().await.nodes[index] != *node;
                assert!(is_there || has_moved_since().await, "`healthy`, though {node:?} lacks shard {index} of {key}");
            }
        }
        Ok(())
    }

    async fn holds(&self, node: &str, stripe: &str, index: usize) -> bool {
        let Some(channel) = self.nodes.get(node) else { return false };
        let stripes = vec![hex::decode(stripe).unwrap()];
        let request =
            v1::ProbeRequest { node: u64::from_str_radix(node, 16).unwrap(), verify: stripes.clone(), stripes };
        let answer = NodeClient::new(channel.clone()).probe(request).await.unwrap().into_inner();
        answer.holdings.iter().any(|holding| holding.index as usize == index && holding.is_sound())
    }
}

impl Run {
    fn faults(&self) -> usize {
        let counts = self.node_faults.values().chain(self.coordinator_faults.values()).chain(self.host_faults.values());
        counts.sum::<usize>() + self.wrong_clocks
    }

    /// Sets each clock right, or wrong by over a year. No two are wrong alike, as those would be a majority.
    fn set_clocks(&mut self) {
        for (host, clock) in (0..).zip(&self.clocks) {
            let direction = *[-1, 0, 0, 0, 1].choose(&mut self.rng).unwrap();
            clock.set_days_ahead(direction * (400 + 100 * host));
            self.wrong_clocks += usize::from(direction != 0);
        }
    }

    /// Kills a host as soon as the cluster says that it is healthy. All must stay readable, and puts must go on.
    async fn host_round(&mut self, fault: HostFault) {
        *self.host_faults.entry(fault).or_default() += 1;
        let Self { cluster, workload, rng, .. } = self;
        let host = if fault == HostFault::DestroyedWithCatalog { 0 } else { rng.random_range(0..HOSTS) };
        let auditor = Auditor::new(cluster, nodes_of(host));
        // A put that has just been acknowledged may lack a shard, and then the cluster is no longer healthy.
        let paused = workload.pause().await;
        cluster.until_noticed().await;
        cluster.cli(&["status", "--wait-healthy", "100s"]).await.ok();
        join_all(cluster.nodes[nodes_of(host)].iter_mut().map(Daemon::kill)).await;
        if fault == HostFault::DestroyedWithCatalog {
            return replace_the_coordinators_host(cluster).await;
        }
        if host == 0 {
            cluster.coordinator.kill().await;
            cluster.coordinator.start().await;
        }
        drop(paused);
        cluster.until_noticed().await;
        workload.until_progress().await;
        assert_eq!(auditor.status().await.unwrap().census.unwrap().unreadable_objects, 0, "without host {host}");

        if fault == HostFault::Destroyed {
            until("the cluster is healthy", async || auditor.check_claim_of_health(workload).await).await;
            self.claims += 1;
            for number in nodes_of(host) {
                cluster.lose(number).await;
                fs::remove_dir_all(&cluster.nodes[number].dir).unwrap();
            }
        }
        join_all(cluster.nodes[nodes_of(host)].iter_mut().map(Daemon::start)).await;
    }

    /// Strikes three nodes, and often the coordinator, each for a random time.
    async fn brief_round(&mut self) {
        let Self { cluster, links, rng, .. } = self;
        let mut strikes = Vec::new();
        for (number, node) in cluster.nodes.iter_mut().enumerate().choose_multiple(rng, 3) {
            // The rarest so far, so that even a short run has every kind.
            let suitable = Fault::OF_NODES.into_iter().filter(|fault| fault.suits_node(number));
            let fault = suitable.min_by_key(|fault| (self.node_faults.get(fault), rng.random::<u32>())).unwrap();
            *self.node_faults.entry(fault).or_default() += 1;
            strikes.push((fault, node, Some(links.of(number))));
        }
        if self.coordinator_faults.is_empty() || rng.random_bool(0.4) {
            let fault = *Fault::OF_THE_COORDINATOR.choose(rng).unwrap();
            *self.coordinator_faults.entry(fault).or_default() += 1;
            strikes.push((fault, &mut cluster.coordinator, None));
        }
        let strikes = strikes.into_iter().map(|(fault, daemon, links)| {
            let [before, length] = [500, LONGEST_FAULT_MS].map(|most| Duration::from_millis(rng.random_range(0..most)));
            async move {
                sleep(before).await;
                inflict(fault, daemon, links, async { sleep(length).await }).await;
            }
        });
        join_all(strikes.collect::<Vec<_>>()).await;
        let auditor = Auditor::new(&self.cluster, 0..0);
        let (_, claim) = join(self.workload.until_progress(), auditor.check_claim_of_health(&self.workload)).await;
        self.claims += usize::from(claim.is_ok());
    }

    /// Strikes one node until it is lost and the cluster says that it is healthy without it.
    async fn lasting_round(&mut self) {
        let number = self.rng.random_range(0..NODES);
        let fault = *LASTING_FAULTS.choose(&mut self.rng).unwrap();
        *self.node_faults.entry(fault).or_default() += 1;
        let auditor = Auditor::new(&self.cluster, number..number + 1);
        self.cluster.until_node_is(number, "up").await;
        let until_healed = async {
            let is_lost = async || {
                auditor.status().await.and_then(|status| match &*status.nodes[number].state {
                    "lost" => Ok(()),
                    other => Err(format!("it {other} under {fault:?}")),
                })
            };
            until(&format!("node{number} is lost"), is_lost).await;
            until("the cluster is healthy", async || auditor.check_claim_of_health(&self.workload).await).await;
        };
        inflict(fault, &mut self.cluster.nodes[number], Some(self.links.of(number)), until_healed).await;
        self.claims += 1;
    }
}

/// Its nodes have been killed already.
async fn replace_the_coordinators_host(cluster: &mut Cluster) {
    cluster.coordinator.kill().await;
    for daemon in cluster.nodes[nodes_of(0)].iter().chain([&cluster.coordinator]) {
        fs::remove_dir_all(&daemon.dir).unwrap();
    }
    cluster.coordinator.start().await;
    join_all(cluster.nodes[nodes_of(0)].iter_mut().map(Daemon::start)).await;
    cluster.until_notice("regrow recover").await;
    recover(cluster, &[]).await;
    cluster.expire_after_days(BUCKET, EXPIRY_DAYS).await;
}

async fn recover(cluster: &Cluster, flags: &[&str]) {
    let report = cluster.cli(&[&["recover", "--json"], flags].concat()).await.json();
    assert_eq!(report["undecided"], 0, "{report}");
    cluster.until_noticed().await;
}

#[tokio::test]
async fn no_acknowledged_write_is_lost_no_read_is_stale_and_healthy_is_true_under_every_kind_of_fault() {
    run(Clocks::Real).await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn that_holds_under_wrong_clocks_too() {
    run(Clocks::Fake).await;
}

async fn run(clocks: Clocks) {
    let wanted: usize =
        std::env::var("CHAOS_FAULTS").map_or(18, |faults| faults.parse().expect("CHAOS_FAULTS is a number"));
    let (cluster, links, clocks) = start_cluster(clocks).await;
    let mut run = Run {
        workload: Workload::start(&cluster.client).await,
        cluster,
        links,
        clocks,
        rng: StdRng::seed_from_u64(seed()),
        node_faults: BTreeMap::new(),
        coordinator_faults: BTreeMap::new(),
        host_faults: BTreeMap::new(),
        wrong_clocks: 0,
        claims: 0,
    };
    run.cluster.expire_after_days(BUCKET, EXPIRY_DAYS).await;
    run.workload.until_progress().await;
    for round in 0.. {
        if run.faults() >= wanted {
            break;
        }
        if round % CLOCKS_EVERY == 1 {
            run.set_clocks();
        }
        if round % HOST_EVERY == 3 {
            run.host_round(HOST_FAULTS[round / HOST_EVERY % HOST_FAULTS.len()]).await;
        } else if round % LASTING_EVERY == 2 {
            println!("{} faults so far", run.faults());
            run.lasting_round().await;
        } else {
            run.brief_round().await;
        }
    }

    let faults = run.faults();
    let Run { mut cluster, workload, node_faults, coordinator_faults, host_faults, wrong_clocks, claims, .. } = run;
    // What a clock that was behind has dated must not expire in the first pass of a term with the right time.
    run.clocks.iter().for_each(|clock| clock.set_days_ahead(0));
    cluster.until_status("the clocks agree", |status| status.clock_warning.is_empty()).await;
    // A recovered catalog keeps the stubs of deleted objects for so long, in case of nodes that it has not heard of.
    cluster.coordinator.set("remember_deletions", "4s");
    cluster.coordinator.restart().await;
    cluster.until_noticed().await;
    workload.until_progress().await;
    let counts = workload.finish().await;
    cluster.until_noticed().await;
    if host_faults.contains_key(&HostFault::DestroyedWithCatalog) {
        // Those of the uploads that were open when the catalog went.
        cluster.until_healthy().await;
        recover(&cluster, &["--discard-unclaimed"]).await;
    }
    cluster.until_tidy().await;
    println!("{faults} faults. Of nodes: {node_faults:?}. Of the coordinator: {coordinator_faults:?}.");
    println!("Of hosts: {host_faults:?}. Wrong clocks: {wrong_clocks}.");
    println!("{claims} claims of health were checked. {counts:?}");
    assert!(counts.objects > 0, "nothing was left to check");
    for daemon in cluster.nodes.iter().chain([&cluster.coordinator]) {
        let log = daemon.log();
        let false_alarm =
            log.lines().find(|line| ["is damaged", "has a hole", "panicked"].iter().any(|words| line.contains(words)));
        assert_eq!(false_alarm, None, "none of these faults damages anything");
    }
}
