//! Checks a file of known answers: `known_answers FILE`. `docs/codes.md` has the format.
//!
//! Every case runs on the symbol-level codes, and on the compiled plans of every kernel where a
//! profile has the same encoding matrix.

use std::{error::Error, process::ExitCode};

use regrow_codec::{Code, Field, Kernel, Plan, Symbol, reference::PaperCode};
use serde::Deserialize;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Deserialize)]
struct Case {
    family: String,
    q: usize,
    n: usize,
    k: usize,
    d: usize,
    b: usize,
    field_modulus: Option<Vec<Symbol>>,
    polynomial: Vec<Symbol>,
    exponents: Vec<u64>,
    message: Vec<Symbol>,
    shards: Vec<Vec<Symbol>>,
    lost: usize,
    helper_products: Vec<Option<Vec<Symbol>>>,
}

type Sent<'a> = [(usize, &'a [Symbol])];

/// The four operations, on one codeword.
trait Codec {
    fn encode(&self, message: &[Symbol]) -> Result<Vec<Vec<Symbol>>>;
    fn help(&self, shard: &[Symbol], lost: usize) -> Result<Vec<Symbol>>;
    fn regenerate(&self, lost: usize, products: &Sent) -> Result<Vec<Symbol>>;
    fn reconstruct(&self, shards: &Sent) -> Result<Vec<Symbol>>;
}

impl Codec for PaperCode {
    fn encode(&self, message: &[Symbol]) -> Result<Vec<Vec<Symbol>>> {
        Ok(self.encode(message)?)
    }

    fn help(&self, shard: &[Symbol], lost: usize) -> Result<Vec<Symbol>> {
        Ok(self.helper_product(shard, lost)?)
    }

    fn regenerate(&self, lost: usize, products: &Sent) -> Result<Vec<Symbol>> {
        Ok(self.regenerate(lost, products)?)
    }

    fn reconstruct(&self, shards: &Sent) -> Result<Vec<Symbol>> {
        Ok(self.reconstruct(shards)?)
    }
}

/// In every field, a packet that is a little-endian integer below q holds that symbol, then zeros.
struct Compiled(Code);

impl Compiled {
    /// Each side is a list of symbols and the length of its packets.
    fn run(&self, plan: &Plan, inputs: (&[&[Symbol]], usize), outputs: (&[usize], usize)) -> Result<Vec<Vec<Symbol>>> {
        let packet = |&symbol: &Symbol| u64::from(symbol).to_le_bytes().into_iter().take(inputs.1);
        let sources: Vec<Vec<u8>> = inputs.0.iter().map(|symbols| symbols.iter().flat_map(packet).collect()).collect();
        let mut results: Vec<_> = outputs.0.iter().map(|packets| vec![0; packets * outputs.1]).collect();
        let mut targets: Vec<_> = results.iter_mut().map(Vec::as_mut_slice).collect();
        plan.run(&self.geometry(), &Vec::from_iter(sources.iter().map(Vec::as_slice)), &mut targets)?;
        let symbol = |packet: &[u8]| Ok(packet.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)).try_into()?);
        results.iter().map(|bytes| bytes.chunks(outputs.1).map(symbol).collect()).collect()
    }

    fn geometry(&self) -> regrow_codec::Geometry {
        self.0.geometry(size_of::<Symbol>() * self.0.message_symbols())
    }
}

impl Codec for Compiled {
    fn encode(&self, message: &[Symbol]) -> Result<Vec<Vec<Symbol>>> {
        let geometry = self.geometry();
        let shards = vec![self.0.alpha(); self.0.n()];
        self.run(&*self.0.encoder()?, (&[message], geometry.message_packet_len), (&shards, geometry.packet_len))
    }

    fn help(&self, shard: &[Symbol], lost: usize) -> Result<Vec<Symbol>> {
        let len = self.geometry().packet_len;
        Ok(self.run(&*self.0.helper(lost)?, (&[shard], len), (&[self.0.beta()], len))?.concat())
    }

    fn regenerate(&self, lost: usize, products: &Sent) -> Result<Vec<Symbol>> {
        let (helpers, products): (Vec<_>, Vec<_>) = products.iter().copied().unzip();
        let len = self.geometry().packet_len;
        Ok(self.run(&*self.0.regenerator(lost, &helpers)?, (&products, len), (&[self.0.alpha()], len))?.concat())
    }

    fn reconstruct(&self, shards: &Sent) -> Result<Vec<Symbol>> {
        let (indices, shards): (Vec<_>, Vec<_>) = shards.iter().copied().unzip();
        let geometry = self.geometry();
        let plan = self.0.reconstructor(&indices)?;
        let message = (&[self.0.message_symbols()][..], geometry.message_packet_len);
        Ok(self.run(&plan, (&shards, geometry.packet_len), message)?.concat())
    }
}

fn require(holds: bool, fault: impl Into<String>) -> Result<()> {
    if holds { Ok(()) } else { Err(fault.into().into()) }
}

