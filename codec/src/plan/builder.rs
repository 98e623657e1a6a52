//! Records a linear computation over packets as calls of a few shared matrices.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::{
    Field, Symbol,
    algebra::{Arithmetic, Matrix},
};

const MAX_FLATTENING_WORK: usize = 1 << 21;

/// A packet: an input, a result, or zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Value(pub(super) u32);

impl Value {
    pub const ZERO: Self = Self(u32::MAX);

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

impl Default for Value {
    fn default() -> Self {
        Self::ZERO
    }
}

/// A matrix that a builder can apply.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Map(usize);

/// What a row of a map comes to once the zero arguments are known.
#[derive(Clone, Copy)]
enum Outcome {
    Zero,
    Argument(usize),
    Computed,
}

/// A map without its zero arguments, and without the rows that need no arithmetic.
pub(super) struct Variant {
    pub matrix: Matrix<Symbol>,
    columns: Vec<usize>,
    outcomes: Vec<Outcome>,
}

/// One application of a variant. Its results are consecutive values.
pub(super) struct Call {
    pub variant: usize,
    pub arguments: Vec<Value>,
    pub first_result: usize,
}

pub(crate) struct Builder {
    pub(super) field: Field,
    /// The first `inputs` values are the inputs.
    pub(super) inputs: usize,
    pub(super) values: usize,
    pub(super) variants: Vec<Variant>,
    pub(super) calls: Vec<Call>,
    maps: Vec<Matrix<Symbol>>,
    variant_by_zeros: HashMap<(Map, Vec<bool>), usize>,
}

impl Builder {
    pub fn new(field: &Field, inputs: usize) -> Self {
        Self {
            field: field.clone(),
            inputs,
            values: inputs,
            variants: Vec::new(),
            calls: Vec::new(),
            maps: Vec::new(),
            variant_by_zeros: HashMap::new(),
        }
    }

    pub fn inputs(&self) -> Vec<Value> {
        (0..self.inputs as u32).map(Value).collect()
    }

    pub fn map(&mut self, matrix: Matrix<Symbol>) -> Map {
        self.maps.push(matrix);
        Map(self.maps.len() - 1)
    }

    /// The product of a map and a column of packets.
    pub fn apply(&mut self, map: Map, arguments: &[Value]) -> Vec<Value> {
        let matrix = &self.maps[map.0];
        assert_eq!(arguments.len(), matrix.columns());
        let zeros = arguments.iter().map(|&value| value == Value::ZERO).collect();
        let index = *self.variant_by_zeros.entry((map, zeros)).or_insert_with_key(|(_, zeros)| {
            self.variants.push(Variant::new(matrix, zeros));
            self.variants.len() - 1
        });
        let variant = &self.variants[index];
        if variant.matrix.rows() > 0 {
            let arguments = variant.columns.iter().map(|&column| arguments[column]).collect();
            self.calls.push(Call { variant: index, arguments, first_result: self.values });
        }
        let result = |outcome: &Outcome| match *outcome {
            Outcome::Zero => Value::ZERO,
            Outcome::Argument(column) => arguments[column],
            Outcome::Computed => {
                self.values += 1;
                Value(self.values as u32 - 1)
            }
        };
        variant.outcomes.iter().map(result).collect()
    }

    /// `matrix · packets`.
    pub fn left(&mut self, matrix: Matrix<Symbol>, packets: &Matrix<Value>) -> Matrix<Value> {
        self.right(&packets.transposed(), matrix).transposed()
    }

    /// `packets · matrixᵀ`.
    pub fn right(&mut self, packets: &Matrix<Value>, matrix: Matrix<Symbol>) -> Matrix<Value> {
        let columns = matrix.rows();
        let map = self.map(matrix);
        let entries = (0..packets.rows()).flat_map(|row| self.apply(map, packets.row(row))).collect();
        Matrix::new(packets.rows(), columns, entries)
    }

    /// `a − b`.
    pub fn difference(&mut self, a: &Matrix<Value>, b: &Matrix<Value>) -> Matrix<Value> {
        let map = self.map(Matrix::new(1, 2, vec![1, self.field.neg(1)]));
        Matrix::from_fn(a.rows(), a.columns(), |row, column| match [a[(row, column)], b[(row, column)]] {
            [a, b] if a == b => Value::ZERO,
            pair => self.apply(map, &pair)[0],
        })
    }

