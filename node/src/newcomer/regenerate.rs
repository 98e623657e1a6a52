//! Regenerating shards from helper products.

use std::collections::BTreeMap;

use futures::future::join_all;
use regrow_proto::{
    blocking, check, codes,
    id::RequestId,
    v1::{self, fault::Kind, order::Method},
};
use regrow_transport::{connect::within, shard_io::IDLE_DEADLINE};
use tonic::Status;

use super::Job;
use crate::Node;

/// One product that is wanted of one helper.
struct Wanted {
    job: usize,
    /// The helper's position among the job's.
    position: usize,
    len: usize,
    data: Vec<u8>,
    disk_read_bytes: u64,
    /// `None` until the helper has said anything about it.
    answer: Option<Result<(), Kind>>,
}

/// Regenerates the shard of every job that calls for it, with one call to each helper.
pub(super) async fn all(node: &Node, id: RequestId, mut jobs: Vec<Job>) -> Vec<Job> {
    let mut by_helper: BTreeMap<u64, Vec<Wanted>> = BTreeMap::new();
    for (number, job) in jobs.iter().enumerate() {
        for (position, seat) in job.helpers().iter().enumerate() {
            let len = job.stripe.geometry.product_len;
            let wanted =
                Wanted { job: number, position, len, data: Vec::with_capacity(len), disk_read_bytes: 0, answer: None };
            by_helper.entry(seat.node).or_default().push(wanted);
        }
    }
    let calls = join_all(by_helper.values_mut().map(|wanted| fetch(node, id, &jobs, wanted))).await;

    let mut products: Vec<Vec<Vec<u8>>> = jobs.iter().map(|job| vec![Vec::new(); job.helpers().len()]).collect();
    for (wanted, call) in by_helper.into_values().zip(calls) {
        for Wanted { job: number, position, len, data, disk_read_bytes, answer } in wanted {
            let job = &mut jobs[number];
            let seat = job.sources[position].clone();
            job.outcome.network_bytes += data.len() as u64;
            job.outcome.disk_read_bytes += disk_read_bytes;
            match (answer, &call) {
                (Some(Ok(())), _) if data.len() == len => products[number][position] = data,
                (Some(Err(kind)), _) => job.blame(&seat, kind, "its shard is missing, damaged or unreadable"),
                (_, Err(status)) => job.blame_for(&seat, status),
                (_, Ok(())) => job.blame(&seat, Kind::WrongProduct, "its product is too short"),
            }
        }
    }
    blocking(move || {
        for (job, products) in jobs.iter_mut().zip(products) {
            if !products.is_empty() && job.outcome.faults.is_empty() {
                job.shard = regenerate(job, &products);
                if job.shard.is_none() {
                    job.doubted = products;
                }
            }
        }
        jobs
    })
    .await
}

async fn fetch(node: &Node, id: RequestId, jobs: &[Job], wanted: &mut [Wanted]) -> Result<(), Status> {
    let item = |wanted: &Wanted| {
        let job = &jobs[wanted.job];
        v1::helper_products_request::Item {
            shard: Some(job.stripe.shard_name(job.sources[wanted.position].index)),
            code: job.stripe.info.code.clone(),
            lost: job.targets[0].index,
        }
    };
    let helper = &jobs[wanted[0].job].sources[wanted[0].position];
    let request = v1::HelperProductsRequest { node: helper.node, items: wanted.iter().map(item).collect() };
    let mut client = node.connector.node(&helper.url)?;
    let mut stream =
        within(IDLE_DEADLINE, client.helper_products(node.connector.request(id, request))).await?.into_inner();
    while let Some(message) = within(IDLE_DEADLINE, stream.message()).await? {
        let wanted =
            wanted.get_mut(message.item as usize).ok_or_else(|| Status::data_loss("it sent a product unasked"))?;
        let fault = message.fault();
        let Some(frame) = message.frame else {
            wanted.answer = Some(Err(fault));
            continue;
        };
        let data = frame.checked()?;
        if wanted.data.len() + data.len() > wanted.len {
            wanted.answer = Some(Err(Kind::WrongProduct));
            return Err(Status::data_loss("its product is too long"));
        }
        wanted.data.extend_from_slice(&data);
        wanted.disk_read_bytes += message.disk_read_bytes;
        wanted.answer = Some(Ok(()));
    }
    Ok(())
}

/// The job's shard, if the products give one that can be trusted.
///
/// A lost shard must match its digest from upload. A new one has none, so it is regenerated from
/// two different sets of d among d+1 products, which disagree if any one product is wrong.
fn regenerate(job: &mut Job, products: &[Vec<u8>]) -> Option<Vec<u8>> {
    let code = &job.stripe.code;
    let geometry = &job.stripe.geometry;
    let lost = job.targets[0].index as usize;
    let from = |first: usize| {
        let helpers: Vec<_> = job.sources[first..][..code.d()].iter().map(|seat| seat.index as usize).collect();
        let plan = code.regenerator(lost, &helpers).ok()?;
        codes::run(&plan, geometry, &products[first..][..code.d()], geometry.shard_len).ok()
    };
    let shard = from(0)?;
    let digest = check::digest(&shard);
    if job.method == Method::Widen && from(1)? == shard {
        job.stripe.info.digests[lost].clone_from(&digest);
    }
    (job.stripe.info.digests[lost] == digest).then_some(shard)
}
