//! `regrow put`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use regrow_client::{Client, ObjectInfo, Put};
use regrow_proto::auto::ProfileSpec;
use tokio::fs::File;

use super::{
    Address, Lanes, Totals,
    filter::Filter,
    fit, report_all, run_all, show,
    tree::{self, Entry, Kind},
    upload,
};
use crate::{input, output, settings::Global};

#[derive(clap::Args)]
pub struct Args {
    /// A file, - for standard input, or with -r a folder
    #[arg(value_name = "FILE|-|DIR")]
    source: PathBuf,
    /// Where to store it. The bucket is made if it is missing; with no key, or one that ends in /, the file's name is added
    #[arg(value_name = "BUCKET/KEY")]
    target: Address,
    /// The code to store it in, like 4+2 [default: the bucket's]
    #[arg(long, value_name = "SPEC")]
    profile: Option<ProfileSpec>,
    /// Store every file and empty folder under the folder, with the key as a prefix
    #[arg(short, long)]
    recursive: bool,
    /// Its media type [default: what the key's extension stands for]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Metadata to keep with it; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    meta: Vec<(String, String)>,
    #[command(flatten)]
    filter: Filter,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("give it as NAME=VALUE")
}

impl Args {
    fn put(&self, client: &Client, key: &str) -> Put {
        let put = upload::typed_put(client, &self.target.bucket, key);
        let mut put = self.meta.iter().fold(put, |put, (name, value)| put.metadata(name, value));
        if let Some(content_type) = &self.content_type {
            put = put.content_type(content_type);
        }
        put = match &self.profile {
            Some(ProfileSpec::Auto) => put.auto_profile(),
            Some(ProfileSpec::Fixed(profile)) => put.profile(profile.clone()),
            None => put,
        };
        put
    }

    async fn store(&self, client: &Client, key: &str, file: File, bar: &ProgressBar) -> Result<ObjectInfo> {
        let (staged, _) = upload::stage(file, bar, async |_, _| self.put(client, key)).await?;
        Ok(staged.commit().await?)
    }
}

/// A file to store.
pub struct Input {
    pub file: File,
    /// `None` for a pipe or a device.
    pub len: Option<u64>,
}

pub async fn open_file(path: &Path) -> Result<Input> {
    // The shell may have opened it on a file, which can change like any other.
    if input::is_standard_input(path) {
        return Ok(Input { file: File::from_std(input::open(path)?), len: None });
    }
    let file = File::open(path).await.with_context(|| format!("cannot read {}", path.display()))?;
    let metadata = file.metadata().await?;
    ensure!(!metadata.is_dir(), "{} is a folder: `regrow put -r` stores all that is in one", path.display());
    Ok(Input { file, len: metadata.is_file().then_some(metadata.len()) })
}

pub async fn run(mut args: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    let from_stdin = input::is_standard_stream(&args.source);
    if args.recursive && !from_stdin && args.source.is_dir() {
        let totals = fit::in_bucket(&client, &args.target.bucket, args.profile.as_ref(), put_folder(&client, &args));
        return report_all(global, "stored", totals.await?);
    }
    ensure!(args.filter.is_empty(), "--exclude and --include choose among the files of a folder, which needs -r");
    if args.target.key == args.target.folder() && !from_stdin {
        let name = args.source.file_name().and_then(|name| name.to_str());
        args.target.key += name.with_context(|| format!("{} has no name to use: give a key", args.source.display()))?;
    }
    let input = open_file(&args.source).await?;
    args.target.need_key()?;
    regrow_proto::limits::check_name(&args.target.bucket, &args.target.key)?;

    let bar = output::byte_bar(input.len);
    let send = async {
        let object = args.store(&client, &args.target.key, input.file, &bar).await;
        bar.finish_and_clear();
        object.with_context(|| format!("cannot store {}", args.source.display()))
    };
    let object = fit::in_bucket(&client, &args.target.bucket, args.profile.as_ref(), send).await?;
    global.report(
        &show::describe(&args.target.bucket, &object),
        format!("stored {} ({})", args.target, output::size(object.size)),
    )
}

async fn put_folder(client: &Client, args: &Args) -> Result<Totals> {
    let bar = output::byte_bar(None);
    let lanes = Lanes::new();
    let prefix = args.target.folder();
    let store = async |entry: Result<Entry>| {
        let Entry { name, path, kind } = entry?;
        let key = format!("{prefix}{name}");
        let stored = if let Kind::File(metadata) = kind {
            let _lane = lanes.enter(metadata.len()).await?;
            args.store(client, &key, open_file(&path).await?.file, &bar).await
        } else {
            args.put(client, &key).send(tokio::io::empty()).await.map_err(Into::into)
        };
        Ok(stored.with_context(|| path.display().to_string())?.size)
    };
    let needs_an_object = |entry: &Result<Entry>| !matches!(entry, Ok(Entry { kind: Kind::Folder, .. }));
    run_all(stream::iter(tree::walk(&args.source, &args.filter).filter(needs_an_object)).map(store), &bar).await
}
