//! The steps of a storm.

use regrow_proto::{id::NodeId, v1};

use super::{Run, SlowPut};
use crate::{
    catalog::keys,
    error::{Error, Result},
    simulation::{nodes::State, world::BUCKET},
};

const GREY_STATES: [State; 5] = [State::Hung, State::Failing, State::Deaf, State::Mute, State::CutFromPeers];

/// Whether a put was acknowledged. Faults may keep it from that, in these ways only.
fn acknowledged<T>(outcome: Result<T>) -> Option<T> {
    match outcome {
        Ok(value) => Some(value),
        Err(Error::Refused(_) | Error::NotEnoughNodes { .. } | Error::ShortStripe { .. } | Error::NoSuchUpload) => None,
        Err(error) => panic!("a put failed: {error}"),
    }
}

impl Run {
    pub(super) async fn step(&mut self) {
        let dice = self.world.dice.clone();
        let key = dice.below(self.keys).to_string();
        let ids: Vec<u64> = self
            .world
            .network
            .nodes
            .lock()
            .iter()
            .filter(|(_, node)| !node.is_destroyed())
            .map(|(id, _)| *id)
            .collect();
        let id = ids[dice.below(ids.len())];
        match dice.below(27) {
            0..6 => self.put(key).await,
            6..8 if self.objects.remove(&key).is_some() => {
                let deleted = self.world.delete(&key).await;
                assert!(matches!(deleted, Ok(()) | Err(Error::NoSuchObject(..))), "{deleted:?}");
            }
            8..10 => self.afflict(id, State::Stopped, 1, 30_000),
            10 => self.afflict(id, State::Stopped, 12, 3000),
            11..13 if self.can_spare(id) => {
                self.world.set_state(id, State::Destroyed);
                let address = self.world.node(id, |node| node.beat.peer_url.clone());
                self.add_node(dice.mishap(0.5).then_some(address));
            }
            13..15 if self.can_spare(id) => self.world.node(id, |node| {
                if let Some(&(stripe, index)) = node.shards.keys().nth(dice.below(node.shards.len().max(1))) {
                    node.damage(stripe, index);
                }
            }),
            15 => self.drain(id).await,
            16 => drop(self.world.office.leader().inspect(|leader| leader.term().end())),
            17 => self.add_node(None),
            18 => {
                let request = v1::WidenRequest { bucket: BUCKET.into(), key, n: 7, ..Default::default() };
                let _refused_if_missing_or_too_few_nodes =
                    self.world.ask(async |leader| leader.code_changer().widen(request.clone()).await).await;
            }
            19..22 => self.afflict(id, GREY_STATES[dice.below(GREY_STATES.len())], 1, 90_000),
            22 => self.world.node(id, |node| {
                let all: Vec<_> = node.shards.keys().copied().collect();
                all.into_iter().for_each(|(stripe, index)| node.fail_to_read(stripe, index));
            }),
            23..25 if self.slow_put.is_none() => self.begin_slow_put(key).await,
            25 => self.finish_slow_put().await,
            // Its next term has to build it anew, as after an upgrade.
            26 => {
                self.world.end_term().await;
                self.world.network.disk.entries.lock().remove(keys::COVERAGE);
            }
            _ => {}
        }
    }

    /// Puts a node that serves in a bad state for a random time, and does so `times` in a row.
    fn afflict(&mut self, id: u64, state: State, times: usize, longest_ms: usize) {
        if self.world.node(id, |node| node.state) != State::Serving {
            return;
        }
        self.world.set_state(id, state);
        let network = self.world.network.clone();
        self.afflictions.spawn(async move {
            let enter = |state| network.nodes.lock().get_mut(&id).unwrap().enter(state);
            for left in (0..times).rev() {
                network.dice.pause(longest_ms).await;
                enter(State::Serving);
                if left > 0 {
                    network.dice.pause(longest_ms).await;
                    enter(state);
                }
            }
        });
    }

    async fn drain(&mut self, id: u64) {
        let request = v1::DrainRequest { node: NodeId(id).to_string(), cancel: false };
        if self.world.ask(async |leader| leader.node_admin().drain(request.clone()).await).await.is_ok()
            && self.draining.insert(id)
        {
            self.add_node(None);
        }
    }

    pub(super) async fn put(&mut self, key: String) {
        let stripes = 1 + self.world.dice.below(3) as u32;
        if let Some(upload) = acknowledged(self.world.put(&key, stripes).await) {
            self.objects.insert(key, (upload, stripes));
        }
    }

    /// No fault spares its shards, so it may have to be refused.
    async fn begin_slow_put(&mut self, key: String) {
        let stripes = 1 + self.world.dice.below(3) as u32;
        let Some(staged) = acknowledged(self.world.stage(&key, stripes).await) else { return };
        if self.world.dice.mishap(0.5) {
            acknowledged(self.world.record(&staged).await);
        }
        self.rest(std::time::Duration::from_secs(3)).await;
        self.slow_put = Some(SlowPut { key, stripes, staged });
    }

    pub(super) async fn finish_slow_put(&mut self) {
        let Some(SlowPut { key, stripes, staged }) = self.slow_put.take() else { return };
        if acknowledged(self.world.commit(&staged).await).is_some() {
            self.check_quorum(staged.id, stripes);
            self.objects.insert(key, (staged.id, stripes));
        }
    }
}
