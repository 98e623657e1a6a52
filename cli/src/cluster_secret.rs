//! `regrow cluster-secret`: one file with a cluster's tokens, and the authority with which each host certifies itself.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::KeyPair;
use regrow_daemon::access::Right;
use regrow_transport::connect::{TlsIdentity, Token};
use serde_json::json;
use time::Duration;

use crate::{
    certs,
    secrets::random_secret,
    settings::{self, Global, Settings},
};

const FORMAT: u32 = 1;
/// Its key is on every host, so nothing would be gained by having it expire.
const AUTHORITY_LIFE: Duration = Duration::days(100 * 365);
/// In the order of the rights.
const TOKENS: [&str; 4] = ["read_token", "write_token", "admin_token", "token"];

#[derive(clap::Args)]
pub struct Args {
    /// The file to make. Copy it to every host, and name it there with --secret-file
    file: PathBuf,
}

pub fn run(Args { file }: Args, global: &Global) -> Result<()> {
    ensure!(!file.exists(), "{} exists already, and a cluster may depend on it: choose another name", file.display());
    let key = KeyPair::generate()?;
    let tokens: String = TOKENS.iter().map(|name| format!("{name} = \"{}\"\n", random_secret())).collect();
    let text = format!(
        "# The secret of a Regrow cluster. Whoever has this file can do anything to the cluster.\nformat = {FORMAT}\n\
         {tokens}authority = '''\n{}'''\nauthority_key = '''\n{}'''\n",
        certs::authority_certificate(&key, AUTHORITY_LIFE)?,
        key.serialize_pem()
    );
    certs::write_new(&file, text, 0o600)?;
    let advice = format!("made {}: copy it to every host, and name it there with --secret-file", file.display());
    global.report(&json!({ "secret_file": file }), advice)
}

pub struct ClusterSecret {
    /// As in [`TOKENS`].
    tokens: Vec<Token>,
    /// As PEM.
    pub authority: String,
    authority_key: String,
}

impl ClusterSecret {
    /// There are several while one replaces another. All are accepted, and the first is presented.
    pub fn all_in(settings: &Settings) -> Result<Vec<Self>> {
        settings.secret_file.iter().flat_map(|files| &files.0).map(|file| Self::read(file.as_ref())).collect()
    }

    fn read(file: &Path) -> Result<Self> {
        let not_one = || format!("{} is not a whole file of `regrow cluster-secret`", file.display());
        let mut fields = settings::from_file(file)?;
        let mut take =
            |name: &str| fields.remove(name).with_context(|| format!("it has no {name}")).with_context(not_one);
        let format: u32 = take("format")?.parse().with_context(not_one)?;
        ensure!(
            format <= FORMAT,
            "{} has format version {format}, and this release knows only up to {FORMAT}: upgrade regrow",
            file.display()
        );
        let tokens = TOKENS.iter().map(|name| Token::new(&take(name)?).with_context(not_one)).collect::<Result<_>>()?;
        let secret = Self { tokens, authority: take("authority")?, authority_key: take("authority_key")? };
        KeyPair::from_pem(&secret.authority_key).ok().with_context(not_one)?;
        Ok(secret)
    }

    pub fn token(&self, right: Right) -> &Token {
        &self.tokens[right as usize]
    }

    pub fn certify(&self, hosts: Vec<String>) -> Result<TlsIdentity> {
        certs::issue("daemon", hosts, KeyPair::from_pem(&self.authority_key)?)
    }
}
