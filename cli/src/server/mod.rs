//! `regrow server`: a node for each disk, a coordinator and a gateway, in one process.

mod catalog_disks;
mod paths;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, bail, ensure};
use regrow_catalog::{InServer, Place};
use regrow_coordinator::Coordinator;
use regrow_daemon::{
    listener::{HttpLimits, Listener},
    routes,
    security::Security,
};
use regrow_gateway::Gateway;
use regrow_node::{DiskState, Disks, DisksConfig};
use regrow_proto::{auto::ProfileSpec, joined};
use serde::Serialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::{
    address::{self, ServerAddress},
    daemons::{self, Serving},
    expiry::ExpiryWatch,
    gateway::{self, S3Flags},
    output,
    own_certificate::OwnCertificate,
    reload::{self, Kind},
    settings::{Global, Settings, socket_address},
    values::List,
};

#[derive(clap::Args, Serialize)]
pub struct Args {
    /// A folder on each of this host's disks [default: the setting disks]
    #[arg(value_name = "DISK")]
    #[serde(skip)]
    disks: Vec<PathBuf>,
    /// The addresses of the first hosts, the same on all. A later host gives them too, and joins
    #[arg(long, value_name = "ADDR[,…]")]
    peers: Option<String>,
    /// The address to take S3 requests on [default: 127.0.0.1:7480]
    #[arg(long, value_name = "ADDR")]
    s3_listen: Option<String>,
    /// A directory for the catalog on a disk of its own, such as an SSD [default: beside the shards]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// The machine that it runs on, whose disks fail together [default: the machine's host name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The hosts that its own may fail together with, such as a rack
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// Where the others reach it [default: its entry in --peers, or its address on the way to them]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// The profile of buckets that are made without one [default: auto]
    #[arg(long, value_name = "SPEC")]
    default_profile: Option<String>,
    /// How long a disk or a host may be away before what it held is rebuilt elsewhere [default: 10m]
    #[arg(long, value_name = "TIME")]
    lost_after: Option<String>,
    /// Space to leave free on each disk [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    reserve: Option<String>,
    /// Take a new folder on the root file system even though other disks are mounts of their own
    #[arg(long)]
    allow_root_fs: bool,
    #[command(flatten)]
    #[serde(flatten)]
    serving: Serving,
    #[command(flatten)]
    #[serde(flatten)]
    s3: S3Flags,
}

/// A server that has both its ports, and has touched no disk.
struct Server {
    settings: Settings,
    security: Security,
    listener: Listener,
    /// Where the others reach it.
    url: String,
    gateway: Gateway,
    disks: DisksConfig,
    /// `None` if it only serves a cluster whose coordinators run elsewhere.
    catalog: Option<CatalogPlace>,
}

enum CatalogPlace {
    /// With the directory that it was given for that.
    Embedded(Option<PathBuf>),
    Database(Place),
}

pub async fn run(args: Args, global: &Global, stop: CancellationToken) -> Result<()> {
    let settings = global.settings(&args)?;
    args.serving.begin(&settings, &stop)?;
    Server::bind(&args, settings, global).await?.run(global, stop).await
}

impl Server {
    async fn bind(args: &Args, mut settings: Settings, global: &Global) -> Result<Self> {
        ensure!(settings.convert_from.is_none(), "convert_from is for one disk: convert it with `regrow node` first");
        let listed: Vec<PathBuf> = settings.disks.iter().flat_map(|disks| &disks.0).map(PathBuf::from).collect();
        let (paths, dir) =
            paths::check(if args.disks.is_empty() { &listed } else { &args.disks }, settings.dir.as_deref())?;
        let peers = daemons::peers(&settings)?;
        let own = ServerAddress::find(&settings, &peers)?;
        let coordinators = settings.coordinator.clone().unwrap_or_default().0;
        let only_joins = !coordinators.is_empty() && !coordinators.iter().any(|other| own.serves(other));
        let catalog = match daemons::database(&settings)? {
            Some(database) => Some(CatalogPlace::Database(database)),
            None if only_joins && peers.is_empty() && dir.is_none() => None,
            None => Some(CatalogPlace::Embedded(dir)),
        };

        settings.tls_names.get_or_insert_default().0.push(own.host.clone());
        let security = reload::start(Kind::Member, OwnCertificate::new(&settings)?, global, args)?.security;
        ensure!(
            own.listen.ip().is_loopback() || settings.insecure || !security.credentials().tokens.is_empty(),
            "{} is open to the network, so the hosts need a secret: make one with `regrow cluster-secret FILE`, copy it \
             to each, and give --secret-file FILE. Or set a token, or pass --insecure",
            own.listen
        );
        let mut listener = Listener::bind(own.listen, &security).await?;
        let address = settings.advertise.clone().unwrap_or_else(|| address::join(&own.host, listener.address().port()));
        let url = security.connector().url(&address)?.to_lowercase();
        listener.take_own_calls(&url);

        let others = peers.iter().chain(&coordinators).filter(|other| !own.serves(other)).cloned();
        settings.coordinator = Some(List(catalog.as_ref().map(|_| url.clone()).into_iter().chain(others).collect()));
        let disks = DisksConfig {
            paths,
            node: daemons::node_config(&settings, PathBuf::new(), &url, &security)?,
            first_hosts: peers.len(),
            allow_root_fs: settings.allow_root_fs,
        };
        let gateway = bind_gateway(args, &settings, global, &security).await?;
        Ok(Self { settings, security, listener, url, gateway, disks, catalog })
    }

