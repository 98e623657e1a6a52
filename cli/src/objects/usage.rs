//! `regrow du`.

use anyhow::Result;
use futures::TryStreamExt;
use regrow_client::{BucketInfo, Client};
use serde_json::json;

use super::{Address, Totals};
use crate::{output, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// A bucket, or the keys in it that start with a prefix; all buckets if it is left out
    #[arg(value_name = "BUCKET[/PREFIX]")]
    under: Option<Address>,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    let Some(under) = args.under else { return all_buckets(&client, global).await };
    let totals = measure(&client, &client.bucket(&under.bucket).await?, &under.key).await?;
    let report =
        json!({ "bucket": under.bucket, "prefix": under.key, "objects": totals.objects, "bytes": totals.bytes });
    global.report(&report, output::table(&[row(totals, &under.to_string())]))
}

async fn all_buckets(client: &Client, global: &Global) -> Result<()> {
    let mut sum = Totals::default();
    let mut rows = Vec::new();
    let mut entries = Vec::new();
    for bucket in client.buckets().await? {
        let totals = measure(client, &bucket, "").await?;
        sum.objects += totals.objects;
        sum.bytes += totals.bytes;
        rows.push(row(totals, &bucket.name));
        entries.push(json!({ "bucket": bucket.name, "objects": totals.objects, "bytes": totals.bytes }));
    }
    rows.push(row(sum, "in all"));
    global.report(&json!({ "buckets": entries, "objects": sum.objects, "bytes": sum.bytes }), output::table(&rows))
}

/// The coordinator keeps the figures of a whole bucket. Any others take a listing.
async fn measure(client: &Client, bucket: &BucketInfo, prefix: &str) -> Result<Totals> {
    if let Some(usage) = bucket.usage.filter(|_| prefix.is_empty()) {
        return Ok(Totals { objects: usage.objects, bytes: usage.bytes });
    }
    let mut totals = Totals::default();
    let mut objects = client.list(&bucket.name).prefix(prefix).objects();
    while let Some(object) = objects.try_next().await? {
        totals.objects += 1;
        totals.bytes += object.size;
    }
    Ok(totals)
}

fn row(totals: Totals, name: &str) -> Vec<String> {
    vec![output::size(totals.bytes), output::count(totals.objects, "object"), name.into()]
}
