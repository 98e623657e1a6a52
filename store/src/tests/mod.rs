//! The store on a real disk. A crash is a copy of its directory, taken while it is open.

mod conversion;
mod crashes;
mod damage;
mod scale;
mod scrub;
mod shards;
mod vacuum;

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fs,
    ops::Deref,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use rand::{RngCore, SeedableRng, rngs::SmallRng};
use regrow_proto::{
    check,
    codes::{self, CheckedStripe},
    id::UploadId,
    v1::{Label, Mark, Resumption, ScrubProgress, StripeInfo},
};
use tempfile::TempDir;

use super::*;
use crate::{index::Account, record::Record};

/// Bytes that depend only on the seed.
pub(super) fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub(super) fn copy_dir(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            copy_dir(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// The disk that a file or a folder takes.
fn allocated(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten().map(|entry| allocated(&entry.unwrap().path()));
    fs::metadata(path).map_or(0, |metadata| metadata.blocks() * 512) + inside.sum::<u64>()
}

/// Shard 0 of the first stripe of an upload.
struct Shard {
    stripe: CheckedStripe,
    key: ShardKey,
    data: Vec<u8>,
}

impl Shard {
    /// The shard has about 0.4 of `data_len`.
    fn new(upload: u64, data_len: usize) -> Self {
        Self::with_seed(upload, data_len, upload)
    }

    fn with_seed(upload: u64, data_len: usize, seed: u64) -> Self {
        let code = codes::from_profile(&Default::default()).unwrap();
        let data = bytes(seed, code.geometry(data_len).shard_len);
        let id = UploadId::new(1, upload).stripe(0, 0);
        let info = StripeInfo {
            id: id.to_vec(),
            code: code.description().to_vec(),
            data_len: data_len as u32,
            data_crc: 0,
            digests: vec![check::digest(&data)],
        };
        Self { stripe: CheckedStripe::new(info).unwrap(), key: ShardKey { stripe: id, index: 0 }, data }
    }

    fn upload(&self) -> UploadId {
        self.key.stripe.upload
    }

    fn digest(&self) -> &[u8] {
        &self.stripe.info.digests[0]
    }

    fn label(&self, retired: bool) -> Label {
        Label {
            amended: None,
            upload: self.upload().to_vec(),
            retired,
            body: [&[retired.into()], &self.data[..80]].repeat(4).concat(),
        }
    }
}

/// What a store has of one upload.
#[derive(Clone, Debug, PartialEq)]
struct Held {
    info: StripeInfo,
    label: Option<Label>,
}

type Contents = BTreeMap<UploadId, Held>;

/// An open store, with the smallest volumes.
struct Rig {
    store: Store,
    vacuum: RefCell<Vacuum>,
    /// The shards that the vacuum has found damaged or unreadable.
    reported: RefCell<Vec<ShardKey>>,
    config: Config,
    _dir: TempDir,
}

impl Deref for Rig {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

fn config_of(dir: &Path) -> Config {
    Config {
        dir: dir.to_owned(),
        boot_id: String::new(),
        spill_above: None,
        volume_size: MIN_VOLUME_SIZE,
        reserve: 0,
        capacity: None,
        rotational: None,
    }
}

fn overwrite(file: &Path, offset: u64, bytes: &[u8]) {
    fs::File::options().write(true).open(file).unwrap().write_all_at(bytes, offset).unwrap();
}

impl Rig {
    fn new(spill_above: Option<u64>) -> Self {
        Self::open(tempfile::tempdir().unwrap(), spill_above)
    }

    fn open(dir: TempDir, spill_above: Option<u64>) -> Self {
        let config = Config { spill_above, ..config_of(dir.path()) };
        convert(&config, 2, || Ok(()), &Opening::default()).unwrap();
        let store = Store::open(&config, &Opening::default()).unwrap();
        Self { vacuum: RefCell::new(store.vacuum()), store, reported: RefCell::default(), config, _dir: dir }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.config.dir.join(name)
    }

    /// The store as it opens after a crash now, and after `tamper` has had its directory.
    fn after_crash(&self, tamper: impl FnOnce(&Path)) -> Self {
        let dir = tempfile::tempdir().unwrap();
        copy_dir(&self.config.dir, dir.path());
        tamper(dir.path());
        Self::open(dir, self.config.spill_above)
    }

    fn without_its_index(&self) -> Self {
        self.after_crash(|dir| fs::remove_dir_all(dir.join("index")).unwrap())
    }

    fn keep(&self, shard: &Shard) -> Result<()> {
        self.shards.put(&shard.stripe, 0, shard.data.clone().into(), Existing::Keep)
    }

    fn replace(&self, shard: &Shard) {
        self.shards.put(&shard.stripe, 0, shard.data.clone().into(), Existing::Replace).unwrap();
    }

    /// Stores shards with their labels, many to a sync.
    fn fill(&self, count: u64, data_len: usize) -> Vec<Shard> {
        let shards: Vec<_> = (0..count).map(|upload| Shard::new(upload, data_len)).collect();
        for batch in shards.chunks((MIN_VOLUME_SIZE as usize / data_len).clamp(1, 64)) {
            let stage =
                |shard: &Shard| self.shards.stage(&shard.stripe, 0, shard.data.clone().into(), Existing::Keep).unwrap();
            let outcomes = self.shards.put_staged(&batch.iter().map(stage).collect::<Vec<_>>()).unwrap();
            assert!(outcomes.iter().all(Result::is_ok));
            self.put_labels(batch.iter().map(|shard| (shard.upload(), shard.label(false))).collect()).unwrap();
        }
        shards
    }

    fn delete<'a>(&self, shards: impl IntoIterator<Item = &'a Shard>) {
        self.shards.discard(&[], &shards.into_iter().map(Shard::upload).collect::<Vec<_>>()).unwrap();
    }

    fn read_all(&self, shard: &Shard) -> Result<Vec<u8>> {
        let mut reader = self.reads.open_shard(shard.key, shard.digest())?.reader;
        let mut out = Vec::new();
        self.reads.read(&mut reader, 0..shard.data.len(), &mut out).map(|()| out)
    }

    fn record_of(&self, shard: &Shard) -> Record {
        self.reads.record(Key::Shard(shard.key)).unwrap().unwrap()
    }

    /// The file of the volume that has a shard, relative to the directory.
    fn volume_file(&self, shard: &Shard) -> PathBuf {
        self.volumes.file(self.record_of(shard).volume()).strip_prefix(&self.config.dir).unwrap().to_owned()
    }

    /// Everything in the store, all of which must pass its check.
    fn contents(&self) -> Contents {
        let mut contents = Contents::new();
        loop {
            let after = contents.last_key_value().map(|(upload, _)| upload.stripe(0, 0));
            let page = self.inventory.page(after, Detail::Full).unwrap();
            for holding in page.holdings {
                let key = ShardKey::new(&holding.stripe, holding.index).unwrap();
                self.reads.verify(key).unwrap();
                contents.insert(key.stripe.upload, Held { info: holding.info.unwrap(), label: holding.label });
            }
            if !page.more {
                assert_eq!(self.space.usage().shards, contents.len() as u64);
                return contents;
            }
        }
    }

    fn report(&self, shard: ShardKey, _: &Error) {
        self.reported.borrow_mut().push(shard);
    }

    fn account(&self, volume: u64) -> Option<Account> {
        self.index.account(volume).unwrap()
    }

    fn check_files(&self) {
        let mut check = self.file_check();
        while !check.step(&|shard, error| self.report(shard, error)).unwrap() {}
    }

    /// As a node does when it starts.
    fn hand_over_to(&self, process: u64) -> Result<Option<Resumption>> {
        self.check_files();
        self.clean_restart.hand_over_to(process)
    }

    fn find_strays(&self) -> Strays {
        let mut search = self.strays.search().unwrap();
        while !self.strays.step(&mut search).unwrap() {}
        search.found
    }

    fn spill_files(&self) -> Vec<u64> {
        self.shards.spill.walk().filter_map(Result::unwrap).collect()
    }

    /// Returns whether the scrub goes on.
    fn scrub_a_step(&self) -> bool {
        self.scrub.step(1, &|shard, error| self.report(shard, error)).unwrap();
        self.scrub.state().progress.running
    }

    fn scrub_fully(&self) -> ScrubProgress {
        self.scrub.start(Pace::Full).unwrap();
        while self.scrub_a_step() {}
        self.scrub.state().progress
    }

    /// Returns whether there was anything to do.
    fn vacuum_a_step(&self) -> bool {
        let step = self.vacuum.borrow_mut().step(&|shard, error| self.report(shard, error));
        step.unwrap() != Step::NothingToDo
    }

    fn vacuum_fully(&self) {
        assert!((0..10_000).any(|_| !self.vacuum_a_step()), "the vacuum never comes to rest");
        self.index.flush().unwrap();
        self.index_upkeep.compact_if_due().unwrap();
    }

    fn disk_bytes(&self) -> u64 {
        allocated(&self.config.dir)
    }
}

/// What a store holds after [`Rig::fill`], if only these shards are left.
fn labelled<'a>(shards: impl IntoIterator<Item = &'a Shard>) -> Contents {
    let held =
        |shard: &Shard| (shard.upload(), Held { info: shard.stripe.info.clone(), label: Some(shard.label(false)) });
    shards.into_iter().map(held).collect()
}

impl Store {
    /// Has the vacuum take a volume next.
    fn note_damage(&self, volume: u64) {
        self.index.transact(|index| index.change_account(volume, |account| account.has_bad_bytes = true)).unwrap();
    }

    fn put_labels(&self, labels: Vec<(UploadId, Label)>) -> Result<()> {
        self.shards.put_together(&[], labels).map(drop)
    }
}
