//! A compiled operation, and the sizes of the buffers it runs on.

mod builder;
mod lower;
pub(crate) mod packing;

use std::{fmt, ops::Range};

pub(crate) use builder::{Builder, Map, Value};
use packing::Group;

use crate::{Error, Kernel, kernel::Program};

/// Fields that need packing are unpacked about this many bytes at a time.
const UNPACKED_BYTES: usize = 1 << 20;

/// The buffer sizes of one stripe, in bytes. [`Code::geometry`](crate::Code::geometry) makes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// The length of a packet of the message.
    pub message_packet_len: usize,
    /// The length of a packet of a shard or helper product. It is longer than a message packet
    /// only in fields whose elements do not fill bytes.
    pub packet_len: usize,
    /// B message packets: the data, padded with zeros.
    pub message_len: usize,
    /// α packets.
    pub shard_len: usize,
    /// β packets.
    pub product_len: usize,
}

/// Which side of a plan, if any, is the message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MessageSide {
    Input,
    Output,
    Neither,
}

/// One operation of a code, compiled for any packet length.
pub struct Plan {
    program: Program,
    q: usize,
    message: MessageSide,
    kernel: Kernel,
    needs: Vec<Vec<Range<usize>>>,
}

impl Plan {
    pub(crate) fn compile(
        builder: &Builder,
        input_packets: &[usize],
        outputs: &[Vec<Value>],
        message: MessageSide,
        kernel: Kernel,
    ) -> Self {
        let mut program = lower::lower(builder, input_packets, outputs);
        // Over GF(2) the stages are far sparser than their product. Over larger fields they may not be.
        if builder.field.order() > 2
            && let Some((flat, outputs)) = builder.flattened(outputs)
        {
            program = std::cmp::min_by_key(program, lower::lower(&flat, input_packets, &outputs), Program::cost);
        }
        let needs = program.packets_read().iter().map(|read| ranges(read)).collect();
        Self { program, q: builder.field.order(), message, kernel, needs }
    }

    /// Computes `outputs` from `inputs`, overwriting them wholly.
    ///
    /// Every buffer has its full length from `geometry`, and any alignment. Wrong input bytes give
    /// wrong output bytes, not an error: checking them is the caller's job.
    pub fn run(&self, geometry: &Geometry, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        let &Geometry { message_packet_len, packet_len, .. } = geometry;
        Error::check_count("bytes in a stored packet", packet_len, packing::stored_len(self.q, message_packet_len))?;
        let len = |side| {
            if self.message == side { message_packet_len } else { packet_len }
        };
        let lens = [len(MessageSide::Input), len(MessageSide::Output)];
        self.program.check_buffers(lens, inputs, outputs)?;
        if packing::tiles_a_byte(self.q) {
            return self.program.run(self.kernel, packet_len, inputs, outputs);
        }
        let mut starts = [0, 0];
        for (group, count) in Group::split(self.q, message_packet_len) {
            let bytes = |side| {
                if self.message == side { group.message_bytes } else { group.stored_bytes }
            };
            let sizes = [bytes(MessageSide::Input), bytes(MessageSide::Output)];
            let packets =
                self.program.input_packets().iter().sum::<usize>() + outputs.len() * self.program.output_packets();
            let batch = (UNPACKED_BYTES / (2 * group.symbols * packets).max(1)).max(8);
            for first in (0..count).step_by(batch) {
                let groups = batch.min(count - first);
                let spans = [0, 1].map(|side| starts[side]..starts[side] + groups * sizes[side]);
                starts = [spans[0].end, spans[1].end];
                self.run_unpacked(&group, groups, lens, spans, inputs, outputs)?;
            }
        }
        Ok(())
    }

    /// Runs on the bytes `spans` of each input and output packet, which hold `groups` groups.
    fn run_unpacked(
        &self,
        group: &Group,
        groups: usize,
        [input_len, output_len]: [usize; 2],
        [input_span, output_span]: [Range<usize>; 2],
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        let width = 2 * group.symbols * groups;
        let mut unpacked = Vec::from_iter(self.program.input_packets().iter().map(|packets| vec![0; width * packets]));
        for ((input, words), needs) in inputs.iter().zip(&mut unpacked).zip(&self.needs) {
            for packet in needs.iter().cloned().flatten() {
                let bytes = input[packet * input_len..][input_span.clone()].chunks(input_span.len() / groups);
                let words = words[packet * width..].chunks_mut(2 * group.symbols);
                bytes.zip(words).for_each(|(bytes, words)| group.unpack(bytes, words));
            }
        }
        let mut results = vec![vec![0; width * self.program.output_packets()]; outputs.len()];
        let sources: Vec<_> = unpacked.iter().map(Vec::as_slice).collect();
        self.program.run(
            self.kernel,
            width,
            &sources,
            &mut results.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
        )?;
        for (output, words) in outputs.iter_mut().zip(&results) {
            for (packet, words) in output.chunks_mut(output_len).zip(words.chunks(width)) {
                let bytes = packet[output_span.clone()].chunks_mut(output_span.len() / groups);
                words.chunks(2 * group.symbols).zip(bytes).for_each(|(words, bytes)| group.pack(words, bytes));
            }
        }
        Ok(())
    }

    /// The packets of an input that the plan reads, as sorted ranges. The others may hold anything.
    /// Empty for an input that the plan does not have.
    pub fn needs(&self, input: usize) -> &[Range<usize>] {
        self.needs.get(input).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.program.memory_bytes()
            + self.needs.iter().map(|ranges| size_of_val(&ranges[..]) + size_of_val(ranges)).sum::<usize>()
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan").field("kernel", &self.kernel).field("program", &self.program).finish_non_exhaustive()
    }
}

fn ranges(members: &[bool]) -> Vec<Range<usize>> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for index in (0..members.len()).filter(|&index| members[index]) {
        match ranges.last_mut() {
            Some(last) if last.end == index => last.end += 1,
            _ => ranges.push(index..index + 1),
        }
    }
    ranges
}
