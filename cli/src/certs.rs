//! `regrow certs`: a private authority, and certificates that it signs for daemons.

use std::{
    fs,
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use regrow_transport::connect::TlsIdentity;
use serde_json::json;
use time::{Duration, OffsetDateTime};

use crate::{input::read_text, settings::Global};

const AUTHORITY_LIFE: Duration = Duration::days(10 * 365);
/// With [`BACKDATING`], this stays within the 825 days that Apple's systems allow a server's certificate.
const DAEMON_LIFE: Duration = Duration::days(2 * 365);
/// For hosts whose clock is behind.
const BACKDATING: Duration = Duration::days(90);
pub const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the files. An authority that is there already is used again
    dir: PathBuf,
    /// Names and IP addresses at which the daemons are reached, besides localhost
    #[arg(long, value_name = "HOST[,…]", value_delimiter = ',')]
    host: Vec<String>,
    /// What to call the certificate, so that each host can have its own
    #[arg(long, default_value = "daemon")]
    name: String,
}

pub fn run(args: Args, global: &Global) -> Result<()> {
    ensure!(
        args.name != "ca" && !args.name.is_empty() && !args.name.contains('/'),
        "{:?} cannot name a certificate",
        args.name
    );
    check_hosts(&args.host)?;
    fs::create_dir_all(&args.dir).with_context(|| format!("cannot make {}", args.dir.display()))?;
    let file = |name: &str, ending: &str| args.dir.join(format!("{name}.{ending}"));
    let ca = file("ca", "pem");
    let ca_key = file("ca", "key");
    let cert = file(&args.name, "pem");
    let key = file(&args.name, "key");
    ensure!(
        !cert.exists() && !key.exists(),
        "{} exists already: remove it and its key, or choose another --name",
        cert.display()
    );

    let authority_key = if ca.exists() || ca_key.exists() {
        KeyPair::from_pem(&read_text(&ca_key)?).with_context(|| format!("{} is not a key", ca_key.display()))?
    } else {
        let authority_key = KeyPair::generate()?;
        write_new(&ca_key, authority_key.serialize_pem(), 0o600)?;
        write_new(&ca, &authority_certificate(&authority_key, AUTHORITY_LIFE)?, 0o644)?;
        authority_key
    };

    let daemon = issue(&args.name, args.host, authority_key)?;
    write_new(&key, &daemon.key, 0o600)?;
    write_new(&cert, &daemon.certificate, 0o644)?;

    global.report(
        &json!({ "tls_ca": ca, "tls_cert": cert, "tls_key": key }),
        format!(
            "# Every daemon needs these settings, and clients only the first.\n# Keep {} off the cluster's hosts.\ntls_ca = {ca:?}\ntls_cert = {cert:?}\ntls_key = {key:?}",
            ca_key.display()
        ),
    )
}

pub fn is_host(host: &str) -> bool {
    host.parse::<std::net::IpAddr>().is_ok()
        || (!host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._*".contains(c)))
}

pub fn check_hosts(hosts: &[String]) -> Result<()> {
    match hosts.iter().find(|host| !is_host(host)) {
        Some(host) => bail!("{host:?} is not a host name or an IP address: leave out any scheme and port"),
        None => Ok(()),
    }
}

/// As PEM.
pub fn authority_certificate(key: &KeyPair, life: Duration) -> Result<String> {
    Ok(authority_params(life)?.self_signed(key)?.pem())
}

/// A new key, with a daemon's certificate for these hosts and for loopback.
pub fn issue(name: &str, hosts: Vec<String>, authority_key: KeyPair) -> Result<TlsIdentity> {
    let hosts = LOOPBACK_NAMES.map(String::from).into_iter().chain(hosts).collect();
    let mut daemon = params(name, hosts, DAEMON_LIFE)?;
    daemon.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    daemon.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    let certificate = daemon.signed_by(&key, &Issuer::new(authority_params(AUTHORITY_LIFE)?, authority_key))?;
    Ok(TlsIdentity { certificate: certificate.pem().into(), key: key.serialize_pem().into() })
}

fn authority_params(life: Duration) -> Result<CertificateParams> {
    let mut authority = params("Regrow cluster authority", Vec::new(), life)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(authority)
}

fn params(name: &str, hosts: Vec<String>, life: Duration) -> Result<CertificateParams> {
    let now = OffsetDateTime::now_utc();
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = now - BACKDATING;
    params.not_after = now + life;
    Ok(params)
}

pub fn write_new(path: &Path, text: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    let file = fs::File::options().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_ref()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}
