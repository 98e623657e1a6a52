//! Reading the tokens and certificates that the settings name.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use regrow_daemon::{
    access::{Grant, Right},
    security::Certificates,
};
use regrow_proto::limits::Invalid;
use regrow_transport::connect::{Tls, TlsIdentity, Token};

use crate::{
    input::{pem, read_text},
    own_certificate::OwnCertificate,
    settings::Settings,
};

/// A secret that is given as such, or as a file.
pub fn secret(name: &str, text: &Option<String>, file: &Option<PathBuf>) -> Result<Option<Token>> {
    text_or_file(name, text, file, Token::new)
}

/// As [`secret`], for a setting that takes several.
pub fn tokens(name: &str, text: &Option<String>, file: &Option<PathBuf>) -> Result<Vec<Token>> {
    text_or_file(name, text, file, Token::list).map(Option::unwrap_or_default)
}

fn text_or_file<T>(
    name: &str,
    text: &Option<String>,
    file: &Option<PathBuf>,
    parse: fn(&str) -> Result<T, Invalid>,
) -> Result<Option<T>> {
    match (text, file) {
        (Some(_), Some(_)) => bail!("both {name} and {name}_file are set: keep one"),
        (Some(text), None) => parse(text).map(Some).context(name.to_owned()),
        (None, Some(file)) => parse(&read_text(file)?).map(Some).with_context(|| file.display().to_string()),
        (None, None) => Ok(None),
    }
}

/// The tokens that a daemon accepts, those of its own `token` first.
pub fn grants(settings: &Settings) -> Result<Vec<Grant>> {
    let secrets = settings.secrets()?;
    let mut grants = Vec::new();
    for (right, name, text, file) in [
        (Right::Cluster, "token", &settings.token, &settings.token_file),
        (Right::Admin, "admin_token", &settings.admin_token, &settings.admin_token_file),
        (Right::Write, "write_token", &settings.write_token, &settings.write_token_file),
        (Right::Read, "read_token", &settings.read_token, &settings.read_token_file),
    ] {
        for token in tokens(name, text, file)? {
            if token.reveal().contains(',') {
                tracing::warn!("{name} has a comma, which is part of the token: several tokens each take a line");
            }
            grants.push(Grant { right, token });
        }
        grants.extend(secrets.iter().map(|secret| Grant { right, token: secret.token(right).clone() }));
    }
    if grants.first().is_some_and(|grant| grant.right != Right::Cluster) {
        bail!("tokens for clients need the cluster's own as well: set token or token_file");
    }
    let rights: BTreeMap<&str, Right> = grants.iter().map(|grant| (grant.token.reveal(), grant.right)).collect();
    ensure!(
        grants.iter().all(|grant| rights[grant.token.reveal()] == grant.right),
        "two rights have the same token, which gives its holders the higher one: make them differ"
    );
    Ok(grants)
}

/// Certificates from their files; none without an authority.
pub fn tls(
    names: &str,
    authority: &Option<PathBuf>,
    cert: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<Tls>> {
    match (authority, cert, key) {
        (None, None, None) => Ok(None),
        (Some(authority), None, None) => Ok(Some(Tls { authority: pem(authority)?, identity: None })),
        (Some(authority), Some(cert), Some(key)) => Ok(Some(Tls {
            authority: pem(authority)?,
            identity: Some(TlsIdentity { certificate: pem(cert)?, key: pem(key)? }),
        })),
        _ => bail!("{names}_ca, {names}_cert and {names}_key go together: set all three"),
    }
}

pub fn etcd_tls(settings: &Settings) -> Result<Option<Tls>> {
    tls("etcd", &settings.etcd_ca, &settings.etcd_cert, &settings.etcd_key)
}

/// What a client trusts: `tls_ca`, or else the authorities of the cluster's secrets.
pub fn authority(settings: &Settings) -> Result<Option<Vec<u8>>> {
    let secrets = settings.secrets()?;
    let of_secrets = || secrets.iter().map(|secret| secret.authority.as_str()).collect::<Vec<_>>().join("\n");
    let given = settings.tls_ca.as_deref().map(pem).transpose()?;
    Ok(given.or_else(|| (!secrets.is_empty()).then(|| of_secrets().into())))
}

/// Those of a node or a coordinator. Certificates of the operator's own take the place of the secret's.
pub fn member_certificates(settings: &Settings, own: &OwnCertificate) -> Result<Certificates> {
    let mut tls = tls("tls", &settings.tls_ca, &settings.tls_cert, &settings.tls_key)?;
    let secrets = settings.secrets()?;
    if let (None, Some(secret), Some(authority)) = (&tls, secrets.first(), authority(settings)?) {
        tls = Some(Tls { authority, identity: Some(own.signed_with(secret)?) });
    }
    Ok(Certificates { serving: tls.clone(), calling: tls })
}

/// S3 clients have no certificates, so a gateway has no authority to check them against.
pub fn gateway_certificates(settings: &Settings, own: &OwnCertificate) -> Result<Certificates> {
    let (prefix, files) = match (&settings.s3_tls_cert, &settings.s3_tls_key) {
        (None, None) => ("tls", (&settings.tls_cert, &settings.tls_key)),
        _ if settings.s3_plain => bail!("both s3_plain and a certificate for S3 are set: keep one"),
        given => ("s3_tls", given),
    };
    let secrets = settings.secrets()?;
    let identity = match files {
        _ if settings.s3_plain => None,
        (Some(cert), Some(key)) => Some(TlsIdentity { certificate: pem(cert)?, key: pem(key)? }),
        (None, None) => secrets.first().map(|secret| own.signed_with(secret)).transpose()?,
        _ => bail!("{prefix}_cert and {prefix}_key go together: set both"),
    };
    Ok(Certificates {
        serving: identity.map(|identity| Tls { authority: Vec::new(), identity: Some(identity) }),
        calling: authority(settings)?.map(|authority| Tls { authority, identity: None }),
    })
}
