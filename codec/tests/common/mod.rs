//! A stripe of seeded data, and the operations on it.
#![allow(dead_code)]

use rand::{RngCore, SeedableRng, rngs::StdRng};
use regrow_codec::{Code, Geometry, Plan};

/// Small codes of every family and form, over every kind of field.
pub const SMALL: &[&str] = &[
    "nmbr:n=6,k=4,d=5",
    "nmbr:n=2,k=1,d=1",
    "nmbr:n=7,k=3,d=3",
    "nmbr:n=6,k=2,d=4,b=6",
    "nmbr:n=7,k=2,d=3,b=6,form=vandermonde",
    "nmbr:n=6,k=3,d=4,polynomial=1:1:1:1:1,b=12",
    "nmbr:n=6,k=3,d=4,q=3",
    "nmbr:n=6,k=2,d=4,q=4",
    "nmbr:n=5,k=3,d=4,q=9,b=6,form=vandermonde",
    "nmbr-subspace:n=6,k=3,d=4",
    "nmbr-subspace:n=6,k=3,d=4,q=5,form=vandermonde",
    "nmsr:n=6,k=3,d=4",
    "nmsr:n=4,k=2,d=2",
    "nmsr:n=7,k=4,d=6",
    "nmsr:n=7,k=3,d=5",
    "nmsr:n=6,k=2,d=4",
    "nmsr:n=5,k=3,d=4,b=27",
    "nmsr:n=6,k=3,d=4,form=vandermonde",
    "nmsr:n=6,k=3,d=5,q=3",
    "nmsr:n=5,k=3,d=4,q=9,form=vandermonde",
    "nmsr:n=6,k=3,d=4,q=16,b=6",
    "pm-mbr:n=7,k=4,d=5",
    "pm-mbr:n=5,k=2,d=3,q=65536",
    "pm-mbr:n=6,k=3,d=4,modulus=1:1:0:1:1:0:0:0:1",
    "pm-msr:n=8,k=4,d=6",
    "pm-msr:n=7,k=3,d=5",
    "pm-msr:n=6,k=3,d=4,q=65521",
    "rs:n=7,k=4",
    "rs:n=3,k=1",
    "rs:n=8,k=3,q=8",
    "pm-mbr:n=6,k=4,d=5,form=transfer",
    "pm-mbr:n=2,k=1,d=1,form=transfer",
    "pm-mbr:n=5,k=4,d=4,form=transfer",
    "pm-mbr:n=7,k=3,d=6,form=transfer",
    "pm-mbr:n=8,k=3,d=4,form=transfer",
    "pm-mbr:n=6,k=2,d=4,q=11,form=transfer",
    "clay:n=6,k=4",
    "clay:n=3,k=1",
    "clay:n=4,k=2",
    "clay:n=5,k=3",
    "clay:n=7,k=4",
    "clay:n=8,k=3",
    "clay:n=9,k=6",
    "rack:hosts=3,per=1",
    "rack:hosts=6,per=1",
    "rack:hosts=3,per=2",
    "rack:hosts=4,per=2",
    "rack:hosts=3,per=3",
    "rack:hosts=3,per=3,modulus=1:1:0:1:1:0:0:0:1",
];

pub fn code(spec: &str) -> Code {
    spec.parse().and_then(|profile| Code::new(&profile)).unwrap_or_else(|error| panic!("{spec}: {error}"))
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// All subsets of `items` with `size` members.
pub fn subsets(items: &[usize], size: usize) -> Vec<Vec<usize>> {
    match items {
        _ if size == 0 => vec![Vec::new()],
        [] => Vec::new(),
        [first, rest @ ..] => {
            let with_first = subsets(rest, size - 1).into_iter().map(|others| [&[*first], &others[..]].concat());
            with_first.chain(subsets(rest, size)).collect()
        }
    }
}

pub fn all_but(n: usize, lost: usize) -> Vec<usize> {
    (0..n).filter(|&index| index != lost).collect()
}

pub struct Stripe {
    pub code: Code,
    pub geometry: Geometry,
    pub message: Vec<u8>,
    pub shards: Vec<Vec<u8>>,
}

impl Stripe {
    pub fn random(code: &Code, packet_len: usize, seed: u64) -> Self {
        let geometry = code.geometry(packet_len * code.message_symbols());
        Self::encode(code, random_bytes(seed, geometry.message_len))
    }

    pub fn encode(code: &Code, message: Vec<u8>) -> Self {
        let geometry = code.geometry(message.len());
        let mut shards = vec![vec![0xa5; geometry.shard_len]; code.n()];
        let mut outputs: Vec<_> = shards.iter_mut().map(Vec::as_mut_slice).collect();
        code.encoder().unwrap().run(&geometry, &[&message], &mut outputs).unwrap();
        Self { code: code.clone(), geometry, message, shards }
    }

    /// Runs a plan with one output, after spoiling every packet that it claims not to need.
    pub fn run(&self, plan: &Plan, inputs: &[&[u8]], output_len: usize) -> Vec<u8> {
        let len = self.geometry.packet_len;
        let mut sparse: Vec<_> = inputs.iter().map(|input| vec![0x5a; input.len()]).collect();
        for (index, (sparse, input)) in sparse.iter_mut().zip(inputs).enumerate() {
            for range in plan.needs(index) {
                let bytes = range.start * len..range.end * len;
                sparse[bytes.clone()].copy_from_slice(&input[bytes]);
            }
        }
        let mut output = vec![0xa5; output_len];
        let inputs: Vec<_> = sparse.iter().map(Vec::as_slice).collect();
        plan.run(&self.geometry, &inputs, &mut [&mut output]).unwrap();
        output
    }

    pub fn products(&self, lost: usize, helpers: &[usize]) -> Vec<Vec<u8>> {
        let product = |&helper: &usize| {
            let plan = self.code.helper_from(helper, lost).unwrap();
            self.run(&plan, &[&self.shards[helper]], self.geometry.product_len)
        };
        helpers.iter().map(product).collect()
    }

    pub fn regenerate_from(&self, lost: usize, helpers: &[usize], products: &[Vec<u8>]) -> Vec<u8> {
        let inputs: Vec<_> = products.iter().map(Vec::as_slice).collect();
        self.run(&self.code.regenerator(lost, helpers).unwrap(), &inputs, self.geometry.shard_len)
    }

    pub fn regenerate(&self, lost: usize, helpers: &[usize]) -> Vec<u8> {
        self.regenerate_from(lost, helpers, &self.products(lost, helpers))
    }

    pub fn reconstruct(&self, shards: &[usize]) -> Vec<u8> {
        let inputs: Vec<_> = shards.iter().map(|&index| &self.shards[index][..]).collect();
        self.run(&self.code.reconstructor(shards).unwrap(), &inputs, self.geometry.message_len)
    }
}
