//! Seeded faults of a group, under clients whose history must be linearizable. `FAULTS` sets how many there are.

use std::{collections::BTreeMap, process::Stdio, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use rustix::process::Signal;
use tokio::{process::Command, time::sleep};

use super::history::History;
use crate::harness::{group::Group, seed, until};

const WRITERS: usize = 4;
/// The last two come and go.
const MEMBERS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Stop,
    Freeze,
    Isolate,
    /// Nothing that it sends arrives.
    Mute,
    /// Nothing arrives that is sent to it.
    Deaf,
    /// One direction between it and one other.
    OneLink,
    Wipe,
    /// No majority is left for a while.
    KillAll,
    /// A member is added or removed, while this one is killed.
    Membership,
    SlowDisk,
}

const WITHOUT_TOOLS: [Fault; 10] = {
    use Fault::*;
    [Kill, Stop, Freeze, Isolate, Mute, Deaf, OneLink, Wipe, KillAll, Membership]
};

struct Run {
    group: Group,
    history: History,
    rng: StdRng,
    /// The first so many are members.
    members: usize,
}

impl Run {
    async fn start() -> Self {
        let mut group = Group::prepare(Group::setup(), MEMBERS);
        group.link().await;
        group.start(3).await;
        group.put("first", 1).await;
        let writer = |first: usize| {
            let addresses = (0..3).map(|turn| group.members[(first + turn) % 3].url.clone());
            group.setup.client().coordinators(addresses.collect::<Vec<_>>()).build().unwrap()
        };
        let history = History::record((0..WRITERS).map(writer), (0..MEMBERS).map(|member| group.client_of(member)));
        Self { group, history, rng: StdRng::seed_from_u64(seed()), members: 3 }
    }

    /// Lets a fault last for a random time. Half of them last until the cluster has served in spite of them.
    async fn endure(&mut self) {
        sleep(Duration::from_millis(self.rng.random_range(0..1200))).await;
        if self.rng.random_bool(0.5) {
            self.history.until_progress().await;
        }
    }

    async fn inflict(&mut self, fault: Fault) {
        let any = self.rng.random_range(0..self.members);
        let victim = if self.rng.random_bool(0.7) { self.group.leader().await } else { any };
        let others: Vec<usize> = (0..self.members).filter(|&other| other != victim).collect();
        println!("{fault:?} of member{victim}");
        let (links, member) = (self.group.links.as_ref().unwrap(), &mut self.group.members[victim]);
        let mut slowing = None;
        match fault {
            Fault::Kill => member.kill().await,
            Fault::Stop => member.stop().await,
            Fault::Freeze => member.signal(Signal::STOP),
            Fault::Isolate => links.isolate(victim),
            Fault::Mute => others.iter().for_each(|&other| links.cut(victim, other)),
            Fault::Deaf => others.iter().for_each(|&other| links.cut(other, victim)),
            Fault::OneLink => links.cut(victim, others[any % others.len()]),
            Fault::Wipe => member.wipe().await,
            Fault::KillAll => {
                futures::future::join_all(self.group.members[..self.members].iter_mut().map(|member| member.kill()))
                    .await;
                for other in others {
                    self.group.members[other].start().await;
                }
            }
            Fault::Membership => self.change_membership(victim).await,
            Fault::SlowDisk => {
                let delay = format!("--inject=fdatasync,fsync:delay_enter={}ms", self.rng.random_range(50..900));
                let mut strace = Command::new("strace");
                strace.args(["-f", "-qq", "--output=/dev/null", "--trace=fdatasync,fsync", &delay, "-p"]);
                slowing = Some(
                    strace.arg(member.pid().to_string()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap(),
                );
            }
        }
        self.endure().await;
        drop(slowing);
        self.group.links.as_ref().unwrap().mend();
        for member in &mut self.group.members[..self.members] {
            if member.is_running() { member.signal(Signal::CONT) } else { member.start().await }
        }
        // The next fault may be a wipe, which only a group with all its copies can take.
        self.group.until_members(self.members).await;
        self.history.until_progress().await;
    }

    async fn change_membership(&mut self, victim: usize) {
        let grows = self.members == 3 || (self.members < MEMBERS && self.rng.random_bool(0.5));
        let pause = Duration::from_millis(self.rng.random_range(0..500));
        if grows {
            self.group.members[self.members].start().await;
            self.members += 1;
            sleep(pause).await;
            return self.group.members[victim].kill().await;
        }
        self.members -= 1;
        let address = self.group.address(self.members).to_owned();
        let admin = self.group.client.admin();
        let remove = until("the member is removed", async || match admin.remove_catalog_member(&address).await {
            Err(error) if !error.to_string().contains("no member of the catalog has") => Err(error.to_string()),
            _ => Ok(()),
        });
        let disturb = async {
            sleep(pause / 20).await;
            self.group.members[victim].kill().await;
            self.group.members[victim].start().await;
        };
        tokio::join!(remove, disturb);
        self.group.until_members(self.members).await;
        let removed = &mut self.group.members[self.members];
        removed.kill().await;
        std::fs::remove_dir_all(&removed.dir).unwrap();
    }
}

async fn check_under(kinds: &[Fault], count: usize) {
    let mut run = Run::start().await;
    let mut inflicted = BTreeMap::<Fault, usize>::new();
    let mut to_come = Vec::new();
    for _ in 0..std::env::var("FAULTS").map_or(count, |faults| faults.parse().expect("FAULTS is a number")) {
        if to_come.is_empty() {
            to_come = kinds.to_vec();
            to_come.shuffle(&mut run.rng);
        }
        let fault = to_come.pop().unwrap();
        run.inflict(fault).await;
        *inflicted.entry(fault).or_default() += 1;
    }
    let calls = run.history.check().await.unwrap_or_else(|key| panic!("no order explains the history of {key}"));
    println!("{calls} calls are linearizable under {inflicted:?}");
    run.group.until_healthy().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn histories_are_linearizable_under_one_fault_of_each_kind() {
    check_under(&WITHOUT_TOOLS, WITHOUT_TOOLS.len()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs strace"]
async fn histories_are_linearizable_under_many_faults_and_slow_disks() {
    check_under(&[&WITHOUT_TOOLS[..], &[Fault::SlowDisk]].concat(), 22).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_check_fails_if_reads_skip_the_lease() {
    let mut group = Group::prepare(Group::setup(), 3);
    group.members.iter_mut().for_each(|member| member.variables.push(("TEST_CATALOG_SKIPS_LEASE", "1".into())));
    group.link().await;
    group.start(3).await;
    group.put("first", 1).await;
    let old = group.leader().await;
    let through_the_old = group.client_of(old);
    group.links.as_ref().unwrap().isolate(old);
    group.until_succeeded(old).await;
    // It would go on taking the nodes' heartbeats and the writers' calls.
    let others: Vec<_> = (0..3).filter(|&other| other != old).map(|other| group.members[other].url.clone()).collect();
    group.point_at(&others.join(",")).await;
    group.until_noticed().await;

    let history = History::record(vec![group.client.clone(); WRITERS], vec![through_the_old; WRITERS]);
    for _ in 0..5 {
        history.until_progress().await;
    }
    assert!(history.check().await.is_err(), "no stale read was seen");
}
