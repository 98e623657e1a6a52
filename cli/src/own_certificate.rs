//! The certificate that a daemon makes for itself with the cluster's secret. It is never stored.

use std::{
    collections::BTreeSet,
    sync::Mutex,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use regrow_transport::connect::TlsIdentity;

use crate::{address::host_of, certs, cluster_secret::ClusterSecret, settings::Settings};

const RENEW_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);

pub struct OwnCertificate {
    hosts: Vec<String>,
    latest: Mutex<Option<Issued>>,
}

struct Issued {
    identity: TlsIdentity,
    authority: String,
    when: SystemTime,
}

impl OwnCertificate {
    /// It is for every name that the settings give the daemon. Any of the peers may be its own.
    pub fn new(settings: &Settings) -> Result<Self> {
        let [peers, domains, further] =
            [&settings.peers, &settings.s3_domains, &settings.tls_names].map(|list| list.clone().unwrap_or_default().0);
        certs::check_hosts(&further).context("tls_names")?;
        let addresses = [&settings.advertise, &settings.advertise_client, &settings.listen, &settings.s3_listen];
        let hosts: BTreeSet<String> =
            (addresses.into_iter().flatten().chain(&peers).filter_map(|address| host_of(address)))
                .chain(domains.into_iter().flat_map(|domain| [format!("*.{domain}"), domain]))
                .chain(further)
                .chain(whoami::hostname())
                .filter(|host| certs::is_host(host))
                .collect();
        Ok(Self { hosts: hosts.into_iter().collect(), latest: Mutex::default() })
    }

    pub fn is_for(&self, host: &str) -> bool {
        certs::LOOPBACK_NAMES.contains(&host) || self.hosts.iter().any(|own| own.eq_ignore_ascii_case(host))
    }

    /// The same one, until it is due for renewal or the clock or the secret has changed.
    pub fn signed_with(&self, secret: &ClusterSecret) -> Result<TlsIdentity> {
        let mut latest = self.latest.lock().expect("nothing panics while it makes a certificate");
        let is_fresh = |issued: &&Issued| {
            issued.authority == secret.authority
                && issued.when.elapsed().unwrap_or_else(|ahead| ahead.duration()) < RENEW_AFTER
        };
        if let Some(issued) = latest.as_ref().filter(is_fresh) {
            return Ok(issued.identity.clone());
        }
        let identity = secret.certify(self.hosts.clone())?;
        *latest =
            Some(Issued { identity: identity.clone(), authority: secret.authority.clone(), when: SystemTime::now() });
        Ok(identity)
    }
}
