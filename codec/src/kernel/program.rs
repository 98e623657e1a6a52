//! A checked list of steps and copies, and the loop that runs it over the caller's buffers.

use std::{fmt, ptr};

use super::{
    Circuit, Kernel,
    loops::{Call, MIN_LEN},
};
use crate::Error;

/// All steps run on one tile of every packet before the next tile starts. The scratch packets of
/// a tile should stay in the second-level cache, yet memory is quick only in long runs.
const SCRATCH_BYTES: usize = 256 << 10;
const MIN_TILE: usize = 4 << 10;
const MAX_TILE: usize = 64 << 10;
/// Copies come after the steps of a tile, and should still find their sources in that cache.
const MAX_TILE_WITH_COPIES: usize = 16 << 10;

/// A length that the strips of every kernel fill exactly.
const WHOLE_STRIPS: usize = 768;

/// A packet of a buffer. Buffers are numbered inputs first, then outputs, then the scratch one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    buffer: u32,
    packet: u32,
}

impl Place {
    pub fn new(buffer: usize, packet: usize) -> Self {
        Self { buffer: buffer as u32, packet: packet as u32 }
    }

    pub fn buffer(self) -> usize {
        self.buffer as usize
    }

    fn packet(self) -> usize {
        self.packet as usize
    }

    fn after(self, packets: usize) -> Self {
        Self::new(self.buffer(), self.packet() + packets)
    }
}

/// Calls of one circuit, none of which reads another's results.
pub(crate) struct Step {
    pub circuit: usize,
    /// For each call, the circuit's inputs and then its outputs.
    pub places: Vec<Place>,
}

/// A run of output packets that repeat other packets.
pub(crate) struct Copying {
    /// `None` for zeros.
    from: Option<Place>,
    to: Place,
    packets: usize,
}

impl Copying {
    /// Adds one packet to a list, extending its last run if possible.
    pub fn push(copies: &mut Vec<Self>, from: Option<Place>, to: Place) {
        match copies.last_mut() {
            Some(last)
                if last.to.after(last.packets) == to && last.from.map(|from| from.after(last.packets)) == from =>
            {
                last.packets += 1;
            }
            _ => copies.push(Self { from, to, packets: 1 }),
        }
    }
}

pub(crate) struct Program {
    /// For each input.
    input_packets: Vec<usize>,
    outputs: usize,
    output_packets: usize,
    scratch_packets: usize,
    circuits: Vec<Circuit>,
    steps: Vec<Step>,
    copies: Vec<Copying>,
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; MIN_LEN]);

/// For each buffer, where the current tile of its first packet starts, and the distance between
/// its packets.
struct Tile {
    buffers: Vec<(*mut u8, usize)>,
    len: usize,
}

impl Tile {
    fn at(&self, place: Place) -> *mut u8 {
        let (start, stride) = self.buffers[place.buffer()];
        start.wrapping_add(place.packet() * stride)
    }
}

impl Program {
    /// Takes the length in packets of each input, and the number and length of the outputs.
    ///
    /// Panics unless every place is in bounds, no input is written, scratch packets are written
    /// before they are read, and no call writes a packet that it also uses elsewhere: the safety
    /// of [`Self::run`] rests on that.
    pub fn new(
        input_packets: Vec<usize>,
        [outputs, output_packets]: [usize; 2],
        circuits: Vec<Circuit>,
        steps: Vec<Step>,
        copies: Vec<Copying>,
    ) -> Self {
        let inputs = input_packets.len();
        let scratch = inputs + outputs;
        let in_bounds = |place: Place| match place.buffer() {
            buffer if buffer < inputs => place.packet() < input_packets[buffer],
            buffer => buffer < scratch && place.packet() < output_packets,
        };
        let mut scratch_packets = 0;
        let mut written = Vec::new();
        for step in &steps {
            let circuit = &circuits[step.circuit];
            assert!(step.places.len().is_multiple_of(circuit.slots()));
            let is_ready =
                |place: Place, ready| in_bounds(place) || place.buffer() == scratch && place.packet() < ready;
            for call in step.places.chunks(circuit.slots()) {
                let (read, results) = call.split_at(circuit.inputs);
                results.clone_into(&mut written);
                written.sort_unstable();
                assert!(written[0].buffer() >= inputs && written.is_sorted_by(|a, b| a < b));
                assert!(
                    read.iter()
                        .all(|&place| is_ready(place, scratch_packets) && written.binary_search(&place).is_err())
                );
                for &place in &written {
                    scratch_packets += usize::from(place == Place::new(scratch, scratch_packets));
                    assert!(is_ready(place, scratch_packets));
                }
            }
        }
        for Copying { from, to, packets } in &copies {
            assert!(to.buffer() >= inputs && from.iter().chain([to]).all(|first| in_bounds(first.after(packets - 1))));
        }
        Self { input_packets, outputs, output_packets, scratch_packets, circuits, steps, copies }
    }

