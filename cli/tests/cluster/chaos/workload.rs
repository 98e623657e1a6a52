//! Clients that keep a bucket busy, and record all that they do and see.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_client::{Client, Error};
use tokio::{
    sync::{RwLock, RwLockWriteGuard},
    task::JoinSet,
};

use super::model::{Call, History, Value};
use crate::harness::{STRIPE, data, seed, until};

pub const BUCKET: &str = "chaos";
const CLIENTS: u64 = 4;
/// Keys that all clients fight over. Other keys are written once, and must last to the end, or stay deleted.
const HOT_KEYS: u32 = 6;
/// Beyond this many keys, only slow puts add more. Each lost node costs a repair of them all, and a
/// long run would come to do little else.
const ENOUGH_KEYS: usize = 200;
/// Long enough for several faults to come between a slow put's shards and its commit.
const SLOWEST_PUT_MS: u64 = 8000;

/// What a run did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub puts: u64,
    /// Of the puts, those that waited between storing their shards and their commit.
    pub slow_puts: u64,
    pub deletes: u64,
    pub reads: u64,
    /// Writes that ended in an error, and so may or may not have been made.
    pub failed_writes: u64,
    pub failed_reads: u64,
    /// Objects that were read back at the end.
    pub objects: u64,
}

pub struct Workload {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

struct Shared {
    client: Client,
    clock: AtomicU64,
    stopping: AtomicBool,
    /// Held for reading by each call that is under way.
    gate: RwLock<()>,
    histories: Mutex<BTreeMap<String, History>>,
    counts: Mutex<Counts>,
}

impl Workload {
    /// Makes the bucket `chaos`, and starts working in it.
    pub async fn start(client: &Client) -> Self {
        client.ensure_bucket(BUCKET).await.unwrap();
        let shared = Arc::new(Shared {
            client: client.clone(),
            clock: AtomicU64::new(1),
            stopping: Default::default(),
            gate: Default::default(),
            histories: Default::default(),
            counts: Default::default(),
        });
        let work = |number| shared.clone().work(StdRng::seed_from_u64(seed().wrapping_add(number)));
        let mut clients: JoinSet<()> = (1..=CLIENTS).map(work).collect();
        clients.spawn(shared.clone().put_slowly(StdRng::seed_from_u64(seed().wrapping_sub(1))));
        Self { clients, shared }
    }

    /// The latest keys whose one put has been acknowledged, so that their objects stay to the end.
    pub fn kept_keys(&self, count: usize) -> Vec<String> {
        let histories = self.shared.histories.lock().unwrap();
        let acknowledged = |(key, history): (&String, &History)| Some((history.writes.first()?.ended, key.clone()));
        let mut kept: Vec<_> =
            histories.iter().filter(|(key, _)| key.starts_with("kept/")).filter_map(acknowledged).collect();
        kept.retain(|(ended, _)| *ended != u64::MAX);
        kept.sort_unstable();
        kept.into_iter().rev().take(count).map(|(_, key)| key).collect()
    }

    /// Waits for the calls that are under way, and holds back all others until the guard is dropped. A slow put may
    /// be between its shards and its commit meanwhile.
    pub async fn pause(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.gate.write().await
    }

    /// Waits for one more put and one more read to succeed.
    pub async fn until_progress(&self) {
        let counts = || *self.shared.counts.lock().unwrap();
        let before = counts();
        until("a put and a read succeed", async || {
            let now = counts();
            (now.puts > before.puts && now.reads > before.reads).then_some(()).ok_or(format!("{now:?}"))
        })
        .await;
    }

    /// Stops, reads every key once more, and checks the whole run against the model. The faults
    /// must have been mended.
    pub async fn finish(self) -> Counts {
        let Self { shared, clients } = self;
        shared.stopping.store(true, SeqCst);
        clients.join_all().await;
        // An upload in parts that a fault cut short would stay open for days.
        for open in shared.client.uploads(BUCKET, "", None).await.unwrap().uploads {
            let aborted = shared.client.multipart(BUCKET, &open.key, &open.id).abort().await;
            assert!(matches!(aborted, Ok(()) | Err(Error::NoSuchUpload(_))), "{aborted:?}");
        }

        let keys: Vec<String> = shared.histories.lock().unwrap().keys().cloned().collect();
        let last_read = async |key: &String| {
            let read = async || shared.read(key, None).await.map_err(|error| error.to_string());
            until(&format!("{key} can be read"), read).await.map(|_| key.clone())
        };
        let found: Vec<_> = stream::iter(&keys).map(last_read).buffered(CLIENTS as usize).collect().await;
        for (key, history) in shared.histories.lock().unwrap().iter() {
            history.check().unwrap_or_else(|violation| panic!("{key}: {violation}"));
        }
        let listed: Vec<_> =
            shared.client.list(BUCKET).objects().map_ok(|object| object.key).try_collect().await.unwrap();
        assert_eq!(listed, found.into_iter().flatten().collect::<Vec<_>>(), "the listing differs from the reads");
        Counts { objects: listed.len() as u64, ..*shared.counts.lock().unwrap() }
    }
}

/// The bytes of a put follow from its number. Their sizes reach every way of storing a shard.
fn body(put: u64) -> Vec<u8> {
    let mut rng = StdRng::seed_from_u64(seed() ^ put);
    let len = match rng.random_range(0..100) {
        0 => STRIPE + rng.random_range(0..1000),
        1..5 => 0,
        5..50 => rng.random_range(1..8_000),
        _ => rng.random_range(8_000..150_000),
    };
    data(&format!("put {put}"), len)
}

impl Shared {
    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    async fn work(self: Arc<Self>, mut rng: StdRng) {
        while !self.stopping.load(SeqCst) {
            let hot = format!("hot/{}", rng.random_range(0..HOT_KEYS));
            let wants_more_keys = self.histories.lock().unwrap().len() < ENOUGH_KEYS;
            let under_way = self.gate.read().await;
            match rng.random_range(0..21) {
                20 if wants_more_keys => self.put_and_delete(&format!("deleted/{}", self.tick())).await,
                0..2 if wants_more_keys => self.put(&format!("kept/{}", self.tick()), false).await,
                0..7 => self.put(&hot, false).await,
                7 => self.put(&hot, true).await,
                8..10 => self.delete(&hot).await,
                10..15 => drop(self.read(&hot, None).await),
                15..17 => drop(self.read(&hot, Some(rng.random())).await),
                _ => {
                    let any = {
                        let histories = self.histories.lock().unwrap();
                        histories.keys().nth(rng.random_range(0..=histories.len())).cloned()
                    };
                    drop(self.read(&any.unwrap_or(hot), None).await);
                }
            }
            drop(under_way);
            // Keeps calls that fail at once from crowding out the daemons.
            tokio::time::sleep(Duration::from_millis(rng.random_range(0..200))).await;
        }
    }

