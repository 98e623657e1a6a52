//! `regrow gateway`, and the gateway that `regrow dev` starts.

use std::{
    num::NonZeroU16,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use regrow_daemon::access::Security;
use regrow_gateway::{Config, Gateway, Keys};
use regrow_proto::connect::Tls;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::{
    daemons::{Serving, announce, time},
    local::{Launcher, Process},
    secrets,
    settings::{self, Global, Settings, pem, read_text, socket_address},
};

const DEFAULT_LISTEN: &str = "127.0.0.1:7480";
const DEFAULT_MAX_TRANSFERS: NonZeroU16 = NonZeroU16::new(32).unwrap();

#[derive(clap::Args, Serialize)]
pub struct Args {
    #[command(flatten)]
    #[serde(flatten)]
    serving: Serving,
    /// A file with a key on each line: ACCESS_KEY SECRET_KEY read-write|read-only
    #[arg(long, value_name = "FILE")]
    s3_keys_file: Option<PathBuf>,
    /// Domains under which BUCKET.DOMAIN names a bucket [default: path style only]
    #[arg(long, value_name = "DOMAIN[,…]")]
    s3_domains: Option<String>,
    /// The certificate to show S3 clients [default: --tls-cert, or else no TLS]
    #[arg(long, value_name = "FILE")]
    s3_tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    s3_tls_key: Option<PathBuf>,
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
    let config = Config {
        listen: socket_address(settings.listen.as_deref().or(settings.s3_listen.as_deref()).unwrap_or(DEFAULT_LISTEN))?,
        keys: keys(&settings)?,
        domains: settings.s3_domains.clone().unwrap_or_default().0,
        security: Security { tokens: settings.tokens()?, tls: tls(&settings)?, insecure: settings.insecure },
        max_transfers: settings.s3_max_transfers.map_or(DEFAULT_MAX_TRANSFERS, |count| count.0),
        stall_timeout: time(settings.s3_stall_timeout, 60),
    };
    let gateway = Gateway::bind(settings.client()?.build()?, config).await?;
    announce(global, "gateway", &gateway.url(), None)?;
    gateway.serve(stop).await;
    Ok(())
}

fn keys(settings: &Settings) -> Result<Keys> {
    let mut keys = match &settings.s3_keys_file {
        Some(path) => Keys::parse(&read_text(path)?).with_context(|| path.display().to_string())?,
        None => Keys::default(),
    };
    let secret = settings::secret("s3_secret_key", &settings.s3_secret_key, &settings.s3_secret_key_file)?;
    match (&settings.s3_access_key, secret) {
        (Some(access), Some(secret)) => keys.add(access, secret.reveal()).context("s3_access_key and s3_secret_key")?,
        (None, None) => {}
        _ => bail!("REGROW_S3_ACCESS_KEY and REGROW_S3_SECRET_KEY go together: set both"),
    }
    Ok(keys)
}

/// S3 clients have no certificates, so there is no authority to check them against.
fn tls(settings: &Settings) -> Result<Option<Tls>> {
    let (prefix, files) = match (&settings.s3_tls_cert, &settings.s3_tls_key) {
        (None, None) => ("tls", (&settings.tls_cert, &settings.tls_key)),
        own => ("s3_tls", own),
    };
    match files {
        (Some(cert), Some(key)) => Ok(Some(Tls { authority: Vec::new(), identity: Some((pem(cert)?, pem(key)?)) })),
        (None, None) => Ok(None),
        _ => bail!("{prefix}_cert and {prefix}_key go together: set both"),
    }
}

/// The gateway of a local cluster.
pub struct Local {
    pub process: Process,
    /// The access key and secret that it was given, if the settings name none.
    pub key: Option<(&'static str, String)>,
}

impl Local {
    pub async fn start(launcher: &Launcher, settings: &Settings, dir: &Path, coordinator: &str) -> Result<Self> {
        // A cluster that is not on the usual port is probably not the only one.
        let is_usual = settings.listen.as_deref().is_none_or(|listen| listen == settings::DEFAULT_LISTEN);
        let listen = settings.s3_listen.as_deref().unwrap_or(if is_usual { DEFAULT_LISTEN } else { "127.0.0.1:0" });
        let key = if keys(settings)?.is_empty() { Some(("regrow", kept_secret(dir)?)) } else { None };
        let mut own = vec![("listen", listen), ("coordinator", coordinator)];
        if let Some((access, secret)) = &key {
            own.extend([("s3_access_key", *access), ("s3_secret_key", secret)]);
        }
        Ok(Self { process: launcher.start("gateway", "gateway", &own).await?, key })
    }

    /// Shell lines that connect a client. A key from the settings is not shown.
    pub fn instructions(&self) -> String {
        let (access, secret) = self.key.as_ref().map_or(("…", "…"), |(access, secret)| (access, secret));
        format!(
            "  export AWS_ACCESS_KEY_ID={access} AWS_SECRET_ACCESS_KEY={secret}\n  aws --endpoint-url {} s3 ls",
            self.process.url
        )
    }
}

/// A secret that is made on the first run and kept in `dir`, so that clients stay set up.
fn kept_secret(dir: &Path) -> Result<String> {
    Ok(read_text(&secrets::make_once(dir, "s3-secret-key")?)?.trim().into())
}
