//! TCP proxies in front of nodes, which count bytes outside the product and can slow them, hold them back or cut them off.

use std::{
    io,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
    time::Instant,
};
use tokio_util::task::AbortOnDropHandle;

use super::{Cluster, Daemon, until};

/// A limited link may catch up by this much, as timers wake late.
const BURST: Duration = Duration::from_millis(10);

pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
    _serving: AbortOnDropHandle<()>,
}

struct Shared {
    target: OnceLock<String>,
    bytes: AtomicU64,
    /// Bytes that the node may send on each connection.
    allowance: watch::Sender<u64>,
    stalls: AtomicU64,
    /// While this is true, every connection is closed.
    refusing: watch::Sender<bool>,
    link: OnceLock<Arc<Link>>,
    /// The next answer that holds these bytes gets one of their bits flipped.
    to_corrupt: Mutex<Option<Vec<u8>>>,
    /// The next request that holds these bytes is dropped, and the proxy refuses from then on.
    to_cut_off: Mutex<Option<Vec<u8>>>,
}

/// A network link that the answers of several nodes share.
struct Link {
    bytes_a_second: f64,
    free_at: Mutex<Instant>,
}

/// The proxies of several nodes, by node.
#[derive(Default)]
pub struct Proxies {
    /// What the coordinator and other nodes connect to.
    pub peers: Vec<Proxy>,
    pub clients: Vec<Proxy>,
}

impl Cluster {
    /// Starts more nodes that are reached only through proxies.
    pub async fn add_proxied_nodes(&mut self, count: usize, proxies: &mut Proxies) {
        self.add_adjusted_proxied_nodes(count, proxies, |_, _| ()).await;
    }

    pub async fn add_adjusted_proxied_nodes(
        &mut self,
        count: usize,
        proxies: &mut Proxies,
        adjust: impl Fn(usize, &mut Daemon),
    ) {
        assert_eq!(proxies.peers.len(), self.nodes.len(), "every node has its proxies");
        for _ in 0..count {
            proxies.peers.push(Proxy::start(&self.setup.host).await);
            proxies.clients.push(Proxy::start(&self.setup.host).await);
        }
        let added = self
            .start_nodes(count, |number, node| {
                node.set("advertise", &proxies.peers[number].url);
                node.set("advertise_client", &proxies.clients[number].url);
                adjust(number, node);
            })
            .await;
        for number in added.clone() {
            for proxy in [&proxies.peers[number], &proxies.clients[number]] {
                proxy.lead_to(self.nodes[number].address());
            }
        }
        for number in added {
            self.until_node_is(number, "up").await;
        }
    }
}

/// Bytes that have passed these proxies, either way.
pub fn traffic(proxies: &[Proxy]) -> u64 {
    proxies.iter().map(|proxy| proxy.shared.bytes.load(SeqCst)).sum()
}

/// From now on, all answers that pass these proxies share one link of this speed.
#[allow(dead_code, reason = "only the benchmark limits a link")]
pub fn limit(proxies: &[Proxy], megabits: f64) {
    let link = Arc::new(Link { bytes_a_second: megabits * 1e6 / 8.0, free_at: Mutex::new(Instant::now()) });
    proxies.iter().for_each(|proxy| assert!(proxy.shared.link.set(link.clone()).is_ok()));
}

/// Waits for a count to reach `least` and then stand still. A slow machine can only make it stop
/// short, so an upper bound on the result holds on any.
pub async fn settled(least: u64, count: impl Fn() -> u64) -> u64 {
    until("the bytes stop moving", async || {
        let before = count();
        tokio::time::sleep(Duration::from_millis(300)).await;
        (before >= least && count() == before).then_some(before).ok_or(format!("{before} bytes"))
    })
    .await
}