    pub fn input_packets(&self) -> &[usize] {
        &self.input_packets
    }

    pub fn output_packets(&self) -> usize {
        self.output_packets
    }

    /// For each input, which of its packets are read.
    pub fn packets_read(&self) -> Vec<Vec<bool>> {
        let mut read = Vec::from_iter(self.input_packets.iter().map(|&packets| vec![false; packets]));
        let copied =
            self.copies.iter().flat_map(|copy| (0..copy.packets).filter_map(|packet| Some(copy.from?.after(packet))));
        for place in self.steps.iter().flat_map(|step| step.places.iter().copied()).chain(copied) {
            if let Some(packets) = read.get_mut(place.buffer()) {
                packets[place.packet()] = true;
            }
        }
        read
    }

    /// A rough count of the work for each byte of a packet.
    pub fn cost(&self) -> usize {
        let step_cost = |step: &Step| {
            let circuit = &self.circuits[step.circuit];
            step.places.len() / circuit.slots() * circuit.cost()
        };
        self.steps.iter().map(step_cost).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        let steps: usize = self.steps.iter().map(|step| size_of::<Step>() + size_of_val(&step.places[..])).sum();
        steps + size_of_val(&self.copies[..]) + self.circuits.iter().map(Circuit::memory_bytes).sum::<usize>()
    }

    /// Checks the buffers against the lengths of an input packet and an output packet.
    pub fn check_buffers(
        &self,
        [input_len, output_len]: [usize; 2],
        inputs: &[&[u8]],
        outputs: &[&mut [u8]],
    ) -> Result<(), Error> {
        Error::check_count("inputs", inputs.len(), self.input_packets.len())?;
        Error::check_count("outputs", outputs.len(), self.outputs)?;
        for (input, &packets) in inputs.iter().zip(&self.input_packets) {
            Error::check_count("bytes in an input", input.len(), input_len.saturating_mul(packets))?;
        }
        for output in outputs {
            Error::check_count("bytes in an output", output.len(), output_len.saturating_mul(self.output_packets))?;
        }
        Ok(())
    }

    fn tile_len(&self, packet_len: usize) -> usize {
        if self.steps.is_empty() {
            return packet_len;
        }
        let most = if self.copies.is_empty() { MAX_TILE } else { MAX_TILE_WITH_COPIES };
        let longest = (SCRATCH_BYTES / self.scratch_packets.max(1)).clamp(MIN_TILE, most);
        packet_len.div_ceil(packet_len.div_ceil(longest)).next_multiple_of(WHOLE_STRIPS).min(packet_len)
    }

