//! The jobs of regrow-codec.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use regrow_codec::{Code, Error, Plan};

use crate::{Buffer, Job, Operation, Result, Setup, slices, slices_mut};

type CompileTimes = Vec<(Operation, Duration)>;

/// Runs each operation once to check its result, and notes how long its plan took to compile.
pub fn jobs(setup: Setup, code: &Code) -> Result<(Vec<Job>, CompileTimes)> {
    let n = code.n();
    let k = code.k();
    let d = code.d();
    let geometry = code.geometry(setup.part_len(code.message_symbols()) * code.message_symbols());
    let message_len = geometry.message_len;
    let shard_len = geometry.shard_len;
    let mut jobs = Vec::new();
    let mut compile_times = Vec::new();
    type Compile<'a> = &'a dyn Fn() -> std::result::Result<Arc<Plan>, Error>;
    let mut add = |operation, bytes, compile: Compile, inputs: &[&[u8]], mut outputs: Vec<Buffer>| -> Result<_> {
        let start = Instant::now();
        let plan = compile()?;
        compile_times.push((operation, start.elapsed()));
        let inputs: Vec<_> = inputs.iter().map(|input| setup.buffer(input)).collect();
        plan.run(&geometry, &slices(&inputs), &mut slices_mut(&mut outputs))?;
        let results: Vec<_> = outputs.iter().map(|output| setup.buffer(output)).collect();
        let run = move || plan.run(&geometry, &slices(&inputs), &mut slices_mut(&mut outputs)).expect("it ran once");
        jobs.push(Job::new("regrow", operation, bytes, run));
        Ok(results)
    };
    let last = |count: usize| Vec::from_iter(n - count..n);

    let message = setup.data(message_len);
    let shards = add(Operation::Encode, message_len, &|| code.encoder(), &[&message], setup.blanks(n, shard_len))?;
    let shards = slices(&shards);
    // The k-th NMSR shard is mostly computed, so it counts as parity.
    let plain_packets =
        |shard| (0..code.message_symbols()).flat_map(|s| code.locate(s)).filter(|at| at.0 == shard).count();
    let coded: Vec<_> = (0..n).filter(|&shard| plain_packets(shard) < code.alpha()).collect();
    add(
        Operation::Parity,
        message_len,
        &|| code.encoder_for(&coded),
        &[&message],
        setup.blanks(coded.len(), shard_len),
    )?;
    add(
        Operation::Help,
        shard_len,
        &|| code.helper_from(0, n - 1),
        &shards[..1],
        setup.blanks(1, geometry.product_len),
    )?;

    let mut products = setup.blanks(d, geometry.product_len);
    for (helper, product) in last(d).into_iter().zip(&mut products) {
        code.helper_from(helper, 0)?.run(&geometry, &[shards[helper]], &mut [product])?;
    }
    let compile = || code.regenerator(0, &last(d));
    let shard = add(Operation::Regenerate, shard_len, &compile, &slices(&products), setup.blanks(1, shard_len))?;
    assert!(*shard[0] == *shards[0], "regrow regenerated a wrong shard");

    let compile = || code.reconstructor(&last(k));
    let decoded = add(Operation::Reconstruct, message_len, &compile, &shards[n - k..], setup.blanks(1, message_len))?;
    assert!(*decoded[0] == *message, "regrow reconstructed a wrong message");
    Ok((jobs, compile_times))
}
