//! How the slots and the planes of a Clay code are arranged.
//!
//! The slots stand in *sections* of r = n − k, and the first few are virtual if n is no multiple of
//! r. A shard has one packet for each *plane*, and a plane has one digit in base r for each section.

use crate::shape::Shape;

#[derive(Clone, Copy)]
pub(crate) struct Grid {
    /// r, the slots in a section.
    pub width: usize,
    pub sections: usize,
    /// How many slots that always hold zero come before those of the shards.
    pub virtual_slots: usize,
}

/// One packet of one slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cell {
    pub slot: usize,
    /// Its digit for section y counts r^y.
    pub plane: usize,
}

impl Grid {
    /// The shape must have k < n.
    pub fn of(shape: &Shape) -> Self {
        let width = shape.n - shape.k;
        let sections = shape.n.div_ceil(width);
        Self { width, sections, virtual_slots: sections * width - shape.n }
    }

    pub fn slots(&self) -> usize {
        self.width * self.sections
    }

    /// α, or the largest number if it is more than that.
    pub fn planes(&self) -> u64 {
        (self.width as u64).saturating_pow(self.sections as u32)
    }

    pub fn slot_of(&self, shard: usize) -> usize {
        self.virtual_slots + shard
    }

    pub fn section(&self, slot: usize) -> usize {
        slot / self.width
    }

    /// What the digit of a section counts in the number of a plane.
    pub fn weight(&self, section: usize) -> usize {
        self.width.pow(section as u32)
    }

    /// The cell that this one is coupled with. It has none if its plane's digit for its section
    /// names its own slot.
    pub fn partner(&self, cell: Cell) -> Option<Cell> {
        let section = self.section(cell.slot);
        let weight = self.weight(section);
        let own_digit = cell.slot % self.width;
        let digit = cell.plane / weight % self.width;
        let plane = cell.plane - digit * weight + own_digit * weight;
        (digit != own_digit).then_some(Cell { slot: section * self.width + digit, plane })
    }

    /// The planes in the order of a shard's packets, which is a reflected Gray code. A digit that
    /// runs up and then down again keeps the planes of a repair in longer runs than one that starts over.
    pub fn stored_planes(self) -> impl Iterator<Item = usize> {
        (0..self.planes() as usize).map(move |packet| {
            let term = |section| {
                let count = packet / self.weight(section);
                let is_running_down = count / self.width % 2 == 1;
                let digit = if is_running_down { self.width - 1 - count % self.width } else { count % self.width };
                digit * self.weight(section)
            };
            (0..self.sections).map(term).sum()
        })
    }

    /// The planes that helpers send to repair a slot, in their stored order: those in which it has no partner.
    pub fn repair_planes(self, slot: usize) -> impl Iterator<Item = usize> {
        self.stored_planes().filter(move |&plane| self.partner(Cell { slot, plane }).is_none())
    }
}