/// Each run of `size` neighbours, going round the end.
fn windows<T: Copy>(items: &[T], size: usize) -> impl Iterator<Item = Vec<T>> {
    (0..items.len()).map(move |first| items.iter().cycle().skip(first).take(size).copied().collect())
}

impl Case {
    /// Says what the case ran on.
    fn check(&self) -> Result<&'static str> {
        let lengths = [self.exponents.len(), self.shards.len(), self.helper_products.len()];
        require(lengths == [self.n; 3], "exponents, shards and helper_products must each have n entries")?;
        require(
            self.polynomial.len().saturating_sub(1).checked_mul(self.k) == Some(self.b),
            "the polynomial must have degree b/k",
        )?;
        let field = Field::with_modulus(self.q, self.field_modulus.as_deref().unwrap_or_default())?;
        let paper =
            PaperCode::with_exponents(self.family.parse()?, self.k, self.d, &field, &self.polynomial, &self.exponents)?;
        self.check_on(&paper)?;
        let Some(profile) = paper.profile() else { return Ok("symbols") };
        let code = Code::new(profile)?;
        for &kernel in Kernel::available() {
            self.check_on(&Compiled(code.with_kernel(kernel)?)).map_err(|error| format!("{kernel} kernel: {error}"))?;
        }
        Ok("symbols and compiled plans")
    }

    fn check_on(&self, codec: &dyn Codec) -> Result<()> {
        let shards: Vec<_> = self.shards.iter().map(Vec::as_slice).enumerate().collect();
        for (encoded, &(node, shard)) in codec.encode(&self.message)?.iter().zip(&shards) {
            require(encoded == shard, format!("shard {node} differs"))?;
        }
        let mut products = Vec::new();
        for &(node, shard) in shards.iter().filter(|(node, _)| *node != self.lost) {
            let product = self.helper_products[node].as_deref().ok_or(format!("helper {node} has no product"))?;
            require(codec.help(shard, self.lost)? == product, format!("the product of helper {node} differs"))?;
            products.push((node, product));
        }
        for products in windows(&products, self.d) {
            require(
                codec.regenerate(self.lost, &products)? == self.shards[self.lost],
                "the regenerated shard differs",
            )?;
        }
        windows(&shards, self.k).try_for_each(|shards| {
            require(codec.reconstruct(&shards)? == self.message, "the reconstructed message differs")
        })
    }
}

fn check_file(path: &str) -> Result<()> {
    let cases: Vec<Case> = serde_json::from_slice(&std::fs::read(path)?)?;
    require(!cases.is_empty(), "there are no cases")?;
    let mut failures = 0;
    for case @ Case { family, n, k, d, q, b, .. } in &cases {
        let outcome = case.check().inspect_err(|_| failures += 1);
        let outcome = outcome.map_or_else(|error| format!("FAILED: {error}"), |scope| format!("ok ({scope})"));
        println!("{family}:n={n},k={k},d={d},q={q},b={b}  {outcome}");
    }
    require(failures == 0, format!("{failures} of {} cases failed", cases.len()))
}

fn main() -> ExitCode {
    let [_, path] = &Vec::from_iter(std::env::args())[..] else {
        eprintln!("usage: known_answers FILE");
        return ExitCode::from(2);
    };
    match check_file(path) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{path}: {error}");
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/known-answers.json");

    fn cases() -> Vec<Case> {
        serde_json::from_slice(&std::fs::read(PATH).unwrap()).unwrap()
    }

    #[test]
    fn the_known_answers_hold() {
        check_file(PATH).unwrap();
    }

    #[test]
    fn a_wrong_shard_or_product_is_reported() {
        for mut case in cases() {
            let helper = (case.lost + 1) % case.n;
            let spoil = |symbol: &mut Symbol| *symbol = (*symbol == 0).into();
            spoil(&mut case.helper_products[helper].as_mut().unwrap()[0]);
            assert_eq!(case.check().unwrap_err().to_string(), format!("the product of helper {helper} differs"));
            spoil(&mut case.shards[2][1]);
            assert_eq!(case.check().unwrap_err().to_string(), "shard 2 differs");
        }
    }

    #[test]
    fn the_library_finds_the_same_exponents() {
        for Case { family, n, k, d, q, b, field_modulus, polynomial, message, shards, .. } in cases() {
            let list = |items: Vec<Symbol>| Vec::from_iter(items.iter().map(Symbol::to_string)).join(":");
            let modulus = field_modulus.map_or(String::new(), |modulus| format!(",modulus={}", list(modulus)));
            let spec = format!(
                "{family}:n={n},k={k},d={d},q={q},b={b},form=vandermonde,polynomial={}{modulus}",
                list(polynomial)
            );
            assert_eq!(PaperCode::new(&spec.parse().unwrap()).unwrap().encode(&message).unwrap(), shards, "{spec}");
        }
    }
}
