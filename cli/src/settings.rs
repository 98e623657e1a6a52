//! Settings: defaults, then a TOML file, then `REGROW_*` variables, then flags.
//!
//! All commands share one flat set of keys, so one file can serve a whole host.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{SocketAddr, ToSocketAddrs},
    num::NonZeroU16,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use config::{Config, ConfigError, File, FileFormat, Source, ValueKind};
use regrow_client::{Client, ClientBuilder, Profile};
use regrow_daemon::access::{Grant, Right, Security};
use regrow_transport::connect::{Tls, TlsIdentity, Token};
use serde::{Deserialize, Serialize};

use crate::values::{List, Parsed, Size, Time, decode_text};

pub const VARIABLE_PREFIX: &str = "REGROW_";
pub const DEFAULT_LISTEN: &str = "127.0.0.1:7400";

/// The flags of every command.
#[derive(clap::Args, Serialize)]
pub struct Global {
    /// A TOML file of settings [env: REGROW_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// The cluster's coordinators [default: http://127.0.0.1:7400]
    #[arg(long, global = true, value_name = "URL[,…]")]
    coordinator: Option<String>,
    /// A file with the token, in place of REGROW_TOKEN
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, with this certificate authority
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    #[serde(skip)]
    pub json: bool,
}

/// Every key. docs/configuration.md explains them.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub coordinator: Option<List>,
    pub token: Option<String>,
    pub token_file: Option<PathBuf>,
    pub tls_ca: Option<PathBuf>,
    pub peer_addresses: bool,
    pub log: Option<String>,
    pub log_format: Option<LogFormat>,

    pub listen: Option<String>,
    pub dir: Option<PathBuf>,
    pub insecure: bool,
    pub admin_token: Option<String>,
    pub admin_token_file: Option<PathBuf>,
    pub write_token: Option<String>,
    pub write_token_file: Option<PathBuf>,
    pub read_token: Option<String>,
    pub read_token_file: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,

    pub advertise: Option<String>,
    pub advertise_client: Option<String>,
    pub name: String,
    pub zone: String,
    pub host: String,
    pub clock: String,
    pub spill_above: Option<Parsed<Size>>,
    pub volume_size: Option<Parsed<Size>>,
    pub reserve: Option<Parsed<Size>>,
    pub capacity: Option<Parsed<Size>>,
    pub scrub_every: Option<Parsed<Time>>,
    pub scrub_rate: Option<Parsed<Size>>,
    pub disk_timeout: Option<Parsed<Time>>,

    pub default_profile: Option<Parsed<Profile>>,
    pub copies_up_to: Option<Parsed<Size>>,
    pub suspect_after: Option<Parsed<Time>>,
    pub lost_after: Option<Parsed<Time>>,
    pub grace: Option<Parsed<Time>>,
    pub upload_expiry: Option<Parsed<Time>>,
    pub remember_deletions: Option<Parsed<Time>>,
    pub audit_every: Option<Parsed<Time>>,
    pub repair_limit: Option<Parsed<Size>>,
    pub rebalance_slack: Option<Parsed<Size>>,

    pub etcd: Option<List>,
    pub etcd_prefix: Option<String>,
    pub etcd_user: Option<String>,
    pub etcd_password: Option<String>,
    pub etcd_password_file: Option<PathBuf>,
    pub etcd_ca: Option<PathBuf>,
    pub etcd_cert: Option<PathBuf>,
    pub etcd_key: Option<PathBuf>,

    pub postgres: Option<String>,
    pub postgres_schema: Option<String>,
    pub postgres_password: Option<String>,
    pub postgres_password_file: Option<PathBuf>,

    pub s3_listen: Option<String>,
    pub s3_access_key: Option<String>,
    pub s3_secret_key: Option<String>,
    pub s3_secret_key_file: Option<PathBuf>,
    pub s3_keys_file: Option<PathBuf>,
    pub s3_domains: Option<List>,
    pub s3_tls_cert: Option<PathBuf>,
    pub s3_tls_key: Option<PathBuf>,
    pub s3_max_transfers: Option<Parsed<NonZeroU16>>,
    pub s3_stall_timeout: Option<Parsed<Time>>,

    /// The keys that were given, as text, for handing on to child processes.
    #[serde(skip)]
    pub given: Layer,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

type Layer = BTreeMap<String, String>;

