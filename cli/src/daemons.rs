//! `regrow coordinator` and `regrow node`.

use std::{io::Read, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use regrow_catalog::{Embedded, Etcd, Login, Place, Postgres, Secret};
use regrow_coordinator::{CodeChoice, Coordinator, Policy};
use regrow_daemon::{listener::Listener, security::Security};
use regrow_proto::{auto::ProfileSpec, limits::MAX_SHORT_PUT_LEN};
use serde::Serialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::{
    credentials,
    expiry::ExpiryWatch,
    input::read_text,
    output,
    own_certificate::OwnCertificate,
    reload::{self, Kind},
    settings::{DEFAULT_LISTEN, Global, Settings, socket_address},
    values::{Parsed, Size, Time},
};

const MINUTE: u64 = 60;
const DAY: u64 = 24 * 60 * MINUTE;

/// The flags of every daemon.
#[derive(clap::Args, Serialize)]
pub struct Serving {
    /// The address to listen on
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Allow listening beyond loopback without a token
    #[arg(long)]
    insecure: bool,
    /// This daemon's certificate
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Further names for the certificate that it makes with --secret-file, such as a load balancer's
    #[arg(long, value_name = "HOST[,…]")]
    tls_names: Option<String>,
    /// How much to log: error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    log: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Stop when standard input ends, as it does when the parent process dies.
    #[arg(long, hide = true)]
    #[serde(skip)]
    supervised: bool,
}

impl Serving {
    /// Starts logging, raises the limit of open files, and ties the daemon to its parent if that was asked for.
    pub fn begin(&self, settings: &Settings, stop: &CancellationToken) -> Result<()> {
        if self.supervised {
            let stop = stop.clone();
            std::thread::spawn(move || {
                let _ = std::io::stdin().read_to_end(&mut Vec::new());
                stop.cancel();
            });
        }
        output::start_logging(settings, "info")?;
        regrow_daemon::raise_open_files_limit();
        Ok(())
    }
}

#[derive(clap::Args, Serialize)]
pub struct CoordinatorArgs {
    #[command(flatten)]
    #[serde(flatten)]
    serving: Serving,
    /// The directory of the catalog
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// Replicate the catalog among the coordinators at these addresses, or join them
    #[arg(long, value_name = "ADDR[,…]")]
    peers: Option<String>,
    /// Where the other coordinators reach this one [default: its address in --peers, or where it listens]
    #[arg(long, value_name = "URL")]
    advertise: Option<String>,
    /// Keep the catalog in etcd
    #[arg(long, value_name = "URL[,…]")]
    etcd: Option<String>,
    /// Keep the catalog in PostgreSQL, as in postgresql://user@host/database
    #[arg(long, value_name = "URL")]
    postgres: Option<String>,
    /// The profile of buckets that are made without one, which may be auto [default: nmbr:n=6,k=4,d=5]
    #[arg(long, value_name = "SPEC")]
    default_profile: Option<String>,
    /// Store objects up to this size as whole copies, or with 0 none [default: 64KiB]
    #[arg(long, value_name = "SIZE")]
    copies_up_to: Option<String>,
    /// Silence after which a node is avoided [default: 5s]
    #[arg(long, value_name = "TIME")]
    suspect_after: Option<String>,
    /// How long a node may fail to serve before its shards are rebuilt elsewhere [default: 10m]
    #[arg(long, value_name = "TIME")]
    lost_after: Option<String>,
    /// How long the shards of deleted objects and abandoned puts stay [default: 10m]
    #[arg(long, value_name = "TIME")]
    grace: Option<String>,
    /// Bytes a second that repair may send over the whole cluster [default: no limit]
    #[arg(long, value_name = "SIZE")]
    repair_limit: Option<String>,
}

#[derive(clap::Args, Serialize)]
pub struct NodeArgs {
    #[command(flatten)]
    #[serde(flatten)]
    serving: Serving,
    /// The directory of the shards, which is also the node's identity
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// Where peers reach this node [default: where it listens]
    #[arg(long, value_name = "URL")]
    advertise: Option<String>,
    /// Where clients reach it [default: where peers do]
    #[arg(long, value_name = "URL")]
    advertise_client: Option<String>,
    /// A name to show it by [default: its id]
    #[arg(long)]
    name: Option<String>,
    /// The machine that it runs on, whose nodes fail together [default: the machine's host name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The hosts that its own may fail together with, such as a rack
    #[arg(long, value_name = "Z")]
    zone: Option<String>,
    /// Keep shards above this size in files, not in sled [default: all in sled]
    #[arg(long, value_name = "SIZE")]
    spill_above: Option<String>,
    /// Disk space to leave free [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    reserve: Option<String>,
    /// The most bytes of shards to hold [default: what the disk has room for]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<String>,
    /// Take over the directory of an earlier release from a disk that has no room to convert it
    #[arg(long, value_name = "D")]
    convert_from: Option<PathBuf>,
}

pub fn time(setting: Option<Parsed<Time>>, default_seconds: u64) -> Duration {
    setting.map_or(Duration::from_secs(default_seconds), |time| time.0.0)
}

fn bytes(setting: Option<Parsed<Size>>) -> Option<u64> {
    setting.map(|size| size.0.0)
}

fn dir(settings: &Settings) -> Result<PathBuf> {
    settings.dir.clone().context("say where to keep the data, with --dir")
}

/// Only Linux has one.
fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

fn host(setting: String) -> Result<String> {
    if setting.is_empty() { whoami::hostname().context("this machine has no name: give --host") } else { Ok(setting) }
}

pub fn policy(settings: &Settings, default_profile: ProfileSpec) -> Result<Policy> {
    let profile = settings.default_profile.clone().map_or(default_profile, |profile| profile.0);
    let lost_after = time(settings.lost_after, 10 * MINUTE);
    let policy = Policy {
        default_profile: CodeChoice::new(&profile).context("default_profile")?,
        copies_up_to: bytes(settings.copies_up_to).unwrap_or(64 << 10),
        suspect_after: settings.suspect_after.map_or(Duration::from_secs(5).min(lost_after / 2), |time| time.0.0),
        lost_after,
        grace: time(settings.grace, 10 * MINUTE),
        upload_expiry: time(settings.upload_expiry, 7 * DAY),
        remember_deletions: time(settings.remember_deletions, 7 * DAY),
        audit_every: time(settings.audit_every, 60 * MINUTE),
        repair_limit: bytes(settings.repair_limit),
        rebalance_slack: bytes(settings.rebalance_slack).unwrap_or(64 << 20),
    };
    ensure!(
        policy.copies_up_to <= MAX_SHORT_PUT_LEN as u64,
        "copies_up_to can be {} at most",
        output::size(MAX_SHORT_PUT_LEN as u64)
    );
    ensure!(policy.repair_limit != Some(0), "repair_limit cannot be 0: leave it out for no limit");
    ensure!(policy.suspect_after <= policy.lost_after, "suspect_after cannot be longer than lost_after");
    ensure!(
        policy.suspect_after >= Duration::from_millis(100),
        "suspect_after must be 100ms or more, and lost_after twice that"
    );
    ensure!(
        policy.grace >= Duration::from_millis(500),
        "grace must be 500ms or more, or puts in progress would be collected"
    );
    Ok(policy)
}

pub fn peers(settings: &Settings) -> Result<Vec<String>> {
    let names_none = settings.peers.as_ref().is_some_and(|peers| peers.0.is_empty());
    ensure!(!names_none, "peers is empty: name the coordinators, or leave it out for a catalog of one member");
    Ok(settings.peers.clone().unwrap_or_default().0)
}

/// `None` if the catalog is to be embedded.
pub fn database(settings: &Settings) -> Result<Option<Place>> {
    match (&settings.etcd, &settings.postgres) {
        (Some(_), Some(_)) => bail!("both etcd and postgres are set, and the catalog can be in only one: keep one"),
        (Some(urls), None) => Ok(Some(Place::Etcd(etcd(settings, urls.0.clone())?))),
        (None, Some(url)) => Ok(Some(Place::Postgres(postgres(settings, url)?))),
        (None, None) => Ok(None),
    }
}

fn catalog_place(settings: &Settings) -> Result<Place> {
    let peers = peers(settings)?;
    ensure!(
        peers.is_empty() || (settings.etcd.is_none() && settings.postgres.is_none()),
        "peers replicates the embedded catalog, and this one is to be in etcd or PostgreSQL: keep one"
    );
    database(settings)?.map_or_else(|| Ok(Place::Embedded(Embedded { dir: dir(settings)?, peers })), Ok)
}

fn postgres(settings: &Settings, url: &str) -> Result<Postgres> {
    // A password is not read as a token is, since it may have any character.
    let password = match (&settings.postgres_password, &settings.postgres_password_file) {
        (Some(_), Some(_)) => bail!("both postgres_password and postgres_password_file are set: keep one"),
        (Some(password), None) => Some(password.clone()),
        (None, Some(file)) => Some(read_text(file)?.trim_end_matches(['\r', '\n']).to_owned()),
        (None, None) => None,
    };
    Ok(Postgres {
        url: Secret::new(url),
        schema: settings.postgres_schema.clone().unwrap_or_else(|| "regrow".into()),
        password: password.map(Secret::new),
    })
}

fn etcd(settings: &Settings, urls: Vec<String>) -> Result<Etcd> {
    let password = credentials::secret("etcd_password", &settings.etcd_password, &settings.etcd_password_file)?;
    if password.is_some() != settings.etcd_user.is_some() {
        bail!("etcd_user and etcd_password go together: set both");
    }
    Ok(Etcd {
        urls,
        prefix: settings.etcd_prefix.clone().unwrap_or_else(|| "/regrow/".into()),
        login: settings.etcd_user.clone().zip(password).map(|(user, password)| Login { user, password }),
        tls: credentials::etcd_tls(settings)?,
    })
}

pub async fn coordinator(args: CoordinatorArgs, global: &Global, stop: CancellationToken) -> Result<()> {
    let settings = global.settings(&args)?;
    args.serving.begin(&settings, &stop)?;
    let security = reload::start(Kind::Member, OwnCertificate::new(&settings)?, global, &args)?.security;
    let listen = socket_address(settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN))?;
    let (catalog, policy) = (catalog_place(&settings)?, policy(&settings, ProfileSpec::Fixed(Default::default()))?);
    let listener = Listener::bind(listen, &security).await?;
    let url = listener.url();
    let coordinator = Coordinator::open(regrow_coordinator::Config {
        listen_url: url.clone(),
        advertise: settings.advertise.clone(),
        catalog,
        policy,
        security: security.clone(),
    })
    .await?;
    ExpiryWatch::of_coordinator(&coordinator, &url, &settings, &security).start();
    announce(global, "coordinator", &url, None)?;
    Ok(coordinator.serve(listener, stop).await?)
}

