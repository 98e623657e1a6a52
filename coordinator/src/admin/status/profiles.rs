//! Whether each profile in use can be written, how much more fits, and how it fares without a host.

use regrow_codec::{Code, Profile};
use regrow_proto::{codes, hosts::ClusterShape, report, v1::ProfileStatus};

use super::StatusReporter;
use crate::{
    buckets::CodeInUse,
    catalog::STALL_TIMEOUT,
    decide::{capacity::full_shard_len, view::View},
    error::{Error, Result},
};

const MOST_PROFILES: usize = 100;

pub(super) struct Profiles {
    /// Those that cannot be written come first.
    pub statuses: Vec<ProfileStatus>,
    /// Why puts are refused, for the operator. Empty if none would be.
    pub refusals: Vec<String>,
    /// What `auto` stands for, if a bucket or the default has it.
    pub auto: Option<Profile>,
    pub underprotected_objects: u64,
}

impl StatusReporter {
    pub(super) fn profiles(&self, view: &View) -> Profiles {
        let default = &self.term.policy().default_profile;
        let in_use = self.codes_in_use();
        let has_auto = default.is_auto() || in_use.iter().any(|used| used.choice.is_auto());
        let mut judged: Vec<_> =
            in_use.into_iter().map(|used| (self.lack_of_nodes(view, &view.code_for(&used.choice)), used)).collect();
        judged.sort_by_key(|(lack, _)| lack.is_none());
        judged.truncate(MOST_PROFILES);

        let catalog_fault = self.catalog_fault();
        let shape = view.shape();
        let mut profiles = Profiles {
            statuses: Vec::new(),
            refusals: catalog_fault.iter().cloned().collect(),
            auto: has_auto.then(|| view.auto().code.profile()),
            underprotected_objects: self.underprotected_objects(view),
        };
        for (lack, used) in judged {
            profiles.refusals.extend(lack.as_ref().map(|lack| format!("puts {} are refused: {lack}", whose(&used))));
            profiles.statuses.push(profile_status(view, &shape, &used, catalog_fault.clone().or(lack)));
        }
        profiles
    }

    /// Those of the buckets, or the default if there is no bucket.
    fn codes_in_use(&self) -> Vec<CodeInUse> {
        let mut in_use = self.buckets.codes_in_use();
        if in_use.is_empty() {
            in_use.push(CodeInUse {
                choice: self.term.policy().default_profile.clone(),
                buckets: 0,
                first_bucket: None,
            });
        }
        in_use
    }

    /// Refuses if too few nodes are up to read an object in any of those codes.
    pub fn check_can_serve(&self) -> Result<()> {
        let view = self.roster.view();
        let up = view.up().count();
        let can_be_read = self.codes_in_use().iter().any(|used| view.code_for(&used.choice).k() <= up);
        can_be_read.then_some(()).ok_or_else(|| Error::Unavailable(format!("only {up} nodes are up")))
    }

    fn underprotected_objects(&self, view: &View) -> u64 {
        let is_weaker = |profile: &str| profile.parse().is_ok_and(|profile| view.auto().protects_better_than(&profile));
        self.buckets.auto_objects().into_iter().filter(|(profile, _)| is_weaker(profile)).map(|(_, count)| count).sum()
    }

    /// What keeps the catalog from taking any put, if anything.
    fn catalog_fault(&self) -> Option<String> {
        let stall = || {
            format!(
                "no put or deletion can end, as a write to the catalog has taken more than {STALL_TIMEOUT:?}: check the \
                 disk or the database that holds it"
            )
        };
        let refusal = self.roster.check_trusted().err().map(|error| error.to_string());
        refusal.or_else(|| self.catalog().is_stalled().then(stall))
    }

    /// Why a put of a full stripe would find too few nodes, if it would.
    fn lack_of_nodes(&self, view: &View, code: &Code) -> Option<String> {
        Some(match self.uploads.check_enough_nodes(view, codes::write_quorum(code), full_shard_len(code)).err()? {
            Error::NotEnoughNodes { have, need, cause } => {
                format!("a put needs {need} nodes that take shards, and there are {have}: {cause}")
            }
            other => other.to_string(),
        })
    }
}

fn whose(used: &CodeInUse) -> String {
    let profile = used.choice.spec();
    match (&used.first_bucket, used.buckets) {
        (None, _) => format!("in the default profile, {profile},"),
        (Some(bucket), 1) => format!("in {profile}, the profile of the bucket {bucket},"),
        (Some(bucket), count) => format!("in {profile}, the profile of {count} buckets such as {bucket},"),
    }
}

fn profile_status(view: &View, shape: &ClusterShape, used: &CodeInUse, refusal: Option<String>) -> ProfileStatus {
    let code = &view.code_for(&used.choice);
    let tolerance = shape.tolerance(&code.profile());
    let has_room_without_host = view.shape_with_room(code).tolerance(&code.profile()).takes_puts;
    let lack_of_room = (refusal.is_none() && !has_room_without_host).then(|| {
        format!("{} would take no puts while a host is down, as too many nodes are full: add disks", code.profile())
    });
    let host_warning = match shape.hosts() {
        0 => None,
        _ if used.choice.is_auto() => shape.auto_warning(&code.profile()).or(lack_of_room),
        _ => shape.warning(&code.profile()).or(lack_of_room),
    };
    report!(ProfileStatus {
        profile: used.choice.spec().to_string(),
        buckets: used.buckets as u64,
        writable: refusal.is_none(),
        reason: refusal.unwrap_or_default(),
        free_bytes: view.user_bytes_that_fit(code),
        survives_host: tolerance.survives,
        writable_without_host: has_room_without_host,
        host_warning: host_warning.unwrap_or_default(),
    })
}
