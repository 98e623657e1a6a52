//! Making a node's disk fail or hang while the node goes on running. None of it needs root.

use std::{fs, os::unix::fs::FileTypeExt, path::PathBuf};

use regrow_proto::v1::{self, node_client::NodeClient};
use rustix::{
    fs::{CWD, FileType, Mode, RenameFlags, mknodat, renameat_with},
    process::{Pid, Resource, Rlimit, getrlimit, prlimit},
};

use super::{Daemon, files_under, until};

/// Spill files that have changed places with pipes, so that opening them blocks.
#[must_use]
pub struct HungFiles(Vec<Swap>);

struct Swap {
    in_the_store: PathBuf,
    aside: PathBuf,
}

impl Daemon {
    fn set_soft_limit(&self, resource: Resource, current: Option<u64>) {
        let limit = Rlimit { current, maximum: getrlimit(resource).maximum };
        prlimit(Pid::from_raw(self.pid() as i32), resource, limit).unwrap();
    }

    /// From now on it can open no file, and make or take no connection.
    pub fn exhaust_descriptors(&self) {
        self.set_soft_limit(Resource::Nofile, Some(3));
    }

    /// Has its next start ignore the signal with which [`Daemon::fail_writes`] would kill it.
    pub fn survive_failing_writes(&mut self) {
        self.wrapper = ["sh", "-c", r#"trap '' XFSZ; exec "$@""#, "sh"].map(String::from).to_vec();
    }

    /// From now on every write to a file fails, also to its log.
    pub fn fail_writes(&self) {
        self.set_soft_limit(Resource::Fsize, Some(0));
    }

    /// From now on it can write only to the start of a file, as the check of its disk does.
    pub fn fail_long_writes(&self) {
        self.set_soft_limit(Resource::Fsize, Some(16 << 10));
    }

    pub fn lift_limits(&self) {
        for resource in [Resource::Nofile, Resource::Fsize] {
            self.set_soft_limit(resource, getrlimit(resource).maximum);
        }
    }

    /// Has a node sync its store, by a batch whose one shard it refuses once that has succeeded.
    pub async fn sync(&self) -> Result<(), String> {
        let header = v1::ShardHeader { node: u64::from_str_radix(&self.id, 16).unwrap(), ..Default::default() };
        let write = v1::WriteShardRequest { header: Some(header), ..Default::default() };
        let items = vec![v1::write_shards_request::Item { request_id: 0, write: Some(write) }];
        let batch = NodeClient::new(self.channel()).write_shards(v1::WriteShardsRequest { items }).await;
        let answer = batch.map_err(|status| status.to_string())?.into_inner().answers.remove(0);
        (answer.code == tonic::Code::InvalidArgument as i32).then_some(()).ok_or(answer.message)
    }

    pub async fn until_writable(&mut self) {
        let can_write = async || {
            self.check_has_not_exited();
            self.sync().await
        };
        until("the node can write", can_write).await;
    }

    /// From now on every read of the shards that a node has spilled so far hangs.
    pub fn hang_reads(&self) -> HungFiles {
        let folder = self.dir.with_extension("aside");
        fs::create_dir_all(&folder).unwrap();
        let mut swaps = Vec::new();
        for (number, in_the_store) in files_under(&self.dir.join("spill")).into_iter().enumerate() {
            let aside = folder.join(number.to_string());
            mknodat(CWD, &aside, FileType::Fifo, Mode::RWXU, 0).unwrap();
            let swap = Swap { in_the_store, aside };
            // A second name for the pipe, as the node may delete the first while it waits on it.
            fs::hard_link(&swap.aside, swap.pipe()).unwrap();
            swap.exchange();
            swaps.push(swap);
        }
        HungFiles(swaps)
    }
}

impl Swap {
    fn pipe(&self) -> PathBuf {
        self.aside.with_extension("pipe")
    }

    /// Does nothing if the node has deleted the file meanwhile.
    fn exchange(&self) {
        let _ = renameat_with(CWD, &self.aside, CWD, &self.in_the_store, RenameFlags::EXCHANGE);
    }
}

impl HungFiles {
    /// Puts the files back, and lets the reads that hang end in an error.
    pub fn release(self) {
        let is_pipe = |path: &PathBuf| fs::metadata(path).is_ok_and(|metadata| metadata.file_type().is_fifo());
        self.0.iter().filter(|swap| is_pipe(&swap.in_the_store)).for_each(Swap::exchange);
        for swap in self.0 {
            drop(fs::File::options().read(true).write(true).open(swap.pipe()).unwrap());
            fs::remove_file(swap.pipe()).unwrap();
            fs::remove_file(swap.aside).unwrap();
        }
    }
}
