//! The Clay code by its definition, which says what a codeword is and not how to find one.

use crate::{
    Code, Error, Field, Symbol,
    algebra::Arithmetic,
    construction::{Construction, clay::COUPLING},
    shape::Kind,
};

/// A Clay code on one codeword of symbols. It shares no arithmetic of planes with the compiled plans.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct ClayCode {
    field: Field,
    /// n − k.
    r: usize,
    virtual_slots: usize,
    /// The digits of each plane, in the order of a shard's symbols.
    planes: Vec<Vec<usize>>,
    /// What each of the last r slots of a plane is, in terms of the others.
    parity_rows: Vec<Vec<Symbol>>,
}

impl ClayCode {
    /// The code with the points of `code`.
    pub fn from_code(code: &Code) -> Result<Self, Error> {
        let Construction { shape, extension, points } = code.construction();
        if shape.kind() != Kind::Clay {
            return Err(Error::impossible(format!("{shape} is no Clay code"), "use the family clay"));
        }
        let field = extension.field().clone();
        let r = shape.n - shape.k;
        let slots = shape.n.next_multiple_of(r);
        let (columns, rows) = points.split_at(slots - r);
        let cauchy_row = |&x: &u64| {
            let distance = |y: u64| (x ^ y) as Symbol;
            let inverse = |&y: &u64| field.reciprocal(&distance(y)).expect("points are distinct");
            columns.iter().map(|y| field.mul(distance(columns[0]), inverse(y))).collect()
        };
        let parity_rows = std::iter::once(vec![1; columns.len()]).chain(rows.iter().map(cauchy_row)).collect();
        Ok(Self { r, virtual_slots: slots - shape.n, planes: reflected(r, slots / r), parity_rows, field })
    }

    /// Whether the uncoupled symbols of every plane are a word of the Reed-Solomon code.
    pub fn is_codeword(&self, shards: &[Vec<Symbol>]) -> bool {
        let slots = self.virtual_slots + shards.len();
        self.planes.iter().all(|plane| {
            let uncoupled: Vec<_> = (0..slots).map(|slot| self.uncoupled(shards, slot, plane)).collect();
            let (data, parity) = uncoupled.split_at(slots - self.r);
            let sum = |row: &Vec<Symbol>| row.iter().zip(data).fold(0, |sum, (&a, &b)| sum ^ self.field.mul(a, b));
            self.parity_rows.iter().map(sum).eq(parity.iter().copied())
        })
    }

    /// What the node that holds `shard` sends to repair the node `lost`.
    pub fn helper_product(&self, shard: &[Symbol], lost: usize) -> Vec<Symbol> {
        let slot = self.virtual_slots + lost;
        let is_sent = |plane: &[usize]| plane[slot / self.r] == slot % self.r;
        self.planes.iter().zip(shard).filter(|(plane, _)| is_sent(plane)).map(|(_, &symbol)| symbol).collect()
    }

    fn stored(&self, shards: &[Vec<Symbol>], slot: usize, plane: &[usize]) -> Symbol {
        let position = self.planes.iter().position(|other| other == plane).expect("every plane is listed");
        slot.checked_sub(self.virtual_slots).map_or(0, |shard| shards[shard][position])
    }

    fn uncoupled(&self, shards: &[Vec<Symbol>], slot: usize, plane: &[usize]) -> Symbol {
        let x = slot % self.r;
        let y = slot / self.r;
        let own = self.stored(shards, slot, plane);
        if plane[y] == x {
            return own;
        }
        let mut partner_plane = plane.to_vec();
        partner_plane[y] = x;
        own ^ self.field.mul(COUPLING, self.stored(shards, self.r * y + plane[y], &partner_plane))
    }
}

/// All lists of `len` digits. For each last digit in turn come the shorter lists, backwards if it is odd.
fn reflected(base: usize, len: usize) -> Vec<Vec<usize>> {
    let mut lists = vec![Vec::new()];
    for _ in 0..len {
        let mut longer = Vec::new();
        for digit in 0..base {
            longer.extend(lists.iter().map(|list| [&list[..], &[digit]].concat()));
            lists.reverse();
        }
        lists = longer;
    }
    lists
}
