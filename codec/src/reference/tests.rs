use super::*;
use crate::{Code, Family};

fn rank(field: &Field, mut matrix: Symbols) -> usize {
    matrix.eliminate(field, matrix.columns()).len()
}

/// The subspace V_i is the row space of M_i, and V′_i that of its first b columns.
#[test]
fn subspaces_are_every_k_and_every_d_independent() {
    for settings in
        ["n=7,k=3,d=5,b=9,form=vandermonde", "n=8,k=2,d=4,q=3,b=4,form=vandermonde", "n=8,k=3,d=5", "n=6,k=4,d=4,q=4"]
    {
        let profile = format!("nmbr-subspace:{settings}").parse().unwrap();
        let code = PaperCode::from_code(&Code::new(&profile).unwrap()).unwrap();
        let Shape { n, k, d, m, .. } = code.shape;
        for size in [k, d] {
            for members in (0..1_u32 << n).filter(|members| members.count_ones() as usize == size) {
                let spans =
                    (0..n).filter(|node| members >> node & 1 == 1).map(|node| code.rows[node].part(0, 0, m, size * m));
                assert_eq!(rank(&code.field, Matrix::stacked(size * m, spans)), size * m, "{profile}: {members:b}");
            }
        }
    }
}

/// Why a stored NMSR code passes over the exponent 0.
#[test]
fn a_node_has_full_rank_only_if_its_lambda_generates_the_field() {
    let field = Field::new(2).unwrap();
    for (first, ranks) in [([1, 3, 5, 7], [147, 294, 441, 462]), ([0, 1, 3, 5], [126, 273, 420, 462])] {
        let exponents = [&first[..], &[9, 11, 13]].concat();
        let code =
            PaperCode::with_exponents(Family::Nmsr, 4, 6, &field, &[1, 1, 0, 0, 0, 0, 0, 1], &exponents).unwrap();
        let unit = |one| Vec::from_iter((0..462).map(|symbol| Symbol::from(symbol == one)));
        let generator = Matrix::from_rows(7 * 147, (0..462).map(|one| code.encode(&unit(one)).unwrap().concat()));
        assert_eq!([1, 2, 3, 4].map(|nodes| rank(&field, generator.part(0, 0, 462, nodes * 147))), ranks);
        assert_eq!(code.profile().is_some(), first[0] != 0);
    }
}
