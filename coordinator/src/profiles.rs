//! Profiles, as clients spell them.

use std::{num::NonZeroUsize, sync::LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use regrow_codec::{Code, Profile};
use regrow_proto::{
    blocking, codes,
    limits::{Invalid, at_most},
};

use crate::error::Result;

const CACHED_PROFILES: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// A recode names its profile again for each object.
static CODES: LazyLock<Mutex<LruCache<Profile, Code>>> = LazyLock::new(|| Mutex::new(LruCache::new(CACHED_PROFILES)));

/// The code for a client's profile; none if it gave none.
pub(crate) async fn code_for(profile: &str) -> Result<Option<Code>> {
    if profile.is_empty() {
        return Ok(None);
    }
    at_most("bytes in a profile", profile.len(), 256)?;
    let profile: Profile = profile.parse().map_err(Invalid::from)?;
    if let Some(code) = CODES.lock().get(&profile) {
        return Ok(Some(code.clone()));
    }
    let build = move || codes::from_profile(&profile).inspect(|code| _ = CODES.lock().put(profile, code.clone()));
    Ok(Some(blocking(build).await?))
}
