//! Waiting for heartbeats that were sent from now on.

use std::{collections::BTreeMap, time::Duration};

use regrow_proto::id::NodeId;
use tokio::time::{Instant, sleep};

use super::Roster;
use crate::{config::ms, decide::member::Member};

const LOOKS_A_HEARTBEAT: u32 = 10;

/// The heartbeat that a node is waited for.
#[derive(Clone, Copy)]
enum Awaited {
    /// The first to arrive. It may have been on its way already.
    First,
    /// One that arrives after this time. A node pauses between an answer and its next heartbeat, so this one was
    /// sent after the first had arrived, and was not merely queued behind it.
    Second { after_ms: u64 },
}

impl Roster {
    /// Waits until each node that is up has sent a heartbeat, without lagging, or is no longer up.
    /// Returns the nodes that have done neither in time.
    pub async fn await_fresh_heartbeats(&self, patience: Duration) -> Vec<NodeId> {
        let interval = self.term.policy().heartbeat_interval();
        let give_up = Instant::now() + patience;
        let begun_ms = self.term.now_ms();
        let mut awaited: BTreeMap<_, _> = self.view().up().map(|member| (member.id(), Awaited::First)).collect();
        while !awaited.is_empty() && Instant::now() < give_up {
            sleep(interval / LOOKS_A_HEARTBEAT).await;
            let members = self.members.lock();
            awaited.retain(|&id, awaited| {
                let Some(member) = members.get(id).filter(|member| member.is_up()) else { return false };
                let &Member { last_heartbeat_ms, lagging, .. } = member;
                match *awaited {
                    Awaited::First if last_heartbeat_ms > begun_ms => {
                        *awaited = Awaited::Second { after_ms: last_heartbeat_ms + ms(interval) / 2 };
                        true
                    }
                    Awaited::First => true,
                    Awaited::Second { after_ms } => last_heartbeat_ms <= after_ms || lagging,
                }
            });
        }
        awaited.into_keys().collect()
    }
}
