//! The node's Prometheus metrics.

use std::sync::atomic::{AtomicU64, Ordering};

use regrow_daemon::metrics::Samples;
use regrow_proto::v1::StoreState;
use regrow_store::Progress;

use crate::{
    Node,
    slot::{Slot, Slots, State},
};

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub received_bytes: Counter,
    pub served_bytes: Counter,
    pub product_bytes: Counter,
    pub helper_read_bytes: Counter,
    pub rebuilt_shards: Counter,
    pub damaged_shards: Counter,
    pub unreadable_shards: Counter,
    pub vacuumed_bytes: Counter,
}

impl Counters {
    /// A number that changes whenever the node works for a client or for repair.
    pub fn traffic(&self) -> u64 {
        [&self.received_bytes, &self.served_bytes, &self.product_bytes, &self.rebuilt_shards]
            .map(Counter::get)
            .iter()
            .sum()
    }
}

pub(crate) fn sample(out: &mut Samples, slots: &Slots) {
    for slot in slots.all() {
        match &slot.lasting.config.in_server {
            Some(in_server) => out.with_label("disk", &in_server.disk, |out| of_slot(out, &slot)),
            None => of_slot(out, &slot),
        }
    }
}

fn of_slot(out: &mut Samples, slot: &Slot) {
    let (has_trouble, progress) = match slot.state() {
        State::Open(node) => {
            of_store(out, &node);
            (node.trouble().is_some(), None)
        }
        State::Closed(closed) => {
            (matches!(closed.report(&slot.lasting), Some((StoreState::Closed, _))), closed.opening.progress())
        }
    };
    out.gauge("node_disk_trouble", "1 while the disk hangs or fails", has_trouble.into());
    let unconverted_bytes = if let Some(Progress::MovingShards { left_bytes }) = progress { left_bytes } else { 0 };
    out.gauge("node_unconverted_bytes", "Bytes that a conversion has yet to move", unconverted_bytes);
    of_counters(out, &slot.lasting.counters);
}

fn of_store(out: &mut Samples, node: &Node) {
    let usage = node.store.space.usage();
    out.gauge("node_shards", "Shards held", usage.shards);
    out.gauge("node_stored_bytes", "Bytes of shards held", usage.bytes);
    out.gauge("node_spilled_bytes", "Bytes of shards held in files", usage.spilled_bytes);
    out.gauge("node_free_bytes", "Room for more shards", node.store.last_free_bytes());
    let upkeep = node.upkeep();
    out.gauge("node_reclaimable_bytes", "Disk that the vacuum could give back", upkeep.reclaimable_bytes);
    out.gauge("node_stray_bytes", "Bytes of files that no record points to", upkeep.stray_bytes);
    out.gauge("node_volumes", "Volumes held", upkeep.volumes);
    out.gauge("node_damaged_volumes", "Volumes that are damaged or missing", upkeep.damaged_volumes);
    let scrub = node.store.scrub.state();
    out.gauge("node_scrub_running", "1 while a scrub is under way", scrub.progress.running.into());
    out.gauge("node_scrub_checked_shards", "Shards read by the latest scrub", scrub.progress.shards_checked);
    out.gauge("node_scrub_finished_seconds", "Unix time at which the last scrub ended", scrub.finished_ms / 1000);
    node.jobs.sample(out)
}

fn of_counters(out: &mut Samples, counters: &Counters) {
    out.counter("node_vacuumed_bytes", "Bytes that the vacuum has copied", counters.vacuumed_bytes.get());
    out.counter("node_received_bytes", "Bytes of shards received and stored", counters.received_bytes.get());
    out.counter("node_served_bytes", "Bytes of shards sent to readers", counters.served_bytes.get());
    out.counter("node_product_bytes", "Bytes of helper products made", counters.product_bytes.get());
    out.counter("node_helper_read_bytes", "Bytes read to make them", counters.helper_read_bytes.get());
    out.counter("node_rebuilt_shards", "Shards stored as a newcomer", counters.rebuilt_shards.get());
    out.counter("node_damaged_shards", "Reports of a damaged shard", counters.damaged_shards.get());
    out.counter("node_unreadable_shards", "Reports of a shard that cannot be read", counters.unreadable_shards.get())
}
