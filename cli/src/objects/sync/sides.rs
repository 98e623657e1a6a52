//! Telling the local side of a sync from the one in the cluster.

use std::path::PathBuf;

use anyhow::{Result, bail};

use crate::objects::{Address, SCHEME};

pub enum Direction {
    Up { folder: PathBuf, prefix: Address },
    Down { prefix: Address, folder: PathBuf },
}

#[derive(Clone, Copy)]
enum Side {
    Local,
    Remote,
    /// It could be either.
    Bare,
}

impl Direction {
    pub fn of(source: &str, target: &str) -> Result<Self> {
        if source.is_empty() || target.is_empty() {
            bail!("neither side can be empty; the present folder is `.`");
        }
        match (Side::of(source), Side::of(target)) {
            (Side::Local, Side::Remote | Side::Bare) | (Side::Bare, Side::Remote) => {
                Ok(Self::Up { folder: local_path(source), prefix: target.parse()? })
            }
            (Side::Remote, Side::Local | Side::Bare) | (Side::Bare, Side::Local) => {
                Ok(Self::Down { prefix: source.parse()?, folder: local_path(target) })
            }
            (Side::Bare, Side::Bare) => bail!(
                "it is not clear which side is the folder: write `./{source} {SCHEME}{target}` to upload, or \
                 `{SCHEME}{source} ./{target}` to download"
            ),
            (Side::Local, Side::Local) => bail!("both sides are local folders: write one as {SCHEME}BUCKET/PREFIX"),
            (Side::Remote, Side::Remote) => bail!("both sides are in the cluster: `regrow cp -r` copies within it"),
        }
    }
}

impl Side {
    fn of(text: &str) -> Self {
        if text.starts_with(SCHEME) {
            Self::Remote
        } else if text.starts_with(['/', '.', '~']) {
            Self::Local
        } else {
            Self::Bare
        }
    }
}

/// A shell leaves a `~` in quotes as it is.
fn local_path(text: &str) -> PathBuf {
    let below_home = if text == "~" { Some("") } else { text.strip_prefix("~/") };
    below_home.and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or_else(|| text.into())
}
