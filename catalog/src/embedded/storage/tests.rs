//! A member's files, under openraft's own suites and under crashes and damage.

use std::{collections::BTreeMap, fs, io, path::Path, sync::Arc};

use openraft::{
    EntryPayload, RaftLogReader, StorageError,
    storage::{RaftLogStorageExt, RaftStateMachine},
    testing::log::{ApplicationStoreBuilder, ApplicationSuite, StoreBuilder, Suite},
};
use regrow_harness::{copy_dir, files_under};
use regrow_proto::v1::{CatalogCommand, RecordChange};
use tempfile::TempDir;

use super::*;
use crate::{
    embedded::raft::{Entry, LeaderId, LogId, Types},
    keys,
};

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

fn home(dir: &Path, has_peers: bool) -> Arc<Home> {
    let home = Home::open(dir).unwrap();
    prepare(&home, home.load().unwrap(), has_peers, "http://a:1").unwrap();
    Arc::new(home)
}

fn open_state(home: &Home) -> io::Result<Arc<State>> {
    let record = home.record();
    State::open(&home.replica(record.id).state(record.state)).map(Arc::new)
}

fn open_log(home: &Home) -> io::Result<Log> {
    Log::open(&home.replica(home.record().id).log(), Faults::default())
}

fn records(state: &State) -> io::Result<Records> {
    state.view().1.map(|record| record.map(|(key, value)| (key.to_vec(), value.to_vec()))).collect()
}

fn entry(index: u64, key: &[u8], value: Option<&[u8]>) -> Entry {
    let changes = vec![RecordChange { key: key.into(), value: value.map(Into::into) }];
    Entry {
        log_id: LogId::new(LeaderId { term: 2, node_id: 1 }, index),
        payload: EntryPayload::Normal((&CatalogCommand { changes, ..CatalogCommand::default() }).into()),
    }
}

struct Empty;

impl StoreBuilder<Types, Log, Store, TempDir> for Empty {
    async fn build(&self) -> Result<(TempDir, Log, Store), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let home = home(dir.path(), true);
        let (log, state) = (open_log(&home).unwrap(), open_state(&home).unwrap());
        Ok((dir, log, Store::new(home, state, Faults::default())))
    }
}

impl ApplicationStoreBuilder<Types, Log, Store, TempDir> for Empty {
    type State = Records;

    fn entries(&self) -> Vec<Entry> {
        let changes = [(b"a", Some(b"1")), (b"b", Some(b"2")), (b"a", None), (b"b", Some(b"3")), (b"c", Some(b"4"))];
        (0..).zip(changes).map(|(index, (key, value))| entry(index, key, value.map(|value| &value[..]))).collect()
    }

    fn expected_responses(&self) -> Vec<()> {
        vec![(); self.entries().len()]
    }

    fn expected_state(&self) -> Records {
        [(b"b".into(), b"3".into()), (b"c".into(), b"4".into())].into()
    }

    async fn read_state(&self, store: &mut Store) -> io::Result<Records> {
        records(&store.state())
    }
}

#[tokio::test]
async fn it_passes_the_suites_of_openraft() {
    Suite::test_all(Empty).await.unwrap();
    ApplicationSuite::test_all(&Empty).await.unwrap();
}

/// The directory of a member with so many entries in its log, the path of their file, and its length after each.
async fn with_entries(count: u64) -> (TempDir, std::path::PathBuf, Vec<u64>) {
    let dir = tempfile::tempdir().unwrap();
    let mut log = open_log(&home(dir.path(), true)).unwrap();
    let file = files_under(dir.path()).into_iter().find(|file| file.extension().is_some_and(|ending| ending == "wal"));
    let file = file.unwrap();
    let mut lengths = Vec::new();
    for index in 0..count {
        log.blocking_append([entry(index, b"key", Some(&[index as u8 + 1; 300]))]).await.unwrap();
        lengths.push(fs::metadata(&file).unwrap().len());
    }
    log.close().await;
    (dir, file, lengths)
}

async fn entries_in_log(dir: &Path) -> Result<usize, Fault> {
    let mut log = open_log(&home(dir, true))?;
    let count = log.try_get_log_entries(..).await?.len();
    log.close().await;
    Ok(count)
}

#[tokio::test]
async fn a_write_that_a_power_cut_has_torn_costs_only_itself() {
    let (dir, file, lengths) = with_entries(8).await;
    let whole = fs::read(&file).unwrap();
    let cut_short = (lengths[0]..lengths[2]).step_by(13).map(|len| (len, len));
    let with_unwritten_sectors = (512..whole.len() as u64 - 8).step_by(512).map(|len| (len, whole.len() as u64));
    for (written, len) in cut_short.chain(with_unwritten_sectors) {
        let mut bytes = whole[..written as usize].to_vec();
        bytes.resize(len as usize, 0);
        let copy = tempfile::tempdir().unwrap();
        copy_dir(dir.path(), &copy.path().join("copy"));
        fs::write(copy.path().join("copy").join(file.strip_prefix(&dir).unwrap()), bytes).unwrap();
        let expected = lengths.iter().filter(|&&end| end <= written).count();
        assert_eq!(entries_in_log(&copy.path().join("copy")).await, Ok(expected), "{written} of {len} bytes");
    }
}

