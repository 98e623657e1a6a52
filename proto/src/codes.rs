//! Codes as the cluster uses them: cached by description, and cut into stripes of a bounded size.

use std::{num::NonZeroUsize, sync::LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use regrow_codec::{Code, Geometry, Profile};

use crate::{
    check::DIGEST_LEN,
    id::{NodeId, StripeId, UploadId},
    limits::{Invalid, MAX_CODE_LEN, MAX_SHARD_LEN, MAX_STRIPE_LEN, at_most},
    v1::{Holding, ShardName, Stripe, StripeInfo},
};

const CACHED_CODES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
const USUAL_STRIPE_LEN: usize = 4 << 20;
/// A writer holds all the shards of a stripe at once, so codes of low rate get shorter stripes.
const USUAL_ENCODED_LEN: usize = 16 << 20;
/// Bytes in all the shards of a stripe.
pub const MAX_ENCODED_LEN: usize = 64 << 20;

static CACHE: LazyLock<Mutex<LruCache<Vec<u8>, Code>>> = LazyLock::new(|| Mutex::new(LruCache::new(CACHED_CODES)));
static CODES_OF_COPIES: LazyLock<Mutex<LruCache<usize, Code>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(CACHED_CODES)));

/// The code with this description, with whatever plans it has compiled before.
pub fn from_description(description: &[u8]) -> Result<Code, Invalid> {
    if let Some(code) = CACHE.lock().get(description) {
        return Ok(code.clone());
    }
    at_most("bytes in a code's description", description.len(), MAX_CODE_LEN)?;
    let code = Code::from_description(description)?;
    code.check_cluster_limits()?;
    Ok(CACHE.lock().get_or_insert(description.to_vec(), || code).clone())
}

/// As [`from_description`], but off the async threads if the code has to be built, which may take
/// half a second.
pub async fn load(description: &[u8]) -> Result<Code, Invalid> {
    if let Some(code) = CACHE.lock().get(description) {
        return Ok(code.clone());
    }
    let description = description.to_vec();
    // A code works out its profile once, on first use, and that may take as long.
    crate::blocking(move || from_description(&description).inspect(|code| drop(code.profile()))).await
}

/// The code for a profile, if a cluster can run it.
pub fn from_profile(profile: &Profile) -> Result<Code, Invalid> {
    profile.check_cluster_limits()?;
    let code = Code::new(profile)?;
    geometry(&code, stripe_len(&code))?;
    from_description(code.description())
}

/// The code whose shards are this many whole copies of a stripe. Every release can read it.
pub fn whole_copies(count: usize) -> Result<Code, Invalid> {
    let build = || from_profile(&format!("rs:n={count},k=1").parse()?);
    CODES_OF_COPIES.lock().try_get_or_insert(count, build).cloned()
}

/// User bytes in a full stripe of this code.
pub fn stripe_len(code: &Code) -> usize {
    let symbols = code.message_symbols();
    let usual = USUAL_STRIPE_LEN.div_ceil(symbols);
    let affordable = usual * USUAL_ENCODED_LEN / (code.n() * code.geometry(usual * symbols).shard_len);
    let packet_len = usual.min(affordable).max(1);
    symbols * if packet_len < 64 { packet_len } else { packet_len.next_multiple_of(64) }
}

/// The lengths in a stripe of `data_len` user bytes, if they are within the limits.
pub fn geometry(code: &Code, data_len: usize) -> Result<Geometry, Invalid> {
    at_most("bytes in a stripe", data_len, MAX_STRIPE_LEN)?;
    let geometry = code.geometry(data_len);
    at_most("bytes in a shard", geometry.shard_len, MAX_SHARD_LEN)?;
    at_most("bytes in all shards of a stripe", geometry.shard_len * code.n(), MAX_ENCODED_LEN)?;
    Ok(geometry)
}

/// Shards of each stripe that must be durable before a put is acknowledged.
pub fn write_quorum(code: &Code) -> usize {
    code.n().min(code.k() + 1)
}

/// Encodes a padded message into all its shards.
pub fn encode(code: &Code, geometry: &Geometry, message: &[u8]) -> Result<Vec<Vec<u8>>, regrow_codec::Error> {
    let mut shards: Vec<_> = (0..code.n()).map(|_| vec![0; geometry.shard_len]).collect();
    let mut outputs: Vec<_> = shards.iter_mut().map(Vec::as_mut_slice).collect();
    code.encoder()?.run(geometry, &[message], &mut outputs)?;
    Ok(shards)
}

