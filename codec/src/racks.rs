//! How the shards of a rack code stand in racks, and what each packet is for.
//!
//! A *rack* is a run of consecutive shards that belong on one host. A shard has one packet for each other rack.

use std::ops::Range;

use crate::shape::Shape;

/// The sizes for which GF(256) has a polynomial of that degree that is constant on each rack.
pub(crate) const RACK_SIZES: [usize; 6] = [1, 2, 3, 4, 5, 8];
/// With two, each rack would be a copy of the other.
pub(crate) const FEWEST_RACKS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Racks {
    /// h.
    pub count: usize,
    /// u, the shards in each.
    pub size: usize,
}

impl Racks {
    /// The shape must have k + 1 < n.
    pub fn of(shape: &Shape) -> Self {
        let size = shape.n - shape.k - 1;
        Self { count: shape.n / size, size }
    }

    pub fn n(self) -> usize {
        self.count.saturating_mul(self.size)
    }

    /// Any rack and one more shard can be lost.
    pub fn k(self) -> usize {
        self.n().saturating_sub(self.size.saturating_add(1))
    }

    /// The first k shards hold the message, and one packet that follows from it for each pair of whole racks.
    pub fn message_symbols(self) -> usize {
        self.k() * (self.count - 1) - (self.count - 2) * (self.count - 3) / 2
    }

    pub fn rack_of(self, shard: usize) -> usize {
        shard / self.size
    }

    pub fn shards(self, rack: usize) -> Range<usize> {
        rack * self.size..(rack + 1) * self.size
    }

    pub fn last_shard(self, rack: usize) -> usize {
        self.shards(rack).end - 1
    }

    /// The other racks, in the order of a shard's packets. Those before its own come last.
    pub fn others(self, rack: usize) -> impl Iterator<Item = usize> + Clone {
        (rack + 1..self.count).chain(0..rack)
    }

    /// Which packet of a shard is for another rack.
    pub fn packet_for(self, shard: usize, other: usize) -> usize {
        (other + self.count - self.rack_of(shard) - 1) % self.count
    }

    /// How many leading packets of one of the first k shards are the message.
    pub fn message_packets(self, shard: usize) -> usize {
        let rack = self.rack_of(shard);
        self.count - 1 - if shard == self.last_shard(rack) { rack } else { 0 }
    }

    /// The packets that a shard gives to the repair of another from all others.
    pub fn helping_packets(self, helper: usize, lost: usize) -> Range<usize> {
        if self.rack_of(helper) == self.rack_of(lost) {
            return 0..self.count - 1;
        }
        let packet = self.packet_for(helper, self.rack_of(lost));
        packet..packet + 1
    }

    /// The packets of the lost shard that those go into.
    pub fn helped_packets(self, helper: usize, lost: usize) -> Range<usize> {
        self.helping_packets(lost, helper)
    }
}