impl Global {
    /// The settings, with a command's own flags on top. Flags that are absent or false count as not given.
    pub fn settings(&self, flags: &impl Serialize) -> Result<Settings> {
        let mut given = Layer::new();
        let path = self
            .config
            .clone()
            .or_else(|| std::env::var_os("REGROW_CONFIG").filter(|path| !path.is_empty()).map(Into::into));
        if let Some(path) = path {
            overlay(&mut given, from_file(&path)?, |key| format!("{key} in {}", path.display()))?;
        }
        overlay(&mut given, from_variables(), |key| format!("the variable {VARIABLE_PREFIX}{}", key.to_uppercase()))?;
        for layer in [from_flags(self)?, from_flags(flags)?] {
            overlay(&mut given, layer, |key| format!("--{}", key.replace('_', "-")))?;
        }
        Ok(Settings { given: given.clone(), ..parse(&given)? })
    }

    /// A client for the cluster that the settings name.
    pub fn client(&self) -> Result<Client> {
        let settings = self.settings(&())?;
        crate::output::start_logging(&settings, "warn")?;
        Ok(settings.client()?.build()?)
    }
}

fn parse(layer: &Layer) -> Result<Settings, ConfigError> {
    let builder =
        layer.iter().try_fold(Config::builder(), |builder, (key, value)| builder.set_override(key, value.as_str()));
    builder?.build()?.try_deserialize()
}

/// Checks each key on its own, so that an error can say where it came from.
fn overlay(given: &mut Layer, layer: Layer, origin: impl Fn(&str) -> String) -> Result<()> {
    for (key, value) in &layer {
        let Err(error) = parse(&[(key.clone(), value.clone())].into()) else { continue };
        if setting_names().contains(&key.as_str()) {
            bail!("{}: {}", origin(key), without_key(error));
        }
        let hint = similar_setting(key).map(|name| format!("; did you mean {name}?"));
        bail!("{} is not a setting{}", origin(key), hint.unwrap_or_default());
    }
    // A secret and its file are one setting, so either replaces the other from a lower layer.
    for key in layer.keys() {
        given.remove(&key.strip_suffix("_file").map_or_else(|| format!("{key}_file"), Into::into));
    }
    given.extend(layer);
    Ok(())
}

fn setting_names() -> &'static [&'static str] {
    serde_aux::serde_introspection::serde_introspect::<Settings>()
}

/// The setting that a key is most like, if it is enough like any to be a slip for it.
fn similar_setting(key: &str) -> Option<&'static str> {
    let likeness = |name: &str| strsim::jaro(name, &key.to_lowercase());
    let nearest = setting_names().iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest.filter(|name| likeness(name) > 0.8)
}

/// An error without the name of its key, for a caller that says where the key came from.
fn without_key(error: ConfigError) -> ConfigError {
    match error {
        ConfigError::At { error, .. } => without_key(*error),
        ConfigError::Type { unexpected, expected, .. } => {
            ConfigError::Type { unexpected, expected, origin: None, key: None }
        }
        other => other,
    }
}

fn from_file(path: &Path) -> Result<Layer> {
    let text = read_text(path)?;
    // The parser's own message quotes the line, which may hold a secret.
    let table = File::from_str(&text, FileFormat::Toml).collect().map_err(|error| {
        let error = error.to_string();
        let place = error.lines().next().unwrap_or_default();
        let cause = error.lines().rfind(|line| !line.trim().is_empty());
        anyhow!("{}: {place}: {}", path.display(), cause.unwrap_or_default())
    })?;
    let flatten = |(key, value): (String, config::Value)| match value.kind {
        ValueKind::Table(_) => bail!("[{key}] in {} is not a setting: the keys stand in no section", path.display()),
        ValueKind::Array(items) => Ok((key, items.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))),
        _ => Ok((key, value.to_string())),
    };
    table.into_iter().map(flatten).collect()
}

fn from_variables() -> Layer {
    let setting = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        let key = name.to_str()?.strip_prefix(VARIABLE_PREFIX)?.to_lowercase();
        // Kubernetes sets the last two kinds for any service whose name starts with "regrow".
        let ours = key != "config" && !key.split('_').any(|word| word == "port" || word == "service");
        (ours && !value.is_empty()).then(|| (key, value.to_string_lossy().into_owned()))
    };
    std::env::vars_os().filter_map(setting).collect()
}

