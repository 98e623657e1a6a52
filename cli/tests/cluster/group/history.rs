//! Recording what clients do to a few hot keys, and having porcupine check that one order of it all explains every answer.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use md5::{Digest, Md5};
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_client::{Client, Condition, Error};
use tokio::task::JoinSet;

use crate::harness::{seed, until};

const KEYS: u64 = 3;
/// The checker's memory grows with the square of a key's history, so the clients move on to new keys.
const WRITES_BEFORE_NEW_KEYS: u64 = 600;

/// The contents of an object. No two puts have the same.
type Value = u64;

#[derive(Clone, Copy, Debug)]
enum Expecting {
    Anything,
    Absent,
    Present,
    Exactly(Value),
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Get(Option<Value>),
    /// It leaves `new`, if it finds what it expects. `was_made` is `None` if the client could not tell.
    Write {
        expecting: Expecting,
        new: Option<Value>,
        was_made: Option<bool>,
    },
}

#[derive(Clone, Debug)]
struct OneKey;

impl Model for OneKey {
    type State = Option<Value>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(state: &Self::State, call: &Call) -> (bool, Self::State) {
        let (expecting, new, was_made) = match *call {
            Call::Get(found) => return (found == *state, *state),
            Call::Write { expecting, new, was_made } => (expecting, new, was_made),
        };
        let holds = match expecting {
            Expecting::Anything => true,
            Expecting::Absent => state.is_none(),
            Expecting::Present => state.is_some(),
            Expecting::Exactly(value) => *state == Some(value),
        };
        (was_made.is_none_or(|was_made| was_made == holds), if holds { new } else { *state })
    }
}

struct Shared {
    began: Instant,
    calls: Mutex<BTreeMap<String, Vec<Operation<OneKey>>>>,
    /// That were acknowledged.
    writes: AtomicU64,
    last_value: AtomicU64,
    is_ending: AtomicBool,
}

/// Clients at work in the bucket `b`.
pub struct History {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

impl History {
    /// Each writer reads too. A reader that is tied to one coordinator shows what that serves when it should not.
    pub fn record(writers: impl IntoIterator<Item = Client>, readers: impl IntoIterator<Item = Client>) -> Self {
        let shared = Arc::new(Shared {
            began: Instant::now(),
            calls: Mutex::default(),
            writes: AtomicU64::new(0),
            last_value: AtomicU64::new(0),
            is_ending: AtomicBool::new(false),
        });
        let all =
            writers.into_iter().map(|client| (client, true)).chain(readers.into_iter().map(|client| (client, false)));
        let work =
            |(number, (client, writes))| shared.clone().work(client, writes, StdRng::seed_from_u64(seed() ^ number));
        Self { clients: (0..).zip(all).map(work).collect(), shared }
    }

    /// Waits until writes that were begun after this call have been acknowledged.
    pub async fn until_progress(&self) {
        let enough = self.shared.writes.load(SeqCst) + 2 * self.clients.len() as u64;
        until("writes go on", async || {
            (self.shared.writes.load(SeqCst) >= enough).then_some(()).ok_or("too few".into())
        })
        .await;
    }

