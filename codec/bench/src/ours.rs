//! The jobs of regrow-codec.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use regrow_codec::{Code, Error, Family, Plan, Term};

use crate::{Buffer, Job, Operation, Result, Setup, slices, slices_mut};

type CompileTimes = Vec<(Operation, Duration)>;

/// Runs each operation once to check its result, and notes how long its plan took to compile.
pub fn jobs(setup: Setup, code: &Code) -> Result<(Vec<Job>, CompileTimes)> {
    let n = code.n();
    let k = code.k();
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
    let helpers = last(if code.profile().family() == Family::Rack { n - 1 } else { code.d() });
    let repair = code.repair(0, &helpers)?;
    let terms: Vec<_> = helpers.iter().copied().map(Term::Product).collect();
    let product_for = |term: &Term| setup.blanks(1, repair.packets(term) * geometry.packet_len);
    let compile = || code.repair(n - 1, &Vec::from_iter(0..helpers.len()))?.helper(0);
    add(Operation::Help, shard_len, &compile, &shards[..1], product_for(&Term::Product(n - 1)))?;

    let mut products: Vec<_> = terms.iter().flat_map(product_for).collect();
    for (&helper, product) in helpers.iter().zip(&mut products) {
        repair.helper(helper)?.run(&geometry, &[shards[helper]], &mut [product])?;
    }
    let compile = || repair.adder(&terms);
    let shard = add(Operation::Regenerate, shard_len, &compile, &slices(&products), setup.blanks(1, shard_len))?;
    assert!(*shard[0] == *shards[0], "regrow regenerated a wrong shard");

    let compile = || code.reconstructor(&last(k));
    let decoded = add(Operation::Reconstruct, message_len, &compile, &shards[n - k..], setup.blanks(1, message_len))?;
    assert!(*decoded[0] == *message, "regrow reconstructed a wrong message");
    Ok((jobs, compile_times))
}
