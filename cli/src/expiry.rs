//! Warning of a daemon's certificates before they expire, in its log and through the leading coordinator's status.

use std::convert::Infallible;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use regrow_daemon::job::{Job, Jobs};
use regrow_daemon::{security::Security, tls::earliest_expiry};
use regrow_proto::{
    id::RequestId,
    limits::short_cause,
    v1::{CertificateReport, admin_client::AdminClient, certificate_report::Expiry},
};
use regrow_transport::{connect::Tls, coordinators::Coordinators};
use tokio::time::Instant;

use crate::{credentials, settings::Settings};

const WARN_WITHIN: Duration = Duration::from_secs(30 * 24 * 3600);
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// Well within the time for which a coordinator remembers a report.
const REPEAT_EVERY: Duration = Duration::from_secs(15);
const CALL_DEADLINE: Duration = Duration::from_secs(5);

pub struct ExpiryWatch {
    daemon: String,
    security: Security,
    /// The setting that names the certificate which it serves with.
    own_setting: &'static str,
    /// A coordinator's, as they were at its start.
    etcd: Option<Tls>,
    /// Absent for a coordinator that has not been told of any.
    coordinators: Option<Coordinators>,
    /// Present in a coordinator.
    local: Option<regrow_coordinator::Handle>,
}

struct Watching {
    watch: ExpiryWatch,
    logged: Vec<Expiry>,
    reported: Vec<Expiry>,
    reported_at: Instant,
}

impl Job for Watching {
    type Error = Infallible;

    fn name(&self) -> &'static str {
        "certificates"
    }

    async fn step(&mut self) -> Result<Duration, Infallible> {
        let expiring = self.watch.expiring();
        for Expiry { setting, expires_ms } in expiring.iter().filter(|expiry| !self.logged.contains(*expiry)) {
            let until = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(*expires_ms));
            tracing::warn!("a certificate in {setting} is valid only until {until}: renew it");
        }
        self.logged.clone_from(&expiring);
        let is_due = expiring != self.reported || (!expiring.is_empty() && self.reported_at.elapsed() >= REPEAT_EVERY);
        let report = CertificateReport { daemon: self.watch.daemon.clone(), expiring: expiring.clone() };
        if is_due && self.watch.report(report).await {
            self.reported = expiring;
            self.reported_at = Instant::now();
        }
        Ok(CHECK_EVERY)
    }
}

impl ExpiryWatch {
    /// `role` is `node`, `gateway` or `server`.
    pub fn new(role: &str, url: &str, settings: &Settings, security: &Security) -> Result<Self> {
        let coordinators = Coordinators::new(&security.connector(), &settings.coordinators())?;
        let is_s3 = role == "gateway" && settings.s3_tls_cert.is_some();
        Ok(Self {
            daemon: name(role, url),
            security: security.clone(),
            own_setting: if is_s3 { "s3_tls_cert" } else { "tls_cert" },
            etcd: None,
            coordinators: Some(coordinators),
            local: None,
        })
    }

    pub fn of_coordinator(
        daemon: &regrow_coordinator::Coordinator,
        url: &str,
        settings: &Settings,
        security: &Security,
    ) -> Self {
        let listed = settings.coordinator.as_ref();
        Self {
            daemon: name("coordinator", url),
            security: security.clone(),
            own_setting: "tls_cert",
            etcd: settings.etcd.as_ref().and_then(|_| credentials::etcd_tls(settings).ok()?),
            coordinators: listed.and_then(|urls| Coordinators::new(&security.connector(), &urls.0).ok()),
            local: Some(daemon.handle()),
        }
    }

    /// Watches for as long as the program runs.
    pub fn start(self) {
        let job = Watching { watch: self, logged: Vec::new(), reported: Vec::new(), reported_at: Instant::now() };
        Jobs::default().start(job);
    }

    fn expiring(&self) -> Vec<Expiry> {
        let certificates = self.security.credentials().certificates;
        let authority = |tls: &Option<Tls>| earliest_expiry(&tls.as_ref()?.authority);
        let own = |tls: &Option<Tls>| earliest_expiry(&tls.as_ref()?.identity.as_ref()?.certificate);
        let all = [
            (self.own_setting, own(&certificates.serving)),
            ("tls_ca", authority(&certificates.calling)),
            ("etcd_cert", own(&self.etcd)),
            ("etcd_ca", authority(&self.etcd)),
        ];
        let if_soon = |(setting, expires): (&str, Option<SystemTime>)| {
            let expires = expires.filter(|expires| *expires < SystemTime::now() + WARN_WITHIN)?;
            Some(Expiry {
                setting: setting.into(),
                expires_ms: expires.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64,
            })
        };
        all.into_iter().filter_map(if_soon).collect()
    }

    /// Whether a leader has taken it.
    async fn report(&self, report: CertificateReport) -> bool {
        if let Some(local) = &self.local
            && local.report_certificates(report.clone()).await
        {
            return true;
        }
        let Some(coordinators) = &self.coordinators else { return false };
        let send = |channel| {
            let request = self.security.connector().request(RequestId::random(), report.clone());
            async move { AdminClient::new(channel).report_certificates(request).await }
        };
        coordinators.call(CALL_DEADLINE, send).await.is_ok()
    }
}

/// The URL alone may be the same on every host.
fn name(role: &str, url: &str) -> String {
    short_cause(&format!("the {role} on {} at {url}", whoami::hostname().unwrap_or_default()))
}
