//! A bound on what requests may hold at once, of which no one client can take all.
//!
//! A request holds its part for as long as its client takes to send or to read. So a budget keeps a quarter back from
//! any one client, and an eighth from any one key or address, however many clients those have.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use s3s::{S3Result, s3_error};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// Shorter than the minute that clients commonly wait for an answer.
const PATIENCE: Duration = Duration::from_secs(20);
/// Requests that hold or await a part of a budget. Each has a connection, so they are shared out as the budget is.
const MAX_REQUESTS: usize = 1024;

/// One client: a key that is used from an address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Requester {
    /// Absent until a signature has been checked. All anonymous requests count as those of one key.
    pub access_key: Option<String>,
    pub address: Option<IpAddr>,
}

/// Whoever has a share of a budget.
#[derive(PartialEq, Eq, Hash)]
enum Holder {
    Client(Requester),
    Key(Option<String>),
    Address(Option<IpAddr>),
    Everyone,
}

impl Holder {
    fn share_of(&self, whole: usize) -> usize {
        let kept_back = match self {
            Self::Client(_) => whole.div_ceil(4),
            Self::Key(_) | Self::Address(_) => whole.div_ceil(8),
            Self::Everyone => 0,
        };
        (whole - kept_back).max(1)
    }
}

pub struct Budget {
    capacity: usize,
    /// What is left of each share that is in use.
    shares: Mutex<HashMap<Holder, Weak<Semaphore>>>,
}

/// A part of a budget, which is given back on drop.
pub struct Reservation {
    _permits: Vec<OwnedSemaphorePermit>,
}

impl Budget {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, shares: Mutex::default() }
    }

    /// Waits for `amount`, which must fit in a client's share. The narrowest share comes first, so a client's
    /// requests queue behind each other, and not in front of anyone else's.
    pub async fn reserve(&self, requester: &Requester, amount: u32) -> S3Result<Reservation> {
        let holders = [
            Holder::Client(requester.clone()),
            Holder::Key(requester.access_key.clone()),
            Holder::Address(requester.address),
            Holder::Everyone,
        ];
        let acquire = async {
            let mut permits = Vec::with_capacity(holders.len());
            for holder in holders {
                let max_requests = holder.share_of(MAX_REQUESTS);
                let share = self.semaphore_of(holder);
                // Each request that holds or awaits a permit has a reference to the share.
                if Arc::strong_count(&share) > max_requests {
                    return None;
                }
                permits.push(share.acquire_many_owned(amount).await.ok()?);
            }
            Some(Reservation { _permits: permits })
        };
        let reservation = timeout(PATIENCE, acquire).await.ok().flatten();
        reservation.ok_or_else(|| s3_error!(SlowDown, "the gateway, or this client's share of it, is fully in use"))
    }

    fn semaphore_of(&self, holder: Holder) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        if let Some(share) = shares.get(&holder).and_then(Weak::upgrade) {
            return share;
        }
        if shares.len() == shares.capacity() {
            shares.retain(|_, share| share.strong_count() > 0);
        }
        let share = Arc::new(Semaphore::new(holder.share_of(self.capacity)));
        shares.insert(holder, Arc::downgrade(&share));
        share
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::task::unconstrained;

    use super::*;

    fn client(key: u8, host: u8) -> Requester {
        Requester { access_key: Some(key.to_string()), address: Some([10, 0, 0, host].into()) }
    }

    /// All that these clients can get without waiting.
    fn exhaust(budget: &Budget, clients: impl IntoIterator<Item = Requester>) -> Vec<Reservation> {
        let take_all =
            |client| std::iter::from_fn(move || unconstrained(budget.reserve(&client, 1)).now_or_never()?.ok());
        clients.into_iter().flat_map(take_all).collect()
    }

    #[tokio::test]
    async fn no_client_key_or_address_gets_all() {
        let budget = Budget::new(32);
        assert_eq!(exhaust(&budget, [client(1, 1)]).len(), 24);
        assert_eq!(exhaust(&budget, (0..9).map(|host| client(1, host))).len(), 28);
        assert_eq!(exhaust(&budget, (0..9).map(|key| client(key, 1))).len(), 28);
        assert_eq!(exhaust(&budget, (0..9).map(|both| client(both, both))).len(), 32);
        assert_eq!(exhaust(&Budget::new(1), [client(1, 1), client(2, 2)]).len(), 1);
    }

    #[tokio::test]
    async fn the_queue_of_one_client_is_not_in_front_of_another() {
        let (budget, greedy) = (Budget::new(32), client(1, 1));
        let mut held = exhaust(&budget, [greedy.clone()]);
        let mut queue: Vec<_> = (0..100).map(|_| Box::pin(unconstrained(budget.reserve(&greedy, 1)))).collect();
        assert!(queue.iter_mut().all(|waiting| waiting.now_or_never().is_none()));
        assert_eq!(exhaust(&budget, [client(2, 2)]).len(), 8);
        held.pop();
        assert!(queue[0].as_mut().now_or_never().is_some_and(|reserved| reserved.is_ok()));
    }

    #[tokio::test]
    async fn a_request_is_refused_at_once_if_its_clients_queue_is_full() {
        let (budget, greedy) = (Budget::new(32), client(1, 1));
        let mut requests: Vec<_> =
            (0..MAX_REQUESTS / 4 * 3).map(|_| Box::pin(unconstrained(budget.reserve(&greedy, 1)))).collect();
        let answered: Vec<_> = requests.iter_mut().filter_map(|request| request.now_or_never()).collect();
        assert!(answered.len() == 24 && answered.iter().all(Result::is_ok));
        assert!(budget.reserve(&greedy, 1).now_or_never().is_some_and(|reserved| reserved.is_err()));
        assert_eq!(exhaust(&budget, [client(2, 2)]).len(), 8);
    }

    #[tokio::test]
    async fn many_tiny_requests_of_one_client_leave_room_for_its_key_and_its_address() {
        let budget = Budget::new(1 << 20);
        let held = exhaust(&budget, [client(1, 1)]);
        assert_eq!(held.len(), 768);
        for other in [client(1, 2), client(2, 1)] {
            assert_eq!(exhaust(&budget, [other]).len(), 128);
        }
    }

    #[tokio::test]
    async fn clients_that_have_gone_are_forgotten() {
        let budget = Budget::new(4);
        for number in 0..=255 {
            budget.reserve(&client(number, number), 1).await.unwrap();
        }
        assert!(budget.shares.lock().len() < 32);
    }
}
