//! Whether a file and an object have the same bytes.
//!
//! Each copy notes what it was made from: an object has its [`origin`], and a file has a [`copy_note`]. Where no note
//! shows that both are still the same, two of one size are told apart by their hashes.

use std::{fs::Metadata, path::Path};

use anyhow::{Context, Result};
use regrow_client::ObjectInfo;

use super::{copy_note, digest::Digest, origin};
use crate::objects::file_state::FileState;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Likeness {
    Different,
    /// They are the same, and a note says so.
    Noted,
    /// They are the same, but only reading the file shows that.
    Unnoted,
}

pub async fn compare(path: &Path, file: &Metadata, object: &ObjectInfo, always_hashes: bool) -> Result<Likeness> {
    if file.len() != object.size {
        return Ok(Likeness::Different);
    }
    let is_noted = origin::is_origin(file, object) || copy_note::is_copy(path, &FileState::of(file), object);
    if always_hashes || !is_noted {
        let matches = Digest::of(object).matches(path).await;
        if !matches.with_context(|| format!("cannot read {}", path.display()))? {
            return Ok(Likeness::Different);
        }
    }
    Ok(if is_noted { Likeness::Noted } else { Likeness::Unnoted })
}