    async fn run(mut self, global: &Global, stop: CancellationToken) -> Result<()> {
        let policy = daemons::policy(&self.settings, ProfileSpec::Auto)?;
        let disks = Disks::new(self.disks.clone());
        let stop_nodes = CancellationToken::new();
        let nodes = tokio::spawn(disks.clone().run(stop_nodes.clone()));
        self.until_disks_are_known(&disks).await?;
        let coordinator = self.open_coordinator(&disks, policy).await?;

        let roles = [disks.services()].into_iter().chain(coordinator.as_ref().map(Coordinator::services));
        let router = routes::assemble(roles.collect(), &self.security).await;
        ExpiryWatch::new("server", &self.url, &self.settings, &self.security)?.start();
        self.announce(global)?;
        let stop_listening = CancellationToken::new();
        tokio::spawn(self.listener.serve(router, HttpLimits::CLUSTER, stop_listening.clone()));
        let _stops_last = stop_listening.drop_guard();

        let ready = self.gateway.until_ready();
        tokio::spawn(async move {
            ready.await;
            tracing::info!("ready for S3 requests");
        });
        // In this order, as the requests in flight need the nodes, and the nodes' farewells need a coordinator.
        let serving = async {
            self.gateway.serve(stop).await;
            stop_nodes.cancel();
            joined(nodes).await;
        };
        match coordinator {
            Some(coordinator) => coordinator.run_until(serving).await?,
            None => serving.await,
        }
        Ok(())
    }

    /// Fails if there is nothing that this server could hold.
    async fn until_disks_are_known(&self, disks: &Disks) -> Result<()> {
        let states = disks.states().wait_for(|states| !states.iter().any(DiskState::is_unknown)).await?.clone();
        let has_a_place_for_the_catalog = self.settings.dir.is_some() && self.settings.peers.is_some();
        if let Some(obstacle) = &states[0].obstacle
            && states.iter().all(|state| state.obstacle.is_some())
            && !has_a_place_for_the_catalog
        {
            let others = if states.len() > 1 { "no disk can be used; " } else { "" };
            bail!("{others}cannot use {}: {obstacle}", self.disks.paths[0].display());
        }
        Ok(())
    }

    async fn open_coordinator(
        &mut self,
        disks: &Arc<Disks>,
        policy: regrow_coordinator::Policy,
    ) -> Result<Option<Coordinator>> {
        let catalog = match self.catalog.take() {
            None => return Ok(None),
            Some(CatalogPlace::Database(database)) => database,
            Some(CatalogPlace::Embedded(dir)) => Place::Server(InServer {
                disks: catalog_disks::follow(
                    disks.states(),
                    self.disks.clone(),
                    dir.filter(|dir| self.is_mounted(dir)),
                ),
                peers: daemons::peers(&self.settings)?,
                lost_after: policy.lost_after,
            }),
        };
        let config = regrow_coordinator::Config {
            listen_url: self.listener.url(),
            advertise: Some(self.url.clone()),
            catalog,
            policy,
            security: self.security.clone(),
        };
        Ok(Some(Coordinator::open(config).await?))
    }

    /// Says so if it is not. The catalog then has to do with the other disks.
    fn is_mounted(&self, catalog_dir: &Path) -> bool {
        let is_mounted = self.disks.allow_root_fs || !regrow_node::awaits_mount(catalog_dir);
        if !is_mounted {
            tracing::error!(dir = ?catalog_dir, "the catalog's own disk is not mounted: mount it, and restart the server");
        }
        is_mounted
    }

    fn announce(&self, global: &Global) -> Result<()> {
        let (url, s3_url) = (&self.url, self.gateway.url());
        let is_alone = self.settings.coordinators() == [url.clone()] && self.settings.peers.is_none();
        if is_alone && self.disks.paths.len() == 1 {
            tracing::warn!("with one folder and no peers there is no redundancy: losing the folder loses every object");
        }
        if global.json {
            return output::line(json!({ "url": url, "s3_url": s3_url }));
        }
        output::line(format!("server listening on {url}, and for S3 on {s3_url}"))
    }
}

/// It calls the cluster with the server's own credentials, and shows S3 clients others.
async fn bind_gateway(args: &Args, settings: &Settings, global: &Global, cluster: &Security) -> Result<Gateway> {
    let listen = socket_address(settings.s3_listen.as_deref().unwrap_or(gateway::DEFAULT_LISTEN))?;
    let kind = if listen.ip().is_loopback() || settings.insecure { Kind::Gateway } else { Kind::OpenGateway };
    let credentials = reload::start(kind, OwnCertificate::new(settings)?, global, args)?;
    let security = credentials.security.clone();
    let builder = settings.client_without_credentials().peer_addresses(true);
    let client = regrow_client::gateway::client(builder, cluster.connector())?;
    let gateway = gateway::bind(listen, client, credentials, settings).await?;
    if settings.s3_tls_cert.is_some() {
        ExpiryWatch::new("gateway", &gateway.url(), settings, &security)?.start();
    }
    Ok(gateway)
}
