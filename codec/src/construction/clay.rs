//! Clay: Reed-Solomon's storage, and a repair from an r-th of each other shard.
//!
//! [`Grid`] explains slots, planes and partners. A cell stores C, and its *uncoupled* value is
//! U = C + γC′, where C′ is what its partner stores, or zero if it has none. In every plane, the
//! values of U are a word of one Reed-Solomon code.

use super::{Construction, Operations, Piece};
use crate::{
    Field, Symbol,
    algebra::{Arithmetic, Matrix},
    grid::{Cell, Grid},
    plan::{Builder, Map, Value},
};

/// γ. Any element but 0 and 1 would do.
pub(crate) const COUPLING: Symbol = 2;

pub(super) struct Clay {
    grid: Grid,
    k: usize,
    /// The code of each plane, with a shard for each slot.
    plane_code: Construction,
}

/// A packet for each cell, where it is known.
struct Cells {
    slots: usize,
    packets: Vec<Option<Value>>,
}

impl Cells {
    fn unknown(grid: Grid) -> Self {
        Self { slots: grid.slots(), packets: vec![None; grid.slots() * grid.planes() as usize] }
    }

    /// The virtual slots' zeros, and the packets that some shards have for these planes.
    fn of(grid: Grid, pieces: &[Piece], planes: impl Iterator<Item = usize>) -> Self {
        let mut cells = Self::unknown(grid);
        for (position, plane) in planes.enumerate() {
            for slot in 0..grid.virtual_slots {
                cells.set(Cell { slot, plane }, Value::ZERO);
            }
            for piece in pieces {
                cells.set(Cell { slot: grid.slot_of(piece.index), plane }, piece.packets[position]);
            }
        }
        cells
    }

    fn get(&self, cell: Cell) -> Option<Value> {
        self.packets[cell.plane * self.slots + cell.slot]
    }

    fn known(&self, cell: Cell) -> Value {
        self.get(cell).expect("the cell has been read or computed")
    }

    fn set(&mut self, cell: Cell, packet: Value) {
        self.packets[cell.plane * self.slots + cell.slot] = Some(packet);
    }

    fn packets(&self, slot: usize, planes: impl Iterator<Item = usize>) -> Vec<Value> {
        planes.map(|plane| self.known(Cell { slot, plane })).collect()
    }
}

impl Clay {
    pub fn new(code: &Construction) -> Self {
        let shape = code.shape.of_planes();
        Self { grid: Grid::of(&code.shape), k: code.shape.k, plane_code: Construction { shape, ..code.clone() } }
    }

    fn field(&self) -> &Field {
        self.plane_code.field()
    }

    /// The matrix that takes what the `known` slots store in a plane, and then what their partners
    /// do, to the uncoupled values of the `wanted` ones.
    fn solver(&self, known: &[usize], wanted: &[usize]) -> Matrix<Symbol> {
        let code = &self.plane_code;
        let from_uncoupled = code.expand(&code.interpolation(known.iter().copied(), wanted.iter().copied()));
        from_uncoupled.beside(&self.scaled(&from_uncoupled, COUPLING))
    }

    fn scaled(&self, matrix: &Matrix<Symbol>, factor: Symbol) -> Matrix<Symbol> {
        Matrix::from_fn(matrix.rows(), matrix.columns(), |row, column| self.field().mul(factor, matrix[(row, column)]))
    }

    fn reciprocal(&self, element: Symbol) -> Symbol {
        self.field().reciprocal(&element).expect("γ is neither 0 nor 1")
    }

    /// Every cell of the `wanted` shards, from k whole ones.
    fn decode(&self, builder: &mut Builder, shards: &[Piece], wanted: &[usize]) -> Vec<Vec<Value>> {
        let grid = self.grid;
        let stored = Cells::of(grid, shards, grid.stored_planes());
        let (known, erased): (Vec<_>, Vec<_>) =
            (0..grid.slots()).partition(|&slot| stored.get(Cell { slot, plane: 0 }).is_some());
        let determinant = self.field().add(1, self.field().mul(COUPLING, COUPLING));
        let mixing = Matrix::new(2, 2, vec![1, COUPLING, COUPLING, 1]);
        let mut decoder = Decoder {
            grid,
            solve: builder.map(self.solver(&known, &erased)),
            couple_one: builder.map(mixing.part(0, 0, 1, 2)),
            couple_pair: builder.map(self.scaled(&mixing, self.reciprocal(determinant))),
            builder,
            known,
            erased,
            stored,
            uncoupled: Cells::unknown(grid),
        };
        // Plane by plane, so that each uncoupled value is used soon after it is made.
        for plane in grid.stored_planes() {
            for &shard in wanted {
                decoder.stored(Cell { slot: grid.slot_of(shard), plane });
            }
        }
        wanted.iter().map(|&shard| decoder.stored.packets(grid.slot_of(shard), grid.stored_planes())).collect()
    }
}

