//! Profiles, as clients spell them.

use std::{num::NonZeroUsize, sync::LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use regrow_codec::{Code, Profile};
use regrow_proto::{
    auto::ProfileSpec,
    blocking, codes,
    limits::{Invalid, at_most},
};

use crate::error::Result;

const CACHED_PROFILES: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// A recode names its profile again for each object.
static CODES: LazyLock<Mutex<LruCache<Profile, Code>>> = LazyLock::new(|| Mutex::new(LruCache::new(CACHED_PROFILES)));

/// How new objects get their code.
#[derive(Clone, Debug)]
pub enum CodeChoice {
    /// From the cluster's hosts and disks as they are then.
    Auto,
    /// Always this one.
    Fixed(Code),
}

impl CodeChoice {
    /// Refuses a profile that a cluster cannot run.
    pub fn new(spec: &ProfileSpec) -> Result<Self, Invalid> {
        match spec {
            ProfileSpec::Auto => Ok(Self::Auto),
            ProfileSpec::Fixed(profile) => codes::from_profile(profile).map(Self::Fixed),
        }
    }

    pub(crate) fn from_description(description: &[u8]) -> Result<Self, Invalid> {
        if description.is_empty() { Ok(Self::Auto) } else { codes::from_description(description).map(Self::Fixed) }
    }

    /// As a bucket's record has it.
    pub(crate) fn description(&self) -> &[u8] {
        match self {
            Self::Auto => &[],
            Self::Fixed(code) => code.description(),
        }
    }

    pub(crate) fn spec(&self) -> ProfileSpec {
        match self {
            Self::Auto => ProfileSpec::Auto,
            Self::Fixed(code) => ProfileSpec::Fixed(code.profile()),
        }
    }

    pub(crate) fn is_auto(&self) -> bool {
        matches!(self, Self::Auto)
    }
}

/// The choice for a client's profile; none if it gave none.
pub(crate) async fn choice_for(profile: &str) -> Result<Option<CodeChoice>> {
    if profile.is_empty() {
        return Ok(None);
    }
    at_most("bytes in a profile", profile.len(), 256)?;
    let ProfileSpec::Fixed(profile) = profile.parse().map_err(Invalid::from)? else {
        return Ok(Some(CodeChoice::Auto));
    };
    if let Some(code) = CODES.lock().get(&profile) {
        return Ok(Some(CodeChoice::Fixed(code.clone())));
    }
    let build = move || codes::from_profile(&profile).inspect(|code| _ = CODES.lock().put(profile, code.clone()));
    Ok(Some(CodeChoice::Fixed(blocking(build).await?)))
}
