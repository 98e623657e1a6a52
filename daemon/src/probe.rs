//! Asking a daemon whether it serves.

use std::time::Duration;

use regrow_transport::connect::{Connector, within};
use tonic::{Status, body::Body};
use tower::ServiceExt;

const DEADLINE: Duration = Duration::from_secs(5);

/// Succeeds if the daemon at `address` answers its health check at `path`.
pub async fn probe(connector: &Connector, address: &str, path: &str) -> Result<(), Status> {
    let channel = connector.channel(address, DEADLINE)?;
    let request = http::Request::get(path).body(Body::empty()).map_err(|error| Status::from_error(error.into()))?;
    let answer = async { channel.oneshot(request).await.map_err(|error| Status::from_error(error.into())) };
    match within(DEADLINE, answer).await?.status() {
        http::StatusCode::OK => Ok(()),
        other => Err(Status::unavailable(format!("it answered {other}"))),
    }
}
