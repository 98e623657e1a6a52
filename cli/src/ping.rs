//! `regrow ping`: a health check for images that have no other HTTP client.

use anyhow::{Result, anyhow};
use regrow_daemon::probe::probe;
use regrow_proto::refusal::describe;
use regrow_transport::connect::Connector;
use serde_json::json;

use crate::settings::{self, Global};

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
    let connector = Connector::new(None, settings::tls("tls", &settings.tls_ca, &None, &None)?);
    let url = connector.url(&args.url)?;
    let path = if args.gateway { "/-/healthz" } else { "/healthz" };
    probe(&connector, &url, path).await.map_err(|status| anyhow!("{url} is not serving: {}", describe(&status)))?;
    global.report(&json!({ "url": url, "serving": true }), format!("{url} is serving"))
}
