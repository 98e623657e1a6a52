//! The serving side of TLS, and the dates of certificates.

use std::{net::IpAddr, ops::RangeInclusive, sync::Arc, time::SystemTime};

use regrow_transport::credentials::{Tls, crypto_provider};
use rustls::{
    ServerConfig,
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio_rustls::TlsAcceptor;
use tower::BoxError;
use x509_cert::{
    Certificate,
    der::Decode,
    ext::pkix::{SubjectAltName, name::GeneralName},
};

/// `regrow certs` puts these in every certificate, and other authorities in none.
const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(Debug)]
pub(crate) struct ServerTls {
    config: Arc<ServerConfig>,
    own_chain: Vec<CertificateDer<'static>>,
    /// Absent without an authority, and then no caller is asked for a certificate.
    verifier: Option<Arc<dyn ClientCertVerifier>>,
}

impl ServerTls {
    /// Client certificates are optional in the handshake, as clients have none; the guard asks for
    /// one on calls between daemons.
    pub fn new(tls: &Tls) -> Result<Self, BoxError> {
        let identity = tls.identity.as_ref().ok_or("a daemon needs tls_cert and tls_key")?;
        let verifier = if tls.authority.is_empty() {
            None
        } else {
            let builder = WebPkiClientVerifier::builder_with_provider(tls.roots()?.into(), crypto_provider());
            Some(builder.allow_unauthenticated().build()?)
        };
        let own_chain = identity.chain()?;
        let mut config = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier.clone().unwrap_or_else(WebPkiClientVerifier::no_client_auth))
            .with_single_cert(own_chain.clone(), identity.private_key()?)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self { config: Arc::new(config), own_chain, verifier })
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.config.clone().into()
    }

    /// Refuses a chain that does not lead to one of the authorities, if there are any.
    pub fn verify(&self, chain: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        match (&self.verifier, chain.split_first()) {
            (Some(verifier), Some((own, links))) => verifier.verify_client_cert(own, links, UnixTime::now()).map(drop),
            _ => Ok(()),
        }
    }

    fn own_certificate(&self) -> Result<&CertificateDer<'static>, BoxError> {
        Ok(self.own_chain.first().ok_or("there is no certificate")?)
    }

    /// Refuses a certificate that callers of the `old` one would refuse.
    pub fn check_can_replace(&self, old: &Self) -> Result<(), BoxError> {
        let own = self.own_certificate()?;
        if !validity(own)?.contains(&SystemTime::now()) {
            return Err("the certificate has expired, or is not valid yet".into());
        }
        if let Some(name) = dropped_name(old.own_certificate()?, own)? {
            return Err(
                format!("the certificate is not for {name}, as the old one is: only a restart drops a name").into()
            );
        }
        self.verify(&self.own_chain).map_err(|error| format!("tls_ca does not vouch for tls_cert: {error}").into())
    }
}

/// When the first of the certificates in a PEM file expires. Those that cannot be parsed are passed over.
pub fn earliest_expiry(pem: &[u8]) -> Option<SystemTime> {
    CertificateDer::pem_slice_iter(pem).filter_map(|der| Some(*validity(&der.ok()?).ok()?.end())).min()
}

/// A host that the `old` certificate is for, and the `new` one is not. Loopback counts only where it is the only host.
fn dropped_name(old: &CertificateDer<'_>, new: &CertificateDer<'_>) -> Result<Option<String>, BoxError> {
    let (loopback, others): (Vec<_>, Vec<_>) =
        host_names(old)?.into_iter().partition(|name| LOOPBACK_NAMES.contains(&name.as_str()));
    let (new_names, new) = (host_names(new)?, ParsedCertificate::try_from(new)?);
    let is_kept = |name: &String| {
        new_names.contains(name)
            || ServerName::try_from(name.as_str()).is_ok_and(|name| verify_server_name(&new, &name).is_ok())
    };
    Ok(if others.is_empty() { loopback } else { others }.into_iter().find(|name| !is_kept(name)))
}

fn host_names(certificate: &CertificateDer<'_>) -> Result<Vec<String>, BoxError> {
    let extension = Certificate::from_der(certificate)?.tbs_certificate.get::<SubjectAltName>()?;
    let as_text = |name| match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(octets) => {
            let v4 = <[u8; 4]>::try_from(octets.as_bytes()).map(IpAddr::from);
            let address = v4.or_else(|_| <[u8; 16]>::try_from(octets.as_bytes()).map(IpAddr::from));
            address.ok().map(|address| address.to_string())
        }
        _ => None,
    };
    Ok(extension.into_iter().flat_map(|(_critical, names)| names.0).filter_map(as_text).collect())
}

fn validity(certificate: &CertificateDer<'_>) -> Result<RangeInclusive<SystemTime>, BoxError> {
    let validity = Certificate::from_der(certificate)?.tbs_certificate.validity;
    Ok(validity.not_before.to_system_time()..=validity.not_after.to_system_time())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dropped(old: &str, new: &str) -> Option<String> {
        let [old, new] = [old, new].map(|names| {
            rcgen::generate_simple_self_signed(names.split(' ').map(String::from).collect::<Vec<_>>()).unwrap().cert
        });
        dropped_name(old.der(), new.der()).unwrap()
    }

    #[test]
    fn a_renewal_keeps_every_host_but_loopback() {
        assert_eq!(dropped("localhost ::1 a.example.com 10.0.0.1", "10.0.0.1 *.example.com"), None);
        assert_eq!(dropped("*.example.com", "*.example.com other.example.org"), None);
        for (old, new, name) in [
            ("localhost a.example.com", "localhost b.example.com", "a.example.com"),
            ("a.example.com fd00::1", "a.example.com fd00::2", "fd00::1"),
            ("*.example.com", "a.example.com", "*.example.com"),
            ("127.0.0.1", "10.0.0.1", "127.0.0.1"),
        ] {
            assert_eq!(dropped(old, new).as_deref(), Some(name));
        }
    }
}
