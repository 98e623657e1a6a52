//! Tokens and certificates.

use std::{fmt, sync::Arc};

use regrow_proto::limits::Invalid;
use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tower::BoxError;

/// A secret that does not print.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// Takes a token as people paste or save it, with white space around it.
    pub fn new(text: &str) -> Result<Self, Invalid> {
        let text = trim(text);
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Invalid("a token is one word of printable ASCII".into()));
        }
        Ok(Self(text.to_owned()))
    }

    /// Takes one token or more, each on a line of its own. The first is the one to present.
    ///
    /// A comment is refused, because it would be a token that is easy to guess.
    pub fn list(text: &str) -> Result<Vec<Self>, Invalid> {
        let lines: Vec<_> = text.lines().map(trim).filter(|line| !line.is_empty()).collect();
        if lines.is_empty() {
            return Err(Invalid("it is empty, and must have a token".into()));
        }
        if lines.len() > 1 && lines.iter().any(|line| line.starts_with('#')) {
            return Err(Invalid("a list of tokens can have no comment, and no token in it can start with #".into()));
        }
        let tokens = lines.into_iter().map(Self::new).collect::<Result<Vec<_>, _>>();
        tokens.map_err(|_| {
            Invalid("a token is one word of printable ASCII, and several each take a line of their own".into())
        })
    }

    /// The secret itself.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

fn trim(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim()
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// Certificates and keys, as PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Tls {
    /// The authorities that sign the cluster's certificates.
    pub authority: Vec<u8>,
    /// A daemon's own certificate and key. Clients have none.
    pub identity: Option<TlsIdentity>,
}

/// A certificate and its private key, as PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct TlsIdentity {
    /// The certificate.
    pub certificate: Vec<u8>,
    /// The key.
    pub key: Vec<u8>,
}

/// The cryptography beneath all of Regrow's TLS.
pub fn crypto_provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds with only a C compiler")]
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Tls {
    /// The authorities, parsed.
    pub fn roots(&self) -> Result<RootCertStore, BoxError> {
        let mut roots = RootCertStore::empty();
        for authority in CertificateDer::pem_slice_iter(&self.authority) {
            roots.add(authority?)?;
        }
        if roots.is_empty() { Err("the authority's file has no certificate".into()) } else { Ok(roots) }
    }

    /// What a connection to a daemon is made with.
    pub fn client_config(&self) -> Result<ClientConfig, BoxError> {
        let builder = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots()?);
        let mut config = match &self.identity {
            Some(identity) => builder.with_client_auth_cert(identity.chain()?, identity.private_key()?)?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(config)
    }
}

impl TlsIdentity {
    /// The certificate, and any that link it to its authority.
    pub fn chain(&self) -> Result<Vec<CertificateDer<'static>>, BoxError> {
        Ok(CertificateDer::pem_slice_iter(&self.certificate).collect::<Result<_, _>>()?)
    }

    /// The key, parsed.
    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>, BoxError> {
        Ok(PrivateKeyDer::from_pem_slice(&self.key)?)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_is_a_token_and_nothing_else_becomes_one() {
        let tokens = Token::list("\u{feff}new,one\r\n\r\n  old \r\n").unwrap();
        assert_eq!(tokens.iter().map(Token::reveal).collect::<Vec<_>>(), ["new,one", "old"]);
        assert_eq!(Token::list("#alone\n").unwrap()[0].reveal(), "#alone");
        for wrong in ["", " \n", "two words", "# the old one\nsecret", "secret\n#old", "secret\nnot ascii é"] {
            assert!(Token::list(wrong).is_err(), "{wrong:?}");
        }
    }
}
