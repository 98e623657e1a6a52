//! Finding the leader among a list of coordinators.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::RwLock;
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
const MOST_NAMED: usize = 16;
/// A coordinator that has answered gives its own.
const UNREACHABLE_ADVICE: &str =
    "check the address, that the cluster is running, and that secret_file or tls_ca is set if it uses TLS";

/// In a standby's refusal, the address of the coordinator that leads.
pub const LEADER_HEADER: &str = "regrow-leader";

/// The coordinators of one cluster, and which of them answered last.
#[derive(Debug)]
pub struct Coordinators {
    /// Those that were listed, and after them the leaders that one of them has named.
    all: RwLock<Vec<Arc<Coordinator>>>,
    listed: usize,
    connector: Connector,
    current: AtomicUsize,
    reached: AtomicBool,
}

#[derive(Debug)]
struct Coordinator {
    url: String,
    channel: Channel,
}

impl Coordinator {
    fn at(connector: &Connector, address: &str) -> Result<Arc<Self>, Invalid> {
        Ok(Arc::new(Self { url: connector.url(address)?, channel: connector.channel(address, PATIENCE)? }))
    }
}

impl Coordinators {
    /// Prepares a channel to each address; none is opened yet.
    pub fn new(connector: &Connector, addresses: &[String]) -> Result<Self, Invalid> {
        if addresses.is_empty() {
            return Err(Invalid("no coordinator's address was given".into()));
        }
        let all = addresses.iter().map(|address| Coordinator::at(connector, address)).collect::<Result<_, _>>()?;
        Ok(Self {
            all: RwLock::new(all),
            listed: addresses.len(),
            connector: connector.credentials(),
            current: AtomicUsize::new(0),
            reached: AtomicBool::new(false),
        })
    }

    /// How many addresses were given.
    pub fn listed(&self) -> usize {
        self.listed
    }

    /// Whether any of them has ever taken a connection.
    pub fn reached(&self) -> bool {
        self.reached.load(Ordering::Relaxed)
    }

    /// Has the next call begin with another coordinator than the one that answered last.
    pub fn pass_over_current(&self) {
        let next = (self.current.load(Ordering::Relaxed) + 1) % self.all.read().len();
        self.current.store(next, Ordering::Relaxed);
    }

    /// The place in the list of the leader that a refusal names, if it names one.
    fn named_leader(&self, refusal: &Status) -> Option<usize> {
        let url = self.connector.url(refusal.metadata().get(LEADER_HEADER)?.to_str().ok()?).ok()?;
        let mut all = self.all.write();
        all.iter().position(|known| known.url == url).or_else(|| {
            let leader = Coordinator::at(&self.connector, &url).ok()?;
            if all.len() < self.listed + MOST_NAMED {
                all.push(leader);
            } else {
                *all.last_mut()? = leader;
            }
            Some(all.len() - 1)
        })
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
            let channel = self.all.read()[at].channel.clone();
            let answer = within(give_up.saturating_duration_since(Instant::now()), call(channel));
            async move { (at, answer.await) }
        };
        let first = self.current.load(Ordering::Relaxed);
        let mut known = self.all.read().len();
        let mut untried: VecDeque<usize> = (1..known).map(|step| (first + step) % known).collect();
        let mut waiting = FuturesUnordered::from_iter([ask(first)]);
        let mut failures = BTreeMap::new();
        let mut idle = VecDeque::new();
        let mut advice = Some(UNREACHABLE_ADVICE.to_owned());
        loop {
            match tokio::time::timeout(ASK_ANOTHER_AFTER, waiting.next()).await {
                Ok(Some((at, answer))) => {
                    // Only a failure of the transport has a source.
                    if answer.as_ref().err().and_then(std::error::Error::source).is_none() {
                        self.reached.store(true, Ordering::Relaxed);
                        advice = None;
                    }
                    match answer {
                        Err(status) if is_transient(&status) => {
                            failures.insert(at, format!("{}: {}", self.all.read()[at].url, describe(&status)));
                            idle.push_back(at);
                            let leader = self.named_leader(&status);
                            let known_before = std::mem::replace(&mut known, self.all.read().len());
                            untried.extend(known_before..known);
                            let next = untried.iter().position(|&other| Some(other) == leader).unwrap_or(0);
                            waiting.extend(untried.remove(next).map(ask));
                        }
                        answer => {
                            self.current.store(at, Ordering::Relaxed);
                            return answer.map(Response::into_inner);
                        }
                    }
                }
                Ok(None) => {
                    return Err(Status::unavailable(Vec::from_iter(failures.into_values().chain(advice)).join("; ")));
                }
                // The one that keeps us waiting may be frozen, and another about to take over.
                Err(_) if Instant::now() < give_up => {
                    waiting.extend(untried.pop_front().or_else(|| idle.pop_front()).map(ask))
                }
                Err(_) => {}
            }
        }
    }
}
