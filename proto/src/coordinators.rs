//! Finding the leader among a list of coordinators.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Duration,
};

use tonic::{Response, Status, transport::Channel};

use crate::{
    connect::{Connector, within},
    limits::Invalid,
    refusal::{describe, is_transient},
};

/// A coordinator that leaves a ping unanswered this long is frozen or cut off.
const PATIENCE: Duration = Duration::from_secs(2);

/// The coordinators of one cluster, and which of them answered last.
#[derive(Debug)]
pub struct Coordinators {
    all: Vec<(String, Channel)>,
    current: AtomicUsize,
    reached: AtomicBool,
}

impl Coordinators {
    /// Prepares a channel to each address; none is opened yet.
    pub fn new(connector: &Connector, addresses: &[String]) -> Result<Self, Invalid> {
        if addresses.is_empty() {
            return Err(Invalid("no coordinator's address was given".into()));
        }
        let open = |address: &String| Ok((connector.url(address)?, connector.channel(address, PATIENCE)?));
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

    /// Tries each coordinator once, starting with the one that answered last, until one gives an
    /// answer or a lasting refusal. Fails with `Unavailable` and what each said.
    pub async fn call<T, F>(&self, deadline: Duration, call: impl Fn(Channel) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let first = self.current.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        for at in (0..self.all.len()).map(|step| (first + step) % self.all.len()) {
            let (url, channel) = &self.all[at];
            let answer = within(deadline, call(channel.clone())).await;
            // Only a failure of the transport has a source.
            if answer.as_ref().err().and_then(std::error::Error::source).is_none() {
                self.reached.store(true, Ordering::Relaxed);
            }
            match answer {
                Err(status) if is_transient(&status) => failures.push(format!("{url}: {}", describe(&status))),
                answer => {
                    self.current.store(at, Ordering::Relaxed);
                    return answer.map(Response::into_inner);
                }
            }
        }
        // Whoever answered last has failed, so the next round need not wait for it first.
        let _ =
            self.current.compare_exchange(first, (first + 1) % self.all.len(), Ordering::Relaxed, Ordering::Relaxed);
        Err(Status::unavailable(failures.join("; ")))
    }
}
