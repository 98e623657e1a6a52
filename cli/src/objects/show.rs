//! `regrow ls` and `regrow stat`.

use std::{
    io::{self, BufWriter, Write},
    time::SystemTime,
};

use anyhow::Result;
use futures::TryStreamExt;
use regrow_client::{BucketInfo, Client, ObjectInfo};
use serde_json::{Value, json};

use super::Address;
use crate::{
    output::{self, printable},
    settings::Global,
};

#[derive(clap::Args)]
pub struct ListArgs {
    /// What to list; all buckets if it is left out
    #[arg(value_name = "BUCKET[/PREFIX]")]
    under: Option<Address>,
    /// Changes nothing: every key under the prefix is listed
    #[arg(short, long, hide = true)]
    recursive: bool,
}

#[derive(clap::Args)]
pub struct StatArgs {
    #[arg(value_name = "BUCKET/KEY")]
    object: Address,
    /// Also show which nodes hold the shards of each stripe
    #[arg(long)]
    shards: bool,
}

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn profile(object: &ObjectInfo) -> String {
    let ObjectInfo { profile, in_copies, .. } = object;
    if *in_copies { format!("{profile} ({} whole copies)", profile.n()) } else { profile.to_string() }
}

pub fn describe(bucket: &str, object: &ObjectInfo) -> Value {
    json!({
        "bucket": bucket,
        "key": object.key,
        "size": object.size,
        "modified": time(object.modified),
        "content_type": object.attributes.content_type,
        "metadata": object.attributes.metadata,
        "tags": object.attributes.tags,
        "digest": object.digest,
        "etag": object.etag,
        "version": object.version,
        "profile": object.profile.to_string(),
        "in_copies": object.in_copies,
        "parts": object.part_sizes.len(),
    })
}

pub async fn list(args: ListArgs, global: &Global) -> Result<()> {
    let client = global.client()?;
    let Some(under) = args.under else { return list_buckets(&client, global).await };
    let mut objects = client.list(&under.bucket).prefix(under.key).objects();
    // Printed as it comes, as a listing may not fit in memory.
    let mut out = BufWriter::new(io::stdout());
    let mut any = false;
    while let Some(object) = objects.try_next().await? {
        if global.json {
            let entry = json!({ "key": object.key, "size": object.size, "modified": time(object.modified), "etag": object.etag });
            write!(out, "{}\n  {entry}", if any { "," } else { "[" })?;
        } else {
            writeln!(out, "{}  {:>12}  {}", time(object.modified), object.size, printable(&object.key))?;
        }
        any = true;
    }
    if global.json {
        writeln!(out, "{}", if any { "\n]" } else { "[]" })?;
    }
    Ok(out.flush()?)
}

async fn list_buckets(client: &Client, global: &Global) -> Result<()> {
    let buckets = client.buckets().await?;
    if buckets.is_empty() && !global.json {
        return Ok(());
    }
    let rows: Vec<_> = buckets.iter().map(bucket_row).collect();
    let entries: Vec<_> = buckets.iter().map(bucket_entry).collect();
    global.report(&entries, output::table(&rows))
}

fn bucket_row(bucket: &BucketInfo) -> Vec<String> {
    let objects = bucket.usage.map(|usage| output::count(usage.objects, "object"));
    let bytes = bucket.usage.map(|usage| output::size(usage.bytes));
    vec![
        time(bucket.created),
        bucket.name.clone(),
        super::fit::profile_of(bucket).to_string(),
        objects.unwrap_or_default(),
        bytes.unwrap_or_default(),
    ]
}

fn bucket_entry(bucket: &BucketInfo) -> Value {
    json!({
        "created": time(bucket.created),
        "bucket": bucket.name,
        "profile": super::fit::profile_of(bucket).to_string(),
        "objects": bucket.usage.map(|usage| usage.objects),
        "bytes": bucket.usage.map(|usage| usage.bytes),
        "stripes": bucket.usage.map(|usage| usage.stripes),
    })
}

pub async fn stat(StatArgs { object: address, shards }: StatArgs, global: &Global) -> Result<()> {
    address.need_key()?;
    let client = global.client()?;
    let object = client.stat(&address.bucket, &address.key).await?;
    let mut fields = vec![
        ("object", address.to_string()),
        ("size", format!("{} ({})", object.size, output::size(object.size))),
        ("modified", time(object.modified)),
        ("profile", profile(&object)),
        ("digest", object.digest.clone()),
        ("etag", object.etag.clone()),
    ];
    fields.extend(object.attributes.content_type.clone().map(|content_type| ("content type", content_type)));
    fields.extend(object.attributes.metadata.iter().map(|(name, value)| ("metadata", format!("{name}={value}"))));
    fields.extend(object.attributes.tags.iter().map(|(name, value)| ("tag", format!("{name}={value}"))));
    let mut json = describe(&address.bucket, &object);
    if shards {
        let admin = client.admin();
        let mut stripes = Vec::new();
        let mut offset = 0;
        while offset < object.size || stripes.is_empty() {
            let page = admin.locate(&address.bucket, &address.key, offset).await?.stripes;
            let Some(last) = page.last() else { break };
            offset = last.offset + last.len;
            stripes.extend(page);
        }
        let nodes = admin.status().await?.nodes;
        let name = |id: &String| nodes.iter().find(|node| node.id == *id).map_or("-", |node| &node.name);
        let holders = |ids: &[String]| ids.iter().map(name).collect::<Vec<_>>().join(" ");
        fields.extend(
            stripes.iter().map(|stripe| ("stripe", format!("at {}: {}", stripe.offset, holders(&stripe.nodes)))),
        );
        json["stripes"] = json!(stripes);
    }
    let rows: Vec<_> = fields.into_iter().map(|(name, value)| vec![name.to_owned(), printable(&value)]).collect();
    global.report(&json, output::table(&rows))
}
