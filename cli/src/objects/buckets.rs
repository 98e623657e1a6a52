//! `regrow mb` and `regrow rb`.

use anyhow::Result;
use regrow_proto::auto::ProfileSpec;
use serde_json::json;

use super::{bucket_name, fit};
use crate::settings::Global;

#[derive(clap::Args)]
pub struct MakeArgs {
    bucket: String,
    /// The code for its objects, like auto, 4+2 or nmsr:n=12,k=6,d=10 [default: the cluster's]
    #[arg(long, value_name = "SPEC")]
    profile: Option<ProfileSpec>,
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    bucket: String,
}

pub async fn make(args: MakeArgs, global: &Global) -> Result<()> {
    let client = global.client()?;
    let name = bucket_name(&args.bucket);
    fit::create_bucket(&client, name, args.profile.as_ref()).await?;
    let profile = fit::profile_of(&client.bucket(name).await?);
    fit::warn_if_unfit(&client, name, &profile).await;
    let profile = profile.to_string();
    global.report(&json!({ "bucket": name, "profile": profile }), format!("made bucket {name} ({profile})"))
}

pub async fn remove(args: RemoveArgs, global: &Global) -> Result<()> {
    let name = bucket_name(&args.bucket);
    global.client()?.delete_bucket(name).await?;
    global.report(&json!({ "bucket": name }), format!("removed bucket {name}"))
}
