//! The certificates that daemons have reported as about to expire.

use std::{
    collections::BTreeMap,
    time::{Duration, UNIX_EPOCH},
};

use regrow_proto::{
    limits::{MAX_CAUSE_LEN, MAX_NODES, at_most},
    v1::{CertificateReport, Empty, certificate_report::Expiry},
};

use super::StatusReporter;
use crate::error::{Error, Result};

/// A daemon that has not repeated its report for this long has gone.
const MEMORY_MS: u64 = 60_000;
const MAX_DAEMONS: usize = 2 * MAX_NODES;
const MAX_CERTIFICATES: usize = 8;
const MAX_WARNINGS: usize = 8;
/// The first moment of the year 10000, which no certificate reaches and no date can show.
const END_OF_DATES_MS: u64 = 253_402_300_800_000;

/// By daemon.
#[derive(Default)]
pub(super) struct CertificateReports(BTreeMap<String, Received>);

struct Received {
    expiring: Vec<Expiry>,
    at_ms: u64,
}

impl StatusReporter {
    pub async fn report_certificates(&self, report: CertificateReport) -> Result<Empty> {
        at_most("bytes in a daemon's name", report.daemon.len(), MAX_CAUSE_LEN)?;
        at_most("certificates", report.expiring.len(), MAX_CERTIFICATES)?;
        for expiry in &report.expiring {
            at_most("bytes in a setting's name", expiry.setting.len(), MAX_CAUSE_LEN)?;
            if expiry.expires_ms >= END_OF_DATES_MS {
                return Err(Error::invalid("no certificate expires that late"));
            }
        }
        self.certificates.lock().insert(report, self.term.now_ms());
        Ok(Empty {})
    }
}

impl CertificateReports {
    fn insert(&mut self, report: CertificateReport, now_ms: u64) {
        self.0.remove(&report.daemon);
        if self.0.len() == MAX_DAEMONS {
            self.forget_the_silent(now_ms);
        }
        if self.0.len() < MAX_DAEMONS {
            self.0.insert(report.daemon, Received { expiring: report.expiring, at_ms: now_ms });
        }
    }

    fn forget_the_silent(&mut self, now_ms: u64) {
        self.0.retain(|_, received| received.at_ms + MEMORY_MS > now_ms);
    }

    /// One for each certificate, however many daemons have it.
    pub fn warnings(&mut self, now_ms: u64) -> Vec<String> {
        self.forget_the_silent(now_ms);
        let mut holders: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (daemon, received) in &self.0 {
            for expiry in &received.expiring {
                holders.entry((expiry.expires_ms, &expiry.setting)).or_default().push(daemon);
            }
        }
        let warning = |((expires_ms, setting), daemons): ((u64, _), Vec<_>)| {
            let others =
                if daemons.len() > 1 { format!(" (and of {} more)", daemons.len() - 1) } else { String::new() };
            let date = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(expires_ms));
            format!("a certificate in {setting} of {}{others} is valid only until {date}: renew it", daemons[0])
        };
        holders.into_iter().take(MAX_WARNINGS).map(warning).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(daemon: &str, expiring: &[(&str, u64)]) -> CertificateReport {
        let expiry = |&(setting, expires_ms): &(&str, u64)| Expiry { setting: setting.into(), expires_ms };
        CertificateReport { daemon: daemon.into(), expiring: expiring.iter().map(expiry).collect() }
    }

    #[test]
    fn a_certificate_is_named_once_until_it_is_renewed_or_its_daemons_have_gone() {
        let mut reports = CertificateReports::default();
        reports.insert(report("a", &[("tls_ca", 2000)]), 0);
        reports.insert(report("b", &[("tls_ca", 2000), ("tls_cert", 1000)]), 0);
        assert_eq!(
            reports.warnings(1),
            [
                "a certificate in tls_cert of b is valid only until 1970-01-01T00:00:01Z: renew it",
                "a certificate in tls_ca of a (and of 1 more) is valid only until 1970-01-01T00:00:02Z: renew it",
            ]
        );
        reports.insert(report("b", &[]), 2);
        assert_eq!(reports.warnings(2).len(), 1);
        assert!(reports.warnings(MEMORY_MS).is_empty());
    }
}
