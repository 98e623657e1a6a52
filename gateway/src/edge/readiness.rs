//! Whether this gateway can serve, for a load balancer to ask.

use std::time::Duration;

use regrow_client::Client;
use tokio::{sync::Mutex, time::Instant};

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
        let outcome = self.check(&mut last.has_made_buckets).await;
        let is_ready = outcome.inspect_err(|error| tracing::debug!(%error, "not ready")).is_ok();
        last.answer = Some((Instant::now(), is_ready));
        is_ready
    }

    async fn check(&self, has_made_buckets: &mut bool) -> regrow_client::Result<()> {
        regrow_client::gateway::check_ready(&self.client, PATIENCE).await?;
        for bucket in self.first_buckets.iter().filter(|_| !*has_made_buckets) {
            self.client.ensure_bucket(bucket).await?;
        }
        *has_made_buckets = true;
        Ok(())
    }

    pub async fn until_ready(&self) {
        while !self.is_ready().await {
            tokio::time::sleep(ANSWER_LIFE).await;
        }
    }
}
