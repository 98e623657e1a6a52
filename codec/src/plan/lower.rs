//! Turns recorded calls into a program: drops what no output needs, compiles each matrix once,
//! and gives every packet a place.

use std::collections::HashMap;

use super::builder::{Builder, Call, Value};
use crate::{
    algebra::Matrix,
    kernel::{Circuit, Copying, Place, Program, Step},
};

/// A matrix with more entries than this is not compiled anew for each set of rows in use.
const MAX_TRIMMED_ENTRIES: usize = 1 << 13;

/// The part of a variant that some calls need.
struct Trimmed {
    rows: Vec<usize>,
    columns: Vec<usize>,
}

/// A call that an output depends on.
struct LiveCall {
    circuit: usize,
    arguments: Vec<Value>,
    results: Vec<usize>,
}

/// `input_packets` is the length of each input buffer.
pub(super) fn lower(builder: &Builder, input_packets: &[usize], outputs: &[Vec<Value>]) -> Program {
    let (circuits, calls) = live_calls(builder, outputs);
    let inputs = input_packets.len();
    let places_of =
        |(input, &packets): (usize, &usize)| (0..packets).map(move |packet| Some(Place::new(input, packet)));
    let mut places: Vec<Option<Place>> = input_packets.iter().enumerate().flat_map(places_of).collect();
    places.resize(builder.values, None);
    let mut copies: Vec<Copying> = Vec::new();
    for (output, values) in outputs.iter().enumerate() {
        for (packet, value) in values.iter().enumerate() {
            let to = Place::new(inputs + output, packet);
            match places.get_mut(value.index()) {
                Some(unplaced @ None) => *unplaced = Some(to),
                source => Copying::push(&mut copies, source.and_then(|from| *from), to),
            }
        }
    }
    let steps = place_steps(&calls, places, inputs + outputs.len());
    Program::new(input_packets.to_vec(), [outputs.len(), outputs.first().map_or(0, Vec::len)], circuits, steps, copies)
}

fn live_calls(builder: &Builder, outputs: &[Vec<Value>]) -> (Vec<Circuit>, Vec<LiveCall>) {
    let mut live = vec![false; builder.values];
    for value in outputs.iter().flatten().filter(|&&value| value != Value::ZERO) {
        live[value.index()] = true;
    }
    let mut circuits = Vec::new();
    let mut trimmed: HashMap<(usize, Vec<bool>), (usize, Trimmed)> = HashMap::new();
    let mut calls = Vec::new();
    for Call { variant, arguments, first_result } in builder.calls.iter().rev() {
        let matrix = &builder.variants[*variant].matrix;
        let mut wanted = live[*first_result..][..matrix.rows()].to_vec();
        if !wanted.contains(&true) {
            continue;
        }
        if matrix.entries().len() > MAX_TRIMMED_ENTRIES {
            wanted.fill(true);
        }
        let (circuit, part) = trimmed.entry((*variant, wanted)).or_insert_with_key(|(_, wanted)| {
            let rows: Vec<_> = (0..matrix.rows()).filter(|&row| wanted[row]).collect();
            let is_used = |&column: &usize| rows.iter().any(|&row| matrix[(row, column)] != 0);
            let columns: Vec<_> = (0..matrix.columns()).filter(is_used).collect();
            let part = Matrix::from_fn(rows.len(), columns.len(), |row, column| matrix[(rows[row], columns[column])]);
            circuits.push(Circuit::new(&builder.field, &part));
            (circuits.len() - 1, Trimmed { rows, columns })
        });
        let arguments: Vec<_> = part.columns.iter().map(|&column| arguments[column]).collect();
        for argument in &arguments {
            live[argument.index()] = true;
        }
        calls.push(LiveCall {
            circuit: *circuit,
            arguments,
            results: part.rows.iter().map(|row| first_result + row).collect(),
        });
    }
    calls.reverse();
    (circuits, calls)
}

/// Groups neighbouring independent calls of one circuit into a step, and places the results that
/// are not outputs in the buffer `scratch`. A scratch packet is reused after its last call.
fn place_steps(calls: &[LiveCall], mut places: Vec<Option<Place>>, scratch: usize) -> Vec<Step> {
    let mut last_call = vec![0_u32; places.len()];
    let values = |call: &'_ LiveCall| {
        call.arguments.iter().map(|value| value.index()).chain(call.results.clone()).collect::<Vec<_>>()
    };
    for (index, call) in calls.iter().enumerate() {
        values(call).into_iter().for_each(|value| last_call[value] = index as u32);
    }
    let mut free = Vec::new();
    let mut scratch_packets = 0;
    let mut steps: Vec<Step> = Vec::new();
    let mut step_first_result = 0;
    for (index, call) in calls.iter().enumerate() {
        let independent = call.arguments.iter().all(|value| value.index() < step_first_result);
        if !independent || steps.last().is_none_or(|step| step.circuit != call.circuit) {
            steps.push(Step { circuit: call.circuit, places: Vec::new() });
            step_first_result = call.results[0];
        }
        let step = steps.last_mut().expect("a step was just ensured");
        for value in values(call) {
            step.places.push(*places[value].get_or_insert_with(|| {
                free.pop().unwrap_or_else(|| {
                    scratch_packets += 1;
                    Place::new(scratch, scratch_packets - 1)
                })
            }));
        }
        for value in values(call).into_iter().filter(|&value| last_call[value] == index as u32) {
            free.extend(places[value].take_if(|place| place.buffer() == scratch));
        }
    }
    steps
}
