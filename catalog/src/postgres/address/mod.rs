//! From a URL, libpq's variables and its files to the servers to connect to.

mod passfile;
#[cfg(test)]
mod tests;
mod tls;
mod url;
mod verifier;

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use tokio_postgres::{Config, config::ChannelBinding};

pub(super) use self::tls::Mode;
use self::{
    passfile::Passfile,
    tls::Tls,
    url::{Parameters, bad_url, unsupported},
};
use crate::{
    Postgres,
    error::{Error, Result},
};

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_SOCKET_DIRECTORY: &str = "/var/run/postgresql";
/// libpq would wait for ever, and so never get to the next server.
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For a `connect_timeout` that asks for no limit. By default a server ends a login after this long.
const LONG_CONNECT_TIMEOUT: Duration = Duration::from_secs(60);

/// Looks up an environment variable.
pub(super) type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// One server, and how to log in to it.
#[derive(Clone)]
pub(super) struct Endpoint {
    /// For messages.
    pub name: String,
    pub route: Route,
    /// Without the address and the port, which come from the route.
    pub config: Config,
    pub tls: Tls,
    /// For each address.
    pub connect_timeout: Duration,
}

/// How a server is reached.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Route {
    /// In the directory that is its host.
    Socket {
        port: u16,
    },
    Addresses(Vec<SocketAddr>),
    /// It is looked up for each new connection.
    Name {
        host: String,
        port: u16,
    },
}

struct Place {
    /// A name, an address, or the directory of a socket.
    host: String,
    /// Where to connect in place of looking up the host.
    address: Option<IpAddr>,
    port: u16,
}

impl Place {
    fn is_socket(&self) -> bool {
        self.host.starts_with('/') && self.address.is_none()
    }

    fn route(&self) -> Route {
        match self.address {
            Some(address) => Route::Addresses(vec![SocketAddr::new(address, self.port)]),
            None if self.is_socket() => Route::Socket { port: self.port },
            None => Route::Name { host: self.host.clone(), port: self.port },
        }
    }

    /// The driver takes a directory for a socket's, and then has no name to begin TLS with.
    fn host_for_driver(&self) -> String {
        let address = self.address.filter(|_| self.host.starts_with('/'));
        address.map_or_else(|| self.host.clone(), |address| address.to_string())
    }

