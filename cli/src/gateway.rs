//! `regrow gateway`.

use std::{net::SocketAddr, num::NonZeroU16, path::PathBuf};

use anyhow::{Context, Result, bail};
use regrow_client::Client;
use regrow_gateway::{Config, Gateway, Keys};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::{
    credentials,
    daemons::{Serving, announce, time},
    expiry::ExpiryWatch,
    input::read_text,
    own_certificate::OwnCertificate,
    reload::{self, Kind, Reloading},
    settings::{Global, Settings, socket_address},
};

pub const DEFAULT_LISTEN: &str = "127.0.0.1:7480";
const DEFAULT_MAX_TRANSFERS: NonZeroU16 = NonZeroU16::new(32).unwrap();

#[derive(clap::Args, Serialize)]
pub struct Args {
    #[command(flatten)]
    #[serde(flatten)]
    serving: Serving,
    #[command(flatten)]
    #[serde(flatten)]
    s3: S3Flags,
}

/// The flags of every gateway, in a server too.
#[derive(clap::Args, Serialize)]
pub struct S3Flags {
    /// Buckets to make at the start, unless they exist
    #[arg(long, value_name = "BUCKET[,…]")]
    buckets: Option<String>,
    /// A file with a key on each line: ACCESS_KEY SECRET_KEY read-write|read-only
    #[arg(long, value_name = "FILE")]
    s3_keys_file: Option<PathBuf>,
    /// Domains under which BUCKET.DOMAIN names a bucket [default: path style only]
    #[arg(long, value_name = "DOMAIN[,…]")]
    s3_domains: Option<String>,
    /// Reverse proxies whose X-Forwarded-For is believed [default: none]
    #[arg(long, value_name = "ADDR[/BITS][,…]")]
    s3_trusted_proxies: Option<String>,
    /// The certificate to show S3 clients [default: the daemon's own, if it has one]
    #[arg(long, value_name = "FILE")]
    s3_tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    s3_tls_key: Option<PathBuf>,
    /// Serve S3 without TLS, even if the cluster uses it
    #[arg(long)]
    s3_plain: bool,
    /// Bodies above 1 MiB that may be on their way at once [default: 32]
    #[arg(long, value_name = "N")]
    s3_max_transfers: Option<NonZeroU16>,
    /// How long a client may leave a body standing still [default: 1m]
    #[arg(long, value_name = "TIME")]
    s3_stall_timeout: Option<String>,
}

pub async fn run(args: Args, global: &Global, stop: CancellationToken) -> Result<()> {
    let settings = global.settings(&args)?;
    args.serving.begin(&settings, &stop)?;
    let credentials = reload::start(Kind::Gateway, OwnCertificate::new(&settings)?, global, &args)?;
    let security = credentials.security.clone();
    let listen =
        socket_address(settings.listen.as_deref().or(settings.s3_listen.as_deref()).unwrap_or(DEFAULT_LISTEN))?;
    let client = regrow_client::gateway::client(settings.client_without_credentials(), security.connector())?;
    let gateway = bind(listen, client, credentials, &settings).await?;
    ExpiryWatch::new("gateway", &gateway.url(), &settings, &security)?.start();
    announce(global, "gateway", &gateway.url(), None)?;
    if settings.buckets.is_some() {
        tokio::spawn(gateway.until_ready());
    }
    gateway.serve(stop).await;
    Ok(())
}

pub async fn bind(listen: SocketAddr, client: Client, credentials: Reloading, settings: &Settings) -> Result<Gateway> {
    let config = Config {
        listen,
        keys: credentials.keys,
        domains: settings.s3_domains.clone().unwrap_or_default().0,
        trusted_proxies: settings.s3_trusted_proxies.clone().map(|proxies| proxies.0).unwrap_or_default(),
        security: credentials.security,
        max_transfers: settings.s3_max_transfers.map_or(DEFAULT_MAX_TRANSFERS, |count| count.0),
        stall_timeout: time(settings.s3_stall_timeout, 60),
        first_buckets: settings.buckets.clone().unwrap_or_default().0,
    };
    Ok(Gateway::bind(client, config).await?)
}

pub fn keys(settings: &Settings) -> Result<Keys> {
    let mut keys = match &settings.s3_keys_file {
        Some(path) => Keys::parse(&read_text(path)?).with_context(|| path.display().to_string())?,
        None => Keys::default(),
    };
    let secret = credentials::secret("s3_secret_key", &settings.s3_secret_key, &settings.s3_secret_key_file)?;
    match (&settings.s3_access_key, secret) {
        (Some(access), Some(secret)) => keys.add(access, secret.reveal()).context("s3_access_key and s3_secret_key")?,
        (None, None) => {}
        _ => bail!("REGROW_S3_ACCESS_KEY and REGROW_S3_SECRET_KEY go together: set both"),
    }
    Ok(keys)
}
