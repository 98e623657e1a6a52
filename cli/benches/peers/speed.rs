//! Puts and gets beside SeaweedFS's, of one large object and of many small ones.
//!
//! The stores run side by side and take turns at each load, so that a slow spell of the machine
//! falls on all of them. Each figure is the median of the rounds.

use std::{collections::BTreeMap, io::Write};

use futures::future::join_all;

use crate::{
    GIB, MIB, Mode, RS, Table,
    contender::{Contender, Regrow},
    harness::Daemon,
    load::{
        CLIENTS, Objects, SMALL, Session, Verb, bodies, median, megabytes_a_second, seconds, small_objects, transfer,
    },
    seaweed::Seaweed,
    usage::{peak_megabytes, processor_seconds, settle_disk},
};

const SMALL_DISK: &str = "disk on the nodes for an object of 4 KiB, kB";
const LARGE_ROUNDS: usize = 3;
/// These are short, and so vary more.
const SMALL_ROUNDS: usize = 7;
/// More objects than any load has in a round.
const NUMBERS_A_ROUND: usize = 100_000;

#[derive(Clone, Copy)]
enum Interface {
    /// Regrow's library, and SeaweedFS's filer.
    Own,
    S3,
}

/// Objects that are put, and then read, by some clients at once.
#[derive(Clone, Copy)]
struct Load {
    interface: Interface,
    clients: usize,
    len: usize,
    objects: usize,
}

impl Load {
    fn name(self) -> String {
        let size = bytesize::ByteSize(self.len as u64).to_string().replace(".0", "");
        match self.interface {
            Interface::Own => format!("{size}, library × {}", self.clients),
            Interface::S3 => format!("{size}, S3 × {}", self.clients),
        }
    }
}

/// `LOADS` narrows a run to the loads whose names start with one of its values, which have `;` between them.
fn is_chosen(name: &str) -> bool {
    let Ok(chosen) = std::env::var("LOADS") else { return true };
    chosen.split(';').any(|start| name.starts_with(start))
}

/// The figures of all rounds, by measure and then by column.
#[derive(Default)]
struct Rounds {
    measures: Vec<String>,
    figures: BTreeMap<String, BTreeMap<&'static str, Vec<f64>>>,
    /// Counts the turns, so that each has keys of its own.
    turns: usize,
}

impl Rounds {
    fn add(&mut self, measure: String, column: &'static str, value: f64) {
        eprintln!("  {measure}, {column}: {value:.2}");
        if !self.measures.contains(&measure) {
            self.measures.push(measure.clone());
        }
        self.figures.entry(measure).or_default().entry(column).or_default().push(value);
    }

    async fn take_turn(&mut self, store: &impl Contender, load: Load) {
        match load.interface {
            Interface::Own => {
                self.put_and_get(store, load, join_all((0..load.clients).map(|_| store.own_client())).await).await
            }
            Interface::S3 => {
                self.put_and_get(store, load, join_all((0..load.clients).map(|_| store.s3_client())).await).await
            }
        }
    }

    async fn put_and_get(&mut self, store: &impl Contender, load: Load, mut clients: Vec<impl Session>) {
        self.turns += 1;
        let first = self.turns * NUMBERS_A_ROUND;
        for verb in Verb::BOTH {
            let objects = Objects { numbers: first..first + load.objects, len: load.len };
            settle_disk();
            let before = ProcessorTime::of(store);
            let pace = transfer(&mut clients, verb, objects).await;
            let spent = ProcessorTime::of(store).since(before);
            let mut add = |measure: &str, value| {
                self.add(format!("{}, {}: {measure}", load.name(), verb.name()), store.column(), value);
            };
            if load.len < MIB {
                add("a second", pace.a_second);
                add("p99, ms", pace.p99_ms);
            } else {
                add("MB/s", pace.a_second * load.len as f64 / 1e6);
            }
            add("processor seconds a GB", spent.total() / ((load.objects * load.len) as f64 / 1e9));
            if let Interface::S3 = load.interface {
                add("the load generator's share of those", spent.of_clients / spent.total());
            }
        }
    }

    fn report_medians(mut self, table: &mut Table) {
        for measure in self.measures {
            for (column, values) in self.figures.remove(&measure).unwrap() {
                table.set(&measure, column, median(values));
            }
        }
    }
}

/// In seconds.
#[derive(Clone, Copy)]
struct ProcessorTime {
    of_daemons: f64,
    of_clients: f64,
}

impl ProcessorTime {
    fn of(store: &impl Contender) -> Self {
        Self {
            of_daemons: store.processes().into_iter().map(processor_seconds).sum(),
            of_clients: processor_seconds(std::process::id()),
        }
    }

