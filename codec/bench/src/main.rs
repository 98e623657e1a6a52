//! Times each operation on one core, beside peer libraries at the same (n, k).
//!
//! Arguments: profiles to time in place of the usual ones, `--size=BYTES` for the stripe,
//! `--kernel=NAME`, and `--unaligned` to start buffers off a cache line.

mod isal;
mod ours;
mod peers;

use std::{
    error::Error,
    ops::{Deref, DerefMut},
    time::{Duration, Instant},
};

use regrow_codec::{Code, Kernel, Profile};

const PROFILES: [&str; 10] = [
    "nmbr:n=6,k=4,d=5",
    "nmbr:n=14,k=10,d=13",
    "pm-mbr:n=6,k=4,d=5,form=transfer",
    "clay:n=6,k=4",
    "clay:n=12,k=8",
    "rack:hosts=4,per=2",
    "rack:hosts=4,per=3",
    "rack:hosts=6,per=3",
    "nmsr:n=12,k=6,d=10",
    "pm-msr:n=12,k=6,d=10",
];
const ROUNDS: usize = 50;
const TURN: Duration = Duration::from_millis(8);

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    /// Only the shards after the first k; per user byte.
    Parity,
    /// All n shards, each into a buffer of its own; per user byte.
    Encode,
    /// The product for the last shard; per byte of the helper's shard.
    Help,
    /// The first shard, from the products of the last d, or of all others in a rack code; per lost byte.
    Regenerate,
    /// From the last k shards; per user byte.
    Reconstruct,
}

const OPERATIONS: [(Operation, &str); 5] = [
    (Operation::Parity, "parity"),
    (Operation::Encode, "all shards"),
    (Operation::Help, "helper"),
    (Operation::Regenerate, "regenerate"),
    (Operation::Reconstruct, "reconstruct"),
];

/// One operation of one library, with its buffers.
struct Job {
    library: &'static str,
    operation: Operation,
    bytes: usize,
    run: Box<dyn FnMut()>,
    best: Duration,
}

impl Job {
    fn new(library: &'static str, operation: Operation, bytes: usize, run: impl FnMut() + 'static) -> Self {
        Self { library, operation, bytes, run: Box::new(run), best: Duration::MAX }
    }

    fn take_turn(&mut self) {
        let turn = Instant::now();
        let mut runs = 0;
        while runs < 3 || turn.elapsed() < TURN {
            let start = Instant::now();
            (self.run)();
            self.best = self.best.min(start.elapsed());
            runs += 1;
        }
    }
}

#[derive(Clone, Copy)]
struct Setup {
    stripe_bytes: usize,
    /// How far past a cache line every buffer starts.
    misalignment: usize,
}

impl Setup {
    fn buffer(&self, bytes: &[u8]) -> Buffer {
        let mut storage = vec![0; bytes.len() + 128];
        let start = storage.as_ptr().align_offset(64) + self.misalignment;
        storage.truncate(start + bytes.len());
        storage[start..].copy_from_slice(bytes);
        Buffer { storage, start }
    }

    fn blanks(&self, count: usize, len: usize) -> Vec<Buffer> {
        (0..count).map(|_| self.buffer(&vec![1; len])).collect()
    }

    fn data(&self, len: usize) -> Buffer {
        let byte = |index: usize| ((index as u64).pow(2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        self.buffer(&(0..len).map(byte).collect::<Vec<_>>())
    }

    /// The length of each of `parts` equal parts of a stripe: whole cache lines, if it is long.
    fn part_len(&self, parts: usize) -> usize {
        let len = self.stripe_bytes.div_ceil(parts);
        if len < 512 { len } else { len.next_multiple_of(64) }
    }
}

struct Buffer {
    storage: Vec<u8>,
    start: usize,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }
}

fn slices(buffers: &[Buffer]) -> Vec<&[u8]> {
    buffers.iter().map(Deref::deref).collect()
}

fn slices_mut(buffers: &mut [Buffer]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(DerefMut::deref_mut).collect()
}

fn print_row(title: &str, cell: impl Fn(Operation, &str) -> Option<String>) {
    let cells = OPERATIONS.map(|(operation, name)| format!("{:>13}", cell(operation, name).unwrap_or("-".into())));
    println!("{title:<34}{}", cells.concat());
}

fn compare(setup: Setup, code: &Code, isal: Option<&'static isal::Isal>) -> Result<()> {
    let n = code.n();
    let k = code.k();
    let d = code.d();
    let (mut jobs, compile_times) = ours::jobs(setup, code)?;
    if n <= 256 {
        jobs.extend(isal.map(|isal| isal.jobs(setup, n, k)).unwrap_or_default());
    }
    jobs.extend(peers::reed_solomon_simd(setup, n, k)?);
    jobs.extend(peers::clay(setup, n, k, d)?);
    // Short turns in rotation, so that a busy moment on the machine hits every job alike.
    for _ in 0..ROUNDS {
        jobs.iter_mut().for_each(Job::take_turn);
    }
    println!();
    print_row(&code.profile().to_string(), |_, name| Some(name.into()));
    for library in jobs.chunk_by(|a, b| a.library == b.library) {
        print_row(&format!("  {}, GB/s", library[0].library), |operation, _| {
            let job = library.iter().find(|job| job.operation == operation)?;
            Some(format!("{:.2}", job.bytes as f64 / job.best.as_secs_f64() / 1e9))
        });
    }
    print_row("  compiling the plan, ms", |operation, _| {
        let (_, time) = compile_times.iter().find(|(compiled, _)| *compiled == operation)?;
        Some(format!("{:.2}", time.as_secs_f64() * 1e3))
    });
    Ok(())
}

fn main() -> Result<()> {
    let mut setup = Setup { stripe_bytes: 4 << 20, misalignment: 0 };
    let mut kernel = *Kernel::available().last().ok_or("no kernel")?;
    let mut profiles: Vec<Profile> = Vec::new();
    for argument in std::env::args().skip(1) {
        match argument.split_once('=') {
            Some(("--size", bytes)) => setup.stripe_bytes = bytes.parse::<usize>()?.max(1),
            Some(("--kernel", name)) => {
                let named = Kernel::available().iter().find(|kernel| kernel.to_string().eq_ignore_ascii_case(name));
                kernel = *named.ok_or(format!("this processor has no kernel {name}"))?;
            }
            None if argument == "--unaligned" => setup.misalignment = 16,
            None if argument == "--bench" => {}
            _ => profiles.push(argument.parse()?),
        }
    }
    if profiles.is_empty() {
        profiles = PROFILES.iter().map(|spec| spec.parse()).collect::<std::result::Result<_, _>>()?;
    }
    let isal = isal::Isal::load(kernel).inspect_err(|error| eprintln!("leaving out ISA-L: {error}")).ok();
    println!("{kernel} kernel, stripes of {} bytes, best of {ROUNDS} rounds", setup.stripe_bytes);
    profiles.iter().try_for_each(|profile| compare(setup, &Code::new(profile)?.with_kernel(kernel)?, isal))
}
