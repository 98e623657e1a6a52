//! The whole cluster beside its peers, on loopback, in one run. docs/performance.md has the method.
//!
//! `cargo bench -p regrow --bench peers [-- SECTION…]`

mod block_trace;
mod catalogs;
mod contender;
mod coordinator;
mod disk;
mod full_disk;
mod hosts;
mod http;
mod idle_server;
mod load;
mod minio;
mod profiles;
mod repair;
mod scale;
mod seaweed;
mod speed;
mod table;
mod usage;

use harness::Setup;
use regrow_harness::{self as harness, raw, s3_wire};
use table::Table;

/// The library is measured with the allocator that the program gives it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
const RS: &str = "rs:n=6,k=4";
const SECTIONS: [&str; 13] = [
    "large", "variants", "small", "repair", "profiles", "disk", "count", "size", "events", "stripes", "catalogs",
    "records", "embedded",
];

/// Where the nodes keep their shards.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Volumes,
    Spilled,
}

impl Mode {
    const BOTH: [Self; 2] = [Self::Volumes, Self::Spilled];

    /// A cluster with the product's own heartbeat.
    fn setup(self, nodes: usize) -> Setup {
        let setup = Setup::new(nodes).with("suspect_after", "5s");
        if self == Self::Spilled { setup.with("spill_above", "64KiB") } else { setup }
    }

    fn column(self) -> &'static str {
        if self == Self::Spilled { "spilled" } else { "volumes" }
    }
}

#[tokio::main]
async fn main() {
    let (flags, mut chosen): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|argument| argument.starts_with('-'));
    // `cargo test --all-targets` runs this too, without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return;
    }
    if chosen.is_empty() {
        chosen = SECTIONS.map(String::from).into();
    }
    let mut table = Table::default();
    for section in chosen {
        match section.as_str() {
            "large" => speed::large(&mut table).await,
            "variants" => speed::variants(&mut table).await,
            "small" => speed::small(&mut table).await,
            "repair" => repair::run(&mut table).await,
            "profiles" => profiles::compare(&mut table).await,
            "disk" => disk::run(&mut table).await,
            "count" => scale::by_count(&mut table).await,
            "size" => scale::by_size(&mut table).await,
            "events" => coordinator::with_real_nodes(&mut table).await,
            "stripes" => coordinator::with_phantoms(&mut table).await,
            "catalogs" => catalogs::compare(&mut table).await,
            "records" => coordinator::records::in_postgres(&mut table).await,
            "embedded" => coordinator::embedded::by_size(&mut table).await,
            // These need root, so they run only when they are named.
            "hosts" => hosts::run(&mut table).await,
            "server" => idle_server::run(&mut table).await,
            "full-disk" => full_disk::run(&mut table).await,
            other => panic!("there is no section {other:?}; there are {SECTIONS:?}"),
        }
    }
    println!("{table}");
}
