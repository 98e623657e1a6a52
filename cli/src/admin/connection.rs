//! `regrow credentials`: a folder with all that an operator or an application needs to connect.

use std::{
    fs,
    os::unix::fs::DirBuilderExt,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use regrow_client::KeyRights;
use regrow_daemon::access::Right;
use serde_json::json;

use crate::{
    address, certs,
    cluster_secret::ClusterSecret,
    credentials, gateway,
    objects::bucket_name,
    own_certificate::OwnCertificate,
    settings::{Global, Settings, socket_address},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("holder").required(true))]
pub struct Args {
    /// The folder to make
    dir: PathBuf,
    /// For `regrow` and the client library: the token of this right
    #[arg(long, value_enum, group = "holder")]
    right: Option<ClientRight>,
    /// For an S3 client: make a key of this name
    #[arg(long, value_name = "NAME", group = "holder", requires = "buckets")]
    key: Option<String>,
    /// A bucket that the key opens; give as many as it needs
    #[arg(long = "bucket", value_name = "BUCKET", value_delimiter = ',', conflicts_with = "right")]
    buckets: Vec<String>,
    /// Let the key list and read, and change nothing
    #[arg(long, conflicts_with = "right")]
    read_only: bool,
    /// Where the S3 client is to connect, such as a load balancer [default: the first peer, at the port of s3_listen]
    #[arg(long, value_name = "URL", conflicts_with = "right")]
    endpoint: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ClientRight {
    Read,
    Write,
    Admin,
}

const ENDPOINT_VARIABLE: &str = "AWS_ENDPOINT_URL";

type Variables = Vec<(&'static str, String)>;

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let settings = global.settings(&())?;
    let dir = path::absolute(&args.dir)?;
    ensure!(!dir.exists(), "{} exists already: name a new folder", dir.display());
    let token = args.right.map(|right| token(right, settings.secrets()?)).transpose()?;
    let authority = credentials::authority(&settings)?;
    // Before the key, whose secret would be lost without a folder for it.
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&dir)
        .with_context(|| format!("cannot make {}", dir.display()))?;

    let mut variables = match token {
        Some(token) => vec![
            ("REGROW_COORDINATOR", settings.coordinators().join(",")),
            ("REGROW_TOKEN_FILE", write(&dir, "token", token + "\n")?),
        ],
        None => {
            make_key(&args, &settings, authority.is_some(), global).await.inspect_err(|_| drop(fs::remove_dir(&dir)))?
        }
    };
    // A load balancer may show a certificate of another authority, and so may a gateway that was given one.
    let own_certificate = OwnCertificate::new(&settings)?;
    let is_a_host = |endpoint: &String| address::host_of(endpoint).is_some_and(|host| own_certificate.is_for(&host));
    let s3_has_the_clusters = settings.s3_tls_cert.is_none() && args.endpoint.as_ref().is_none_or(is_a_host);
    if let Some(authority) = authority.filter(|_| args.right.is_some() || s3_has_the_clusters) {
        variables.push((
            if args.right.is_some() { "REGROW_TLS_CA" } else { "AWS_CA_BUNDLE" },
            write(&dir, "ca.pem", authority)?,
        ));
    }
    let export = |(name, value): &(&str, String)| Ok(format!("export {name}={}\n", shlex::try_quote(value)?));
    let env = write(&dir, "env", variables.iter().map(export).collect::<Result<String>>()?)?;
    let endpoint = variables.iter().find(|(name, _)| *name == ENDPOINT_VARIABLE).map(|(_, url)| url);
    let for_s3 = endpoint.map(|url| format!(" for S3 at {url}")).unwrap_or_default();
    global.report(
        &json!({ "dir": dir, "env": env, "endpoint": endpoint }),
        format!("made {}{for_s3}. A shell takes it up with: . {}", dir.display(), shlex::try_quote(&env)?),
    )
}

fn token(right: ClientRight, secrets: &[ClusterSecret]) -> Result<String> {
    let secret = secrets.first().context("the tokens come from the cluster's secret: give --secret-file")?;
    let right = match right {
        ClientRight::Read => Right::Read,
        ClientRight::Write => Right::Write,
        ClientRight::Admin => Right::Admin,
    };
    Ok(secret.token(right).reveal().into())
}

async fn make_key(args: &Args, settings: &Settings, has_tls: bool, global: &Global) -> Result<Variables> {
    let endpoint = args.endpoint.clone().map_or_else(|| first_gateway(settings, has_tls), Ok)?;
    ensure!(
        endpoint.starts_with("https://") || endpoint.starts_with("http://"),
        "give --endpoint as a URL, like https://s3.example.com"
    );
    let rights = if args.read_only { KeyRights::ReadOnly } else { KeyRights::ReadWrite };
    let buckets = args.buckets.iter().map(|bucket| bucket_name(bucket));
    let key = global.client()?.admin().create_key(args.key.as_deref().unwrap_or_default(), buckets, rights).await?;
    Ok(vec![
        (ENDPOINT_VARIABLE, endpoint),
        // Any would do, but most clients insist on one.
        ("AWS_REGION", "us-east-1".into()),
        ("AWS_ACCESS_KEY_ID", key.info.access_key),
        ("AWS_SECRET_ACCESS_KEY", key.secret_key.as_str().into()),
    ])
}

fn first_gateway(settings: &Settings, has_tls: bool) -> Result<String> {
    let port = socket_address(settings.s3_listen.as_deref().unwrap_or(gateway::DEFAULT_LISTEN))?.port();
    let host = settings.coordinators().first().and_then(|first| address::host_of(first)).context("give --endpoint")?;
    let scheme = if (has_tls && !settings.s3_plain) || settings.s3_tls_cert.is_some() { "https" } else { "http" };
    Ok(format!("{scheme}://{}", address::join(&host, port)))
}

/// Returns the file's path.
fn write(dir: &Path, name: &str, contents: impl AsRef<[u8]>) -> Result<String> {
    certs::write_new(&dir.join(name), contents, 0o600).map(|()| dir.join(name).display().to_string())
}
