//! The rack code: nearly Reed-Solomon's storage, and a repair that takes one packet from each other rack.
//!
//! [`Racks`] explains racks. Each shard has a *point* x, and a *cell* for each rack. It stores those for the other
//! racks, and the cell for its own is their sum. The cells that all shards have for one rack are a *column*. With u
//! shards in a rack, and S(e,o) for the sum of rack e's cells for rack o, a codeword is whatever meets these checks:
//!
//! 1. In each column, Σ xⁱ·cell = 0 for each i < u.
//! 2. S(e,o) = S(o,e).
//! 3. Σ (y_e + y_o)²·S(e,o) = 0 over all pairs of racks, where y_e is the value that tells rack e from the others.
//!
//! `reference::RackCode` derives the same code from polynomials.

use super::{Construction, Operations, Piece};
use crate::{
    Field, Symbol,
    algebra::Matrix,
    plan::{Builder, Value},
    racks::Racks,
};

pub(super) struct Rack<'a> {
    field: &'a Field,
    racks: Racks,
    points: Points,
}

/// On each rack's points, one monic polynomial of degree u has one value.
pub(crate) struct Points {
    /// x, for each shard.
    pub of_shards: Vec<Symbol>,
    /// y, for each rack.
    pub of_racks: Vec<Symbol>,
}

impl Points {
    /// A rack's points are a coset: of a subspace if u is a power of two, and otherwise of the u-th roots of one.
    pub fn new(field: &Field, racks: Racks) -> Self {
        let Racks { count, size } = racks;
        let product = |factors: &mut dyn Iterator<Item = Symbol>| factors.fold(1, |all, factor| field.mul(all, factor));
        let of_shards: Vec<Symbol> = if size.is_power_of_two() {
            (0..racks.n() as Symbol).collect()
        } else {
            let is_primitive =
                |&element: &Symbol| powers(field, element).skip(1).position(|power| power == 1) == Some(254);
            let primitive = (2..256).find(is_primitive).expect("a field has a primitive element");
            let units: Vec<Symbol> = powers(field, primitive).take(255).collect();
            (0..racks.n()).map(|shard| units[shard / size + 255 / size * (shard % size)]).collect()
        };
        let value = |x: Symbol| match size.is_power_of_two() {
            true => product(&mut (0..size as Symbol).map(|root| x ^ root)),
            false => product(&mut std::iter::repeat_n(x, size)),
        };
        Self { of_racks: (0..count).map(|rack| value(of_shards[rack * size])).collect(), of_shards }
    }
}

fn powers(field: &Field, base: Symbol) -> impl Iterator<Item = Symbol> {
    std::iter::successors(Some(1), move |&power| Some(field.mul(power, base)))
}

/// A stored packet.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    shard: usize,
    /// The rack that it is for.
    column: usize,
}

/// Multiples of cells that add up to zero.
type Check = Vec<(Cell, Symbol)>;

/// A packet for each stored cell, where it is known.
struct Cells {
    racks: Racks,
    packets: Vec<Option<Value>>,
}

impl Cells {
    fn unknown(racks: Racks) -> Self {
        Self { racks, packets: vec![None; racks.n() * racks.count] }
    }

    fn position(&self, cell: Cell) -> usize {
        cell.shard * self.racks.count + cell.column
    }

    fn get(&self, cell: Cell) -> Option<Value> {
        self.packets[self.position(cell)]
    }

    fn set(&mut self, cell: Cell, packet: Option<Value>) {
        let position = self.position(cell);
        self.packets[position] = packet;
    }

    fn of_shard(&self, shard: usize) -> impl Iterator<Item = Cell> + use<> {
        self.racks.others(self.racks.rack_of(shard)).map(move |column| Cell { shard, column })
    }

    /// Takes in a shard's packets, or the leading ones.
    fn add(&mut self, shard: usize, packets: &[Value]) {
        self.of_shard(shard).zip(packets).for_each(|(cell, &packet)| self.set(cell, Some(packet)));
    }

    fn shard(&self, shard: usize) -> Vec<Value> {
        self.of_shard(shard).map(|cell| self.get(cell).expect("any k shards give all cells")).collect()
    }

    /// Works out the unknown cells of some checks, which must be enough for that.
    fn solve(&mut self, builder: &mut Builder, field: &Field, checks: &[Check]) {
        let mut cells: Vec<Cell> = checks.iter().flatten().map(|&(cell, _)| cell).collect();
        cells.sort_by_key(|&cell| (self.get(cell).is_some(), self.position(cell)));
        cells.dedup();
        let (unknown, known) = cells.split_at(cells.partition_point(|&cell| self.get(cell).is_none()));
        if unknown.is_empty() {
            return;
        }
        let mut columns = vec![0; self.packets.len()];
        cells.iter().enumerate().for_each(|(column, &cell)| columns[self.position(cell)] = column);
        let row = |check: &Check| {
            let mut row = vec![0; cells.len()];
            check.iter().for_each(|&(cell, factor)| row[columns[self.position(cell)]] ^= factor);
            row
        };
        let mut equations = Matrix::from_rows(cells.len(), checks.iter().map(row));
        let pivots = equations.eliminate(field, unknown.len());
        assert_eq!(pivots.len(), unknown.len(), "any k shards give all cells");
        let solutions = pivots.into_iter().map(|pivot| equations.row(pivot)[unknown.len()..].to_vec());
        let map = builder.map(Matrix::from_rows(known.len(), solutions));
        let arguments: Vec<Value> = known.iter().filter_map(|&cell| self.get(cell)).collect();
        for (&cell, packet) in unknown.iter().zip(builder.apply(map, &arguments)) {
            self.set(cell, Some(packet));
        }
    }
}

