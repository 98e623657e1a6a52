//! Where a server listens, and which address the others know it by.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use anyhow::{Context, Result, bail};

use crate::settings::{DEFAULT_LISTEN, Settings, socket_address};

fn split(address: &str) -> Option<(String, Option<u16>)> {
    let uri: http::Uri = address.trim().trim_end_matches('/').parse().ok()?;
    Some((uri.host()?.trim_matches(['[', ']']).to_lowercase(), uri.port_u16()))
}

/// Of an address with or without a scheme.
pub fn host_of(address: &str) -> Option<String> {
    split(address).map(|(host, _)| host)
}

pub fn join(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// An address from the settings, with what its name stands for at present.
struct Named {
    host: String,
    port: u16,
    resolved: Vec<IpAddr>,
}

impl Named {
    fn new(address: &str) -> Result<Self> {
        let (host, port) = split(address)
            .and_then(|(host, port)| Some((host, port?)))
            .with_context(|| format!("{address:?} is not a host and a port, like host1:7400"))?;
        let resolved =
            (host.as_str(), port).to_socket_addrs().into_iter().flatten().map(|socket| socket.ip()).collect();
        Ok(Self { host, port, resolved })
    }

    fn is_this_machine(&self) -> bool {
        let has_its_name = whoami::hostname().is_ok_and(|own| own.eq_ignore_ascii_case(&self.host));
        // A kernel may let any address be bound, but routes only from its own. Nothing is sent.
        let is_own = |&ip: &IpAddr| UdpSocket::bind((ip, 0)).and_then(|socket| socket.connect((ip, self.port))).is_ok();
        has_its_name || self.resolved.iter().any(is_own)
    }

    fn is_served_by(&self, listen: SocketAddr) -> bool {
        let has_its_address =
            if listen.ip().is_unspecified() { self.is_this_machine() } else { self.resolved.contains(&listen.ip()) };
        self.port == listen.port() && has_its_address
    }

    /// A machine's own name often stands for loopback on that machine alone, so only an address is listened on as it is.
    fn to_listen_on(&self) -> SocketAddr {
        let is_loopback = self.host == "localhost";
        let named = self.host.parse().ok().or(is_loopback.then_some(Ipv4Addr::LOCALHOST.into()));
        (named.filter(|_| self.is_this_machine()).unwrap_or(self.every_interface()), self.port).into()
    }

    fn every_interface(&self) -> IpAddr {
        let is_only_v6 = !self.resolved.is_empty() && self.resolved.iter().all(IpAddr::is_ipv6);
        if is_only_v6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
    }

    /// This machine's address on the way there. Nothing is sent.
    fn source_address(&self) -> Option<IpAddr> {
        self.resolved.iter().find_map(|&ip| {
            let socket = UdpSocket::bind((self.every_interface(), 0)).ok()?;
            socket.connect((ip, self.port)).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
        })
    }
}

pub struct ServerAddress {
    pub listen: SocketAddr,
    /// The name or address at which the others reach it, unless `advertise` is set.
    pub host: String,
}

impl ServerAddress {
    /// It listens on loopback unless it has peers, and is known by its own entry among those if it has one.
    pub fn find(settings: &Settings, peers: &[String]) -> Result<Self> {
        let peers: Vec<Named> = peers.iter().map(|peer| Named::new(peer)).collect::<Result<_>>().context("peers")?;
        let advertised = settings.advertise.as_deref().map(Named::new).transpose().context("advertise")?;
        let on_this_machine: Vec<&Named> = peers.iter().filter(|peer| peer.is_this_machine()).collect();
        let listen = match (&settings.listen, &advertised, &on_this_machine[..], peers.first()) {
            (Some(listen), ..) => socket_address(listen)?,
            (None, _, _, None) => socket_address(DEFAULT_LISTEN)?,
            (None, Some(own), ..) | (None, None, &[own], _) => own.to_listen_on(),
            (None, None, [], Some(first)) => (first.every_interface(), first.port).into(),
            (None, None, ..) => bail!("several of the peers are on this machine: say which this one is with --listen"),
        };
        let coordinators =
            settings.coordinator.iter().flat_map(|list| &list.0).filter_map(|other| Named::new(other).ok());
        let host = match advertised.as_ref().or_else(|| peers.iter().find(|peer| peer.is_served_by(listen))) {
            Some(own) => own.host.clone(),
            None if !listen.ip().is_unspecified() => listen.ip().to_string(),
            None => match peers.into_iter().chain(coordinators).find_map(|other| other.source_address()) {
                Some(ip) => ip.to_string(),
                None => whoami::hostname().context("this machine has no name: give --advertise")?,
            },
        };
        Ok(Self { listen, host })
    }

    pub fn serves(&self, address: &str) -> bool {
        Named::new(address).is_ok_and(|named| named.is_served_by(self.listen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(listen: Option<&str>, advertise: Option<&str>, peers: &[&str]) -> Result<String> {
        let settings =
            Settings { listen: listen.map(Into::into), advertise: advertise.map(Into::into), ..Settings::default() };
        let found = ServerAddress::find(&settings, &peers.iter().map(ToString::to_string).collect::<Vec<_>>())?;
        Ok(format!("{} as {}", found.listen, found.host))
    }

    #[test]
    fn a_server_listens_on_loopback_unless_its_peers_or_its_settings_say_otherwise() {
        // Addresses that are set aside for examples, to which nothing is sent.
        let (far, farther) = ("203.0.113.1:7500", "https://203.0.113.2:7500/");
        let own_name = whoami::hostname().unwrap().to_lowercase();
        assert_eq!(found(None, None, &[]).unwrap(), "127.0.0.1:7400 as 127.0.0.1");
        assert_eq!(found(None, None, &[far, "127.0.0.2:7600", farther]).unwrap(), "127.0.0.2:7600 as 127.0.0.2");
        assert_eq!(found(None, Some(far), &[far, farther]).unwrap(), "0.0.0.0:7500 as 203.0.113.1");
        assert!(
            found(None, None, &[far, &format!("{own_name}:7600")]).unwrap().ends_with(&format!(":7600 as {own_name}"))
        );
        assert!(found(None, None, &[far, farther]).unwrap().starts_with("0.0.0.0:7500 as "));
        let neighbours = ["localhost:7401", "localhost:7402"];
        assert_eq!(found(Some("127.0.0.1:7402"), None, &neighbours).unwrap(), "127.0.0.1:7402 as localhost");
        assert!(found(None, None, &neighbours).unwrap_err().to_string().contains("--listen"));
        assert!(format!("{:#}", found(None, None, &["203.0.113.1"]).unwrap_err()).contains("not a host and a port"));
    }
}