    pub fn run(
        &self,
        kernel: Kernel,
        packet_len: usize,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        self.check_buffers([packet_len; 2], inputs, outputs)?;
        if !kernel.is_supported() {
            return Err(Error::KernelUnavailable(kernel));
        }
        if packet_len == 0 {
            return Ok(());
        }
        let tile_len = self.tile_len(packet_len);
        // An odd number of lines spreads the scratch packets over all sets of the cache.
        let scratch_stride = if tile_len < MIN_LEN { tile_len } else { tile_len.next_multiple_of(MIN_LEN) | MIN_LEN };
        let mut scratch = Box::<[Line]>::new_uninit_slice((self.scratch_packets * scratch_stride).div_ceil(MIN_LEN));
        let starts = inputs
            .iter()
            .map(|input| input.as_ptr().cast_mut())
            .chain(outputs.iter_mut().map(|output| output.as_mut_ptr()));
        let buffers = starts.map(|start| (start, packet_len)).chain([(scratch.as_mut_ptr().cast(), scratch_stride)]);
        let mut tile = Tile { buffers: buffers.collect(), len: 0 };
        let mut workspace = Workspace { kernel, slots: Vec::new(), next_slots: Vec::new(), staging: Vec::new() };
        for offset in (0..packet_len).step_by(tile_len) {
            tile.len = tile_len.min(packet_len - offset);
            // SAFETY: `new` checked the places against the packet counts, and `check_buffers` the
            // counts against the buffers. The tile lies within each packet, the borrows keep the
            // outputs apart from all else, scratch is written before it is read, and the kernel
            // is supported.
            unsafe {
                for step in &self.steps {
                    workspace.run(&self.circuits[step.circuit], &step.places, &tile);
                }
                for copy in &self.copies {
                    copy.run(&tile, packet_len);
                }
            }
            for (start, _) in &mut tile.buffers[..self.input_packets.len() + self.outputs] {
                *start = start.wrapping_add(tile_len);
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Program")
            .field("steps", &self.steps.len())
            .field("cost", &self.cost())
            .field("scratch_packets", &self.scratch_packets)
            .field("memory_bytes", &self.memory_bytes())
            .finish_non_exhaustive()
    }
}

impl Copying {
    /// # Safety
    /// The tile is valid at every packet of both runs, and writable at the targets.
    unsafe fn run(&self, tile: &Tile, packet_len: usize) {
        let (pieces, len) =
            if tile.len == packet_len { (1, self.packets * packet_len) } else { (self.packets, tile.len) };
        for piece in 0..pieces {
            let to = tile.at(self.to.after(piece));
            // SAFETY: the caller's contract; whole packets of a run are contiguous.
            unsafe {
                match self.from {
                    Some(from) => ptr::copy(tile.at(from.after(piece)), to, len),
                    None => to.write_bytes(0, len),
                }
            }
        }
    }
}

/// The memory that circuits run in.
struct Workspace {
    kernel: Kernel,
    slots: Vec<*mut u8>,
    next_slots: Vec<*mut u8>,

    /// Rows of short packets laid side by side.
    staging: Vec<Line>,
}

impl Workspace {
    /// # Safety
    /// The kernel is supported, and `places` are calls that [`Program::new`] checked, in a valid tile.
    unsafe fn run(&mut self, circuit: &Circuit, places: &[Place], tile: &Tile) {
        let packets = circuit.slots();

        if tile.len < MIN_LEN {
            for calls in places.chunks(WHOLE_STRIPS / tile.len * packets) {
                // SAFETY: the caller's contract.
                unsafe { self.run_side_by_side(circuit, calls, tile) };
            }
            return;
        }
        let mut calls = places.chunks(packets).map(|call| call.iter().map(|&place| tile.at(place)));
        self.next_slots.extend(calls.next().into_iter().flatten());
        while !self.next_slots.is_empty() {
            std::mem::swap(&mut self.slots, &mut self.next_slots);
            self.next_slots.clear();
            if let Some(next) = calls.next() {
                self.next_slots.extend(next);
            }
            // SAFETY: the slots are the call's packets, and the tile is long enough.
            unsafe {
                self.kernel.run(circuit, Call { slots: &self.slots, next_slots: &self.next_slots, len: tile.len })
            };
        }
    }

    /// Runs several calls on packets shorter than a vector as one call on longer packets.
    ///
    /// # Safety
    /// As for [`Self::run`].
    unsafe fn run_side_by_side(&mut self, circuit: &Circuit, calls: &[Place], tile: &Tile) {
        let packets = circuit.slots();
        let row_len = (calls.len() / packets * tile.len).next_multiple_of(MIN_LEN);
        if self.staging.len() * MIN_LEN < packets * row_len {
            self.staging = vec![Line([0; MIN_LEN]); packets * row_len / MIN_LEN];
        }
        let staging = self.staging.as_mut_ptr().cast::<u8>();
        let cell = |slot: usize, call: usize| staging.wrapping_add(slot * row_len + call * tile.len);
        self.slots.clear();
        self.slots.extend((0..packets).map(|slot| cell(slot, 0)));
        // SAFETY: the staging area has a row of `row_len` bytes for each packet slot, with a cell
        // for each call. The caller vouches for the tile.
        unsafe {
            for (call, places) in calls.chunks(packets).enumerate() {
                for (slot, &place) in places[..circuit.inputs].iter().enumerate() {
                    ptr::copy_nonoverlapping(tile.at(place), cell(slot, call), tile.len);
                }
            }
            self.kernel.run(circuit, Call { slots: &self.slots, next_slots: &[], len: row_len });
            for (call, places) in calls.chunks(packets).enumerate() {
                for (slot, &place) in places.iter().enumerate().skip(circuit.inputs) {
                    ptr::copy_nonoverlapping(cell(slot, call), tile.at(place), tile.len);
                }
            }
        }
    }
}