pub async fn node(args: NodeArgs, global: &Global, stop: CancellationToken) -> Result<()> {
    let settings = global.settings(&args)?;
    args.serving.begin(&settings, &stop)?;
    let listen = socket_address(settings.listen.as_deref().unwrap_or("127.0.0.1:7401"))?;
    let security = reload::start(Kind::Member, OwnCertificate::new(&settings)?, global, &args)?.security;
    let listener = Listener::bind(listen, &security).await?;
    let url = listener.url();
    ensure!(
        settings.advertise.is_some() || !listen.ip().is_unspecified(),
        "others cannot reach a node at {listen}: say where they can with --advertise"
    );
    let config = node_config(&settings, dir(&settings)?, settings.advertise.as_ref().unwrap_or(&url), &security)?;
    let daemon = regrow_node::Daemon::new(listener, config).await?;
    let id = daemon.id();
    ExpiryWatch::new("node", &url, &settings, &security)?.start();
    let announce =
        || announce(global, "node", &url, Some(id)).map_err(|error| regrow_node::Error::Setup(error.to_string()));
    Ok(daemon.run(stop, announce).await?)
}

/// For a node that its peers reach at `address`.
pub fn node_config(
    settings: &Settings,
    dir: PathBuf,
    address: &str,
    security: &Security,
) -> Result<regrow_node::Config> {
    ensure!(bytes(settings.scrub_rate) != Some(0), "scrub_rate cannot be 0: raise scrub_every to scrub less");
    let disk_timeout = time(settings.disk_timeout, 30);
    ensure!(disk_timeout >= Duration::from_secs(1), "disk_timeout must be 1s or more");
    let volume_size = bytes(settings.volume_size).unwrap_or(32 << 20);
    let volume_sizes = regrow_store::MIN_VOLUME_SIZE..=regrow_store::MAX_VOLUME_SIZE;
    ensure!(
        volume_sizes.contains(&volume_size),
        "volume_size must be from {} to {}",
        output::size(*volume_sizes.start()),
        output::size(*volume_sizes.end())
    );
    let boot_id = boot_id();
    // In a container, the default host name is not the machine's.
    let clock = if settings.clock.is_empty() && settings.host.is_empty() { &boot_id } else { &settings.clock }.clone();
    Ok(regrow_node::Config {
        store: regrow_store::Config {
            dir,
            boot_id,
            spill_above: bytes(settings.spill_above),
            volume_size,
            reserve: bytes(settings.reserve).unwrap_or(1 << 30),
            capacity: bytes(settings.capacity),
            rotational: settings.rotational,
        },
        convert_from: settings.convert_from.clone(),
        coordinators: settings.coordinators(),
        scrub_every: settings.scrub_every.map(|time| time.0.0),
        scrub_rate: bytes(settings.scrub_rate).unwrap_or(64 << 20),
        disk_timeout,
        security: security.clone(),
        peer_url: security.connector().url(address)?,
        client_url: security.connector().url(settings.advertise_client.as_deref().unwrap_or(address))?,
        in_server: None,
        name: settings.name.clone(),
        zone: settings.zone.clone(),
        host: host(settings.host.clone())?,
        clock,
    })
}

/// A daemon's one line of output, by which whoever started it on port 0 learns the port.
pub fn announce(global: &Global, role: &str, url: &str, id: Option<String>) -> Result<()> {
    match &id {
        _ if global.json => output::line(json!({ "url": url, "id": id })),
        Some(id) => output::line(format!("{role} {id} listening on {url}")),
        None => output::line(format!("{role} listening on {url}")),
    }
}
