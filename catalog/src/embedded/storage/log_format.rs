//! How raft-log's files hold Raft's types, and reading files that a power cut or damage has left imperfect.

use std::{collections::BTreeMap, fs, io, path::Path, sync::Arc, time::Duration};

use openraft::storage::IOFlushed;
use prost::Message;
use raft_log::{
    Config, Dump, DumpApi, RaftLog, RaftLogAction, WALRecord,
    codeq::{Decode, Encode},
};
use regrow_disk::{database::without_panicking, directory};
use regrow_proto::{check::crc64, v1};
use tokio::sync::oneshot;

use super::{Fault, Faults};
use crate::embedded::raft::{Entry, LogId, Types, Vote, Wire};

/// The log is a series of files, called *chunks*. The last one is kept in memory.
const CHUNK_LEN: usize = 4 << 20;
const CACHE_BYTES: usize = 2 * CHUNK_LEN;
const SECTOR_LEN: usize = 512;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Format;

impl raft_log::Types for Format {
    type LogId = Stored<LogId>;
    type LogPayload = Stored<Entry>;
    type Vote = Stored<Vote>;
    type Callback = Synced;
    type UserData = ();

    fn log_index(id: &Stored<LogId>) -> u64 {
        id.0.index
    }

    fn payload_size(entry: &Stored<Entry>) -> u64 {
        entry.0.to_wire().encoded_len() as u64
    }
}

/// A value as its message, after its length and a checksum of that. raft-log checks each record, but would take a
/// damaged length for a torn write, and cut off all that follows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stored<T>(pub T);

fn header(len: u32) -> [u8; 8] {
    (u64::from(len) << 32 | crc64(&[&len.to_be_bytes()]) >> 32).to_be_bytes()
}

fn write_message(message: &impl Message, mut writer: impl io::Write) -> io::Result<usize> {
    let body = message.encode_to_vec();
    let header = header(body.len() as u32);
    writer.write_all(&header)?;
    writer.write_all(&body)?;
    Ok(header.len() + body.len())
}

fn read_message<M: Message + Default>(mut reader: impl io::Read) -> io::Result<M> {
    let mut found = [0; 8];
    reader.read_exact(&mut found)?;
    let len = (u64::from_be_bytes(found) >> 32) as u32;
    if found != header(len) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a length in the log does not match its checksum"));
    }
    let mut body = vec![0; len as usize];
    reader.read_exact(&mut body)?;
    Ok(M::decode(bytes::Bytes::from(body))?)
}

macro_rules! store_as {
    ($($value:ty: $message:ty),*) => {$(
        impl Encode for Stored<$value> {
            fn encode<W: io::Write>(&self, writer: W) -> io::Result<usize> {
                write_message(&Wire::<$message>::to_wire(&self.0), writer)
            }
        }

        impl Decode for Stored<$value> {
            fn decode<R: io::Read>(reader: R) -> io::Result<Self> {
                read_message::<$message>(reader).map(Wire::from_wire).map(Self)
            }
        }
    )*};
}

store_as!(LogId: v1::RaftLogId, Vote: v1::RaftVote, Entry: v1::RaftEntry);

/// Who waits for a sync of the log.
pub enum Synced {
    Raft(IOFlushed<Types>, Faults),
    Caller(oneshot::Sender<io::Result<()>>),
}

impl raft_log::Callback for Synced {
    fn send(self, outcome: io::Result<()>) {
        match self {
            Self::Raft(raft, faults) => raft.io_completed(faults.check(outcome)),
            Self::Caller(caller) => drop(caller.send(outcome)),
        }
    }
}

fn config(dir: &Path) -> io::Result<Arc<Config>> {
    let not_text = || io::Error::from(rustix::io::Errno::ILSEQ);
    let mut config = Config::new(dir.to_str().ok_or_else(not_text)?);
    config.log_cache_capacity = Some(CACHE_BYTES);
    config.wal.chunk_max_size = Some(CHUNK_LEN);
    config.wal.read_buffer_size = Some(256 << 10);
    // The coordinator's writer has joined all that can share a sync.
    config.wal.flush_batch_wait = Some(Duration::ZERO);
    Ok(Arc::new(config))
}

/// Opens or begins the log in a folder.
pub fn open(dir: &Path) -> io::Result<RaftLog<Format>> {
    let open = || without_panicking(|| RaftLog::open(config(dir)?))?;
    match open() {
        Err(error) if matches!(Fault::from(&error), Fault::Damage(_)) && cut_unwritten_sectors(dir)? => open(),
        opened => opened,
    }
}

/// After a power cut, a file may have its new length and not its last sectors, which then read as zeros. raft-log
/// allows for that only where they begin with a record. Returns whether there were any.
fn cut_unwritten_sectors(dir: &Path) -> io::Result<bool> {
    let Some(last) = directory::names(dir)?.into_iter().filter(|name| name.ends_with(".wal")).max() else {
        return Ok(false);
    };
    let bytes = fs::read(dir.join(&last))?;
    let written = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1).next_multiple_of(SECTOR_LEN);
    // A sound record ends in a checksum of 8 bytes, some of which may be zeros.
    let has_any = written + 8 <= bytes.len();
    if has_any {
        let file = fs::File::options().write(true).open(dir.join(last))?;
        file.set_len(written as u64)?;
        file.sync_all()?;
    }
    Ok(has_any)
}

/// The entries from an index on that a log has, up to the first that cannot be read. It changes nothing.
pub fn readable_entries(dir: &Path, first: u64) -> io::Result<Vec<Entry>> {
    let mut entries = BTreeMap::new();
    let dump = || {
        Dump::<Format>::new(config(dir)?)?.write_with(|_, _, record| {
            let record = match record {
                Ok((_, record)) => record,
                // The state may have all that the rest of this chunk had, so the next one is still of use.
                Err(error) if matches!(Fault::from(&error), Fault::Damage(_)) => return Ok(()),
                Err(error) => return Err(error),
            };
            match record {
                WALRecord::Action(RaftLogAction::Append(id, entry)) if id.0.index >= first => {
                    entries.insert(id.0.index, entry.0);
                }
                WALRecord::Action(RaftLogAction::TruncateAfter(last)) => {
                    entries.split_off(&last.map_or(0, |last| last.0.index + 1));
                }
                _ => {}
            }
            Ok(())
        })
    };
    match without_panicking(dump).flatten() {
        Err(error) if !matches!(Fault::from(&error), Fault::Damage(_)) => return Err(error),
        _ => {}
    }
    let unbroken = entries.into_values().zip(first..).take_while(|(entry, index)| entry.log_id.index == *index);
    Ok(unbroken.map(|(entry, _)| entry).collect())
}
