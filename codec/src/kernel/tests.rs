use proptest::prelude::*;
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{passes::Factor, *};
use crate::Symbol;

/// Multiplies each symbol of a byte on its own.
fn plain_product(field: &Field, constant: Symbol, byte: u8) -> u8 {
    let bits = field.order().ilog2() as usize;
    let symbol = |shift| field.mul(constant, (Symbol::from(byte) >> shift) % field.order() as Symbol) << shift;
    (0..8).step_by(bits).map(symbol).sum::<Symbol>() as u8
}

/// One byte of `GF2P8AFFINEQB` with a zero constant: output bit i is the parity of the input
/// masked by byte 7 − i of the matrix.
fn affine_instruction(matrix: u64, byte: u8) -> u8 {
    (0..8).map(|bit| ((matrix.to_le_bytes()[7 - bit] & byte).count_ones() as u8 & 1) << bit).sum()
}

#[test]
fn gfni_matrices_multiply_in_a_model_of_the_instruction() {
    assert_eq!(affine_instruction(0x0102_0408_1020_4080, 0xb1), 0xb1, "the instruction's identity matrix");
    for field in [4, 16, 256].map(|q| Field::new(q).unwrap()) {
        for constant in 0..field.order() as Symbol {
            let matrix = Factor::new(&field, constant).affine;
            for byte in 0..=255 {
                assert_eq!(affine_instruction(matrix, byte), plain_product(&field, constant, byte));
            }
        }
    }
}

#[test]
fn every_supported_kernel_passes_its_self_check() {
    assert_eq!(Kernel::available(), Vec::from_iter(Kernel::ALL.into_iter().filter(|kernel| kernel.is_supported())));
    assert_eq!(Kernel::best() == Kernel::Neon, cfg!(target_arch = "aarch64"));
}

#[test]
#[should_panic(expected = "assertion failed")]
fn a_program_that_reaches_past_a_buffer_is_refused() {
    let circuit = Circuit::new(&Field::new(2).unwrap(), &Matrix::new(1, 2, vec![1, 1]));
    let places = vec![Place::new(0, 0), Place::new(0, 2), Place::new(1, 0)];
    Program::new(vec![2], [1, 1], vec![circuit], vec![Step { circuit: 0, places }], Vec::new());
}

/// It often has what passes look for: columns of ones, columns that repeat or double others, and rows with a plain sum.
fn random_matrix(field: &Field, rows: usize, columns: usize, random: &mut StdRng) -> Matrix<Symbol> {
    let q = field.order() as Symbol;
    let summed_rows = random.random_range(0..=rows.min(3));
    let mut all: Vec<Vec<Symbol>> = Vec::new();
    for column in 0..columns {
        let mut entries: Vec<Symbol> = (0..rows).map(|_| random.random_range(0..q)).collect();
        if summed_rows > 0 {
            entries[0] = entries[1..summed_rows].iter().fold(random.random_range(0..2), |sum, entry| sum ^ entry);
        }
        all.push(match random.random_range(0..6) {
            0 => vec![1; rows],
            multiple @ (1 | 2) if column > 0 && multiple < q => {
                all[random.random_range(0..column)].iter().map(|&entry| field.mul(multiple, entry)).collect()
            }
            _ => entries,
        });
    }
    let is_zero = |row: usize| all.iter().all(|entries| entries[row] == 0);
    Matrix::from_fn(rows, columns, |row, column| if is_zero(row) { 1 } else { all[column][row] })
}

proptest! {
    #[test]
    fn kernels_match_plain_arithmetic(
        q in prop::sample::select(vec![2, 4, 16, 256]),
        (rows, columns, calls) in (prop_oneof![1..5_usize, 1..15_usize], 1..40_usize, 1..4_usize),
        len in prop_oneof![1..130_usize, 1..2500_usize],
        misalignment in 0..64_usize,
        seed: u64,
    ) {
        let field = Field::new(q).unwrap();
        let mut random = StdRng::seed_from_u64(seed);
        let matrix = random_matrix(&field, rows, columns, &mut random);
        let input: Vec<u8> = random.random_iter().take(misalignment + calls * columns * len).collect();
        let input = &input[misalignment..];
        let expected: Vec<u8> = (0..calls * rows * len).map(|index| {
            let call = index / len / rows;
            let row = index / len % rows;
            let byte = |column| input[(call * columns + column) * len + index % len];
            (0..columns).fold(0, |sum, column| sum ^ plain_product(&field, matrix[(row, column)], byte(column)))
        }).collect();

        let packets = |buffer, call, count| (0..count).map(move |packet| Place::new(buffer, call * count + packet));
        let places = (0..calls).flat_map(|call| packets(0, call, columns).chain(packets(1, call, rows))).collect();
        let circuits = vec![Circuit::new(&field, &matrix)];
        let steps = vec![Step { circuit: 0, places }];
        let program = Program::new(vec![calls * columns], [1, calls * rows], circuits, steps, Vec::new());
        for &kernel in Kernel::available() {
            let mut fenced = vec![0x77; expected.len() + 128];
            program.run(kernel, len, &[input], &mut [&mut fenced[misalignment..][..expected.len()]]).unwrap();
            let fence = [0x77; 128];
            prop_assert!(fenced == [&fence[..misalignment], &expected, &fence[misalignment..]].concat(), "{kernel}");
        }
    }
}
