//! The protocol version, which says whether two programs can work together.

use tonic::Status;

/// It rises only when a program could not work with those of the version before. A new family of codes is such a case,
/// and a new field that they may ignore is not.
pub const VERSION: u32 = 1;

/// The product in a request's `user-agent` whose version is the caller's protocol version.
const PRODUCT: &str = "regrow-protocol/";

/// What a call does with a caller that states no version, as users' own programs and those of regrow 0.1 do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unversioned {
    /// It is served.
    Served,
    /// It is refused, as it is an old daemon or would misread the answer.
    Refused,
}

/// What this program sends as its `user-agent`.
pub fn user_agent() -> String {
    format!("{PRODUCT}{VERSION}")
}

/// Refuses a caller that this program cannot work with.
pub fn check(user_agent: &str, unversioned: Unversioned) -> Result<(), Status> {
    let stated = user_agent.split_whitespace().find_map(|product| product.strip_prefix(PRODUCT));
    let theirs = match stated.map(str::parse::<u32>) {
        Some(Ok(VERSION)) => return Ok(()),
        None if unversioned == Unversioned::Served => return Ok(()),
        Some(Ok(other)) => format!("protocol {other}"),
        Some(Err(_)) => "a protocol whose version is no number".into(),
        None => "the protocol of regrow 0.1, which has no version".into(),
    };
    Err(Status::failed_precondition(format!(
        "the daemon that was called runs regrow {} and speaks protocol {VERSION}, but its caller speaks {theirs}: \
         install one release everywhere, and restart every daemon",
        env!("CARGO_PKG_VERSION")
    )))
}
