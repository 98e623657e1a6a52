//! The jobs of reed-solomon-simd and clay-codes, each through its quickest interface.

use std::hint::black_box;

use clay_codes::ClayCode;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::{Job, Operation, Result, Setup, slices_mut};

pub fn reed_solomon_simd(setup: Setup, n: usize, k: usize) -> Result<Vec<Job>> {
    const NAME: &str = "reed-solomon-simd";
    let len = setup.part_len(k).next_multiple_of(2);
    let data = setup.data(k * len);
    let parity = reed_solomon_simd::encode(k, n - k, data.chunks(len))?;
    let shards: Vec<_> = data.chunks(len).chain(parity.iter().map(Vec::as_slice)).collect();
    let decoding = |operation, bytes, present: std::ops::Range<usize>| -> Result<Job> {
        let mut decoder = ReedSolomonDecoder::new(k, n - k, len)?;
        let present: Vec<_> = present.map(|index| (index, setup.buffer(shards[index]))).collect();
        Ok(Job::new(NAME, operation, bytes, move || {
            for (index, shard) in &present {
                match index.checked_sub(k) {
                    None => decoder.add_original_shard(*index, &**shard),
                    Some(parity) => decoder.add_recovery_shard(parity, &**shard),
                }
                .expect("the shard fits");
            }
            black_box(decoder.decode().expect("there are k shards").restored_original(0));
        }))
    };
    let regenerate = decoding(Operation::Regenerate, len, 1..k + 1)?;
    let reconstruct = decoding(Operation::Reconstruct, k * len, n - k..n)?;
    let mut encoder = ReedSolomonEncoder::new(k, n - k, len)?;
    let parity = Job::new(NAME, Operation::Parity, k * len, move || {
        data.chunks(len).for_each(|shard| encoder.add_original_shard(shard).expect("the shard fits"));
        black_box(encoder.encode().expect("there are k shards").recovery(0));
    });
    Ok(vec![parity, regenerate, reconstruct])
}

/// No jobs if there is no Clay code of a sensible size with these parameters.
pub fn clay(setup: Setup, n: usize, k: usize, d: usize) -> Result<Vec<Job>> {
    const NAME: &str = "clay-codes";
    let code = || ClayCode::new(k, n - k, d);
    let Some(clay) = code().ok().filter(|clay| clay.sub_chunk_no <= 4096) else { return Ok(Vec::new()) };
    let packet_len = setup.part_len(k * clay.sub_chunk_no).next_multiple_of(2);
    let data = setup.data(k * clay.sub_chunk_no * packet_len);
    let bytes = data.len();
    let len = clay.chunk_size(data.len());
    let mut shards = setup.blanks(n, len);
    clay.encode_into(&data, &mut slices_mut(&mut shards))?;

    let mut products = Vec::from_iter((0..n).map(|_| None));
    let packet_len = len / clay.sub_chunk_no;
    for (helper, packets) in clay.minimum_to_repair(0, &Vec::from_iter(1..n))? {
        let packets: Vec<_> =
            packets.iter().map(|packet| &shards[helper][packet * packet_len..][..packet_len]).collect();
        products[helper] = Some(setup.buffer(&packets.concat()));
    }
    let repairer = code()?;
    let regenerate = move || repairer.repair_rows(0, &Vec::from_iter(products.iter().map(Option::as_deref)), len);
    assert!(regenerate()? == *shards[0], "clay-codes regenerated a wrong shard");

    let last = Vec::from_iter((0..n).map(|index| (index >= n - k).then(|| setup.buffer(&shards[index]))));
    let decoder = code()?;
    let reconstruct = move || decoder.decode_rows(&Vec::from_iter(last.iter().map(Option::as_deref)));
    assert!(reconstruct()?[..bytes] == *data, "clay-codes reconstructed a wrong message");

    Ok(vec![
        Job::new(NAME, Operation::Encode, bytes, move || {
            clay.encode_into(&data, &mut slices_mut(&mut shards)).expect("it ran once");
        }),
        Job::new(NAME, Operation::Regenerate, len, move || drop(black_box(regenerate()))),
        Job::new(NAME, Operation::Reconstruct, bytes, move || drop(black_box(reconstruct()))),
    ])
}
