//! Encoding one stripe and getting its shards onto nodes.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use regrow_codec::Code;
use regrow_proto::{
    check, codes,
    id::{RequestId, UploadId},
    refusal::{describe, is_transient},
    v1,
};
use regrow_transport::shard_io::{self, WRITE_DEADLINE};
use tokio::time::{Instant, timeout_at};

use crate::{Client, Error, Result, client::objects, transfer::compute};

/// Once a stripe is safe, its other shards get this long, plus as long as the safe ones took.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct StripeWriter {
    pub client: Client,
    pub id: RequestId,
    pub upload: UploadId,
    pub code: Code,
}

#[derive(Debug)]
pub(crate) struct Stored {
    pub stripe: v1::Stripe,
    /// Nodes that may have stored a shard without saying so: they were too slow, or their answer was lost.
    pub stragglers: Vec<u64>,
}

/// The node for each shard of a stripe, where there is one.
pub(crate) type Placement = Vec<Option<v1::NodeAddress>>;

/// The nodes of each placement, with their addresses.
pub(crate) fn resolve(placements: v1::Placements) -> Vec<Placement> {
    let address = |id: &u64| placements.addresses.iter().find(|address| address.id == *id).cloned();
    placements.stripes.iter().map(|placement| placement.nodes.iter().map(address).collect()).collect()
}

/// A stripe's bytes, padded to what its code encodes.
pub(crate) struct Message {
    pub padded: Bytes,
    pub data_len: usize,
    /// The digest of `padded`, if that is known already.
    pub digest: Option<Vec<u8>>,
}

impl Message {
    /// Whole copies are hashed once at most.
    fn digests_of(&self, shards: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let digest =
            |shard: &[u8]| self.digest.clone().filter(|_| self.padded == shard).unwrap_or_else(|| check::digest(shard));
        shards.chunk_by(|a, b| a == b).flat_map(|equal| vec![digest(&equal[0]); equal.len()]).collect()
    }
}

impl StripeWriter {
    pub async fn place(&self, stripes: u32, avoid: Vec<u64>) -> Result<Vec<Placement>> {
        let request = v1::PlaceRequest { upload: self.upload.to_vec(), stripes, avoid, holders: Vec::new() };
        Ok(resolve(objects!(self.client, self.id, place, request).await?))
    }

    /// A node in place of one that has failed, for a stripe whose other shards go to `holders`.
    async fn replacement(&self, holders: Vec<u64>, avoid: Vec<u64>) -> Result<Option<v1::NodeAddress>> {
        let request = v1::PlaceRequest { upload: self.upload.to_vec(), stripes: 1, avoid, holders };
        Ok(resolve(objects!(self.client, self.id, place, request).await?).concat().into_iter().flatten().next())
    }

    /// Encodes a message, and returns once enough of its shards are durable.
    pub async fn store(self, part: u32, index: u32, message: Message, placement: Placement) -> Result<Stored> {
        let data_len = message.data_len;
        let geometry = self.code.geometry(data_len);
        let _memory = self.client.0.write_memory.acquire_many((geometry.shard_len * self.code.n()) as u32).await;
        let code = self.code.clone();
        let id = self.upload.stripe(part, index);
        let (info, shards) = compute(data_len, move || {
            let shards = codes::encode(&code, &geometry, &message.padded).map_err(Error::damaged)?;
            let info = v1::StripeInfo {
                id: id.to_vec(),
                code: code.description().to_vec(),
                data_len: data_len as u32,
                data_crc: check::crc64(&[&message.padded[..data_len]]),
                digests: message.digests_of(&shards),
            };
            Ok::<_, Error>((info, shards.into_iter().map(Bytes::from).collect::<Vec<_>>()))
        })
        .await?;

        let (nodes, stragglers) = self.spread(&info, &shards, &placement).await?;
        let v1::StripeInfo { data_len, data_crc, digests, .. } = info;
        Ok(Stored { stripe: v1::Stripe { part, index, data_len, data_crc, nodes, digests }, stragglers })
    }

    /// Sends each shard to its node, or to another if that one fails. Returns the node of each
    /// shard, 0 where there is none, and the stragglers.
    async fn spread(
        &self,
        info: &v1::StripeInfo,
        shards: &[Bytes],
        placement: &Placement,
    ) -> Result<(Vec<u64>, Vec<u64>)> {
        let send = |index: usize, address: &v1::NodeAddress| {
            let seat = self.client.seat(index, address);
            async move {
                let result =
                    shard_io::write(&self.client.0.connector, self.id, info, &seat, shards[index].clone()).await;
                (seat, result)
            }
        };
        let placed = (0..shards.len()).filter_map(|index| Some((index, placement.get(index)?.as_ref()?)));
        let mut unanswered: Vec<u64> = placed.clone().map(|(_, address)| address.id).collect();
        let mut tried = unanswered.clone();
        let mut sending: FuturesUnordered<_> = placed.map(|(index, address)| send(index, address)).collect();
        let need = codes::write_quorum(&self.code);
        let started = Instant::now();
        let mut nodes = vec![0; shards.len()];
        let mut have = 0;
        let mut cause = String::new();
        let mut cut_off = Vec::new();
        let mut give_up = started + 2 * WRITE_DEADLINE;

        while let Ok(Some((seat, result))) = timeout_at(give_up, sending.next()).await {
            unanswered.retain(|node| *node != seat.node);
            let Err(status) = result else {
                nodes[seat.index as usize] = seat.node;
                have += 1;
                if have == need {
                    give_up = Instant::now() + STRAGGLER_PATIENCE + started.elapsed();
                }
                continue;
            };
            cause = format!("{}: {}", seat.url, describe(&status));
            tracing::debug!(request_id = %self.id, cause, "a node did not take its shard");
            self.client.shun(seat.node);
            if is_transient(&status) {
                cut_off.push(seat.node);
            }
            let holders = nodes.iter().chain(&unanswered).copied().filter(|&node| node != 0).collect();
            // Each node is tried once at most, which bounds the loop.
            if let Some(other) = &self.replacement(holders, tried.clone()).await? {
                tried.push(other.id);
                unanswered.push(other.id);
                sending.push(send(seat.index as usize, other));
            }
        }
        if have < need {
            return Err(Error::NotEnoughNodes { have, need, cause });
        }
        unanswered.iter().for_each(|node| self.client.shun(*node));
        Ok((nodes, [unanswered, cut_off].concat()))
    }
}