fn from_flags(flags: &impl Serialize) -> Result<Layer> {
    let serde_json::Value::Object(fields) = serde_json::to_value(flags)? else { return Ok(Layer::new()) };
    let given = |(key, value): (String, serde_json::Value)| match value {
        serde_json::Value::Null | serde_json::Value::Bool(false) => None,
        serde_json::Value::String(text) => Some((key, text)),
        other => Some((key, other.to_string())),
    };
    Ok(fields.into_iter().filter_map(given).collect())
}

pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    decode_text(&bytes).with_context(|| format!("{} is not text: save it as UTF-8", path.display()))
}

/// A secret that is given as such, or as a file.
pub fn secret(name: &str, text: &Option<String>, file: &Option<PathBuf>) -> Result<Option<Token>> {
    match (text, file) {
        (Some(_), Some(_)) => bail!("both {name} and {name}_file are set: keep one"),
        (Some(text), None) => Token::new(text).map(Some).context(name.to_owned()),
        (None, Some(file)) => Token::new(&read_text(file)?).map(Some).with_context(|| file.display().to_string()),
        (None, None) => Ok(None),
    }
}

pub fn pem(path: &Path) -> Result<Vec<u8>> {
    match read_text(path)? {
        text if text.contains("-----BEGIN ") => Ok(text.into_bytes()),
        _ => bail!("{} is not a PEM file", path.display()),
    }
}

/// Certificates from their files; none without an authority.
pub fn tls(
    names: &str,
    authority: &Option<PathBuf>,
    cert: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<Tls>> {
    match (authority, cert, key) {
        (None, None, None) => Ok(None),
        (Some(authority), None, None) => Ok(Some(Tls { authority: pem(authority)?, identity: None })),
        (Some(authority), Some(cert), Some(key)) => Ok(Some(Tls {
            authority: pem(authority)?,
            identity: Some(TlsIdentity { certificate: pem(cert)?, key: pem(key)? }),
        })),
        _ => bail!("{names}_ca, {names}_cert and {names}_key go together: set all three"),
    }
}

pub fn socket_address(text: &str) -> Result<SocketAddr> {
    let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address.with_context(|| format!("cannot listen on {text:?}: give an address and a port, like {DEFAULT_LISTEN}"))
}

impl Settings {
    pub fn coordinators(&self) -> Vec<String> {
        self.coordinator.clone().map_or_else(|| vec![DEFAULT_LISTEN.into()], |list| list.0)
    }

    pub fn client(&self) -> Result<ClientBuilder> {
        let mut builder = Client::builder().coordinators(self.coordinators()).peer_addresses(self.peer_addresses);
        if let Some(token) = secret("token", &self.token, &self.token_file)? {
            builder = builder.token(token.reveal());
        }
        if let Some(tls) = tls("tls", &self.tls_ca, &None, &None)? {
            builder = builder.certificate_authority(tls.authority);
        }
        Ok(builder)
    }

    /// A daemon's credentials. Its `token` is the cluster's.
    pub fn security(&self) -> Result<Security> {
        let tls = tls("tls", &self.tls_ca, &self.tls_cert, &self.tls_key)?;
        Ok(Security { tokens: self.tokens()?, tls, insecure: self.insecure })
    }

    /// The tokens that a daemon accepts.
    pub fn tokens(&self) -> Result<Vec<Grant>> {
        let all = [
            (Right::Cluster, secret("token", &self.token, &self.token_file)?),
            (Right::Admin, secret("admin_token", &self.admin_token, &self.admin_token_file)?),
            (Right::Write, secret("write_token", &self.write_token, &self.write_token_file)?),
            (Right::Read, secret("read_token", &self.read_token, &self.read_token_file)?),
        ];
        let tokens: Vec<_> =
            all.into_iter().filter_map(|(right, token)| Some(Grant { right, token: token? })).collect();
        if tokens.first().is_some_and(|grant| grant.right != Right::Cluster) {
            bail!("tokens for clients need the cluster's own as well: set token or token_file");
        }
        let distinct: BTreeSet<&str> = tokens.iter().map(|grant| grant.token.reveal()).collect();
        if distinct.len() < tokens.len() {
            bail!("two rights have the same token, which gives its holders the higher one: make them differ");
        }
        Ok(tokens)
    }
}
