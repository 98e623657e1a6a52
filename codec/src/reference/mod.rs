//! The codes exactly as the paper states them: one codeword at a time, on matrices of symbols.
//!
//! This is slow, and is what the compiled plans are tested against. Matrices are listed row by
//! row. An NMBR message is the upper triangle of S and then T; an NMSR message is the upper
//! triangles of S1 and of S2.
//!
//! ```
//! use regrow_codec::reference::PaperCode;
//!
//! let code = PaperCode::new(&"nmbr:n=4,k=2,d=3,q=5,b=2".parse()?)?;
//! let shards = code.encode(&[1, 2, 3, 4, 0])?;
//! assert_eq!(code.reconstruct(&[(3, &shards[3]), (1, &shards[1])])?, [1, 2, 3, 4, 0]);
//! # Ok::<(), regrow_codec::Error>(())
//! ```

mod clay;
mod decode;
mod encoding;
mod rack;
#[cfg(test)]
mod tests;

#[doc(hidden)]
pub use self::{clay::ClayCode, rack::RackCode};
use crate::{
    Error, Field, Profile, Symbol,
    algebra::Matrix,
    construction::triangle_index,
    shape::{Kind, Shape},
};

/// A matrix over GF(q).
type Symbols = Matrix<Symbol>;

/// An NMBR or NMSR code, given by its encoding matrix M.
#[derive(Clone, Debug)]
pub struct PaperCode {
    shape: Shape,
    field: Field,
    /// M_j for each node.
    rows: Vec<Symbols>,
    /// The blocks of Λ; empty for NMBR.
    lambdas: Vec<Symbols>,
    /// `None` if no profile has this encoding matrix.
    profile: Option<Profile>,
}

impl PaperCode {
    /// A profile whose [`Code`](crate::Code) has this encoding matrix. In the Vandermonde form the
    /// two agree symbol for symbol. `None` if there is none, as for an NMSR code with the exponent
    /// 0: compiled plans need every λ to generate the extension field.
    pub fn profile(&self) -> Option<&Profile> {
        self.profile.as_ref()
    }

    /// B, the symbols in a message.
    pub fn message_symbols(&self) -> usize {
        self.shape.message_symbols() as usize
    }

    /// M_j·X for every node j.
    pub fn encode(&self, message: &[Symbol]) -> Result<Vec<Vec<Symbol>>, Error> {
        Error::check_count("message symbols", message.len(), self.message_symbols())?;
        self.field.check_symbols(message)?;
        let b = self.shape.k * self.shape.m;
        let width = self.width();
        let entry = |row: usize, column: usize| match (self.shape.kind(), row.min(column), row.max(column)) {
            (Kind::Msr, ..) => message[row / width * message.len() / 2 + triangle_index(width, row % width, column)],
            (_, low, high) if high < b => message[triangle_index(b, low, high)],
            (_, low, high) if low < b => message[b * (b + 1) / 2 + low * (width - b) + high - b],
            _ => 0,
        };
        let x = Matrix::from_fn(self.shape.d * self.shape.m, width, entry);
        Ok(self.rows.iter().map(|row| row.times(&self.field, &x).entries().to_vec()).collect())
    }

    /// What the node that holds `shard` sends to repair the node `lost`.
    pub fn helper_product(&self, shard: &[Symbol], lost: usize) -> Result<Vec<Symbol>, Error> {
        Error::check_shards(self.shape.n, [&lost])?;
        // All of M_lost for NMBR, and Φ_lost for NMSR.
        let right = self.rows[lost].part(0, 0, self.shape.m, self.width()).transposed();
        Ok(self.read(shard, self.width())?.times(&self.field, &right).entries().to_vec())
    }

    /// The shard of the node `lost`, from d pairs of a helper and its product.
    pub fn regenerate(&self, lost: usize, products: &[(usize, &[Symbol])]) -> Result<Vec<Symbol>, Error> {
        let field = &self.field;
        let m = self.shape.m;
        let width = self.width();
        Error::check_count("helpers", products.len(), self.shape.d)?;
        Error::check_shards(self.shape.n, products.iter().map(|(helper, _)| helper).chain([&lost]))?;
        let (rows, received) = self.collect(products, m)?;
        let solved = self.invert(&rows).times(field, &received).transposed();
        let shard = match self.lambdas.get(lost) {
            None => solved,
            Some(lambda) => {
                solved.part(0, 0, m, width).plus(field, &1, &lambda.times(field, &solved.part(0, width, m, width)))
            }
        };
        Ok(shard.entries().to_vec())
    }

    /// The message, from k pairs of a node and its shard.
    pub fn reconstruct(&self, shards: &[(usize, &[Symbol])]) -> Result<Vec<Symbol>, Error> {
        Error::check_count("shards", shards.len(), self.shape.k)?;
        let nodes: Vec<_> = shards.iter().map(|&(node, _)| node).collect();
        Error::check_shards(self.shape.n, &nodes)?;
        let (rows, received) = self.collect(shards, self.width())?;
        Ok(match self.shape.kind() {
            Kind::Msr => self.decode_msr(&nodes, &rows, &received),
            _ => self.decode_mbr(&rows, &received),
        })
    }

    /// The columns of X.
    fn width(&self) -> usize {
        self.shape.blocks() * self.shape.m
    }

    fn read(&self, symbols: &[Symbol], columns: usize) -> Result<Symbols, Error> {
        Error::check_count("symbols from a node", symbols.len(), self.shape.m * columns)?;
        self.field.check_symbols(symbols)?;
        Ok(Matrix::new(self.shape.m, columns, symbols.to_vec()))
    }

    /// The nodes' rows of M, and what they sent, each one above the other.
    fn collect(&self, sent: &[(usize, &[Symbol])], columns: usize) -> Result<(Symbols, Symbols), Error> {
        let rows = sent.iter().map(|&(node, _)| self.rows[node].clone());
        let received: Result<Vec<_>, _> = sent.iter().map(|(_, symbols)| self.read(symbols, columns)).collect();
        Ok((Matrix::stacked(self.shape.d * self.shape.m, rows), Matrix::stacked(columns, received?)))
    }

    fn invert(&self, matrix: &Symbols) -> Symbols {
        matrix.inverse(&self.field).expect("the constructor checked the conditions for an inverse")
    }
}
