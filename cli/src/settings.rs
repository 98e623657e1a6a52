//! Settings: defaults, then a TOML file, then `REGROW_*` variables, then flags.
//!
//! All commands share one flat set of keys, so one file can serve a whole host.

use std::{
    collections::BTreeMap,
    net::{SocketAddr, ToSocketAddrs},
    num::NonZeroU16,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{Config, ConfigError, File, FileFormat, Source, ValueKind};
use regrow_client::{Client, ClientBuilder};
use regrow_daemon::access::Right;
use regrow_gateway::TrustedProxies;
use regrow_proto::auto::ProfileSpec;
use serde::{Deserialize, Serialize};

use crate::{
    cluster_secret::ClusterSecret,
    credentials,
    input::{is_standard_input, read_text},
    values::{List, Parsed, Size, Time},
};

pub const VARIABLE_PREFIX: &str = "REGROW_";
pub const DEFAULT_LISTEN: &str = "127.0.0.1:7400";

/// The flags of every command.
#[derive(Clone, clap::Args, Serialize)]
pub struct Global {
    /// A TOML file of settings [env: REGROW_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// The cluster's coordinators [default: the setting peers, or http://127.0.0.1:7400]
    #[arg(long, global = true, value_name = "URL[,…]")]
    coordinator: Option<String>,
    /// The file of `regrow cluster-secret`, which stands for all tokens and certificates
    #[arg(long, global = true, value_name = "FILE")]
    secret_file: Option<String>,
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
    pub secret_file: Option<List>,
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
    pub tls_names: Option<List>,

    pub disks: Option<List>,
    pub allow_root_fs: bool,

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
    pub convert_from: Option<PathBuf>,
    pub rotational: Option<bool>,
    pub scrub_every: Option<Parsed<Time>>,
    pub scrub_rate: Option<Parsed<Size>>,
    pub disk_timeout: Option<Parsed<Time>>,

    pub default_profile: Option<Parsed<ProfileSpec>>,
    pub copies_up_to: Option<Parsed<Size>>,
    pub suspect_after: Option<Parsed<Time>>,
    pub lost_after: Option<Parsed<Time>>,
    pub grace: Option<Parsed<Time>>,
    pub upload_expiry: Option<Parsed<Time>>,
    pub remember_deletions: Option<Parsed<Time>>,
    pub audit_every: Option<Parsed<Time>>,
    pub repair_limit: Option<Parsed<Size>>,
    pub rebalance_slack: Option<Parsed<Size>>,

    pub peers: Option<List>,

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
    pub s3_trusted_proxies: Option<Parsed<TrustedProxies>>,
    pub buckets: Option<List>,
    pub s3_plain: bool,
    pub s3_tls_cert: Option<PathBuf>,
    pub s3_tls_key: Option<PathBuf>,
    pub s3_max_transfers: Option<Parsed<NonZeroU16>>,
    pub s3_stall_timeout: Option<Parsed<Time>>,

    /// The keys that were given, as text, for handing on to child processes.
    #[serde(skip)]
    pub given: Layer,
    /// Read once, so that a file which is replaced takes effect as a whole, at the next reload.
    #[serde(skip)]
    pub read_secrets: OnceLock<Vec<ClusterSecret>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

pub type Layer = BTreeMap<String, String>;

impl Global {
    /// The settings, with a command's own flags on top. Flags that are absent or false count as not given.
    pub fn settings(&self, flags: &impl Serialize) -> Result<Settings> {
        let mut given = Layer::new();
        let path = self
            .config
            .clone()
            .or_else(|| std::env::var_os("REGROW_CONFIG").filter(|path| !path.is_empty()).map(Into::into));
        if let Some(path) = &path {
            overlay(&mut given, from_file(path)?, |key| format!("{key} in {}", path.display()))?;
        }
        overlay(&mut given, from_variables(), |key| format!("the variable {VARIABLE_PREFIX}{}", key.to_uppercase()))?;
        for layer in [from_flags(self)?, from_flags(flags)?] {
            overlay(&mut given, layer, |key| format!("--{}", key.replace('_', "-")))?;
        }
        let settings = Settings { given: given.clone(), ..parse(&given)? };
        let piped = settings.piped().count() + usize::from(path.is_some_and(|path| is_standard_input(&path)));
        ensure!(piped <= 1, "only one file can be standard input");
        Ok(settings)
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

/// The keys of a TOML file, with their values as text.
pub fn from_file(path: &Path) -> Result<Layer> {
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
        ValueKind::Array(items) => {
            let has_comma = items.iter().any(|item| item.to_string().contains(','));
            ensure!(
                key != "disks" || !has_comma,
                "a path of disks in {} has a comma: give each its own quotes",
                path.display()
            );
            // A token may have a comma.
            let separator = if key.ends_with("token") { "\n" } else { "," };
            Ok((key, items.iter().map(ToString::to_string).collect::<Vec<_>>().join(separator)))
        }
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

pub fn socket_address(text: &str) -> Result<SocketAddr> {
    let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address.with_context(|| format!("cannot listen on {text:?}: give an address and a port, like {DEFAULT_LISTEN}"))
}

impl Settings {
    pub fn coordinators(&self) -> Vec<String> {
        self.coordinator
            .clone()
            .or_else(|| self.peers.clone())
            .map_or_else(|| vec![DEFAULT_LISTEN.into()], |list| list.0)
    }

    /// There are several while one replaces another. All are accepted, and the first is presented.
    pub fn secrets(&self) -> Result<&[ClusterSecret]> {
        if let Some(secrets) = self.read_secrets.get() {
            return Ok(secrets);
        }
        let files = self.secret_file.iter().flat_map(|files| &files.0);
        let secrets = files.map(|file| ClusterSecret::read(file.as_ref())).collect::<Result<_>>()?;
        Ok(self.read_secrets.get_or_init(|| secrets))
    }

    pub fn client(&self) -> Result<ClientBuilder> {
        let mut builder = self.client_without_credentials();
        let secrets = self.secrets()?;
        let given = credentials::tokens("token", &self.token, &self.token_file)?;
        if let Some(token) = given.first().or_else(|| Some(secrets.first()?.token(Right::Admin))) {
            builder = builder.token(token.reveal());
        }
        if let Some(authority) = credentials::authority(self)? {
            builder = builder.certificate_authority(authority);
        }
        Ok(builder)
    }

    pub fn client_without_credentials(&self) -> ClientBuilder {
        Client::builder().coordinators(self.coordinators()).peer_addresses(self.peer_addresses)
    }

    /// The keys whose file is standard input.
    pub fn piped(&self) -> impl Iterator<Item = &String> {
        let names_a_file =
            |key: &str| ["_file", "_ca", "_cert", "tls_key", "etcd_key"].iter().any(|end| key.ends_with(end));
        self.given
            .iter()
            .filter(move |(key, path)| names_a_file(key) && is_standard_input(path.as_ref()))
            .map(|(key, _)| key)
    }
}
