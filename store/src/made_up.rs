//! Stores as large as a full disk, for benchmarks. Their index is real, and their volumes are holes in sparse files.

use std::fs::{self, File};

use regrow_proto::{check, id::UploadId};

use crate::{
    Store,
    error::Result,
    key::{Key, ShardKey},
    log::Change,
    record::{Place, Record, Summary, new_serial},
    volume::chunk::{self, CHUNK_LEN},
};

/// A shard of a full stripe in the default profile, and how many of them fill a volume.
const SHARD_LEN: usize = 1_679_360;
const SHARDS_A_VOLUME: u64 = 20;
/// About what the head of a chunk takes.
const HEAD_LEN: u64 = 64;

/// Adds this many shards that cannot be read. Their names come after all real ones.
pub fn add_shards(store: &Store, count: u64) -> Result<()> {
    store.log.seal(store.index.applied().volume);
    let stride = chunk::stored_len(CHUNK_LEN) as u64 + HEAD_LEN;
    let chunks: Vec<u64> = (0..chunk::count(SHARD_LEN) as u64).map(|number| HEAD_LEN + number * stride).collect();
    for first in (0..count).step_by(SHARDS_A_VOLUME as usize) {
        let name = store.index.next_volume();
        let mut place = Place { volume: name.number, offset: 0 };
        store.index.transact(|index| {
            index.list(name)?;
            for number in first..first + SHARDS_A_VOLUME {
                let digest = check::digest(&number.to_be_bytes());
                let summary = Summary { digest, len: SHARD_LEN as u32, data_len: 4 << 20, ..Summary::default() };
                let record = Record {
                    summary,
                    place,
                    chunks: chunks.clone(),
                    serial: new_serial(),
                    marker: name.marker,
                    soundness: 0,
                };
                index.advance_to(place)?;
                place.offset = record.end();
                let stripe = UploadId::new(u64::MAX / 2, number).stripe(0, 0);
                index.update(Key::Shard(ShardKey { stripe, index: 0 }), |_| Some(record))?;
            }
            index.note_written(name.number, place.offset)
        })?;
        fs::create_dir(store.volumes.folder(name))?;
        File::create(store.volumes.file(name))?.set_len(place.offset)?;
        store.index_upkeep.compact_if_due()?;
    }
    store.log.commit(vec![Change::mark(store.fence.mark())])?;
    store.index.flush()?;
    store.index.compact()
}