    fn name(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    fn host_in_passfile(&self) -> &str {
        if self.host == DEFAULT_SOCKET_DIRECTORY { "localhost" } else { &self.host }
    }
}

/// At least one, in the order in which to try them.
pub(super) fn endpoints(postgres: &Postgres, variables: Variables) -> Result<Vec<Endpoint>> {
    let parameters = Parameters::parse(postgres.url.reveal(), variables)?;
    let home = variables("HOME").map(PathBuf::from);
    let places = places(&parameters)?;
    if parameters.get("requirepeer").is_some() && places.iter().any(Place::is_socket) {
        return Err(unsupported("requirepeer", "put the socket in a directory that only the server can write to"));
    }
    let tls = if places.iter().all(Place::is_socket) { Tls::off() } else { Tls::new(&parameters, home.as_deref())? };
    let user = match parameters.get("user") {
        Some(user) => user.to_owned(),
        None => whoami::username().map_err(|_| bad_url("needs a user"))?,
    };
    let dbname = parameters.get("dbname").unwrap_or(&user);
    let password = postgres.password.as_ref().map(|password| password.reveal()).or(parameters.get("password"));
    let passfile = if password.is_some() { Passfile::default() } else { passfile(&parameters, home.as_deref())? };
    let connect_timeout = match parameters.number::<i32>("connect_timeout")? {
        None => DEFAULT_CONNECT_TIMEOUT,
        Some(..=0) => LONG_CONNECT_TIMEOUT,
        Some(seconds) => Duration::from_secs(seconds.unsigned_abs().into()),
    };
    let common = common_config(&parameters)?;

    let endpoint = |place: Place| {
        let mut config = common.clone();
        config.host(place.host_for_driver()).user(&user).dbname(dbname);
        let from_passfile = passfile.password([place.host_in_passfile(), &place.port.to_string(), dbname, &user]);
        if let Some(password) = password.or(from_passfile.as_deref()) {
            config.password(password);
        }
        let tls = if place.is_socket() { Tls::off() } else { tls.clone() };
        Endpoint { name: place.name(), route: place.route(), config, tls, connect_timeout }
    };
    Ok(places.into_iter().map(endpoint).collect())
}

fn places(parameters: &Parameters) -> Result<Vec<Place>> {
    let hosts = parameters.list("host");
    let addresses = parameters.list("hostaddr");
    let ports = parameters.list("port");
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err(bad_url("needs one hostaddr for each host"));
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err(bad_url("needs one port, or one for each host"));
    }
    if hosts.iter().any(|host| host.starts_with('@')) {
        return Err(bad_url("names a socket in the abstract namespace: give the directory of one instead"));
    }
    let place = |index: usize| {
        let [host, address, port] =
            [&hosts, &addresses, &ports].map(|list| list.get(index).or(list.first()).filter(|item| !item.is_empty()));
        let port = port.map_or(Some(DEFAULT_PORT), |port| port.trim().parse().ok()).filter(|&port| port != 0);
        Ok(Place {
            host: host.or(address).unwrap_or(&DEFAULT_SOCKET_DIRECTORY).to_string(),
            address: address
                .map(|text| text.parse().map_err(|_| bad_url("needs IP addresses for hostaddr")))
                .transpose()?,
            port: port.ok_or_else(|| bad_url("has a port that is no number from 1 to 65535"))?,
        })
    };
    (0..count).map(place).collect()
}

/// A file that was named must be usable. The default one is passed over with a warning.
fn passfile(parameters: &Parameters, home: Option<&Path>) -> Result<Passfile> {
    if let Some(path) = parameters.get("passfile") {
        return Passfile::read(Path::new(path));
    }
    let default = home.map(|home| home.join(".pgpass")).filter(|path| path.exists());
    let read = |path: PathBuf| Passfile::read(&path).inspect_err(|error| tracing::warn!("{error}")).ok();
    Ok(default.and_then(read).unwrap_or_default())
}

/// What is the same for all servers, but for the login and TLS.
fn common_config(parameters: &Parameters) -> Result<Config> {
    if !matches!(parameters.get("target_session_attrs"), None | Some("any" | "read-write" | "primary")) {
        return Err(bad_url("needs read-write for target_session_attrs, as a coordinator uses only the primary"));
    }
    let mut config = Config::new();
    config.application_name(parameters.get("application_name").unwrap_or("regrow"));
    config.channel_binding(match parameters.get("channel_binding") {
        Some("disable") => ChannelBinding::Disable,
        Some("prefer") | None => ChannelBinding::Prefer,
        Some("require") => ChannelBinding::Require,
        Some(_) => return Err(bad_url("needs disable, prefer or require for channel_binding")),
    });
    if let Some(options) = parameters.get("options") {
        config.options(options);
    }

    // For each of these, 0 stands for the system's default.
    let positive = |name| Ok::<_, Error>(parameters.number::<u32>(name)?.filter(|&number| number > 0));
    config.keepalives(parameters.number::<i32>("keepalives")? != Some(0));
    if let Some(seconds) = positive("keepalives_idle")? {
        config.keepalives_idle(Duration::from_secs(seconds.into()));
    }
    if let Some(seconds) = positive("keepalives_interval")? {
        config.keepalives_interval(Duration::from_secs(seconds.into()));
    }
    if let Some(count) = positive("keepalives_count")? {
        config.keepalives_retries(count);
    }
    if let Some(milliseconds) = positive("tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(config)
}
