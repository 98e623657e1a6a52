//! What the index should say, worked out from a snapshot of the catalog without any of the index's code.

use std::collections::{BTreeMap, BTreeSet};

use regrow_disk::record::decode;
use regrow_proto::{
    codes,
    id::{StripeId, UploadId},
    v1,
};

use super::disk::Entries;
use crate::catalog::{
    index::{Group, StripeEntry, Usage},
    keys,
    records::{State, UploadRecord},
};

/// The nodes of each rack, or all nodes together if there are no racks; then k and n.
type Place = (BTreeSet<BTreeSet<u64>>, u32, u32);
type StripesByPlace = BTreeMap<Place, BTreeSet<StripeId>>;

#[derive(Debug, Default, PartialEq)]
struct Contents {
    stripes: StripesByPlace,
    usages: BTreeMap<String, Usage>,
    /// By the letter of their queue.
    queued: BTreeSet<(u8, u64, UploadId)>,
}

fn under<'a>(entries: &'a Entries, prefix: &'static [u8]) -> impl Iterator<Item = (&'a [u8], &'a Vec<u8>)> {
    entries.range(keys::under(prefix)).map(move |(key, value)| (&key[prefix.len()..], value))
}

fn expected(entries: &Entries) -> Contents {
    let mut contents = Contents::default();
    let mut uploads = BTreeMap::new();
    for (id, value) in under(entries, keys::UPLOADS) {
        if let Ok(id) = UploadId::parse(id) {
            uploads.insert(id, decode::<UploadRecord>(value).unwrap());
            continue;
        }
        let id = StripeId::parse(id).unwrap();
        let Some(upload) = uploads.get(&id.upload).filter(|upload| upload.wants(id.part)) else { continue };
        let code = codes::from_description(&upload.code).unwrap();
        let nodes = decode::<v1::Stripe>(value).unwrap().nodes;
        let racks = nodes.chunks(if code.rack_size() == 1 { code.n() } else { code.rack_size() });
        let racks = racks.map(|rack| BTreeSet::from_iter(rack.iter().copied().filter(|&node| node != 0)));
        contents
            .stripes
            .entry((racks.filter(|rack| !rack.is_empty()).collect(), code.k() as u32, code.n() as u32))
            .or_default()
            .insert(id);
    }
    for (id, upload) in uploads {
        match upload.state() {
            State::Open if upload.multipart => _ = contents.queued.insert((b'p', upload.touched_ms, id)),
            State::Open => _ = contents.queued.insert((b'o', upload.used_ms, id)),
            State::Collected => _ = contents.queued.insert((b'c', upload.used_ms, id)),
            State::Undecided | State::Incomplete => {}
            State::Retired => {
                contents.queued.insert((b'r', upload.used_ms, id));
                contents.usages.entry(upload.bucket).or_default().garbage_uploads += 1;
            }
            State::Committed => {
                let usage = contents.usages.entry(upload.bucket.clone()).or_default();
                usage.objects += 1;
                usage.bytes += upload.size();
                usage.stripes += upload.total_stripes();
                if upload.is_auto {
                    let profile = codes::from_description(&upload.code).unwrap().profile();
                    *usage.auto_objects.entry(profile.to_string()).or_default() += 1;
                }
            }
        }
    }
    contents
}

fn place(nodes: &[u64], StripeEntry { shape, .. }: StripeEntry) -> Place {
    let mut racks: BTreeMap<Option<&u8>, BTreeSet<u64>> = BTreeMap::new();
    for (position, &node) in nodes.iter().enumerate() {
        racks.entry(shape.racks.get(position)).or_default().insert(node);
    }
    (racks.into_values().collect(), shape.k, shape.n)
}

fn stored(entries: &Entries) -> Result<Contents, String> {
    let mut contents = Contents::default();
    let groups: BTreeMap<&[u8], Group> =
        under(entries, b"x/g/").map(|(id, value)| (id, decode(value).unwrap())).collect();
    for (key, value) in under(entries, b"x/s/") {
        let (group, id) = key.split_at(8);
        let nodes = groups.get(group).ok_or("a stripe is listed in a group that has no record")?.nodes.clone();
        contents.stripes.entry(place(&nodes, decode(value).unwrap())).or_default().insert(StripeId::parse(id).unwrap());
    }
    for group in groups.values() {
        for cohort in &group.cohorts {
            let listed = contents
                .stripes
                .get(&place(&group.nodes, StripeEntry { shape: cohort.shape.clone(), shard_len: 0 }))
                .map_or(0, BTreeSet::len);
            if listed as u64 != cohort.stripes {
                return Err(format!("{group:?} lists {listed} stripes"));
            }
        }
    }
    for (bucket, value) in under(entries, b"x/c/") {
        contents.usages.insert(String::from_utf8(bucket.into()).unwrap(), decode(value).unwrap());
    }
    for (key, _) in under(entries, b"x/q/") {
        let time_ms = u64::from_be_bytes(key[1..9].try_into().unwrap());
        contents.queued.insert((key[0], time_ms, UploadId::parse(&key[9..]).unwrap()));
    }
    Ok(contents)
}

/// Whether the index has tasks left, so that its groups may lag behind.
pub fn has_tasks(entries: &Entries) -> bool {
    under(entries, b"x/t/").next().is_some()
}

/// How the stored index differs from what the records call for, if it does.
pub fn fault(entries: &Entries) -> Option<String> {
    let expected = expected(entries);
    match stored(entries) {
        Ok(stored) => (stored != expected).then(|| format!("the index has {stored:?}, and should have {expected:?}")),
        Err(fault) => Some(fault),
    }
}
