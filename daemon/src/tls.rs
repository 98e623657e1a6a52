//! The serving side of TLS, and the dates of certificates.

use std::{ops::RangeInclusive, sync::Arc, time::SystemTime};

use regrow_transport::credentials::{Tls, crypto_provider};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio_rustls::TlsAcceptor;
use tower::BoxError;
use x509_cert::{Certificate, der::Decode};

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

    /// Refuses a certificate that callers would refuse.
    pub fn check_own_certificate(&self) -> Result<(), BoxError> {
        let own = self.own_chain.first().ok_or("there is no certificate")?;
        if !validity(own)?.contains(&SystemTime::now()) {
            return Err("the certificate has expired, or is not valid yet".into());
        }
        self.verify(&self.own_chain).map_err(|error| format!("tls_ca does not vouch for tls_cert: {error}").into())
    }
}

/// When the first of the certificates in a PEM file expires. Those that cannot be parsed are passed over.
pub fn earliest_expiry(pem: &[u8]) -> Option<SystemTime> {
    CertificateDer::pem_slice_iter(pem).filter_map(|der| Some(*validity(&der.ok()?).ok()?.end())).min()
}

fn validity(certificate: &CertificateDer<'_>) -> Result<RangeInclusive<SystemTime>, BoxError> {
    let validity = Certificate::from_der(certificate)?.tbs_certificate.validity;
    Ok(validity.not_before.to_system_time()..=validity.not_after.to_system_time())
}
