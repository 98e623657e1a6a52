//! Whether this gateway can serve, for a load balancer to ask.

use std::time::Duration;

use regrow_client::{Client, Error};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

/// Longer than an election, so that the gateways do not all drop out during one.
const PATIENCE: Duration = Duration::from_secs(3);
/// Anyone may ask, so the coordinator is asked no more often than this.
const ANSWER_LIFE: Duration = Duration::from_millis(250);

pub struct Readiness {
    client: Client,
    /// Those that are made before it first counts as ready.
    first_buckets: Vec<String>,
    last: Mutex<Last>,
}

#[derive(Default)]
struct Last {
    has_made_buckets: bool,
    answer: Option<(Instant, bool)>,
}

impl Readiness {
    pub fn new(client: Client, first_buckets: Vec<String>) -> Self {
        Self { client, first_buckets, last: Mutex::default() }
    }

    pub async fn is_ready(&self) -> bool {
        let mut last = self.last.lock().await;
        if let Some((_, is_ready)) = last.answer.filter(|(when, _)| when.elapsed() < ANSWER_LIFE) {
            return is_ready;
        }
        let is_served = regrow_client::gateway::check_ready(&self.client, PATIENCE).await.is_ok();
        if is_served && !last.has_made_buckets {
            last.has_made_buckets = timeout(PATIENCE, self.make_buckets()).await.unwrap_or(false);
        }
        let is_ready = is_served && last.has_made_buckets;
        last.answer = Some((Instant::now(), is_ready));
        is_ready
    }

    /// Returns false if it is worth another try. A bucket that is refused must not keep the others from being served.
    async fn make_buckets(&self) -> bool {
        for bucket in &self.first_buckets {
            match self.client.ensure_bucket(bucket).await {
                Ok(()) => {}
                Err(Error::Unavailable(_)) => return false,
                Err(error) => tracing::error!(bucket, %error, "cannot make one of the first buckets"),
            }
        }
        true
    }

    pub async fn until_ready(&self) {
        while !self.is_ready().await {
            tokio::time::sleep(ANSWER_LIFE).await;
        }
    }
}