    fn since(self, before: Self) -> Self {
        Self { of_daemons: self.of_daemons - before.of_daemons, of_clients: self.of_clients - before.of_clients }
    }

    fn total(self) -> f64 {
        self.of_daemons + self.of_clients
    }
}

pub async fn large(table: &mut Table) {
    let loads = [Interface::Own, Interface::S3].map(|interface| Load { interface, clients: 1, len: GIB, objects: 1 });
    let raw_rate = raw_disk_rate().await;
    // Each load has stores of its own, so that all that it has put fits in the page cache.
    for load in loads.into_iter().filter(|load| is_chosen(&load.name())) {
        let seaweed = Seaweed::start().await;
        let regrow = Regrow::start(Mode::Volumes, None).await;
        let mut rounds = Rounds::default();
        for _ in 0..LARGE_ROUNDS {
            rounds.take_turn(&seaweed, load).await;
            rounds.take_turn(&regrow, load).await;
        }
        rounds.report_medians(table);
        table.set(&format!("{}, put: MB/s", load.name()), "raw disk", raw_rate);
        let memory = format!("{}: peak memory of a daemon, MB", load.name());
        table.set(&memory, seaweed.column(), peak_megabytes(seaweed.processes()));
        table.set(&memory, regrow.column(), peak_megabytes(regrow.processes()));
    }
}

/// Megabytes a second that one file takes, with a sync for each stripe's worth.
async fn raw_disk_rate() -> f64 {
    let body = bodies().slice(..GIB);
    let mut file = tempfile::tempfile().unwrap();
    settle_disk();
    let write = |run: &[u8]| file.write_all(run).and_then(|()| file.sync_data());
    megabytes_a_second(GIB, seconds(async { body.chunks(4 * MIB).try_for_each(write).unwrap() }).await)
}

/// What the store, the profile and the loss of nodes do to a large object.
pub async fn variants(table: &mut Table) {
    for (profile, mode) in [None, Some(RS)].into_iter().flat_map(|profile| Mode::BOTH.map(|mode| (profile, mode))) {
        let mut regrow = Regrow::start(mode, profile).await;
        let client = regrow.cluster.client.clone();
        let rate = async |verb| {
            let pace = transfer(&mut vec![client.clone()], verb, Objects { numbers: 0..1, len: GIB }).await;
            pace.a_second * GIB as f64 / 1e6
        };
        let get_rate = async || median(vec![rate(Verb::Get).await, rate(Verb::Get).await, rate(Verb::Get).await]);
        let mut set = |measure: &str, value| {
            table.set(
                &format!("1 GiB in {}: {measure}", profile.unwrap_or("the default profile")),
                mode.column(),
                value,
            );
        };
        settle_disk();
        set("put, MB/s", rate(Verb::Put).await);
        let healthy = get_rate().await;
        set("get, MB/s", healthy);
        // With six nodes, every stripe loses n−k shards.
        for node in &mut regrow.cluster.nodes[..2] {
            node.kill().await;
        }
        set("get with n−k nodes down, over the healthy rate", get_rate().await / healthy);
    }
}

pub async fn small(table: &mut Table) {
    let seaweed = Seaweed::start().await;
    let regrow = Regrow::start(Mode::Volumes, None).await;
    bodies();
    let mut rounds = Rounds::default();
    for (len, objects) in [(SMALL, 4000), (64 << 10, 1200), (256 << 10, 480), (MIB, 160)] {
        let loads = [
            Load { interface: Interface::S3, clients: 1, len, objects: objects / 4 },
            Load { interface: Interface::S3, clients: CLIENTS, len, objects },
            Load { interface: Interface::Own, clients: CLIENTS, len, objects },
        ];
        for load in loads.into_iter().filter(|load| is_chosen(&load.name())) {
            for _ in 0..SMALL_ROUNDS {
                rounds.take_turn(&seaweed, load).await;
                rounds.take_turn(&regrow, load).await;
            }
        }
    }
    rounds.report_medians(table);
    drop((seaweed, regrow));
    if is_chosen(SMALL_DISK) {
        table.set(SMALL_DISK, Mode::Volumes.column(), small_disk_bytes().await / 1e3);
    }
}

/// What the nodes of a new cluster take for each small object, with all their records.
async fn small_disk_bytes() -> f64 {
    const OBJECTS: usize = 20_000;
    let regrow = Regrow::start(Mode::Volumes, None).await;
    let cluster = &regrow.cluster;
    small_objects(vec![cluster.client.clone(); CLIENTS], Verb::Put, 0..OBJECTS).await;
    settle_disk();
    cluster.nodes.iter().map(Daemon::disk_bytes).sum::<u64>() as f64 / OBJECTS as f64
}
