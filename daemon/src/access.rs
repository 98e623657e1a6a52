//! Who may make which call.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, header::AUTHORIZATION};
use regrow_transport::connect::Token;
use subtle::ConstantTimeEq;
use tonic::Status;

/// What a token allows. Each right includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    /// Read and list objects, and see status and metrics.
    Read,
    /// Put and delete objects and buckets.
    Write,
    /// Reshape the cluster, and handle its catalog and its S3 keys.
    Admin,
    /// Be a node or a coordinator.
    Cluster,
}

/// The right that a path needs; none for health checks.
///
/// A gRPC method that is not listed needs the highest. Any other path needs only the lowest, so a plain
/// HTTP route must change nothing. Those are the dashboard, the metrics and a node's plain reads.
pub fn required(path: &str) -> Option<Right> {
    let Some(method) = path.strip_prefix("/regrow.v1.") else {
        let open = path == "/healthz" || path.starts_with("/grpc.health.v1.Health/");
        return (!open).then_some(Right::Read);
    };
    Some(match method.split_once('/').unwrap_or_default() {
        ("Node", "ReadShard" | "ReadShards")
        | ("Admin", "Status" | "ConfirmedStatus" | "Ready" | "Locate")
        | ("Objects", "GetBucket" | "ListBuckets" | "ListParts" | "ListUploads")
        | ("Objects", "Open" | "Stripes" | "Hold" | "List")
        | ("Objects", "GetSetting" | "CheckSignature") => Right::Read,
        ("Node", "WriteShard" | "WriteShards")
        | ("Admin", "ReportCertificates")
        | ("Objects", "CreateBucket" | "DeleteBucket" | "PutSetting" | "Amend" | "Delete")
        | ("Objects", "Begin" | "Place" | "Record" | "Commit" | "CommitAndBegin" | "Abort")
        | ("Objects", "BeginPart" | "CommitPart" | "Complete") => Right::Write,
        ("Admin", "Scrub" | "Drain" | "Forget" | "Widen" | "Recover" | "Export" | "Import")
        | ("Admin", "SurveyRecode" | "PrepareRecode" | "BeginRecode" | "CommitRecode")
        | ("Admin", "ListUndecided" | "Decide")
        | ("CatalogAdmin", "RemoveMember" | "TakeOver")
        | ("Admin", "CreateKey" | "ListKeys" | "RemoveKey") => Right::Admin,
        _ => Right::Cluster,
    })
}

/// A token, and the right that it gives.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The right.
    pub right: Right,
    /// The token.
    pub token: Token,
}

/// What a request's connection has shown of who is calling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// It showed a certificate of this cluster.
    Certified,
    /// It showed none.
    Anonymous,
}

/// Checks requests against a daemon's tokens.
#[derive(Debug, Default)]
pub(crate) struct Guard {
    grants: Vec<HashedGrant>,
    mutual_tls: bool,
}

/// Hashes have one length, so comparing them does not tell a token's.
#[derive(Debug)]
struct HashedGrant {
    right: Right,
    hash: blake3::Hash,
}

impl Guard {
    /// With no tokens, every caller has every right. With `mutual_tls`, the cluster right needs a certificate too.
    pub fn new(tokens: &[Grant], mutual_tls: bool) -> Self {
        let hash =
            |grant: &Grant| HashedGrant { right: grant.right, hash: blake3::hash(grant.token.reveal().as_bytes()) };
        Self { grants: tokens.iter().map(hash).collect(), mutual_tls }
    }

    /// Admits or refuses a request. Returns the right of its token.
    pub fn admit(&self, needed: Right, headers: &HeaderMap, caller: Caller) -> Result<Right, Status> {
        let given = self.right_of(headers)?;
        if given < needed {
            let message = format!("this needs the {needed:?} token, and the {given:?} token was given");
            return Err(Status::permission_denied(message.to_lowercase()));
        }
        if needed == Right::Cluster && self.mutual_tls && caller == Caller::Anonymous {
            return Err(Status::permission_denied("calls between daemons need a certificate of this cluster"));
        }
        Ok(given)
    }

    fn right_of(&self, headers: &HeaderMap) -> Result<Right, Status> {
        if self.grants.is_empty() {
            return Ok(Right::Cluster);
        }
        let token = presented(headers)
            .ok_or_else(|| Status::unauthenticated("this cluster needs a token: set REGROW_TOKEN or --token-file"))?;
        let hash = blake3::hash(&token);
        let matching = self.grants.iter().filter(|grant| grant.hash.as_bytes().ct_eq(hash.as_bytes()).into());
        let given = matching.map(|grant| grant.right).max();
        given.ok_or_else(|| Status::unauthenticated("the token is not one of this cluster's"))
    }
}

/// A bearer token, or the password of basic authentication, which is what browsers can send.
fn presented(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.as_bytes().to_vec());
    }
    let pair = BASE64_STANDARD.decode(value).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(pair[pair.iter().position(|&byte| byte == b':')? + 1..].to_vec())
}
