//! The files that commands and settings name. `-` stands for standard input.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read},
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Context, Result, ensure};
use rustls::pki_types::pem::{PemObject, SectionKind};

use crate::values::decode_text;

/// Whether a path stands for standard input or output.
pub fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Whether reading a path takes the bytes of standard input.
pub fn is_standard_input(path: &Path) -> bool {
    is_standard_stream(path) || path == "/dev/stdin"
}

/// Standard input can be opened only once. A second reader would take it for an empty file.
pub fn open(path: &Path) -> Result<File> {
    static IS_STDIN_TAKEN: AtomicBool = AtomicBool::new(false);
    if !is_standard_input(path) {
        return File::open(path).with_context(|| format!("cannot read {}", path.display()));
    }
    ensure!(!IS_STDIN_TAKEN.swap(true, Ordering::Relaxed), "only one file can be standard input");
    Ok(io::stdin().as_fd().try_clone_to_owned().context("cannot read standard input")?.into())
}

/// The text of a file. That of a pipe is kept, as a daemon reads its files again and again.
pub fn read_text(path: &Path) -> Result<String> {
    static PIPED: Mutex<BTreeMap<PathBuf, String>> = Mutex::new(BTreeMap::new());
    let mut piped = PIPED.lock().expect("nothing panics while it reads a file");
    if let Some(text) = piped.get(path) {
        return Ok(text.clone());
    }
    let mut bytes = Vec::new();
    open(path)?.read_to_end(&mut bytes).with_context(|| format!("cannot read {}", path.display()))?;
    let text = decode_text(&bytes).with_context(|| format!("{} is not text: save it as UTF-8", path.display()))?;
    if is_standard_input(path) || fs::metadata(path).is_ok_and(|file| !file.is_file()) {
        piped.insert(path.into(), text.clone());
    }
    Ok(text)
}

pub fn pem(path: &Path) -> Result<Vec<u8>> {
    let text = read_text(path)?;
    ensure!(text.contains("-----BEGIN "), "{} is not a PEM file", path.display());
    let is_whole = <(SectionKind, Vec<u8>)>::pem_slice_iter(text.as_bytes()).all(|section| section.is_ok());
    ensure!(is_whole, "the PEM file {} is damaged or cut short", path.display());
    Ok(text.into_bytes())
}
