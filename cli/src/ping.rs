//! `regrow ping`: a health check for images that have no other HTTP client.

use anyhow::{Result, anyhow};
use regrow_daemon::probe::probe;
use regrow_proto::refusal::describe;
use regrow_transport::connect::{Connector, Tls};
use serde_json::json;

use crate::{credentials, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// Where the daemon listens
    url: String,
    /// It is an S3 gateway, not a coordinator or a node
    #[arg(long)]
    gateway: bool,
    /// Ask a gateway whether the cluster serves it, and not only whether it runs
    #[arg(long)]
    ready: bool,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let settings = global.settings(&())?;
    // A gateway may serve plain HTTP though its cluster does not. No token is sent, so nothing is given away.
    let is_plain_gateway = (args.gateway || args.ready) && args.url.trim().starts_with("http://");
    let authority = if is_plain_gateway { None } else { credentials::authority(&settings)? };
    let connector = Connector::new(None, authority.map(|authority| Tls { authority, identity: None }));
    let url = connector.url(&args.url)?;
    let path = match args {
        Args { ready: true, .. } => "/-/ready",
        Args { gateway: true, .. } => "/-/healthz",
        _ => "/healthz",
    };
    probe(&connector, &url, path).await.map_err(|status| anyhow!("{url} is not serving: {}", describe(&status)))?;
    global.report(&json!({ "url": url, "serving": true }), format!("{url} is serving"))
}
