//! What the helpers of a repair read from their disks.

use crate::{
    grid::Grid,
    racks::Racks,
    shape::{Form, Kind, Shape},
};

const STRIPE_BYTES: f64 = (4 << 20) as f64;
/// What a run of bytes costs beyond its length, on average. At its ends, a node reads on to the
/// edge of a checked block of 512 bytes, and the kernel to that of a page.
const SLACK_BYTES: f64 = 512.0 + 4096.0;
/// Each block is stored with a checksum of 4 bytes.
const STORED_BYTES_A_BYTE: f64 = 516.0 / 512.0;

/// Each is in bytes per lost byte.
#[derive(Clone, Copy)]
pub(super) struct DiskReads {
    pub worst: f64,
    pub mean: f64,
    pub cold: f64,
}

/// What one helper reads for one lost shard. Lengths are parts of a shard.
struct Reading {
    len: f64,
    /// Between its runs.
    gaps: Vec<Gaps>,
}

struct Gaps {
    count: u64,
    len: f64,
}

impl Reading {
    const WHOLE_SHARD: Self = Self { len: 1.0, gaps: Vec::new() };

    fn of(shape: &Shape, lost: usize) -> Self {
        let product_len = 1.0 / shape.blocks() as f64;
        let product = |gaps| Self { len: product_len, gaps };
        match (shape.kind(), shape.form) {
            (Kind::Clay, _) => product(clay_gaps(Grid::of(shape), lost)),
            (Kind::Mbr, Form::Transfer) if lost <= shape.d => product(Vec::new()),
            (Kind::Mbr, Form::Systematic) if lost < shape.k => product(Vec::new()),
            // Each column of the block is a run of its own.
            (Kind::Msr, Form::Systematic) if lost < shape.k - 1 => {
                product(vec![Gaps { count: shape.m as u64 - 1, len: (1.0 - product_len) / shape.m as f64 }])
            }
            _ => Self::WHOLE_SHARD,
        }
    }

    /// A gap that is shorter than the slack is read as well.
    fn cold_len(&self, shard_bytes: f64) -> f64 {
        let slack = SLACK_BYTES / shard_bytes;
        let in_gaps: f64 = self.gaps.iter().map(|gaps| gaps.count as f64 * gaps.len.min(slack)).sum();
        (self.len + in_gaps + slack) * STORED_BYTES_A_BYTE
    }
}

/// The digit of the lost slot's section runs up and down by turns. Between two planes in which it
/// names that slot, it has been to one end of its range and back.
fn clay_gaps(grid: Grid, lost: usize) -> Vec<Gaps> {
    let slot = grid.slot_of(lost);
    let weight = grid.weight(grid.section(slot)) as u64;
    let turns = grid.planes() / weight / grid.width as u64;
    let there_and_back = |digits: usize| (2 * digits as u64 * weight) as f64 / grid.planes() as f64;
    let digit = slot % grid.width;
    vec![
        Gaps { count: turns / 2, len: there_and_back(grid.width - 1 - digit) },
        Gaps { count: (turns - 1) / 2, len: there_and_back(digit) },
    ]
}

impl DiskReads {
    pub fn of(shape: &Shape) -> Self {
        let shard_bytes = STRIPE_BYTES * shape.alpha() as f64 / shape.message_symbols() as f64;
        if shape.kind() == Kind::Rack {
            return Self::of_racks(Racks::of(shape), shard_bytes);
        }
        let readings: Vec<_> = (0..shape.n).map(|lost| Reading::of(shape, lost)).collect();
        let helpers = shape.d as f64;
        let mean = |len: &dyn Fn(&Reading) -> f64| helpers * readings.iter().map(len).sum::<f64>() / shape.n as f64;
        Self {
            worst: helpers * readings.iter().map(|reading| reading.len).fold(0.0, f64::max),
            mean: mean(&|reading| reading.len),
            cold: mean(&|reading| reading.cold_len(shard_bytes)),
        }
    }

    /// The lost shard's neighbours read their whole shards, and all others one packet.
    fn of_racks(racks: Racks, shard_bytes: f64) -> Self {
        let packet = Reading { len: 1.0 / (racks.count - 1) as f64, gaps: Vec::new() };
        let readings = [(racks.size - 1, Reading::WHOLE_SHARD), (racks.n() - racks.size, packet)];
        let sum =
            |len: &dyn Fn(&Reading) -> f64| readings.iter().map(|(helpers, each)| *helpers as f64 * len(each)).sum();
        let read = sum(&|reading| reading.len);
        Self { worst: read, mean: read, cold: sum(&|reading| reading.cold_len(shard_bytes)) }
    }
}
