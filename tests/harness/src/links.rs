//! A network between some daemons in which each direction between each two can be cut. It needs no root.
//!
//! Each daemon has a proxy, which looks up in `/proc` whose connection it has accepted. Bytes that meet a cut are held
//! back, and arrive late once it is mended.

use std::{collections::BTreeSet, fs, io, net::SocketAddr, sync::Arc, time::Instant};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Mutex, OnceCell, watch},
    task::{JoinSet, spawn_blocking},
};

/// The kernel's table of sockets, and when it was read. That is slow, so searches take turns and share one reading.
static SOCKETS: Mutex<Option<(Instant, String)>> = Mutex::const_new(None);

pub struct Links {
    /// Of the proxies, by daemon.
    pub addresses: Vec<String>,
    /// Each is a sender and a receiver.
    cuts: watch::Sender<BTreeSet<(usize, usize)>>,
    _serving: JoinSet<()>,
}

impl Links {
    /// Puts a proxy before each of the daemons that will listen at these addresses.
    pub async fn before(host: &str, targets: impl Iterator<Item = String>) -> Self {
        let targets: Arc<[String]> = targets.collect();
        // Or a proxy could take the port of a daemon that has yet to start.
        let _reserved: Vec<_> = targets.iter().map(std::net::TcpListener::bind).collect();
        let cuts = watch::Sender::default();
        let (mut addresses, mut serving) = (Vec::new(), JoinSet::new());
        for callee in 0..targets.len() {
            let listener = TcpListener::bind((host, 0)).await.unwrap();
            addresses.push(listener.local_addr().unwrap().to_string());
            let (targets, cuts) = (targets.clone(), cuts.clone());
            serving.spawn(async move {
                let mut connections = JoinSet::new();
                while let Ok((stream, _)) = listener.accept().await {
                    connections.spawn(relay(stream, callee, targets.clone(), cuts.clone()));
                    while connections.try_join_next().is_some() {}
                }
            });
        }
        Self { addresses, cuts, _serving: serving }
    }

    pub fn cut(&self, sender: usize, receiver: usize) {
        self.cuts.send_modify(|cuts| _ = cuts.insert((sender, receiver)));
    }

    /// Cuts both directions between a daemon and all others.
    pub fn isolate(&self, daemon: usize) {
        for other in (0..self.addresses.len()).filter(|&other| other != daemon) {
            self.cut(daemon, other);
            self.cut(other, daemon);
        }
    }

    pub fn mend(&self) {
        self.cuts.send_modify(BTreeSet::clear);
    }
}

async fn relay(
    mut accepted: TcpStream,
    callee: usize,
    targets: Arc<[String]>,
    cuts: watch::Sender<BTreeSet<(usize, usize)>>,
) -> io::Result<()> {
    let (from, to) = (accepted.peer_addr()?, accepted.local_addr()?);
    let mut onward = TcpStream::connect(&targets[callee]).await?;
    let (caller, accepted_at) = (OnceCell::new(), Instant::now());
    let look_up = async || {
        let (targets, mut sockets) = (targets.clone(), SOCKETS.lock().await);
        let search = move || {
            sockets.take_if(|(read_at, _)| *read_at < accepted_at);
            let (_, table) =
                sockets.get_or_insert_with(|| (Instant::now(), fs::read_to_string("/proc/net/tcp").unwrap()));
            caller_of(table, from, to, &targets)
        };
        spawn_blocking(search).await.ok().flatten()
    };
    // The search waits until a cut needs it. On a busy machine it makes calls time out, which causes more connections.
    let until_uncut = async |direction: fn(usize, usize) -> (usize, usize)| {
        let is_concerned = cuts.borrow().iter().any(|&(sender, receiver)| sender == callee || receiver == callee);
        if is_concerned && let Some(caller) = *caller.get_or_init(look_up).await {
            drop(cuts.subscribe().wait_for(|cuts| !cuts.contains(&direction(caller, callee))).await);
        }
    };
    accepted.set_nodelay(true)?;
    onward.set_nodelay(true)?;
    let (from_caller, to_caller) = accepted.split();
    let (from_callee, to_callee) = onward.split();
    tokio::select! {
        ended = pump(from_caller, to_callee, || until_uncut(|caller, callee| (caller, callee))) => ended,
        ended = pump(from_callee, to_caller, || until_uncut(|caller, callee| (callee, caller))) => ended,
    }
}

async fn pump<Wait: Future>(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    until_uncut: impl Fn() -> Wait,
) -> io::Result<()> {
    let mut buffer = vec![0; 32 << 10];
    loop {
        let len = from.read(&mut buffer).await?;
        until_uncut().await;
        if len == 0 {
            return Ok(());
        }
        to.write_all(&buffer[..len]).await?;
    }
}

/// The daemon whose process has both this connection and the socket that listens at its target, if one has.
fn caller_of(table: &str, from: SocketAddr, to: SocketAddr, targets: &[String]) -> Option<usize> {
    let in_table = |address: SocketAddr| match address {
        SocketAddr::V4(address) => format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port()),
        SocketAddr::V6(_) => unreachable!("clusters are on IPv4"),
    };
    let socket = |local: SocketAddr, remote: SocketAddr| {
        let ends = format!("{} {}", in_table(local), in_table(remote));
        // A socket that its process has closed has no inode.
        let inode = table[table.find(&ends)?..].split_whitespace().nth(8).filter(|&inode| inode != "0")?;
        Some(format!("socket:[{inode}]"))
    };
    let connection = socket(from, to)?;
    let sockets_of = |pid: &str| -> Vec<String> {
        let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        files.filter_map(|file| Some(fs::read_link(file.path()).ok()?.to_str()?.to_owned())).collect()
    };
    let is_child = |pid: &String| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{}\n", std::process::id()))
    };
    let pids = fs::read_dir("/proc").ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let sockets = pids.filter(is_child).map(|pid| sockets_of(&pid)).find(|sockets| sockets.contains(&connection))?;
    let listens_at = |target: &String| socket(target.parse().unwrap(), ([0; 4], 0).into());
    targets.iter().position(|target| listens_at(target).is_some_and(|listener| sockets.contains(&listener)))
}
