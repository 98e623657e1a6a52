//! The bytes of shards: inline, as pieces in sled, or in files.

use std::{
    fs::{self, File},
    io::{self, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use regrow_daemon::{
    database::Database,
    directory,
    record::{decode, encode},
};
use regrow_proto::{check, v1::StripeInfo};

use super::{
    Error, Result,
    pieces::{self, Pieces},
    record::{Place, ShardKey, ShardRecord},
};
use crate::Config;

/// The unit of checksums, and of values in sled: a page of these stays under a quarter segment.
pub(super) const PIECE_LEN: usize = 16 << 10;
const INLINE_UP_TO: usize = 4 << 10;

pub(super) struct Bodies {
    pieces: Pieces,
    /// Body id, big-endian, to its [`Intent`].
    intents: sled::Tree,
    spill_dir: PathBuf,
    spill_above: Option<u64>,
    /// Held while a folder is made, so that nobody finds it there before it is durable.
    making_folder: Mutex<()>,
    /// Added to sled's ids. It is 0 unless a hole has set sled's counter back.
    id_offset: u64,
}

/// A body that its shard's record may or may not point to.
#[derive(Clone, prost::Message)]
struct Intent {
    #[prost(bytes, tag = 1)]
    shard: Vec<u8>,
    /// Its pieces in sled; none for a file.
    #[prost(uint64, tag = 2)]
    first_piece: u64,
    #[prost(uint64, tag = 3)]
    end_piece: u64,
}

impl Bodies {
    pub fn open(db: &sled::Db, config: &Config, highest_id: u64) -> Result<Self> {
        Ok(Self {
            pieces: Pieces::open(db)?,
            intents: db.open_tree("intents")?,
            spill_dir: config.dir.join("spill"),
            spill_above: config.spill_above,
            making_folder: Mutex::new(()),
            id_offset: highest_id.saturating_sub(db.generate_id()?),
        })
    }

    /// A number that no body or serial has.
    pub fn new_id(&self, database: &Database) -> Result<u64> {
        Ok(database.sled().generate_id()? + self.id_offset + 1)
    }

    /// Frees the bodies that a crash left without a record.
    pub fn settle_intents(&self, body_of: impl Fn(ShardKey) -> Result<Option<u64>>) -> Result<()> {
        for intent in &self.intents {
            let (id, intent) = intent?;
            let intent: Intent = decode(&intent)?;
            let body = u64::from_be_bytes(id.as_ref().try_into().map_err(io::Error::other)?);
            if body_of(ShardKey::parse(&intent.shard)?)? != Some(body) {
                self.remove_file(body)?;
                self.pieces.remove(intent.first_piece..intent.end_piece)?;
            }
            self.intents.remove(id)?;
        }
        Ok(())
    }

    /// Keeps the bodies that the intents name, whether or not a record points to them.
    pub fn forget_intents(&self) -> Result<()> {
        Ok(self.intents.clear()?)
    }

    pub fn spill_dir(&self) -> &Path {
        &self.spill_dir
    }

    /// A folder holds the files of 4,096 consecutive ids.
    fn path(&self, body: u64) -> PathBuf {
        self.spill_dir.join(format!("{:x}/{:03x}", body >> 12, body & 0xfff))
    }

    /// Writes a body under an intent, and returns the record that would point to it.
    pub fn write(&self, database: &Database, key: ShardKey, info: StripeInfo, data: &[u8]) -> Result<ShardRecord> {
        let place = match self.spill_above {
            Some(limit) if data.len() as u64 > limit => Place::File,
            _ if data.len() > INLINE_UP_TO => Place::Pieces,
            _ => Place::Inline,
        };
        match self.write_to(place, database, key, info.clone(), data) {
            // A damaged page on the way to the end of the tree would keep out every new shard.
            Err(Error::Sled(sled::Error::Corruption { .. })) if place == Place::Pieces => {
                self.write_to(Place::File, database, key, info, data)
            }
            written => written,
        }
    }

    fn write_to(
        &self,
        place: Place,
        database: &Database,
        key: ShardKey,
        info: StripeInfo,
        data: &[u8],
    ) -> Result<ShardRecord> {
        let crcs = data.chunks(PIECE_LEN).map(check::crc32).collect();
        let body = self.new_id(database)?;
        let mut record = ShardRecord {
            info,
            serial: body,
            body,
            place: place.into(),
            len: data.len() as u32,
            crcs,
            ..Default::default()
        };
        if place == Place::Pieces {
            record.first_piece = self.pieces.reserve(record.crcs.len())?;
        }
        self.intend(key, &record)?;
        let written = match place {
            Place::Inline => {
                record.inline = data.to_vec();
                Ok(())
            }
            Place::Pieces => self.pieces.fill(record.first_piece, data.chunks(PIECE_LEN)).map_err(Error::from),
            // A file is outside sled's log, so its intent has to be durable first.
            Place::File => database.sync().and_then(|()| self.write_file(body, data)).map_err(Error::from),
        };
        if let Err(error) = written {
            let is_anothers = matches!(&error, Error::Io(error) if error.kind() == io::ErrorKind::AlreadyExists);
            if is_anothers { self.keep(&record) } else { self.free(&record) }?;
            return Err(error);
        }
        Ok(record)
    }

    fn write_file(&self, body: u64, data: &[u8]) -> io::Result<()> {
        let path = self.path(body);
        let folder = path.parent().unwrap_or(&self.spill_dir);
        {
            let _one_at_a_time = self.making_folder.lock();
            directory::create_durably(folder)?;
        }
        let mut file = File::create_new(&path)?;
        file.write_all(data)?;
        file.sync_data()?;
        directory::sync(folder)
    }

    fn remove_file(&self, body: u64) -> io::Result<()> {
        match fs::remove_file(self.path(body)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    /// Notes that this body may be about to have no record.
    pub fn intend(&self, key: ShardKey, record: &ShardRecord) -> Result<()> {
        if record.place() != Place::Inline {
            let Range { start: first_piece, end: end_piece } = record.pieces();
            let intent = Intent { shard: key.to_vec(), first_piece, end_piece };
            self.intents.insert(record.body.to_be_bytes(), encode(&intent))?;
        }
        Ok(())
    }

    /// Ends the intent for a body whose record stands.
    pub fn keep(&self, record: &ShardRecord) -> Result<()> {
        if record.place() != Place::Inline {
            self.intents.remove(record.body.to_be_bytes())?;
        }
        Ok(())
    }

    /// Frees a body that no record points to, and ends its intent.
    pub fn free(&self, record: &ShardRecord) -> Result<()> {
        match record.place() {
            Place::Inline => {}
            Place::File => self.remove_file(record.body)?,
            Place::Pieces => self.pieces.remove(record.pieces())?,
        }
        self.keep(record)
    }

    pub fn reader(&self, key: ShardKey, record: ShardRecord) -> Reader {
        let source = match record.place() {
            Place::Inline => Source::Inline,
            Place::Pieces => Source::Pieces(self.pieces.tree()),
            Place::File => Source::File { path: self.path(record.body), open: None },
        };
        Reader { key, record, source, loaded: None, buffer: Vec::new(), value: sled::IVec::default(), bytes_read: 0 }
    }
}

enum Source {
    Inline,
    Pieces(sled::Tree),
    File { path: PathBuf, open: Option<File> },
}

/// Why a read gave no bytes.
pub(super) enum ReadFailure {
    /// The disk answered, and its answer is not what was stored.
    WrongBytes(String),
    /// The disk did not answer, which proves nothing about the bytes.
    Failed(io::Error),
}

impl From<io::Error> for ReadFailure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::WrongBytes("its file is cut short".into()),
            _ => Self::Failed(error),
        }
    }
}

impl From<sled::Error> for ReadFailure {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Corruption { .. } => Self::WrongBytes(error.to_string()),
            other => Self::Failed(other.into()),
        }
    }
}