#[tokio::test]
async fn no_flipped_bit_shortens_the_log_unseen() {
    let (dir, file, lengths) = with_entries(3).await;
    let whole = fs::read(&file).unwrap();
    for at in lengths[0] as usize..whole.len() {
        let mut bytes = whole.clone();
        bytes[at] ^= 1 << (at % 8);
        fs::write(&file, &bytes).unwrap();
        let outcome = entries_in_log(dir.path()).await;
        assert!(matches!(outcome, Err(Fault::Damage(_))), "byte {at} of {}: {outcome:?}", whole.len());
        assert!(fs::read(&file).unwrap() == bytes, "byte {at}");
    }
}

/// A group of one with 3,000 records in its state, and one more in its log.
async fn filled(dir: &Path) -> (Arc<Home>, Records) {
    let path = dir.to_owned();
    let home = regrow_proto::blocking(move || home(&path, false)).await;
    let (state, mut log) = (open_state(&home).unwrap(), open_log(&home).unwrap());
    state.load([(keys::CLUSTER.to_vec(), Some(vec![1]))].into());
    state.load((0..3000u32).map(|number| ([b"o/", &number.to_be_bytes()[..]].concat(), Some(vec![7; 100]))).collect());
    state.checkpoint().map(drop).unwrap();
    log.blocking_append([entry(2, b"k/late", Some(b"secret"))]).await.unwrap();
    log.close().await;
    let mut all = records(&state).unwrap();
    all.insert(b"k/late".into(), b"secret".into());
    (home, all)
}

#[tokio::test]
async fn a_salvage_keeps_all_but_the_damaged_block_and_says_that_the_catalog_is_in_doubt() {
    let dir = tempfile::tempdir().unwrap();
    let (home, all) = filled(dir.path()).await;
    let table = files_under(dir.path()).into_iter().max_by_key(|file| fs::metadata(file).unwrap().len()).unwrap();
    let mut bytes = fs::read(&table).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(table, bytes).unwrap();

    let remains = Remains::find(&home);
    assert!(matches!(records(remains.state.as_ref().unwrap()).map_err(Fault::from), Err(Fault::Damage(_))));
    let salvaging = home.clone();
    regrow_proto::blocking(move || salvage(&salvaging, &remains, "http://a:1")).await.unwrap();
    let mut saved = records(&open_state(&home).unwrap()).unwrap();
    assert!(saved.remove(keys::DOUBT).is_some() && saved.contains_key(&b"k/late"[..]));
    assert!(saved.iter().all(|(key, value)| all.get(key) == Some(value)));
    assert!((2800..3000).contains(&saved.len()), "{} records", saved.len());
    assert!(files_under(dir.path()).iter().any(|file| file.to_string_lossy().contains("set-aside-")));
}

#[tokio::test]
async fn a_snapshot_counts_only_once_it_is_installed_and_then_survives_a_restart() {
    let (source_dir, dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let source = open_state(&filled(source_dir.path()).await.0).unwrap();
    let home = home(dir.path(), true);
    let mut store = Store::new(home.clone(), open_state(&home).unwrap(), Faults::default());
    let receive = async |store: &Store, skipped: Option<usize>| {
        let mut incoming = store.receive().await.unwrap();
        let pages = snapshot::Pages::new(source.view()).enumerate().filter(|(at, _)| Some(*at) != skipped);
        let is_whole = pages.fold(false, |_, (_, page)| incoming.add(page.unwrap()).unwrap());
        (is_whole, incoming)
    };
    assert!(!receive(&store, Some(0)).await.0, "a page is missing");

    let (is_whole, incoming) = receive(&store, None).await;
    assert!(is_whole && records(&open_state(&home).unwrap()).unwrap().is_empty());
    store.install_snapshot(&Default::default(), Snapshot::Received(Box::new(incoming))).await.unwrap();
    let reopened = open_state(&home).unwrap();
    assert!(records(&reopened).unwrap() == records(&source).unwrap());
    assert_eq!(reopened.last_applied(), source.last_applied());
}

#[test]
fn reads_of_a_queue_stay_right_while_its_tombstones_gather() {
    let dir = tempfile::tempdir().unwrap();
    let state = State::create(&dir.path().join("state")).unwrap();
    let mut model = Records::new();
    let random = regrow_harness::data("queue", 40_000);
    for (index, choice) in (0u64..).zip(random.chunks(2)) {
        let key = match (choice[0], model.keys().next()) {
            (0..120, Some(first)) => first.clone(),
            _ => {
                [b"q/", &index.saturating_sub(if choice[0] > 250 { 3000 } else { choice[1].into() }).to_be_bytes()[..]]
                    .concat()
            }
        };
        let value = model.remove(&key).is_none().then(|| vec![choice[1]]);
        model.extend(value.clone().map(|value| (key.clone(), value)));
        state.apply(&entry(index, &key, value.as_deref())).unwrap();
        if index % 10 == 0 {
            let expected: Vec<_> = model.clone().into_iter().take(2).collect();
            assert_eq!(state.range(keys::under(b"q/"), 2).unwrap(), expected);
        }
    }
}

#[test]
fn no_member_is_made_in_a_directory_that_has_vanished() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("catalog");
    let home = home(&path, true);
    fs::rename(&path, dir.path().join("moved")).unwrap();
    let refusal = Fault::from(start_empty(&home, MemberRecord::default(), Fate::Outdated).unwrap_err());
    assert!(matches!(refusal, Fault::Stopped(advice) if advice.contains("mounted")) && !path.exists());
}