    /// Ends the work. Returns how many calls were checked, or a key whose history no order explains.
    pub async fn check(self) -> Result<usize, String> {
        self.shared.is_ending.store(true, SeqCst);
        self.clients.join_all().await;
        let calls = std::mem::take(&mut *self.shared.calls.lock().unwrap());
        for (key, calls) in &calls {
            match check_operations_timeout(calls, Duration::from_secs(300)) {
                CheckResult::Ok => {}
                CheckResult::Illegal => {
                    let line = |call: &Operation<OneKey>| {
                        format!("\n{} to {}: {:?}", call.call_time, call.return_time, call.op)
                    };
                    return Err(key.clone() + &calls.iter().map(line).collect::<String>());
                }
                CheckResult::Unknown => panic!("the checker has given up on the {} calls of {key}", calls.len()),
            }
        }
        Ok(calls.values().map(Vec::len).sum())
    }
}

fn etag(value: Value) -> Condition {
    Condition::Etag(hex::encode(Md5::digest(value.to_be_bytes())))
}

fn was_made<T>(outcome: Result<T, Error>) -> Option<bool> {
    match outcome {
        Ok(_) => Some(true),
        Err(Error::ConditionFailed(_) | Error::NoSuchObject(_)) => Some(false),
        Err(error @ (Error::NeedsRecovery(_) | Error::Damaged(_) | Error::NoSuchBucket(_))) => panic!("{error}"),
        Err(_) => None,
    }
}

/// `None` if it has failed, and so shows nothing.
async fn get(client: &Client, key: &str) -> Option<Call> {
    match async { client.get("b", key).await?.bytes().await }.await {
        Ok(bytes) => Some(Call::Get(Some(Value::from_be_bytes(bytes[..].try_into().unwrap())))),
        Err(Error::NoSuchObject(_)) => Some(Call::Get(None)),
        Err(_) => None,
    }
}

async fn write(client: &Client, key: &str, expecting: Expecting, new: Option<Value>) -> Call {
    let condition = match expecting {
        Expecting::Anything => None,
        Expecting::Absent => Some(Condition::Absent),
        Expecting::Present => Some(Condition::Present),
        Expecting::Exactly(value) => Some(etag(value)),
    };
    let was_made = match (new, condition) {
        (Some(value), None) => was_made(client.put("b", key).send(&value.to_be_bytes()[..]).await),
        (Some(value), Some(condition)) => {
            was_made(client.put("b", key).condition(condition).send(&value.to_be_bytes()[..]).await)
        }
        (None, None) => was_made(client.delete("b", key).await),
        (None, Some(condition)) => was_made(client.delete_if("b", key, condition).await),
    };
    Call::Write { expecting, new, was_made }
}

impl Shared {
    fn now(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }

    async fn work(self: Arc<Self>, client: Client, writes: bool, mut rng: StdRng) {
        // What it has last seen of each key, so that its conditions often hold.
        let mut seen = [0; KEYS as usize];
        while !self.is_ending.load(SeqCst) {
            let number = rng.random_range(0..KEYS);
            let key = format!("{}-{number}", self.writes.load(SeqCst) / WRITES_BEFORE_NEW_KEYS);
            let last_seen = Expecting::Exactly(seen[number as usize]);
            let new = Some(self.last_value.fetch_add(1, SeqCst) + 1);
            let call_time = self.now();
            let call = match if writes { rng.random_range(0..10) } else { 0 } {
                0..3 => get(&client, &key).await,
                3..5 => Some(write(&client, &key, Expecting::Anything, new).await),
                5 => Some(write(&client, &key, Expecting::Absent, new).await),
                6..8 => Some(write(&client, &key, last_seen, new).await),
                8 => Some(write(&client, &key, last_seen, None).await),
                _ => Some(
                    write(&client, &key, [Expecting::Anything, Expecting::Present][rng.random_range(0..2)], None).await,
                ),
            };
            let mut return_time = self.now();
            match call {
                Some(Call::Get(Some(value))) => seen[number as usize] = value,
                Some(Call::Write { was_made: Some(true), new, .. }) => {
                    seen[number as usize] = new.unwrap_or(0);
                    self.writes.fetch_add(1, SeqCst);
                }
                // It may take effect at any later time, or never.
                Some(Call::Write { was_made: None, .. }) => return_time = i64::MAX,
                _ => {}
            }
            let operation = call.map(|op| Operation { client_id: None, call_time, return_time, op, metadata: None });
            self.calls.lock().unwrap().entry(key).or_default().extend(operation);
            tokio::time::sleep(Duration::from_millis(rng.random_range(0..if writes { 40 } else { 100 }))).await;
        }
    }
}
