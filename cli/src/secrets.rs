//! `regrow secrets`: a cluster's random tokens, a file each.

use std::{
    collections::BTreeMap,
    fs,
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::{input::read_text, settings::Global};

/// Each file is named after the setting that it is for.
const NAMES: [&str; 5] = ["token", "admin_token", "write_token", "read_token", "s3_secret_key"];
const SECRET_LEN: usize = 40;

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the files. Those that are there already are kept
    dir: PathBuf,
    /// Print this secret from the folder, and make nothing
    #[arg(long, value_name = "NAME", value_parser = NAMES)]
    show: Option<String>,
}

pub fn run(args: Args, global: &Global) -> Result<()> {
    if let Some(name) = args.show {
        let secret = read_text(&args.dir.join(&name))?;
        return global.report(&json!({ name: secret.trim() }), secret.trim());
    }
    fs::create_dir_all(&args.dir).with_context(|| format!("cannot make {}", args.dir.display()))?;
    for name in NAMES {
        make_once(&args.dir, name)?;
    }
    let files: BTreeMap<_, _> = NAMES.iter().map(|name| (format!("{name}_file"), args.dir.join(name))).collect();
    let lines: Vec<_> = files.iter().map(|(key, path)| format!("{key} = {path:?}")).collect();
    global.report(&files, lines.join("\n"))
}

pub fn random_secret() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), SECRET_LEN)
}

/// Makes a secret that only its owner can read, unless it exists. The file appears whole or not at all.
pub fn make_once(dir: &Path, name: &str) -> Result<PathBuf> {
    let path = dir.join(name);
    let write = || {
        let mut file = NamedTempFile::new_in(dir)?;
        writeln!(file, "{}", random_secret())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(&path) {
            Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => Err(lost.error),
            _ => fs::File::open(dir)?.sync_all(),
        }
    };
    if !path.exists() {
        write().with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(path)
}
