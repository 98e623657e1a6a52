//! `regrow cluster-secret`: one file with a cluster's tokens, and the authority with which each host certifies itself.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use rcgen::KeyPair;
use regrow_daemon::access::Right;
use regrow_transport::connect::{TlsIdentity, Token};
use serde_json::json;
use time::Duration;

use crate::{
    certs,
    secrets::random_secret,
    settings::{self, Global},
};

const FORMAT: u32 = 1;
/// Its key is on every host, so nothing would be gained by having it expire.
const AUTHORITY_LIFE: Duration = Duration::days(100 * 365);
const TOKENS: [(Right, &str); 4] = [
    (Right::Read, "read_token"),
    (Right::Write, "write_token"),
    (Right::Admin, "admin_token"),
    (Right::Cluster, "token"),
];

#[derive(clap::Args)]
pub struct Args {
    /// The file to make. Copy it to every host, and name it there with --secret-file
    file: PathBuf,
}

pub fn run(Args { file }: Args, global: &Global) -> Result<()> {
    ensure!(!file.exists(), "{} exists already, and a cluster may depend on it: choose another name", file.display());
    certs::write_new(&file, new_text()?, 0o600)?;
    let advice = format!("made {}: copy it to every host, and name it there with --secret-file", file.display());
    global.report(&json!({ "secret_file": file }), advice)
}

fn new_text() -> Result<String> {
    let key = KeyPair::generate()?;
    let tokens: String = TOKENS.iter().map(|(_, name)| format!("{name} = \"{}\"\n", random_secret())).collect();
    Ok(format!(
        "# The secret of a Regrow cluster. Whoever has this file can do anything to the cluster.\nformat = {FORMAT}\n\
         {tokens}authority = '''\n{}'''\nauthority_key = '''\n{}'''\n",
        certs::authority_certificate(&key, AUTHORITY_LIFE)?,
        key.serialize_pem()
    ))
}

pub struct ClusterSecret {
    /// One for each right.
    tokens: BTreeMap<Right, Token>,
    /// As PEM.
    pub authority: String,
    authority_key: String,
}

impl ClusterSecret {
    pub fn read(file: &Path) -> Result<Self> {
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
        let tokens = TOKENS
            .iter()
            .map(|&(right, name)| Ok((right, Token::new(&take(name)?).with_context(not_one)?)))
            .collect::<Result<_>>()?;
        // A file that was pasted from YAML is indented, which PEM does not allow.
        let mut pem = |name| take(name).map(|text| text.lines().flat_map(|line| [line.trim(), "\n"]).collect());
        let secret = Self { tokens, authority: pem("authority")?, authority_key: pem("authority_key")? };
        KeyPair::from_pem(&secret.authority_key).ok().with_context(not_one)?;
        Ok(secret)
    }

    pub fn token(&self, right: Right) -> &Token {
        &self.tokens[&right]
    }

    pub fn certify(&self, hosts: Vec<String>) -> Result<TlsIdentity> {
        certs::issue("daemon", hosts, KeyPair::from_pem(&self.authority_key)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_indented_file_gives_the_same_authority() {
        let (text, dir) = (new_text().unwrap(), tempfile::tempdir().unwrap());
        let read = |text: String| {
            std::fs::write(dir.path().join("secret"), text).unwrap();
            let secret = ClusterSecret::read(&dir.path().join("secret")).unwrap();
            [secret.authority, secret.authority_key].map(|pem| pem.trim_end().to_owned())
        };
        assert_eq!(read(text.lines().flat_map(|line| ["    ", line, "\r\n"]).collect()), read(text));
    }
}
