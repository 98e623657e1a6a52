//! A steady load of S3 requests, none of which is repeated or may fail.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::{sync::RwLock, task::JoinSet};
use tokio_util::sync::CancellationToken;

use super::{STRIPE, data, s3_wire::Request, seed, until};

const WORKERS: u64 = 4;
const KEYS_A_WORKER: u32 = 12;
const LENGTHS: [usize; 8] = [0, 100, 4000, 4000, 30_000, 100_000, 600_000, STRIPE + 1000];
const PAUSE: Duration = Duration::from_millis(40);

/// For each key, the label of its bytes and their length.
type Contents = BTreeMap<String, (String, usize)>;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub requests: u64,
    pub failures: Vec<String>,
    /// With what the request was.
    pub longest_wait: (Duration, String),
}

#[derive(Default)]
struct Shared {
    /// Locked by each request that is under way.
    gateways: RwLock<Vec<String>>,
    tally: Mutex<Tally>,
    stop: CancellationToken,
}

pub struct S3Load {
    bucket: String,
    shared: Arc<Shared>,
    workers: JoinSet<Contents>,
    contents: Contents,
}

impl S3Load {
    pub fn start(bucket: &str, gateways: Vec<String>) -> Self {
        let shared = Arc::new(Shared { gateways: RwLock::new(gateways), ..Shared::default() });
        let workers = (0..WORKERS).map(|number| work(shared.clone(), bucket.into(), number, seed())).collect();
        Self { bucket: bucket.into(), shared, workers, contents: Contents::new() }
    }

    /// Returns once no request is under way at any other gateway.
    pub async fn use_gateways(&self, gateways: Vec<String>) {
        *self.shared.gateways.write().await = gateways;
    }

    pub async fn until_further_requests(&self, count: u64) {
        let made = || self.shared.tally.lock().unwrap().requests;
        let aim = made() + count;
        until("more requests are answered", async || {
            (made() >= aim).then_some(()).ok_or(format!("{} of {aim}", made()))
        })
        .await;
    }

    /// What has happened since the last call.
    pub fn take_tally(&self) -> Tally {
        std::mem::take(&mut self.shared.tally.lock().unwrap())
    }

    /// Checks that no request has failed since the last tally.
    pub async fn stop(&mut self) {
        self.shared.stop.cancel();
        self.contents = std::mem::take(&mut self.workers).join_all().await.into_iter().flatten().collect();
        assert_eq!(self.take_tally().failures, [""; 0]);
    }

    /// Checks that every object reads back, once it has been stopped.
    pub async fn check_contents(&self, gateway: &str) {
        assert!(!self.contents.is_empty());
        for (key, (label, len)) in &self.contents {
            let answer = Request::new(gateway, "GET", &format!("/{}/{key}", self.bucket)).send("").await;
            assert!(answer.code() == "200" && answer.body == data(label, *len), "{key} is lost: {}", answer.code());
        }
    }
}

async fn work(shared: Arc<Shared>, bucket: String, number: u64, seed: u64) -> Contents {
    let mut rng = SmallRng::seed_from_u64(seed ^ number);
    let mut contents = Contents::new();
    while shared.stop.run_until_cancelled(tokio::time::sleep(PAUSE)).await.is_some() {
        let gateways = shared.gateways.read().await;
        let gateway = gateways.choose(&mut rng).unwrap();
        let key = format!("{number}-{}", rng.random_range(0..KEYS_A_WORKER));
        let stored = |contents: &Contents| contents.get(&key).map(|(label, len)| data(label, *len));
        let (method, body, code, answer_body) = match rng.random_range(0..10) {
            0..4 => {
                contents.insert(key.clone(), (rng.random::<u64>().to_string(), *LENGTHS.choose(&mut rng).unwrap()));
                ("PUT", stored(&contents), "200", None)
            }
            4 => {
                contents.remove(&key);
                ("DELETE", None, "204", None)
            }
            _ => ("GET", None, if contents.contains_key(&key) { "200" } else { "NoSuchKey" }, stored(&contents)),
        };
        let what = format!("{method} of {key} ({} bytes) at {gateway}", contents.get(&key).map_or(0, |(_, len)| *len));
        let began = Instant::now();
        let answer = Request::new(gateway, method, &format!("/{bucket}/{key}")).send(body.unwrap_or_default()).await;
        let took = began.elapsed();
        let is_right = answer.code() == code && answer_body.is_none_or(|expected| expected == answer.body);
        let mut tally = shared.tally.lock().unwrap();
        tally.requests += 1;
        tally
            .failures
            .extend((!is_right).then(|| format!("{what}: {} {:?}", answer.code(), answer.elements("Message"))));
        tally.longest_wait = std::mem::take(&mut tally.longest_wait).max((took, what));
    }
    contents
}
