//! `regrow ping`: a health check for images that have no other HTTP client.

use anyhow::{Result, anyhow};
use regrow_daemon::probe::probe;
use regrow_proto::refusal::describe;
use regrow_transport::connect::Connector;
use serde_json::json;

use crate::{credentials, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// Where the daemon listens
    url: String,
    /// It is an S3 gateway, not a coordinator or a node
    #[arg(long)]
    gateway: bool,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let settings = global.settings(&())?;
    // A gateway may serve plain HTTP though its cluster does not. No token is sent, so nothing is given away.
    let is_plain_gateway = args.gateway && args.url.trim().starts_with("http://");
    let authority = settings.tls_ca.filter(|_| !is_plain_gateway);
    let connector = Connector::new(None, credentials::tls("tls", &authority, &None, &None)?);
    let url = connector.url(&args.url)?;
    let path = if args.gateway { "/-/healthz" } else { "/healthz" };
    probe(&connector, &url, path).await.map_err(|status| anyhow!("{url} is not serving: {}", describe(&status)))?;
    global.report(&json!({ "url": url, "serving": true }), format!("{url} is serving"))
}
