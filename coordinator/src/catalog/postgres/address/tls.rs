//! libpq's `sslmode`, and the files that go with it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::{Parameters, bad_url};
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone)]
enum Authority {
    System,
    File(PathBuf),
}

#[derive(Clone)]
struct Identity {
    certificate: PathBuf,
    key: PathBuf,
}

/// How to connect, and how to try once more if the server refuses that.
pub(crate) struct Attempts {
    pub first: SslMode,
    pub fallback: Option<SslMode>,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub(super) mode: Mode,
    /// Only in the modes that check the server's certificate.
    authority: Option<Authority>,
    identity: Option<Identity>,
}

impl Tls {
    pub(super) const NONE: Self = Self { mode: Mode::Disable, authority: None, identity: None };

    pub(super) fn new(parameters: &Parameters, home: Option<&Path>) -> Result<Self> {
        let file = |name: &str, default: &str| {
            let default = home.map(|home| home.join(".postgresql").join(default)).filter(|path| path.exists());
            parameters.get(name).map(PathBuf::from).or(default)
        };
        let authority = match parameters.get("sslrootcert") {
            Some("system") => Some(Authority::System),
            _ => file("sslrootcert", "root.crt").map(Authority::File),
        };
        let mode = mode(parameters.get("sslmode"), authority.as_ref())?;
        let identity = match (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key")) {
            (Some(certificate), Some(key)) => Some(Identity { certificate, key }),
            (None, None) => None,
            _ => return Err(bad_url("needs both sslcert and sslkey, or neither")),
        };
        let tls = match mode {
            Mode::Disable => Self::NONE,
            Mode::Allow | Mode::Prefer => Self { mode, authority: None, identity },
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => Self { mode, authority, identity },
        };
        tls.connector()?;
        Ok(tls)
    }

    pub fn attempts(&self) -> Attempts {
        match self.mode {
            Mode::Disable => Attempts { first: SslMode::Disable, fallback: None },
            Mode::Allow => Attempts { first: SslMode::Disable, fallback: Some(SslMode::Require) },
            Mode::Prefer => Attempts { first: SslMode::Prefer, fallback: Some(SslMode::Disable) },
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => Attempts { first: SslMode::Require, fallback: None },
        }
    }

    /// Reads the files anew, so that a renewed certificate needs no restart.
    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        #[allow(deprecated, reason = "the daemons' own listeners use ring too")]
        let provider = Arc::new(crypto::ring::default_provider());
        let verifier = Verifier {
            trusted: self.authority.as_ref().map(Trusted::load).transpose()?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::invalid(error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some(Identity { certificate, key }) => {
                let private_key = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, error))?;
                let config = builder.with_client_auth_cert(certificates(certificate)?, private_key);
                config.map_err(|error| unusable(certificate, error))?
            }
        };
        Ok(MakeRustlsConnect::new(config))
    }
}

fn mode(name: Option<&str>, authority: Option<&Authority>) -> Result<Mode> {
    let trusts_the_system = matches!(authority, Some(Authority::System));
    let mode = match name {
        None if trusts_the_system => Mode::VerifyFull,
        Some("disable") => Mode::Disable,
        Some("allow") => Mode::Allow,
        Some("prefer") | None => Mode::Prefer,
        Some("require") => Mode::Require,
        Some("verify-ca") => Mode::VerifyCa,
        Some("verify-full") => Mode::VerifyFull,
        Some(_) => return Err(bad_url("needs disable, allow, prefer, require, verify-ca or verify-full for sslmode")),
    };
    if trusts_the_system && mode != Mode::VerifyFull {
        return Err(bad_url("needs sslmode=verify-full with sslrootcert=system, as anyone can get such a certificate"));
    }
    if authority.is_none() && matches!(mode, Mode::VerifyCa | Mode::VerifyFull) {
        return Err(bad_url("asks for a check of the certificate: add sslrootcert=FILE, or sslrootcert=system"));
    }
    Ok(mode)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match found.map_err(|error| unusable(path, error))? {
        none if none.is_empty() => Err(unusable(path, "it holds no certificate in PEM form")),
        certificates => Ok(certificates),
    }
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::invalid(format!("cannot use {} for PostgreSQL: {why}", path.display()))
}

#[derive(Debug)]
struct Trusted {
    roots: RootCertStore,
    /// A server may show one of these itself, as one with a self-signed certificate does.
    certificates: Vec<CertificateDer<'static>>,
}

impl Trusted {
    fn load(authority: &Authority) -> Result<Self> {
        let certificates = match authority {
            Authority::System => rustls_native_certs::load_native_certs().certs,
            Authority::File(path) => certificates(path)?,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        if roots.is_empty() {
            return Err(bad_url("has an sslrootcert that gives no usable authority"));
        }
        Ok(Self { roots, certificates })
    }
}

#[derive(Debug)]
struct Verifier {
    trusted: Option<Trusted>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trusted) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        let algorithms = self.algorithms.all;
        match verify_server_cert_signed_by_trust_anchor(&parsed, &trusted.roots, intermediates, now, algorithms) {
            // OpenSSL marks a self-signed certificate as an authority's, which rustls objects to in
            // a server. It has checked the dates by then, and reports those with errors of their own.
            Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(_)))
                if trusted.certificates.contains(certificate) => {}
            outcome => outcome?,
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
