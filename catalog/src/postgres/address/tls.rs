//! libpq's `sslmode`, and the settings and files that go with it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, SupportedProtocolVersion, crypto,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    version::{TLS12, TLS13},
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    url::{Parameters, bad_url, unsupported},
    verifier::{Trusted, Verifier},
};
use crate::error::{Error, Result};

/// libpq's names for the versions of TLS, from the oldest, and those of them that rustls has.
static VERSIONS: [(&str, Option<&SupportedProtocolVersion>); 4] =
    [("TLSv1", None), ("TLSv1.1", None), ("TLSv1.2", Some(&TLS12)), ("TLSv1.3", Some(&TLS13))];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Mode {
    pub fn first_attempt(self) -> SslMode {
        match self {
            Self::Disable | Self::Allow => SslMode::Disable,
            Self::Prefer => SslMode::Prefer,
            Self::Require | Self::VerifyCa | Self::VerifyFull => SslMode::Require,
        }
    }
}

#[derive(Clone)]
enum Authority {
    System,
    File(PathBuf),
}

impl Authority {
    fn load(&self) -> Result<Trusted> {
        let certificates = match self {
            Self::System => rustls_native_certs::load_native_certs().certs,
            Self::File(path) => certificates(path)?,
        };
        Trusted::new(certificates).ok_or_else(|| bad_url("has an sslrootcert that gives no usable authority"))
    }
}

#[derive(Clone)]
struct Identity {
    certificate: PathBuf,
    key: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub mode: Mode,
    /// If there is one, the server's certificate is checked, whatever the mode.
    authority: Option<Authority>,
    identity: Option<Identity>,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_server_name: bool,
}

impl Tls {
    pub(super) fn off() -> Self {
        let versions = rustls::DEFAULT_VERSIONS.to_vec();
        Self { mode: Mode::Disable, authority: None, identity: None, versions, sends_server_name: false }
    }

    pub(super) fn new(parameters: &Parameters, home: Option<&Path>) -> Result<Self> {
        let at_home = |name: &str| home.map(|home| home.join(".postgresql").join(name)).filter(|path| path.exists());
        let file = |name: &str, default: &str| parameters.get(name).map(PathBuf::from).or_else(|| at_home(default));
        let authority = match parameters.get("sslrootcert") {
            Some("system") => Some(Authority::System),
            _ => file("sslrootcert", "root.crt").map(Authority::File),
        };
        let mode = mode(parameters, authority.as_ref())?;
        if mode == Mode::Disable {
            return Ok(Self::off());
        }
        if let (Some(Authority::File(_)), Some(revoked)) = (&authority, at_home("root.crl")) {
            return Err(unusable(&revoked, "regrow cannot check a list of revoked certificates, as libpq would"));
        }
        let identity = match (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key")) {
            _ if parameters.get("sslcertmode") == Some("disable") => None,
            (Some(certificate), Some(key)) => Some(Identity { certificate, key }),
            (None, None) => None,
            _ => return Err(bad_url("needs both sslcert and sslkey, or neither")),
        };
        let sends_server_name = parameters.get("sslsni").is_none_or(|value| value.starts_with('1'));
        let tls = Self { mode, authority, identity, versions: versions(parameters)?, sends_server_name };
        tls.connector()?;
        Ok(tls)
    }

    /// Reads the files anew, so that a renewed certificate needs no restart.
    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        #[allow(deprecated, reason = "the daemons' own listeners use ring too")]
        let provider = Arc::new(crypto::ring::default_provider());
        let verifier = Verifier {
            trusted: self.authority.as_ref().map(Authority::load).transpose()?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&self.versions)
            .map_err(|error| Error::invalid(error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some(Identity { certificate, key }) => {
                let private_key = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, error))?;
                let config = builder.with_client_auth_cert(certificates(certificate)?, private_key);
                config.map_err(|error| unusable(certificate, error))?
            }
        };
        config.enable_sni = self.sends_server_name;
        Ok(MakeRustlsConnect::new(config))
    }
}

fn mode(parameters: &Parameters, authority: Option<&Authority>) -> Result<Mode> {
    let trusts_the_system = matches!(authority, Some(Authority::System));
    let requires_tls = match parameters.get("requiressl") {
        None | Some("0") => false,
        Some("1") => true,
        Some(_) => return Err(unsupported("requiressl", "make it 0 or 1")),
    };
    let mode = match parameters.get("sslmode") {
        None if trusts_the_system => Mode::VerifyFull,
        None if requires_tls => Mode::Require,
        Some("disable") => Mode::Disable,
        Some("allow") => Mode::Allow,
        Some("prefer") | None => Mode::Prefer,
        Some("require") => Mode::Require,
        Some("verify-ca") => Mode::VerifyCa,
        Some("verify-full") => Mode::VerifyFull,
        Some(_) => return Err(bad_url("needs disable, allow, prefer, require, verify-ca or verify-full for sslmode")),
    };
    if requires_tls && mode.first_attempt() != SslMode::Require {
        return Err(unsupported("requiressl", "sslmode allows a connection without TLS, so leave out one of the two"));
    }
    if trusts_the_system && mode != Mode::VerifyFull {
        return Err(bad_url("needs sslmode=verify-full with sslrootcert=system, as anyone can get such a certificate"));
    }
    if authority.is_none() && matches!(mode, Mode::VerifyCa | Mode::VerifyFull) {
        return Err(bad_url("asks for a check of the certificate: add sslrootcert=FILE, or sslrootcert=system"));
    }
    Ok(mode)
}

fn versions(parameters: &Parameters) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let position = |name: &str, default: usize| {
        let Some(value) = parameters.get(name) else { return Ok(default) };
        let position = VERSIONS.iter().position(|(known, _)| known.eq_ignore_ascii_case(value));
        position.ok_or_else(|| unsupported(name, "make it TLSv1.2 or TLSv1.3"))
    };
    let oldest = position("ssl_min_protocol_version", 0)?;
    let newest = position("ssl_max_protocol_version", VERSIONS.len() - 1)?;
    let versions: Vec<_> = (oldest..=newest).filter_map(|position| VERSIONS[position].1).collect();
    if versions.is_empty() {
        return Err(unsupported("ssl_max_protocol_version", "make it at least TLSv1.2 and ssl_min_protocol_version"));
    }
    Ok(versions)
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