    /// Records `steps`, multiplied out into a single matrix if `fuse` is set.
    pub fn fused(
        &mut self,
        fuse: bool,
        arguments: &[Value],
        steps: impl FnOnce(&mut Self, &[Value]) -> Vec<Value>,
    ) -> Vec<Value> {
        if !fuse {
            return steps(self, arguments);
        }
        let mut inner = Self::new(&self.field, arguments.len());
        let inputs = inner.inputs();
        let results = steps(&mut inner, &inputs);
        let map = self.map(inner.multiply_out(&results));
        self.apply(map, arguments)
    }

    /// The same outputs with no intermediate packets: one call for each set of outputs that
    /// depend on the same inputs. `None` if that is too much work to find.
    pub(super) fn flattened(&self, outputs: &[Vec<Value>]) -> Option<(Self, Vec<Vec<Value>>)> {
        let entries: usize = self.calls.iter().map(|call| self.variants[call.variant].matrix.entries().len()).sum();
        if (entries + self.values) * self.inputs > MAX_FLATTENING_WORK {
            return None;
        }
        let is_computed = |value: &Value| (self.inputs..self.values).contains(&value.index());
        let computed: BTreeSet<Value> = outputs.iter().flatten().copied().filter(is_computed).collect();
        let computed: Vec<Value> = computed.into_iter().collect();
        let whole = self.multiply_out(&computed);
        let mut rows_by_inputs: BTreeMap<Vec<bool>, Vec<usize>> = BTreeMap::new();
        for row in 0..whole.rows() {
            rows_by_inputs.entry(whole.row(row).iter().map(|&entry| entry != 0).collect()).or_default().push(row);
        }
        let mut flat = Self::new(&self.field, self.inputs);
        let mut replacements = BTreeMap::new();
        for rows in rows_by_inputs.into_values() {
            let map = flat.map(Matrix::from_rows(self.inputs, rows.iter().map(|&row| whole.row(row).to_vec())));
            replacements.extend(rows.into_iter().map(|row| computed[row]).zip(flat.apply(map, &self.inputs())));
        }
        let replaced = |value: &Value| *replacements.get(value).unwrap_or(value);
        Some((flat, outputs.iter().map(|output| output.iter().map(replaced).collect()).collect()))
    }

    /// The matrix that takes the inputs to `results`.
    fn multiply_out(&self, results: &[Value]) -> Matrix<Symbol> {
        let zero = vec![0; self.inputs];
        let unit = |input| (0..self.inputs).map(|column| (column == input).into()).collect();
        let mut forms: Vec<Vec<Symbol>> = (0..self.inputs).map(unit).collect();
        for call in &self.calls {
            let matrix = &self.variants[call.variant].matrix;
            for row in 0..matrix.rows() {
                let mut form = zero.clone();
                for (factor, argument) in matrix.row(row).iter().zip(&call.arguments) {
                    self.field.add_scaled(&mut form, factor, &forms[argument.index()]);
                }
                forms.push(form);
            }
        }
        Matrix::from_rows(self.inputs, results.iter().map(|value| forms.get(value.index()).unwrap_or(&zero).clone()))
    }
}

impl Variant {
    fn new(matrix: &Matrix<Symbol>, zeros: &[bool]) -> Self {
        let columns: Vec<_> = (0..zeros.len()).filter(|&column| !zeros[column]).collect();
        let outcome = |row| {
            let mut terms = columns.iter().filter(|&&column| matrix[(row, column)] != 0);
            match (terms.next(), terms.next()) {
                (None, _) => Outcome::Zero,
                (Some(&column), None) if matrix[(row, column)] == 1 => Outcome::Argument(column),
                _ => Outcome::Computed,
            }
        };
        let outcomes: Vec<_> = (0..matrix.rows()).map(outcome).collect();
        let rows: Vec<_> = (0..matrix.rows()).filter(|&row| matches!(outcomes[row], Outcome::Computed)).collect();
        let matrix = Matrix::from_fn(rows.len(), columns.len(), |row, column| matrix[(rows[row], columns[column])]);
        Self { matrix, columns, outcomes }
    }
}