/// Reads one shard, checking each piece that it touches.
pub(crate) struct Reader {
    key: ShardKey,
    record: ShardRecord,
    source: Source,
    /// The piece that is in `buffer` (from a file) or `value` (from sled), and has been checked.
    loaded: Option<usize>,
    buffer: Vec<u8>,
    value: sled::IVec,
    bytes_read: u64,
}

impl Reader {
    pub fn key(&self) -> ShardKey {
        self.key
    }

    pub fn len(&self) -> usize {
        self.record.len as usize
    }

    /// User bytes in the shard's stripe.
    pub fn data_len(&self) -> usize {
        self.record.info.data_len as usize
    }

    /// Bytes of the pieces that have been loaded.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    pub(super) fn body(&self) -> u64 {
        self.record.body
    }

    /// Closes the shard's file until the next read, so that a slow receiver holds no descriptor.
    pub fn close_file(&mut self) {
        if let Source::File { open, .. } = &mut self.source {
            *open = None;
        }
    }

    pub(super) fn read(&mut self, mut range: Range<usize>, out: &mut Vec<u8>) -> Result<(), ReadFailure> {
        while !range.is_empty() {
            let (number, skip) = (range.start / PIECE_LEN, range.start % PIECE_LEN);
            if skip == 0
                && range.len() >= 2 * PIECE_LEN
                && let Source::File { open: Some(file), .. } = &self.source
            {
                // Whole pieces of a file take one system call, and no copy.
                let (from, len) = (out.len(), range.len() / PIECE_LEN * PIECE_LEN);
                out.resize(from + len, 0);
                file.read_exact_at(&mut out[from..], range.start as u64)?;
                self.bytes_read += len as u64;
                (number..)
                    .zip(out[from..].chunks(PIECE_LEN))
                    .try_for_each(|(number, piece)| self.record.check(number, piece))?;
                range.start += len;
                continue;
            }
            let take = range.len().min(PIECE_LEN - skip);
            let piece = self.piece(number)?;
            let short = || ReadFailure::WrongBytes("a piece is short".into());
            out.extend_from_slice(piece.get(skip..skip + take).ok_or_else(short)?);
            range.start += take;
        }
        Ok(())
    }

    fn piece(&mut self, number: usize) -> Result<&[u8], ReadFailure> {
        let before = self.loaded.take();
        let (fresh, follows) = (before != Some(number), before.is_some_and(|before| before + 1 == number));
        let piece: &[u8] = match &mut self.source {
            Source::Inline => &self.record.inline,
            Source::Pieces(tree) => {
                if fresh {
                    let value = pieces::read(tree, self.record.first_piece + number as u64, follows)?;
                    self.value = value.ok_or_else(|| ReadFailure::WrongBytes("a piece is missing".into()))?;
                }
                &self.value
            }
            Source::File { path, open } => {
                if fresh {
                    let file = match open {
                        Some(file) => file,
                        None => open.insert(File::open(path)?),
                    };
                    let start = number * PIECE_LEN;
                    self.buffer.resize(PIECE_LEN.min((self.record.len as usize).saturating_sub(start)), 0);
                    file.read_exact_at(&mut self.buffer, start as u64)?;
                }
                &self.buffer
            }
        };
        if fresh {
            self.bytes_read += piece.len() as u64;
            self.record.check(number, piece)?;
        }
        self.loaded = Some(number);
        Ok(piece)
    }
}
