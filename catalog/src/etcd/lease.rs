//! Keeping the leader's lease alive.

use std::{sync::Arc, time::Duration};

use etcd_client::{Client, LeaseKeepAliveStream, LeaseKeeper};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::members::{Members, SHORT_DEADLINE};

/// Most of the time that a fail-over takes. etcd grants no less than 2 seconds.
pub(super) const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(400);

/// One stream serves for as long as its member answers. etcd counts each stream that is dropped as
/// a failed request, and its stock alerts fire on those.
struct Stream {
    requests: LeaseKeeper,
    answers: LeaseKeepAliveStream,
}

/// Renews the lease until the lead ends or cannot be shown to hold, and then gives it back.
pub(super) async fn keep(members: Arc<Members>, lease: i64, mut renewed: Instant, ended: CancellationToken) {
    let renewing = async {
        let mut stream = None;
        while renewed.elapsed() < LEASE {
            let asked = Instant::now();
            let open = stream.take();
            match members.once(SHORT_DEADLINE, |client| renew(client, open, lease)).await {
                Ok(working) => {
                    stream = Some(working);
                    renewed = asked;
                    sleep(RENEW_EVERY).await;
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot renew the lease");
                    sleep(RENEW_EVERY / 4).await;
                }
            }
        }
        tracing::warn!("the lease has run out, so this term ends");
    };
    ended.run_until_cancelled(renewing).await;
    ended.cancel();
    let _ = members.any(SHORT_DEADLINE, |mut client| async move { client.lease_revoke(lease).await }).await;
}

async fn renew(mut client: Client, stream: Option<Stream>, lease: i64) -> Result<Stream, etcd_client::Error> {
    let Some(mut stream) = stream else {
        // Opening the stream renews the lease once, and fails if it has run out.
        let (requests, answers) = client.lease_keep_alive(lease).await?;
        return Ok(Stream { requests, answers });
    };
    stream.requests.keep_alive().await?;
    match stream.answers.message().await? {
        Some(answer) if answer.ttl() > 0 => Ok(stream),
        _ => Err(etcd_client::Error::LeaseKeepAliveError("the lease was not renewed".into())),
    }
}
