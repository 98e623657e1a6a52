//! `regrow key`.

use anyhow::Result;
use regrow_client::{Client, Error, KeyInfo, KeyRights};
use serde_json::{Value, json};

use crate::{
    objects::bucket_name,
    output::{complain, table},
    settings::Global,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an S3 key for some buckets, and show its secret this once
    Create(CreateArgs),
    /// List the S3 keys, without their secrets
    Ls,
    /// Remove an S3 key. Every gateway refuses it within five seconds
    Rm {
        /// The key's name, as `regrow key ls` shows it
        name: String,
    },
}

#[derive(clap::Args)]
// The name comes first, because `--bucket` takes every word that follows it.
#[command(override_usage = "regrow key create [OPTIONS] <NAME> --bucket <BUCKET>...")]
pub struct CreateArgs {
    /// What to call the key, such as the name of its application
    name: String,
    /// A bucket that the key opens; give as many as it needs
    #[arg(long = "bucket", value_name = "BUCKET", required = true, num_args = 1.., value_delimiter = ',')]
    buckets: Vec<String>,
    /// Let the key list and read, and change nothing
    #[arg(long)]
    read_only: bool,
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let client = global.client()?;
    match command {
        Command::Create(args) => create(args, &client, global).await,
        Command::Ls => list(&client, global).await,
        Command::Rm { name } => {
            client.admin().remove_key(&name).await?;
            global.report(&json!({ "name": name }), format!("removed key {name}"))
        }
    }
}

async fn create(args: CreateArgs, client: &Client, global: &Global) -> Result<()> {
    let rights = if args.read_only { KeyRights::ReadOnly } else { KeyRights::ReadWrite };
    let buckets = args.buckets.iter().map(|bucket| bucket_name(bucket));
    let key = client.admin().create_key(&args.name, buckets, rights).await?;
    let mut described = describe(&key.info);
    described["secret_key"] = key.secret_key.as_str().into();
    let text = format!(
        "made key {}, {} on {}\naccess key: {}\nsecret key: {}\nKeep the secret now: it cannot be shown again.",
        key.info.name,
        rights_of(&key.info),
        key.info.buckets.join(", "),
        key.info.access_key,
        key.secret_key
    );
    global.report(&described, text)?;
    // That is allowed, but it may be a slip of the pen.
    for bucket in &key.info.buckets {
        if let Err(Error::NoSuchBucket(_)) = client.bucket(bucket).await {
            complain(&format!("note: there is no bucket {bucket:?} yet; the key will open it once it is made"));
        }
    }
    Ok(())
}

async fn list(client: &Client, global: &Global) -> Result<()> {
    let keys = client.admin().keys().await?;
    let mut rows = vec![["NAME", "ACCESS KEY", "RIGHTS", "CREATED", "BUCKETS"].map(String::from).to_vec()];
    for key in &keys {
        rows.push(vec![
            key.name.clone(),
            key.access_key.clone(),
            rights_of(key).into(),
            created(key),
            key.buckets.join(", "),
        ]);
    }
    let text = if keys.is_empty() { "there are no keys; `regrow key create` makes one".into() } else { table(&rows) };
    global.report(&keys.iter().map(describe).collect::<Vec<_>>(), text)
}

fn describe(key: &KeyInfo) -> Value {
    json!({
        "name": key.name,
        "access_key": key.access_key,
        "buckets": key.buckets,
        "read_only": key.rights == KeyRights::ReadOnly,
        "created": created(key),
    })
}

fn rights_of(key: &KeyInfo) -> &'static str {
    if key.rights == KeyRights::ReadOnly { "read-only" } else { "read-write" }
}

fn created(key: &KeyInfo) -> String {
    humantime::format_rfc3339_seconds(key.created).to_string()
}
