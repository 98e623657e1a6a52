//! Setting what the coordinator says against what the nodes really hold.

use std::{collections::BTreeSet, time::Duration};

use regrow_proto::{
    codes,
    id::{StripeId, UploadId},
    v1,
};

use super::Run;
use crate::{
    catalog::{keys, records::UploadRecord},
    simulation::{
        index_oracle,
        nodes::{Node, State},
    },
};

/// How long a fault may go unnoticed, on a network that loses heartbeats and pings.
const NOTICE_SILENCE: Duration = Duration::from_secs(6);
const NOTICE_DAMAGE: Duration = Duration::from_secs(10);
const NOTICE_GREY_FAULT: Duration = Duration::from_secs(25);

impl Run {
    fn stripe(&self, id: StripeId) -> v1::Stripe {
        self.world.network.disk.get(&keys::stripe(id)).expect("an acknowledged stripe has its record")
    }

    fn stripes(&self) -> impl Iterator<Item = (StripeId, v1::Stripe)> {
        let ids =
            self.objects.values().flat_map(|&(upload, stripes)| (0..stripes).map(move |index| upload.stripe(0, index)));
        ids.map(|id| (id, self.stripe(id)))
    }

    fn code_of(&self, id: UploadId) -> regrow_codec::Code {
        let upload: UploadRecord = self.world.network.disk.get(&keys::upload(id)).unwrap();
        codes::from_description(&upload.code).unwrap()
    }

    /// The recorded holders of a stripe that have their shard intact.
    fn true_holders(&self, id: StripeId) -> Vec<u64> {
        let nodes = self.world.network.nodes.lock();
        let has = |(index, node): &(u32, u64)| nodes.get(node).is_some_and(|node| node.has(id, *index));
        (0..).zip(self.stripe(id).nodes).filter(has).map(|(_, node)| node).collect()
    }

    /// Whether every stripe would keep k recorded, intact shards without this node's.
    pub(super) fn can_spare(&self, spared: u64) -> bool {
        self.stripes().all(|(id, _)| self.true_holders(id).iter().filter(|&&node| node != spared).count() >= self.k)
    }

    /// Checks an upload that has just been acknowledged.
    pub(super) fn check_quorum(&self, upload: UploadId, stripes: u32) {
        let quorum = codes::write_quorum(&self.code_of(upload));
        for id in (0..stripes).map(|index| upload.stripe(0, index)) {
            let holders = self.true_holders(id);
            assert!(holders.len() >= quorum, "stripe {id} was acknowledged with shards on only {holders:?}");
        }
    }

    /// If `status` says `healthy`, checks that every shard can be read, but for faults too new to
    /// have been noticed. Returns whether it did.
    pub(super) fn check_claim_of_health(&self) -> bool {
        let Some(leader) =
            self.world.office.leader().ok().filter(|leader| leader.status_reporter().status().is_healthy())
        else {
            return false;
        };
        let events = leader.status_reporter().status().events;
        assert!(events.iter().all(|event| !event.text.contains("did not match")), "a check has found the index wrong");
        let nodes = self.world.network.nodes.lock();
        for (id, stripe) in self.stripes() {
            assert_eq!(stripe.nodes.len(), self.code_of(id.upload).n(), "`healthy`, though {id} is not widened");
            for (index, holder) in (0..).zip(&stripe.nodes) {
                let node = nodes.get(holder).unwrap_or_else(|| panic!("`healthy`, though {id} lacks shard {index}"));
                let is_excused = match node.state {
                    State::Serving | State::Mute => true,
                    State::Stopped | State::Destroyed => node.since.elapsed() < NOTICE_SILENCE,
                    // The count of failed pings starts again with each term.
                    State::CutFromPeers => node.since.elapsed().min(leader.term().age()) < NOTICE_GREY_FAULT,
                    State::Hung | State::Failing | State::Deaf => node.since.elapsed() < NOTICE_GREY_FAULT,
                };
                assert!(
                    is_excused,
                    "`healthy`, though node {holder} is {:?} since {:?}",
                    node.state,
                    node.since.elapsed()
                );
                let is_sound = |damaged_at: Option<tokio::time::Instant>| {
                    damaged_at.is_none_or(|damaged_at| damaged_at.elapsed() < NOTICE_DAMAGE)
                };
                let shard = node.shards.get(&(id, index));
                assert!(
                    shard.is_some_and(|shard| is_sound(shard.damaged_at)),
                    "`healthy`, though node {holder} lacks shard {index} of {id}"
                );
            }
        }
        true
    }

    /// What is not yet as it should be, if anything.
    pub(super) fn disorder(&self, status: &v1::ClusterStatus) -> Option<String> {
        let nodes = self.world.network.nodes.lock();
        let disk = &self.world.network.disk;
        if let Some((id, _)) = nodes.iter().find(|(_, node)| !node.is_destroyed() && node.beat.cluster == 0) {
            return Some(format!("node {id} has yet to join"));
        }
        let mut wanted = BTreeSet::new();
        for (id, stripe) in self.stripes() {
            let holders: BTreeSet<_> = stripe.nodes.iter().filter(|node| !self.draining.contains(node)).collect();
            let whole = holders.len() == self.code_of(id.upload).n();
            for (index, node) in (0..).zip(&stripe.nodes) {
                let sound = |node: &Node| node.has(id, index) && (id.index > 0 || node.labels.contains_key(&id.upload));
                if !whole || !nodes.get(node).is_some_and(sound) {
                    return Some(format!("shard {index} of {id} is not in order: {stripe:?}"));
                }
                wanted.insert((*node, id, index));
            }
        }
        let held = nodes
            .iter()
            .filter(|(_, node)| !node.is_destroyed())
            .flat_map(|(id, node)| node.shards.keys().map(|key| (*id, key.0, key.1)));
        if let Some(extra) = held.collect::<BTreeSet<_>>().difference(&wanted).next() {
            return Some(format!("a shard is left over: {extra:?}"));
        }
        let entries = disk.entries.lock();
        let objects =
            entries.range(keys::under(keys::OBJECTS)).map(|(_, value)| regrow_disk::record::decode(value).unwrap());
        let current: Vec<_> = objects.map(|summary: v1::Summary| summary.upload).collect();
        assert_eq!(
            current,
            self.objects.values().map(|(upload, _)| upload.to_vec()).collect::<Vec<_>>(),
            "the catalog's objects"
        );
        let records: usize = self.objects.values().map(|(_, stripes)| 1 + *stripes as usize).sum();
        if entries.range(keys::under(keys::UPLOADS)).count() != records {
            return Some("the catalog has garbage".into());
        }
        if index_oracle::has_tasks(&entries) {
            return Some("the index has tasks left".into());
        }
        let census = status.census.unwrap();
        if status.is_healthy() {
            assert_eq!(index_oracle::fault(&entries), None);
            assert_eq!(
                (census.objects, census.stripes),
                (self.objects.len() as u64, (records - self.objects.len()) as u64)
            );
        }
        (!status.is_healthy() || status.repair.as_ref().unwrap().pending > 0)
            .then(|| "the status is not at rest".into())
    }
}