/// Works out the cells of r erased slots as they are asked for.
///
/// A plane may need an erased cell of another plane first. That one has fewer erased slots without
/// a partner, so the recursion is at most r deep.
struct Decoder<'a> {
    builder: &'a mut Builder,
    grid: Grid,
    known: Vec<usize>,
    erased: Vec<usize>,
    stored: Cells,
    /// Of the erased slots only.
    uncoupled: Cells,
    solve: Map,
    /// From U and C′ to C.
    couple_one: Map,
    /// From U and U′ to C and C′.
    couple_pair: Map,
}

impl Decoder<'_> {
    fn stored(&mut self, cell: Cell) -> Value {
        if let Some(packet) = self.stored.get(cell) {
            return packet;
        }
        let uncoupled = self.uncoupled(cell);
        let packet = match self.grid.partner(cell) {
            None => uncoupled,
            Some(partner) if self.erased.contains(&partner.slot) => {
                let pair = [uncoupled, self.uncoupled(partner)];
                let coupled = self.builder.apply(self.couple_pair, &pair);
                self.stored.set(partner, coupled[1]);
                coupled[0]
            }
            Some(partner) => self.builder.apply(self.couple_one, &[uncoupled, self.stored.known(partner)])[0],
        };
        self.stored.set(cell, packet);
        packet
    }

    fn uncoupled(&mut self, cell: Cell) -> Value {
        if self.uncoupled.get(cell).is_none() {
            self.solve_plane(cell.plane);
        }
        self.uncoupled.known(cell)
    }

    fn solve_plane(&mut self, plane: usize) {
        let cells: Vec<_> = self.known.iter().map(|&slot| Cell { slot, plane }).collect();
        let mut arguments: Vec<_> = cells.iter().map(|&cell| self.stored.known(cell)).collect();
        for cell in cells {
            arguments.push(self.grid.partner(cell).map_or(Value::ZERO, |partner| self.stored(partner)));
        }
        for (&slot, packet) in self.erased.iter().zip(self.builder.apply(self.solve, &arguments)) {
            self.uncoupled.set(Cell { slot, plane }, packet);
        }
    }
}

impl Operations for Clay {
    fn encode(&self, builder: &mut Builder, message: &[Value], shards: &[usize]) -> Vec<Vec<Value>> {
        let piece = |(index, packets): (usize, &[Value])| Piece { index, packets: packets.to_vec() };
        let data_shards: Vec<_> = message.chunks(message.len() / self.k).enumerate().map(piece).collect();
        self.decode(builder, &data_shards, shards)
    }

    fn help(&self, _: &mut Builder, helper: &Piece, lost: usize) -> Vec<Value> {
        let grid = self.grid;
        let cells = Cells::of(grid, std::slice::from_ref(helper), grid.stored_planes());
        cells.packets(grid.slot_of(helper.index), grid.repair_planes(grid.slot_of(lost)))
    }

    /// Each plane that was sent gives the uncoupled values of the lost slot's section. One of them is
    /// the lost cell of that plane, and each of the others has a lost cell as its partner: C′ = (U + C)/γ.
    fn regenerate(&self, builder: &mut Builder, products: &[Piece], lost: usize) -> Vec<Value> {
        let grid = self.grid;
        let lost = grid.slot_of(lost);
        let (section, outside): (Vec<_>, Vec<_>) =
            (0..grid.slots()).partition(|&slot| grid.section(slot) == grid.section(lost));
        let sums = self.solver(&outside, &section).beside(&Matrix::identity(self.field(), section.len()));
        let divided = self.scaled(&sums, self.reciprocal(COUPLING));
        let row = |(row, &slot): (usize, &usize)| if slot == lost { sums.row(row) } else { divided.row(row) }.to_vec();
        let to_lost_cells = builder.map(Matrix::from_rows(sums.columns(), section.iter().enumerate().map(row)));

        let mut cells = Cells::of(grid, products, grid.repair_planes(lost));
        for plane in grid.repair_planes(lost) {
            let cell = |&slot: &usize| Cell { slot, plane };
            let partners = outside.iter().map(|slot| grid.partner(cell(slot)));
            let arguments: Vec<_> = (outside.iter().map(|slot| cells.known(cell(slot))))
                .chain(partners.map(|partner| partner.map_or(Value::ZERO, |partner| cells.known(partner))))
                .chain(section.iter().map(|slot| if *slot == lost { Value::ZERO } else { cells.known(cell(slot)) }))
                .collect();
            for (slot, packet) in section.iter().zip(builder.apply(to_lost_cells, &arguments)) {
                cells.set(grid.partner(cell(slot)).unwrap_or(cell(slot)), packet);
            }
        }
        cells.packets(lost, grid.stored_planes())
    }

    fn reconstruct(&self, builder: &mut Builder, shards: &[Piece]) -> Vec<Value> {
        self.decode(builder, shards, &(0..self.k).collect::<Vec<_>>()).concat()
    }

    fn verbatim(&self, shard: usize) -> Vec<usize> {
        let alpha = self.grid.planes() as usize;
        (shard * alpha..(shard + 1) * alpha).collect()
    }
}
