//! Profiles, as clients spell them.

use regrow_codec::{Code, Profile};
use regrow_proto::{
    blocking, codes,
    limits::{Invalid, at_most},
};

use crate::error::Result;

/// The code for a client's profile; none if it gave none.
pub(crate) async fn code_for(profile: &str) -> Result<Option<Code>> {
    if profile.is_empty() {
        return Ok(None);
    }
    at_most("bytes in a profile", profile.len(), 256)?;
    let profile: Profile = profile.parse().map_err(Invalid::from)?;
    Ok(Some(blocking(move || codes::from_profile(&profile)).await?))
}