impl<'a> Rack<'a> {
    pub fn new(code: &'a Construction) -> Self {
        let racks = Racks::of(&code.shape);
        Self { field: code.field(), racks, points: Points::new(code.field(), racks) }
    }

    /// The terms of `factor`·S(rack, other).
    fn sum(&self, rack: usize, other: usize, factor: Symbol) -> impl Iterator<Item = (Cell, Symbol)> {
        self.racks.shards(rack).map(move |shard| (Cell { shard, column: other }, factor))
    }

    /// Each pair of racks, the lower first.
    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let count = self.racks.count;
        (0..count).flat_map(move |low| (low + 1..count).map(move |high| (low, high)))
    }

    fn column_checks(&self, column: usize) -> Vec<Check> {
        let mut checks = vec![Check::new(); self.racks.size];
        for (shard, &point) in self.points.of_shards.iter().enumerate() {
            let is_own = self.racks.rack_of(shard) == column;
            let stored: Vec<usize> = if is_own { self.racks.others(column).collect() } else { vec![column] };
            for (check, power) in checks.iter_mut().zip(powers(self.field, point)) {
                check.extend(stored.iter().map(|&column| (Cell { shard, column }, power)));
            }
        }
        checks
    }

    fn pair_check(&self, rack: usize, other: usize) -> Check {
        self.sum(rack, other, 1).chain(self.sum(other, rack, 1)).collect()
    }

    /// The third check. Each pair's sum is that of its lower rack, unless that is lost.
    fn overall_check(&self, lost_rack: Option<usize>) -> Check {
        let terms = |(low, high): (usize, usize)| {
            let distance = self.points.of_racks[low] ^ self.points.of_racks[high];
            let (rack, other) = if Some(low) == lost_rack { (high, low) } else { (low, high) };
            self.sum(rack, other, self.field.mul(distance, distance))
        };
        self.pairs().flat_map(terms).collect()
    }

    /// Works out all cells from the message's, or from those of k shards.
    fn complete(&self, builder: &mut Builder, cells: &mut Cells, erased: &[usize]) {
        let racks = self.racks;
        let is_whole = |rack: usize| erased.iter().all(|&shard| racks.rack_of(shard) != rack);
        // Such a cell is quicker to work out than to fetch.
        for (low, high) in self.pairs().filter(|&(low, high)| is_whole(low) && is_whole(high)) {
            cells.set(Cell { shard: racks.last_shard(high), column: low }, None);
            cells.solve(builder, self.field, &[self.pair_check(low, high)]);
        }
        let Some(lost_rack) = (0..racks.count).rfind(|&rack| racks.shards(rack).all(|shard| erased.contains(&shard)))
        else {
            let pairs = self.pairs().map(|(low, high)| self.pair_check(low, high));
            let columns = (0..racks.count).flat_map(|column| self.column_checks(column));
            let checks: Vec<Check> = pairs.chain([self.overall_check(None)]).chain(columns).collect();
            return cells.solve(builder, self.field, &checks);
        };

        // A rack and one more shard, as in encoding and in most degraded reads, take only small steps.
        let short_rack = racks.others(lost_rack).find(|&rack| !is_whole(rack)).expect("u + 1 shards are erased");
        for other in (0..racks.count).filter(|&rack| is_whole(rack)) {
            cells.solve(builder, self.field, &[self.pair_check(short_rack, other)]);
        }
        cells.solve(builder, self.field, &[self.overall_check(Some(lost_rack))]);
        for column in racks.others(lost_rack) {
            cells.solve(builder, self.field, &self.column_checks(column));
        }
    }

    fn decode(&self, builder: &mut Builder, shards: &[Piece]) -> Cells {
        let mut cells = Cells::unknown(self.racks);
        shards.iter().for_each(|shard| cells.add(shard.index, &shard.packets));
        let erased: Vec<usize> =
            (0..self.racks.n()).filter(|&index| shards.iter().all(|shard| shard.index != index)).collect();
        self.complete(builder, &mut cells, &erased);
        cells
    }
}

impl Operations for Rack<'_> {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>> {
        let piece =
            |index| Piece { index, packets: self.verbatim(index).into_iter().map(|symbol| message[symbol]).collect() };
        let cells = self.decode(builder, &(0..self.racks.k()).map(piece).collect::<Vec<_>>());
        shards.iter().map(|&shard| cells.shard(shard)).collect()
    }

    fn help(&self, _: &mut Builder, helper: &Piece, _: usize) -> Vec<Value> {
        helper.packets.clone()
    }

    /// From k whole shards, or from the [helping packets](Racks::helping_packets) of all other shards.
    fn regenerate(&self, builder: &mut Builder, products: &[Piece], lost: usize) -> Vec<Value> {
        let racks = self.racks;
        if products.len() == racks.k() {
            return self.decode(builder, products).shard(lost);
        }
        let mut cells = Cells::unknown(racks);
        let home = racks.rack_of(lost);
        for Piece { index, packets } in products {
            if racks.rack_of(*index) == home {
                cells.add(*index, packets);
            } else {
                cells.set(Cell { shard: *index, column: home }, Some(packets[0]));
            }
        }
        racks.others(home).for_each(|other| cells.solve(builder, self.field, &[self.pair_check(home, other)]));
        cells.shard(lost)
    }

    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value> {
        let cells = self.decode(builder, shards);
        (0..self.racks.k())
            .flat_map(|shard| cells.shard(shard).into_iter().take(self.racks.message_packets(shard)))
            .collect()
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        let first: usize = (0..shard).map(|earlier| self.racks.message_packets(earlier)).sum();
        (first..first + self.racks.message_packets(shard)).collect()
    }
}
