//! What the benchmarks ask of a store, and how they time it.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use bytes::Bytes;
use futures::TryStreamExt;
use regrow_client::Client;

pub const CLIENTS: usize = 32;
pub const SMALL: usize = 4096;

/// One client's connection to a store.
pub trait Store: Send + 'static {
    fn put(&mut self, key: &str, body: Bytes) -> impl Future<Output = ()> + Send;
    /// Reads an object to its end, and returns its length.
    fn get(&mut self, key: &str) -> impl Future<Output = usize> + Send;
}

impl Store for Client {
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

/// The median rate of three reads of an object.
pub async fn get_rate(store: &mut impl Store, key: &str, len: usize) -> f64 {
    let mut times = Vec::new();
    for _ in 0..3 {
        times.push(seconds(async { assert_eq!(store.get(key).await, len) }).await);
    }
    megabytes_a_second(len, median(times))
}

#[derive(Clone, Copy)]
pub enum Verb {
    Put,
    Get,
}

/// Has the clients put or get the small objects with these numbers, as fast as they can. Returns
/// the operations a second, and the 99th percentile of their times in milliseconds.
pub async fn small_objects(clients: Vec<impl Store>, verb: Verb, numbers: Range<usize>) -> (f64, f64) {
    let next = Arc::new(AtomicUsize::new(numbers.start));
    let started = Instant::now();
    let bodies = Bytes::from(crate::harness::data("small", 1024 * SMALL));
    let work = clients.into_iter().map(|mut client| {
        let next = next.clone();
        let bodies = bodies.clone();
        tokio::spawn(async move {
            let mut times = Vec::new();
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && number < numbers.end
            {
                let key = key(number as u32);
                times.push(match verb {
                    Verb::Put => seconds(client.put(&key, bodies.slice(number % 1024 * SMALL..).slice(..SMALL))).await,
                    Verb::Get => seconds(async { assert_eq!(client.get(&key).await, SMALL) }).await,
                });
            }
            times
        })
    });
    let mut times = futures::future::try_join_all(work.collect::<Vec<_>>()).await.unwrap().concat();
    let rate = times.len() as f64 / started.elapsed().as_secs_f64();
    times.sort_by(f64::total_cmp);
    (rate, 1e3 * times[times.len() * 99 / 100])
}
