//! Which node a data directory is, and which cluster it belongs to.

use std::{io, path::Path};

use parking_lot::Mutex;
use regrow_disk::directory::{self, Directory};
use regrow_proto::id::NodeId;

pub(crate) struct Identity {
    directory: Directory,
    node: NodeId,
    stored: Mutex<Stored>,
}

struct Stored {
    record: directory::Identity,
    /// The id in the record, as a number.
    cluster: u64,
}

/// 0 for none.
pub(crate) fn parse_id(id: &Option<String>) -> io::Result<u64> {
    let id = id.as_deref().map_or(Ok(0), |id| u64::from_str_radix(id, 16));
    id.map_err(|_| io::Error::other("an id in its regrow.json is damaged"))
}

impl Identity {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (directory, mut stored) = Directory::open(path, "node")?;
        if stored.node.is_none() {
            stored.node = Some(NodeId(rand::random::<u64>().max(1)).to_string());
            directory.save(&stored)?;
        }
        Ok(Self {
            directory,
            node: NodeId(parse_id(&stored.node)?),
            stored: Mutex::new(Stored { cluster: parse_id(&stored.cluster)?, record: stored }),
        })
    }

    /// Refuses unless the directory is still this node's. Returns whether its disk has been mounted anew.
    pub fn reclaim(&self) -> io::Result<bool> {
        let record = self.stored.lock().record.clone();
        self.directory.reclaim(&record)
    }

    pub fn format(&self) -> u32 {
        self.stored.lock().record.format()
    }

    /// Marks the directory as one of today's format, which earlier releases refuse.
    pub fn upgrade(&self) -> io::Result<()> {
        // Heartbeats read it, so it is not locked while the disk works.
        let mut record = self.stored.lock().record.clone();
        self.directory.upgrade(&mut record)?;
        self.stored.lock().record = record;
        Ok(())
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    /// 0 until the node has joined one.
    pub fn cluster(&self) -> u64 {
        self.stored.lock().cluster
    }

    /// Ties the directory to a cluster. That is for good, once the node has stored anything.
    pub fn join(&self, cluster: u64) -> io::Result<()> {
        let mut record = self.stored.lock().record.clone();
        record.cluster = Some(format!("{cluster:016x}"));
        self.directory.save(&record)?;
        *self.stored.lock() = Stored { record, cluster };
        Ok(())
    }
}
