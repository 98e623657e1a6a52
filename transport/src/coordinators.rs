//! Finding the leader among a list of coordinators.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use regrow_proto::{
    limits::Invalid,
    refusal::{describe, is_transient},
};
use tokio::time::Instant;
use tonic::{Response, Status, transport::Channel};

use crate::connect::{Connector, within};

/// A coordinator that leaves a ping unanswered this long is frozen or cut off.
const PATIENCE: Duration = Duration::from_secs(2);
const ASK_ANOTHER_AFTER: Duration = Duration::from_millis(250);

/// The coordinators of one cluster, and which of them answered last.
#[derive(Debug)]
pub struct Coordinators {
    all: Vec<Coordinator>,
    current: AtomicUsize,
    reached: AtomicBool,
}

#[derive(Debug)]
struct Coordinator {
    url: String,
    channel: Channel,
}

impl Coordinators {
    /// Prepares a channel to each address; none is opened yet.
    pub fn new(connector: &Connector, addresses: &[String]) -> Result<Self, Invalid> {
        if addresses.is_empty() {
            return Err(Invalid("no coordinator's address was given".into()));
        }
        let open = |address: &String| {
            Ok(Coordinator { url: connector.url(address)?, channel: connector.channel(address, PATIENCE)? })
        };
        Ok(Self {
            all: addresses.iter().map(open).collect::<Result<_, Invalid>>()?,
            current: AtomicUsize::new(0),
            reached: AtomicBool::new(false),
        })
    }

    /// Whether any of them has ever taken a connection.
    pub fn reached(&self) -> bool {
        self.reached.load(Ordering::Relaxed)
    }

    /// Asks the coordinator that answered last, and the others if it fails or is slow, until one
    /// gives an answer or a lasting refusal. Only the leader acts on a call, so asking several is
    /// no worse than a retry. Once none is left to wait for, fails with `Unavailable` and what each said.
    pub async fn call<T, F>(&self, deadline: Duration, call: impl Fn(Channel) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let give_up = Instant::now() + deadline;
        let ask = |at: usize| {
            let answer = within(give_up.saturating_duration_since(Instant::now()), call(self.all[at].channel.clone()));
            async move { (at, answer.await) }
        };
        let first = self.current.load(Ordering::Relaxed);
        let mut untried = (1..self.all.len()).map(|step| (first + step) % self.all.len());
        let mut waiting = FuturesUnordered::from_iter([ask(first)]);
        let mut failures = BTreeMap::new();
        let mut idle = VecDeque::new();
        loop {
            match tokio::time::timeout(ASK_ANOTHER_AFTER, waiting.next()).await {
                Ok(Some((at, answer))) => {
                    // Only a failure of the transport has a source.
                    if answer.as_ref().err().and_then(std::error::Error::source).is_none() {
                        self.reached.store(true, Ordering::Relaxed);
                    }
                    match answer {
                        Err(status) if is_transient(&status) => {
                            failures.insert(at, format!("{}: {}", self.all[at].url, describe(&status)));
                            idle.push_back(at);
                            waiting.extend(untried.next().map(ask));
                        }
                        answer => {
                            self.current.store(at, Ordering::Relaxed);
                            return answer.map(Response::into_inner);
                        }
                    }
                }
                Ok(None) => return Err(Status::unavailable(failures.into_values().collect::<Vec<_>>().join("; "))),
                // The one that keeps us waiting may be frozen, and another about to take over.
                Err(_) if Instant::now() < give_up => {
                    waiting.extend(untried.next().or_else(|| idle.pop_front()).map(ask))
                }
                Err(_) => {}
            }
        }
    }
}
