//! Regrow's storage node: it keeps shards in volumes of sled, computes helper products from them, and
//! rebuilds lost ones as a newcomer.
//!
//! This crate serves the `regrow` program and may change with it.

mod batches;
mod budget;
mod daemon;
mod disks;
mod gather;
mod heartbeat;
mod helper;
mod holdings;
mod identity;
mod jobs;
mod metrics;
mod newcomer;
mod node;
mod plain;
mod receive;
mod refusal;
mod runner;
mod send;
mod service;
mod slot;
mod small_writes;
mod suspicions;

use std::{
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use regrow_daemon::security::Security;
use regrow_proto::v1::ServerReport;
use regrow_store as store;
use tokio::sync::watch;

use crate::node::Node;
pub use crate::{
    daemon::Daemon,
    disks::{DiskState, Disks, DisksConfig, awaits_mount},
};

/// A node's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Its directory, and how the shards are kept there.
    pub store: store::Config,
    /// The directory on another disk that the node has had so far, if it is to be converted into this one.
    pub convert_from: Option<PathBuf>,
    /// The cluster's coordinators.
    pub coordinators: Vec<String>,
    /// Where peers reach the node.
    pub peer_url: String,
    /// Where clients reach it.
    pub client_url: String,
    /// Absent for a node in a process of its own.
    pub in_server: Option<InServer>,
    /// A name for people; empty to go by its id.
    pub name: String,
    /// The hosts that its own may fail together with; empty for none.
    pub zone: String,
    /// The machine that it runs on. The nodes of one host fail together.
    pub host: String,
    /// A name for a clock that other hosts read too; empty for none.
    pub clock: String,
    /// Time from the end of one background scrub to the start of the next; by default it grows with the store.
    pub scrub_every: Option<Duration>,
    /// Bytes a second that a background scrub reads.
    pub scrub_rate: u64,
    /// How long one read or write may take before the disk counts as hung.
    pub disk_timeout: Duration,
    /// Tokens and certificates.
    pub security: Security,
}

/// What a node has as one of the [`Disks`] of a server.
#[derive(Clone, Debug)]
pub struct InServer {
    /// Tells it from the other nodes at its address.
    disk: String,
    report: watch::Receiver<ServerReport>,
}

/// Why a node cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Its settings or its port cannot be used.
    #[error("{0}")]
    Setup(String),
    /// Its directory is not one that it can use.
    #[error("cannot use the directory {0}: {1}")]
    Directory(PathBuf, io::Error),
    /// Its store is damaged, or the disk has failed.
    #[error(
        "the shard store in {0} has failed: {1}. Nothing was deleted. Mend the disk, or move the directory aside and \
         start the node empty; its shards then regrow from the others"
    )]
    Store(PathBuf, String),
    /// Its store needs some room to open.
    #[error(
        "the disk of {0} is too full to open the shard store. Nothing was deleted. Free some space, and start again"
    )]
    DiskFull(PathBuf),
    /// Its store is of an earlier format, and there is too little room to convert it.
    #[error(
        "the disk of {0} lacks {1} for converting the store of an earlier release. Nothing was changed. Free that much, \
         or convert onto a disk with more room: give a new directory as --dir, and the old one as --convert-from"
    )]
    NoRoomToConvert(PathBuf, ByteSize),
    /// The coordinator has turned it away for good.
    #[error("{0}")]
    Refused(String),
}

impl Error {
    fn of_store(dir: &Path, error: store::Error) -> Self {
        match error {
            store::Error::NoRoomToConvert { lacking_bytes } => {
                Self::NoRoomToConvert(dir.into(), ByteSize(lacking_bytes))
            }
            error if error.is_disk_full() => Self::DiskFull(dir.into()),
            store::Error::Io(error) if error.kind() == io::ErrorKind::InvalidInput => {
                Self::Directory(dir.into(), error)
            }
            error => Self::Store(dir.into(), error.to_string()),
        }
    }
}
