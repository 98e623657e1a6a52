//! What the benchmarks ask of a store, and how they time it.

use std::{
    ops::Range,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use bytes::Bytes;
use futures::TryStreamExt;
use regrow_client::Client;

use crate::GIB;

pub const CLIENTS: usize = 32;
pub const SMALL: usize = 4096;

/// One client's connection to a store.
pub trait Session: Send + 'static {
    fn put(&mut self, key: &str, body: Bytes) -> impl Future<Output = ()> + Send;
    /// Reads an object to its end, and returns its length.
    fn get(&mut self, key: &str) -> impl Future<Output = usize> + Send;
}

impl Session for Client {
    async fn put(&mut self, key: &str, body: Bytes) {
        Client::put(self, "b", key).send(&body[..]).await.unwrap();
    }

    async fn get(&mut self, key: &str) -> usize {
        Client::get(self, "b", key).await.unwrap().try_fold(0, async |len, run| Ok(len + run.len())).await.unwrap()
    }
}

pub async fn seconds(work: impl Future) -> f64 {
    let started = Instant::now();
    work.await;
    started.elapsed().as_secs_f64()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Scattered, as keys that users choose are.
pub fn key(number: u32) -> String {
    format!("{:08x}", number.wrapping_mul(0x9e37_79b1))
}

pub fn megabytes_a_second(bytes: usize, seconds: f64) -> f64 {
    bytes as f64 / 1e6 / seconds
}

#[derive(Clone, Copy)]
pub enum Verb {
    Put,
    Get,
}

impl Verb {
    pub const BOTH: [Self; 2] = [Self::Put, Self::Get];

    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Get => "get",
        }
    }
}

/// How fast some puts or gets went.
pub struct Pace {
    pub a_second: f64,
    /// The 99th percentile of their times.
    pub p99_ms: f64,
}

/// Objects of one length, whose keys follow from their numbers.
pub struct Objects {
    pub numbers: Range<usize>,
    pub len: usize,
}

/// Random bytes, of which each object is a part. The first call takes a while.
pub fn bodies() -> Bytes {
    static BODIES: LazyLock<Bytes> = LazyLock::new(|| crate::harness::data("bodies", GIB + 1024 * SMALL).into());
    BODIES.clone()
}

pub async fn small_objects(mut clients: Vec<impl Session>, verb: Verb, numbers: Range<usize>) -> Pace {
    transfer(&mut clients, verb, Objects { numbers, len: SMALL }).await
}

/// Has the clients put or get the objects as fast as they can. They keep their connections for the next load.
pub async fn transfer(clients: &mut Vec<impl Session>, verb: Verb, Objects { numbers, len }: Objects) -> Pace {
    let next = Arc::new(AtomicUsize::new(numbers.start));
    let bodies = bodies();
    let started = Instant::now();
    let work = clients.drain(..).map(|mut client| {
        let next = next.clone();
        let bodies = bodies.clone();
        tokio::spawn(async move {
            let mut times = Vec::new();
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && number < numbers.end
            {
                let key = key(number as u32);
                times.push(match verb {
                    Verb::Put => seconds(client.put(&key, bodies.slice(number % 1024 * SMALL..).slice(..len))).await,
                    Verb::Get => seconds(async { assert_eq!(client.get(&key).await, len) }).await,
                });
            }
            (client, times)
        })
    });
    let mut times = Vec::new();
    for (client, its_times) in futures::future::try_join_all(work.collect::<Vec<_>>()).await.unwrap() {
        clients.push(client);
        times.extend(its_times);
    }
    let a_second = times.len() as f64 / started.elapsed().as_secs_f64();
    times.sort_by(f64::total_cmp);
    Pace { a_second, p99_ms: 1e3 * times[times.len() * 99 / 100] }
}