impl Proxy {
    pub async fn start(host: &str) -> Self {
        let listener = TcpListener::bind((host, 0)).await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let shared = Arc::new(Shared {
            target: Default::default(),
            bytes: Default::default(),
            allowance: watch::Sender::new(u64::MAX),
            stalls: Default::default(),
            refusing: Default::default(),
            link: Default::default(),
            to_corrupt: Default::default(),
            to_cut_off: Default::default(),
        });
        let serving = shared.clone();
        let serve = async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                connections.spawn(serving.clone().relay(caller));
                while connections.try_join_next().is_some() {}
            }
        };
        Self { url, shared, _serving: AbortOnDropHandle::new(tokio::spawn(serve)) }
    }

    pub fn lead_to(&self, address: &str) {
        self.shared.target.get_or_init(|| address.into());
    }

    /// Stalls each connection once the node has sent more on it than all its small answers come
    /// to. So transfers of larger shards stop half-way, and the coordinator's calls go on.
    pub fn stall_transfers(&self) {
        self.shared.allowance.send_replace(64 << 10);
    }

    /// Lets requests through, and holds back every answer.
    pub fn stall_answers(&self) {
        self.shared.allowance.send_replace(0);
    }

    /// Flips a bit of these bytes on their way from the node, once.
    pub fn corrupt(&self, needle: &[u8]) {
        *self.shared.to_corrupt.lock().unwrap() = Some(needle.into());
    }

    pub fn has_yet_to_corrupt(&self) -> bool {
        self.shared.to_corrupt.lock().unwrap().is_some()
    }

    /// Closes every connection, new ones too.
    pub fn refuse(&self) {
        self.shared.refusing.send_replace(true);
    }

    /// Starts to refuse just before a request with these bytes would get through, and returns then.
    pub async fn refuse_from(&self, needle: &[u8]) {
        *self.shared.to_cut_off.lock().unwrap() = Some(needle.into());
        self.shared.refusing.subscribe().wait_for(|&refusing| refusing).await.unwrap();
    }

    /// Times that a connection has been stalled.
    pub fn stalls(&self) -> u64 {
        self.shared.stalls.load(SeqCst)
    }

    pub async fn until_stalled(&self) {
        self.until_more_stalls_than(0).await;
    }

    pub async fn until_more_stalls_than(&self, count: u64) {
        let stalled = async || (self.stalls() > count).then_some(()).ok_or("none".into());
        until("a transfer stalls", stalled).await;
    }

    pub fn release(&self) {
        self.shared.allowance.send_replace(u64::MAX);
        self.shared.refusing.send_replace(false);
    }
}

impl Link {
    async fn carry(&self, len: usize) {
        let sent = {
            let mut free_at = self.free_at.lock().unwrap();
            *free_at = free_at.max(Instant::now() - BURST) + Duration::from_secs_f64(len as f64 / self.bytes_a_second);
            *free_at
        };
        if sent > Instant::now() {
            tokio::time::sleep_until(sent).await;
        }
    }
}

impl Shared {
    async fn relay(self: Arc<Self>, mut caller: TcpStream) -> io::Result<()> {
        let mut node = TcpStream::connect(self.target.get().ok_or(io::ErrorKind::NotConnected)?).await?;
        caller.set_nodelay(true)?;
        node.set_nodelay(true)?;
        let (from_caller, to_caller) = caller.split();
        let (from_node, to_node) = node.split();
        let mut refusing = self.refusing.subscribe();
        tokio::select! {
            biased;
            _ = refusing.wait_for(|refusing| *refusing) => Ok(()),
            ended = self.pump(from_caller, to_node, false) => ended,
            ended = self.pump(from_node, to_caller, true) => ended,
        }
    }

    fn corrupt_if_due(&self, answer: &mut [u8]) {
        let mut to_corrupt = self.to_corrupt.lock().unwrap();
        if let Some(at) = to_corrupt.as_ref().and_then(|needle| memchr::memmem::find(answer, needle)) {
            answer[at] ^= 1;
            *to_corrupt = None;
        }
    }

    async fn pump(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        limited: bool,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 32 << 10];
        let mut carried = 0;
        let mut allowance = self.allowance.subscribe();
        while let len @ 1.. = from.read(&mut buffer).await? {
            let is_in_it = |needle: &mut Vec<u8>| memchr::memmem::find(&buffer[..len], needle).is_some();
            if !limited && self.to_cut_off.lock().unwrap().take_if(is_in_it).is_some() {
                self.refusing.send_replace(true);
                break;
            }
            carried += len as u64;
            if limited && carried > *allowance.borrow() {
                self.stalls.fetch_add(1, SeqCst);
                drop(allowance.wait_for(|allowance| carried <= *allowance).await);
            }
            if let Some(link) = self.link.get().filter(|_| limited) {
                link.carry(len).await;
            }
            if limited {
                self.corrupt_if_due(&mut buffer[..len]);
            }
            self.bytes.fetch_add(len as u64, SeqCst);
            to.write_all(&buffer[..len]).await?;
        }
        Ok(())
    }
}
