//! The one error type of the crate.

/// Why a profile, a description or a call was refused. Every message is one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is not of the form `FAMILY:n=..,k=..,d=..`.
    #[error("cannot read the profile: {0}")]
    Syntax(String),
    /// No code has these parameters.
    #[error("{condition}; {remedy}")]
    #[non_exhaustive]
    Impossible {
        /// The condition that fails, with its numbers.
        condition: String,
        /// The nearest values that work.
        remedy: String,
    },
    /// The code exists, but is too large to build.
    #[error("too large: {limit}; {remedy}")]
    #[non_exhaustive]
    TooLarge {
        /// The limit that is passed, with its numbers.
        limit: String,
        /// The nearest values that work.
        remedy: String,
    },
    /// The bytes are not a code description.
    #[error("damaged code description: {0}")]
    Description(String),
    /// The description was written by a newer release.
    #[error("the code has layout version {found}, and this release reads up to {supported}; upgrade")]
    #[non_exhaustive]
    NewerLayout {
        /// The version in the description.
        found: u8,
        /// The newest version this release reads.
        supported: u8,
    },
    /// A shard index is `n` or more.
    #[error("there is no shard {index} in a code of {n} shards")]
    #[non_exhaustive]
    NoSuchShard {
        /// The index given.
        index: usize,
        /// The number of shards.
        n: usize,
    },
    /// A shard is named twice, or as its own helper.
    #[error("shard {0} is named twice")]
    RepeatedShard(usize),
    /// A list or buffer has the wrong size.
    #[error("got {found} {what}, need exactly {needed}")]
    #[non_exhaustive]
    Count {
        /// What was counted.
        what: &'static str,
        /// How many there are.
        found: usize,
        /// How many there must be.
        needed: usize,
    },
    /// An integer is not an element of the field.
    #[error("{symbol} is not an element of GF({q})")]
    #[non_exhaustive]
    NotInField {
        /// The integer given.
        symbol: u64,
        /// The order of the field.
        q: usize,
    },
    /// This processor lacks the instructions of the kernel asked for.
    #[error("this processor cannot run the {0} kernel")]
    #[doc(hidden)]
    KernelUnavailable(crate::Kernel),
}

impl Error {
    pub(crate) fn impossible(condition: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::Impossible { condition: condition.into(), remedy: remedy.into() }
    }

    pub(crate) fn check_count(what: &'static str, found: usize, needed: usize) -> Result<(), Self> {
        if found == needed { Ok(()) } else { Err(Self::Count { what, found, needed }) }
    }

    /// Checks that the indices are distinct and below `n`.
    pub(crate) fn check_shards<'a>(n: usize, indices: impl IntoIterator<Item = &'a usize>) -> Result<(), Self> {
        let mut seen = vec![false; n];
        for &index in indices {
            let seen = seen.get_mut(index).ok_or(Self::NoSuchShard { index, n })?;
            if std::mem::replace(seen, true) {
                return Err(Self::RepeatedShard(index));
            }
        }
        Ok(())
    }
}
