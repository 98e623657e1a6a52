//! Telling virtual-host style from path style.

use std::{cmp::Reverse, io};

/// The gateway's domains, longest first. Under any other host, the path names the bucket.
pub struct Hosts(Vec<String>);

impl Hosts {
    pub fn new(domains: &[String]) -> io::Result<Self> {
        let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if let Some(domain) = domains.iter().find(|domain| !domain.split('.').all(is_label)) {
            return Err(io::Error::other(format!(
                "{domain:?} is not a domain: give a name like s3.example.com, with no scheme or port"
            )));
        }
        let mut domains: Vec<String> = domains.iter().map(|domain| domain.to_ascii_lowercase()).collect();
        domains.sort_by_key(|domain| Reverse(domain.len()));
        Ok(Self(domains))
    }

    /// The bucket that a `Host` header names, if it names one.
    pub fn bucket(&self, host: &str) -> Option<String> {
        let name = host.split(':').next()?.trim_end_matches('.').to_ascii_lowercase();
        let mut fronts = self.0.iter().filter_map(|domain| name.strip_suffix(domain));
        let front = fronts.find(|front| front.is_empty() || front.ends_with('.'))?;
        front.strip_suffix('.').map(str::to_owned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_under_a_domain_is_a_bucket() {
        let hosts = Hosts::new(&["example.com".into(), "S3.example.com".into()]).unwrap();
        assert_eq!(hosts.bucket("my.photos.s3.example.com:7480").as_deref(), Some("my.photos"));
        assert_eq!(hosts.bucket("Logs3.example.com.").as_deref(), Some("logs3"));
        for host in ["s3.example.com", "example.com:80", "notexample.com", "gateway:7480", "[::1]:7480"] {
            assert_eq!(hosts.bucket(host), None, "{host}");
        }
        assert!(Hosts::new(&["https://example.com".into()]).is_err());
    }
}
