//! Finding a client's address behind reverse proxies.

use std::{net::IpAddr, str::FromStr};

use http::HeaderMap;
use ipnet::IpNet;

/// The proxies whose `X-Forwarded-For` is believed. Anyone else could claim any address in it.
#[derive(Clone, Debug, Default)]
pub struct TrustedProxies(Vec<IpNet>);

/// Reads addresses and networks, with commas between them.
impl FromStr for TrustedProxies {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let network = |text: &str| {
            let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| format!("{text:?} is not an address like 10.0.0.5 or a network like 10.0.0.0/24"))
        };
        list.split(',').map(str::trim).filter(|text| !text.is_empty()).map(network).collect::<Result<_, _>>().map(Self)
    }
}

impl TrustedProxies {
    /// Each proxy appends the address that it was called from, so the list is believed from its end.
    pub(crate) fn client_address(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        let hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
        let mut hops = hops.map_while(|hop| hop.trim().parse::<IpAddr>().ok());
        let mut client = peer.to_canonical();
        while self.0.iter().any(|network| network.contains(&client))
            && let Some(hop) = hops.next()
        {
            client = hop.to_canonical();
        }
        client
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_hops_that_trusted_proxies_have_added_are_believed() {
        let proxies: TrustedProxies = "127.0.0.1, 10.0.0.0/24".parse().unwrap();
        for (peer, lines, client) in [
            ("192.0.2.1", &["192.0.2.2"][..], "192.0.2.1"),
            ("127.0.0.1", &[], "127.0.0.1"),
            ("::ffff:127.0.0.1", &["192.0.2.2"], "192.0.2.2"),
            ("127.0.0.1", &["192.0.2.3, 192.0.2.2, 10.0.0.7"], "192.0.2.2"),
            ("127.0.0.1", &["192.0.2.3", "192.0.2.2"], "192.0.2.2"),
            ("127.0.0.1", &["192.0.2.3, unknown"], "127.0.0.1"),
        ] {
            let headers =
                lines.iter().map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap())).collect();
            assert_eq!(proxies.client_address(peer.parse().unwrap(), &headers).to_string(), client, "{lines:?}");
        }
        assert!("proxy.example.com".parse::<TrustedProxies>().is_err());
    }
}
