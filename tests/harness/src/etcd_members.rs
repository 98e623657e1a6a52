//! A real etcd of three members on loopback, for the coordinator's tests and the cluster's.

use std::{
    fs,
    net::TcpListener,
    process::{Child, Command, Stdio},
};

pub struct EtcdMembers {
    pub urls: Vec<String>,
    peers: Vec<String>,
    flags: Vec<String>,
    running: Vec<Option<Child>>,
    dir: tempfile::TempDir,
}

impl EtcdMembers {
    /// Starts the members with these further flags. They elect a leader a moment later.
    pub fn start(scheme: &str, host: &str, flags: &[String]) -> Self {
        let sockets: Vec<_> = (0..6).map(|_| TcpListener::bind((host, 0)).unwrap()).collect();
        let addresses: Vec<_> = sockets.into_iter().map(|socket| socket.local_addr().unwrap()).collect();
        let mut etcd = Self {
            urls: addresses[..3].iter().map(|address| format!("{scheme}://{address}")).collect(),
            peers: addresses[3..].iter().map(|address| format!("http://{address}")).collect(),
            flags: flags.to_vec(),
            running: vec![None, None, None],
            dir: tempfile::tempdir().unwrap(),
        };
        (0..3).for_each(|member| etcd.restart(member));
        etcd
    }

    pub fn restart(&mut self, member: usize) {
        let cluster: Vec<_> = self.peers.iter().enumerate().map(|(member, peer)| format!("m{member}={peer}")).collect();
        let url = &self.urls[member];
        let peer = &self.peers[member];
        let log = fs::File::create(self.dir.path().join(format!("m{member}.log"))).unwrap();
        let child = Command::new("etcd")
            .args(["--name", &format!("m{member}"), "--initial-cluster", &cluster.join(",")])
            .args(["--listen-client-urls", url, "--advertise-client-urls", url])
            .args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer])
            .args(&self.flags)
            .current_dir(&self.dir)
            .stdout(Stdio::null())
            .stderr(log)
            .spawn();
        self.running[member] = Some(child.expect("etcd is installed"));
    }

    pub fn kill(&mut self, member: usize) {
        if let Some(mut child) = self.running[member].take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }
}

impl Drop for EtcdMembers {
    fn drop(&mut self) {
        (0..3).for_each(|member| self.kill(member));
    }
}
