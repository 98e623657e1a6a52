//! Whether a bucket's profile fits the cluster, and making a bucket for a write without leaving a useless one behind.

use std::collections::BTreeMap;

use anyhow::Result;
use regrow_client::{
    BucketInfo, Client, Error, Profile,
    reports::{ClusterStatus, NodeStatus},
};
use regrow_proto::{auto::ProfileSpec, hosts::ClusterShape};

use crate::output::{complain, count};

/// Runs a write, in a bucket that is made for it if it is missing. If the write fails and has stored nothing,
/// that bucket is removed again. `chosen` is the profile that the write names, if any.
pub async fn in_bucket<T>(
    client: &Client,
    bucket: &str,
    chosen: Option<&ProfileSpec>,
    write: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(profile) = make_if_missing(client, bucket, chosen).await? else { return write.await };
    let outcome = write.await;
    match &outcome {
        Ok(_) => {
            if let Ok(status) = client.admin().status().await {
                warn_if_too_wide(&status, bucket, &profile);
            }
        }
        // It would take as long to fail again.
        Err(error) if matches!(error.downcast_ref(), Some(Error::Unavailable(_))) => {}
        Err(_) => drop(client.delete_bucket(bucket).await),
    }
    outcome
}

/// Returns the bucket's profile if this has made it. That is the cluster's default, unless only `chosen` fits.
async fn make_if_missing(client: &Client, bucket: &str, chosen: Option<&ProfileSpec>) -> Result<Option<ProfileSpec>> {
    match client.bucket(bucket).await {
        Err(Error::NoSuchBucket(_)) => {}
        found => return Ok(found.map(|_| None)?),
    }
    let status = client.admin().status().await?;
    let is_default_too_wide =
        status.default_profile.parse().is_ok_and(|default: Profile| default.n() > lasting_nodes(&status).count());
    match create_bucket(client, bucket, chosen.filter(|_| is_default_too_wide)).await {
        Ok(()) => Ok(Some(profile_of(&client.bucket(bucket).await?))),
        Err(Error::BucketExists(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub async fn create_bucket(client: &Client, name: &str, profile: Option<&ProfileSpec>) -> Result<(), Error> {
    match profile {
        None => client.create_bucket(name, None).await,
        Some(ProfileSpec::Auto) => client.create_auto_bucket(name).await,
        Some(ProfileSpec::Fixed(profile)) => client.create_bucket(name, Some(profile)).await,
    }
}

pub fn profile_of(bucket: &BucketInfo) -> ProfileSpec {
    if bucket.is_auto { ProfileSpec::Auto } else { ProfileSpec::Fixed(bucket.profile.clone()) }
}

/// Warns if the cluster has too few nodes for a bucket's profile, or if that cannot do without a host.
pub async fn warn_if_unfit(client: &Client, bucket: &str, profile: &ProfileSpec) {
    let Ok(status) = client.admin().status().await else { return };
    let reported = status.profiles.iter().find(|reported| reported.profile == profile.to_string());
    if let Some(warning) = reported.map(|reported| &reported.host_warning).filter(|warning| !warning.is_empty()) {
        complain(&format!("warning: {warning}"));
    }
    warn_if_too_wide(&status, bucket, profile);
}

fn warn_if_too_wide(status: &ClusterStatus, bucket: &str, profile: &ProfileSpec) {
    let ProfileSpec::Fixed(profile) = profile else { return };
    let nodes = lasting_nodes(status).count();
    if nodes >= profile.n() {
        return;
    }
    let can_be_written = nodes > profile.k();
    let outcome = if can_be_written { "its objects will lack shards" } else { "all but small objects will be refused" };
    complain(&format!(
        "warning: the profile of {bucket}, {profile}, is for {} nodes. The cluster has {}, so {outcome}: {}",
        profile.n(),
        count(nodes as u64, "node"),
        shape(status).advice_for_too_few_nodes()
    ));
}

/// A node that is suspect is expected back.
fn lasting_nodes(status: &ClusterStatus) -> impl Iterator<Item = &NodeStatus> {
    status.nodes.iter().filter(|node| node.state != "lost" && !node.draining)
}

fn shape(status: &ClusterStatus) -> ClusterShape {
    let mut zones: BTreeMap<&str, BTreeMap<&str, usize>> = BTreeMap::new();
    lasting_nodes(status).for_each(|node| *zones.entry(&node.zone).or_default().entry(&node.host).or_default() += 1);
    ClusterShape::new(zones.into_values().map(|hosts| hosts.into_values().collect()).collect())
}