/// Runs a plan that has one output of `len` bytes.
pub fn run(
    plan: &regrow_codec::Plan,
    geometry: &Geometry,
    inputs: &[impl AsRef<[u8]>],
    len: usize,
) -> Result<Vec<u8>, regrow_codec::Error> {
    let inputs: Vec<_> = inputs.iter().map(AsRef::as_ref).collect();
    let mut output = vec![0; len];
    plan.run(geometry, &inputs, &mut [&mut output])?;
    Ok(output)
}

/// A stripe's description, checked.
#[derive(Clone, Debug)]
pub struct CheckedStripe {
    /// Its id.
    pub id: StripeId,
    /// Its code.
    pub code: Code,
    /// Its lengths.
    pub geometry: Geometry,
    /// The description itself, with n digests of which the unknown ones are empty.
    pub info: StripeInfo,
}

impl CheckedStripe {
    /// Checks a description from the network or a disk.
    pub fn new(mut info: StripeInfo) -> Result<Self, Invalid> {
        let id = StripeId::parse(&info.id)?;
        let code = from_description(&info.code)?;
        let geometry = geometry(&code, info.data_len as usize)?;
        at_most("digests", info.digests.len(), code.n())?;
        if info.digests.iter().any(|digest| !digest.is_empty() && digest.len() != DIGEST_LEN) {
            return Err(Invalid(format!("a shard's digest has {DIGEST_LEN} bytes")));
        }
        info.digests.resize(code.n(), Vec::new());
        Ok(Self { id, code, geometry, info })
    }

    /// As [`new`](Self::new), with the code built as [`load`] does.
    pub async fn check(info: StripeInfo) -> Result<Self, Invalid> {
        load(&info.code).await?;
        Self::new(info)
    }

    /// The name of one of the stripe's shards.
    pub fn shard_name(&self, index: u32) -> ShardName {
        let digest = self.info.digests.get(index as usize).cloned().unwrap_or_default();
        ShardName { stripe: self.info.id.clone(), index, digest }
    }

    /// Checks a shard's index.
    pub fn index(&self, index: u32) -> Result<usize, Invalid> {
        if index as usize >= self.code.n() {
            return Err(Invalid(format!("there is no shard {index} in a code with n = {}", self.code.n())));
        }
        Ok(index as usize)
    }
}

impl Stripe {
    /// Its id, as a stripe of this upload.
    pub fn id(&self, upload: UploadId) -> StripeId {
        upload.stripe(self.part, self.index)
    }

    /// The node that is recorded for a shard, if any.
    pub fn holder(&self, index: usize) -> Option<NodeId> {
        self.nodes.get(index).copied().and_then(NodeId::in_slot)
    }

    /// The nodes that are recorded for its shards.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.nodes.iter().copied().filter_map(NodeId::in_slot)
    }

    /// Whether a node's copy of one of its shards is sound, and is the shard that was uploaded.
    pub fn is_intact(&self, holding: &Holding) -> bool {
        let has_its_digest = self.digests.get(holding.index as usize) == Some(&holding.digest);
        holding.is_sound() && !holding.digest.is_empty() && has_its_digest
    }

    /// The description that nodes need, for a stripe of this upload in this code.
    pub fn info(&self, upload: UploadId, code: &[u8]) -> StripeInfo {
        StripeInfo {
            id: self.id(upload).to_vec(),
            code: code.to_vec(),
            data_len: self.data_len,
            data_crc: self.data_crc,
            digests: self.digests.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn each_shard_of_whole_copies_is_the_stripe_itself_in_the_first_layout() {
        let message: Vec<u8> = (0..=255).collect();
        for count in 2..=12 {
            let code = whole_copies(count).unwrap();
            assert_eq!(encode(&code, &code.geometry(message.len()), &message).unwrap(), vec![message.clone(); count]);
            assert_eq!(code.layout_version(), 1);
        }
    }

    #[test]
    fn a_code_in_use_keeps_its_plans_however_many_others_come_and_go() {
        let encoder = |n: usize| from_profile(&format!("rs:n={n},k=2").parse().unwrap()).unwrap().encoder().unwrap();
        let in_use = encoder(3);
        let used_once = encoder(4);
        for n in 5..=5 + CACHED_CODES.get() {
            encoder(n);
            assert!(Arc::ptr_eq(&encoder(3), &in_use), "after n = {n}");
        }
        assert!(!Arc::ptr_eq(&encoder(4), &used_once), "the cache is bounded");
    }
}
