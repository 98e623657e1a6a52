//! The ways of putting and getting that save calls and copies: whole copies, spare tickets and plain reads.

mod copies;
mod plain_reads;
mod recovery;
mod spares;

use crate::{
    harness::{Daemon, Setup},
    observability::scrape,
};

/// The default of `copies_up_to`.
const LARGEST_COPIED: usize = 64 << 10;

/// No node counts as suspect just because the machine is busy.
fn patient(nodes: usize) -> Setup {
    Setup::new(nodes).with("suspect_after", "1m")
}

/// The calls of a method that these daemons have answered with success.
pub async fn calls<'a>(daemons: impl IntoIterator<Item = &'a Daemon>, method: &str) -> u64 {
    let series = format!("regrow_requests_total{{method=\"{method}\",code=\"Ok\"}}");
    let mut count = 0;
    for daemon in daemons {
        count += scrape(daemon).await.get(&series).copied().unwrap_or(0.0) as u64;
    }
    count
}
