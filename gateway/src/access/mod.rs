//! Who may do what. [`decide`] is the only place that allows anything.

#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, sync::Arc};

use s3s::{S3Error, s3_error};

use crate::{
    operations::{Need, Operation},
    request::{CopySource, RequestHead},
    settings::policy::{Policy, PublicRead},
};

#[derive(Clone, Debug)]
pub enum Caller {
    Anonymous,
    Key(Arc<Rights>),
}

/// What a key may do.
#[derive(Debug, PartialEq, Eq)]
pub struct Rights {
    reach: Reach,
    power: Power,
}

#[derive(Debug, PartialEq, Eq)]
enum Reach {
    AllBuckets,
    Named(BTreeSet<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    ReadOnly,
    ReadWrite,
}

/// One thing that a request has to be allowed. A copy has two: one for its source, and one for its destination.
#[derive(Clone, Copy)]
pub struct AccessRequest<'a> {
    pub bucket: &'a str,
    pub action: Action<'a>,
}

#[derive(Clone, Copy)]
pub enum Action<'a> {
    /// Asking which buckets there are. The answer has only those that the caller may read.
    ListBuckets,
    /// Reading that a bucket's policy can allow to anyone.
    Read(PublicRead<'a>),
    /// Any other reading, such as that of settings, tags and open uploads.
    Inspect,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    AllowedByKey,
    AllowedByPolicy,
    Denied,
}

/// `policy` is that of the request's bucket. It can only allow more, so it need not be fetched unless
/// the request is denied without it.
pub fn decide(caller: &Caller, access_request: AccessRequest<'_>, policy: Option<&Policy>) -> Verdict {
    let is_allowed_by_key = match (caller, access_request.action) {
        (Caller::Anonymous, _) => false,
        (Caller::Key(_), Action::ListBuckets) => true,
        (Caller::Key(rights), Action::Read(_) | Action::Inspect) => rights.reaches(access_request.bucket),
        (Caller::Key(rights), Action::Write) => {
            rights.reaches(access_request.bucket) && rights.power == Power::ReadWrite
        }
    };
    match (access_request.action, policy) {
        _ if is_allowed_by_key => Verdict::AllowedByKey,
        (Action::Read(read), Some(policy)) if policy.allows(read) => Verdict::AllowedByPolicy,
        _ => Verdict::Denied,
    }
}

/// The refusal of a request. It is the same whether or not the bucket exists.
pub fn denial(caller: &Caller, access_request: AccessRequest<'_>) -> S3Error {
    match caller {
        Caller::Anonymous => {
            s3_error!(AccessDenied, "the request is not signed, and what it asks for is not public or does not exist")
        }
        Caller::Key(rights) if rights.reaches(access_request.bucket) => {
            s3_error!(AccessDenied, "this key is read-only")
        }
        Caller::Key(_) => {
            s3_error!(AccessDenied, "this key has no rights on a bucket named {:?}", access_request.bucket)
        }
    }
}

impl Rights {
    pub fn everywhere(power: Power) -> Self {
        Self { reach: Reach::AllBuckets, power }
    }

    pub fn in_buckets(names: impl IntoIterator<Item = String>, power: Power) -> Self {
        Self { reach: Reach::Named(names.into_iter().collect()), power }
    }

    fn reaches(&self, bucket: &str) -> bool {
        match &self.reach {
            Reach::AllBuckets => true,
            Reach::Named(names) => names.contains(bucket),
        }
    }
}

impl<'a> AccessRequest<'a> {
    /// What a request asks of its own target.
    pub fn of(operation: &Operation, head: &'a RequestHead) -> Self {
        let action = match operation.need {
            Need::AnyKey => Action::ListBuckets,
            Need::ReadObject => Action::Read(PublicRead::of_object(&head.target.key, head.parameter("versionId"))),
            Need::ListObjects => Action::Read(PublicRead::Listing { prefix: head.parameter("prefix") }),
            Need::FindBucket => Action::Read(PublicRead::Listing { prefix: None }),
            Need::ReadLocation => Action::Read(PublicRead::Location),
            Need::Inspect => Action::Inspect,
            Need::Write => Action::Write,
        };
        Self { bucket: &head.target.bucket, action }
    }

    pub fn to_copy_from(source: &'a CopySource) -> Self {
        let read = PublicRead::of_object(&source.object.key, source.version.as_deref());
        Self { bucket: &source.object.bucket, action: Action::Read(read) }
    }
}