    async fn put_slowly(self: Arc<Self>, mut rng: StdRng) {
        while !self.stopping.load(SeqCst) {
            let began = self.tick();
            let key =
                if rng.random() { format!("kept/{began}") } else { format!("hot/{}", rng.random_range(0..HOT_KEYS)) };
            let under_way = self.gate.read().await;
            let staged = self.client.put(BUCKET, &key).metadata("put", began.to_string()).stage(&body(began)[..]).await;
            drop(under_way);
            tokio::time::sleep(Duration::from_millis(rng.random_range(0..SLOWEST_PUT_MS))).await;
            let _under_way = self.gate.read().await;
            let outcome = async { staged?.commit().await.map(drop) }.await;
            self.counts.lock().unwrap().slow_puts += u64::from(outcome.is_ok());
            self.wrote(&key, Some(began), began, outcome);
        }
    }

    async fn put(&self, key: &str, in_parts: bool) {
        let began = self.tick();
        let put = self.client.put(BUCKET, key).metadata("put", began.to_string());
        let bytes = body(began);
        let outcome = async {
            // A layout leaves out the stripes of empty parts, which would then count as left over.
            if !in_parts || bytes.len() < 3 {
                return put.send(&bytes[..]).await;
            }
            let upload = put.multipart().await?;
            let (head, tail) = bytes.split_at(bytes.len() / 3);
            let (first, second) = tokio::try_join!(upload.put_part(1, head), upload.put_part(2, tail))?;
            upload.complete(&[(1, first.etag), (2, second.etag)], None).await
        };
        self.wrote(key, Some(began), began, outcome.await.map(drop));
    }

    /// No later put hides it if such an object comes back.
    async fn put_and_delete(&self, key: &str) {
        self.put(key, false).await;
        self.delete(key).await;
    }

    async fn delete(&self, key: &str) {
        let began = self.tick();
        self.wrote(key, None, began, self.client.delete(BUCKET, key).await.map(drop));
    }

    fn wrote(&self, key: &str, value: Value, began: u64, outcome: Result<(), Error>) {
        let ended = if outcome.is_ok() { self.tick() } else { u64::MAX };
        self.histories.lock().unwrap().entry(key.into()).or_default().writes.push(Call { value, began, ended });
        let mut counts = self.counts.lock().unwrap();
        match outcome {
            Ok(()) if value.is_some() => counts.puts += 1,
            Ok(()) => counts.deletes += 1,
            Err(error) => {
                excuse("write", key, &error);
                counts.failed_writes += 1;
            }
        }
    }

    /// Reads a key, or its bytes from some fraction of the way in, and checks them all.
    async fn read(&self, key: &str, from: Option<f64>) -> Result<Value, Error> {
        let began = self.tick();
        let outcome = async {
            let download = match self.client.get(BUCKET, key).await {
                Err(Error::NoSuchObject(_)) => return Ok((None, self.tick())),
                opened => opened?,
            };
            // The version is settled once the object is open.
            let ended = self.tick();
            let put = download.info().attributes.metadata["put"].parse().unwrap();
            let expected = body(put);
            let start = (from.unwrap_or(0.0) * expected.len() as f64) as usize;
            let bytes = download.range(start as u64..)?.bytes().await?;
            assert!(bytes == expected[start..], "{key} gave other bytes than those of put {put}");
            Ok((Some(put), ended))
        };
        let (value, ended) = outcome.await.inspect_err(|error| {
            excuse("read", key, error);
            self.counts.lock().unwrap().failed_reads += 1;
        })?;
        self.histories.lock().unwrap().entry(key.into()).or_default().reads.push(Call { value, began, ended });
        self.counts.lock().unwrap().reads += 1;
        Ok(value)
    }
}

/// Faults may make a call fail for want of a daemon, or by outlasting the grace time, and in no other way.
fn excuse(call: &str, key: &str, error: &Error) {
    println!("a {call} of {key} failed: {error}");
    let absent = matches!(error, Error::Unavailable(_) | Error::NotEnoughNodes { .. } | Error::NotEnoughShards { .. });
    let expired = matches!(error, Error::NoSuchUpload(_)) || error.to_string().contains("has been collected");
    assert!(absent || expired, "no fault explains {error:?}");
}
