//! Putting an object whole.

use std::{pin::pin, time::Instant};

use bytes::Bytes;
use regrow_proto::{
    auto::ProfileSpec,
    id::RequestId,
    limits::{MAX_SHORT_PUT_LEN, check_attributes, check_name, required},
    v1::{self, objects_client::ObjectsClient, refusal::Kind},
};
use tokio::io::{AsyncRead, AsyncReadExt, empty};

use crate::{
    Attributes, Client, Condition, Error, Multipart, ObjectInfo, Profile, Result,
    client::{CALL_DEADLINE, objects},
    part_writer::{self, Written},
    transfer::Progress,
};

/// Room for most objects, which are small.
const FIRST_READ_LEN: usize = 16 << 10;

/// A put to be made.
///
/// ```no_run
/// use regrow_client::Condition;
///
/// # async fn example(client: regrow_client::Client) -> Result<(), Box<dyn std::error::Error>> {
/// client
///     .put("backups", "db.dump")
///     .metadata("host", "db1")
///     .profile("nmsr:n=12,k=6,d=10".parse()?)
///     .condition(Condition::Absent)
///     .on_progress(|bytes| eprintln!("{bytes} bytes stored"))
///     .send(tokio::io::stdin())
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Put {
    client: Client,
    bucket: String,
    key: String,
    attributes: Attributes,
    profile: Option<ProfileSpec>,
    condition: Option<Condition>,
    expected_size: Option<u64>,
    progress: Progress,
}

/// An object whose shards are all stored, and which nobody can see until it is committed.
/// If it is dropped, its shards are collected.
#[derive(Debug)]
#[must_use]
pub struct Staged {
    put: Put,
    written: Written,
    /// The object, if it was written under a spare ticket. That may turn out to be stale.
    bytes_to_repeat: Option<Bytes>,
    may_ask_for_spare: bool,
}

impl Client {
    /// Starts a put. A key is any text of 1 to 1,024 bytes.
    pub fn put(&self, bucket: &str, key: &str) -> Put {
        Put {
            client: self.clone(),
            bucket: bucket.into(),
            key: key.into(),
            attributes: Attributes::default(),
            profile: None,
            condition: None,
            expected_size: None,
            progress: Progress::default(),
        }
    }
}

impl Put {
    /// The object's media type.
    pub fn content_type(mut self, content_type: impl Into<String>) -> Self {
        self.attributes.content_type = Some(content_type.into());
        self
    }

    /// Adds one entry of the user's own metadata.
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.metadata.insert(name.into(), value.into());
        self
    }

    /// Sets the content type, metadata, headers and tags at once.
    pub fn attributes(mut self, attributes: Attributes) -> Self {
        self.attributes = attributes;
        self
    }

    /// Stores this object in another code than its bucket's, and in that code however small it is.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = Some(ProfileSpec::Fixed(profile));
        self
    }

    /// Stores the object in the code that `auto` chooses, whatever its bucket's profile is.
    pub fn auto_profile(mut self) -> Self {
        self.profile = Some(ProfileSpec::Auto);
        self
    }

    /// Commits only if the condition holds at that moment.
    pub fn condition(mut self, condition: Condition) -> Self {
        self.condition = Some(condition);
        self
    }

    /// Says how many bytes the reader is going to give. Nothing checks that. Without it, up to 1 MiB
    /// is read before the cluster is called, and so before a missing bucket can be reported.
    pub fn expected_size(mut self, size: u64) -> Self {
        self.expected_size = Some(size);
        self
    }

    /// Calls back with the total of bytes stored so far, after each stripe.
    pub fn on_progress(mut self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        self.progress = Progress::new(callback);
        self
    }

    /// Stores all that the reader gives, and commits it. When this returns the object is durable;
    /// until then readers see the key's old object. If the reader fails, nothing is committed.
    pub async fn send(self, reader: impl AsyncRead + Send) -> Result<ObjectInfo> {
        self.stage(reader).await?.commit().await
    }

    /// Stores all that the reader gives, and leaves committing to the caller, who can check it first.
    pub async fn stage(self, reader: impl AsyncRead + Send) -> Result<Staged> {
        check_name(&self.bucket, &self.key).map_err(Error::input)?;
        check_attributes(&self.attributes.clone().message()).map_err(Error::input)?;
        let mut reader = pin!(reader);
        let mut start = Vec::new();
        let is_known_to_be_long = self.expected_size.is_some_and(|size| size > MAX_SHORT_PUT_LEN as u64);
        if self.profile.is_none() && !is_known_to_be_long {
            // One byte more than a short put has shows that this is none.
            start.reserve_exact(self.expected_size.map_or(FIRST_READ_LEN, |size| size as usize + 1));
            reader.as_mut().take(MAX_SHORT_PUT_LEN as u64 + 1).read_to_end(&mut start).await?;
            if start.len() <= MAX_SHORT_PUT_LEN {
                return self.stage_short(start).await;
            }
        }
        let id = RequestId::random();
        let ticket = self.begin(id, Sending::Streamed).await?;
        let written = part_writer::write(&self.client, id, ticket, start, reader, &self.progress).await?;
        Ok(Staged { put: self, written, bytes_to_repeat: None, may_ask_for_spare: false })
    }

    async fn stage_short(self, bytes: Vec<u8>) -> Result<Staged> {
        let id = RequestId::random();
        let size = bytes.len() as u64;
        let spare = self.client.0.spares.take(&self.bucket, size, Instant::now());
        let spare = spare.filter(|ticket| size < ticket.stripe_len.into());
        let is_under_spare = spare.is_some();
        let ticket = match spare {
            Some(ticket) => ticket,
            None => self.begin(id, Sending::Short { size }).await?,
        };
        let may_ask_for_spare = ticket.offers_spare;
        let written = part_writer::write(&self.client, id, ticket, bytes, empty(), &self.progress).await?;
        let bytes_to_repeat = written.short_bytes.clone().filter(|_| is_under_spare);
        Ok(Staged { put: self, written, bytes_to_repeat, may_ask_for_spare })
    }

    /// Starts an upload in parts, with these attributes and this profile. Its condition is given
    /// to [`Multipart::complete`], and its parts report no progress.
    pub async fn multipart(self) -> Result<Multipart> {
        if self.condition.is_some() {
            return Err(Error::InvalidInput("an upload in parts takes its condition when it is completed".into()));
        }
        let ticket = self.begin(RequestId::random(), Sending::InParts).await?;
        Ok(self.client.multipart(&self.bucket, &self.key, &hex::encode(ticket.upload)))
    }

    async fn begin(&self, id: RequestId, sending: Sending) -> Result<v1::Ticket> {
        let request = v1::BeginRequest {
            bucket: self.bucket.clone(),
            key: self.key.clone(),
            profile: self.profile.as_ref().map(ToString::to_string).unwrap_or_default(),
            attributes: Some(self.attributes.clone().message()),
            multipart: sending == Sending::InParts,
            size: if let Sending::Short { size } = sending { Some(size) } else { None },
        };
        objects!(self.client, id, begin, request).await
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sending {
    /// All of the object is in hand.
    Short {
        size: u64,
    },
    Streamed,
    InParts,
}

impl Staged {
    /// The MD5 of the bytes that were read.
    pub fn md5(&self) -> [u8; 16] {
        self.written.md5
    }

    /// The number of bytes that were read.
    pub fn size(&self) -> u64 {
        self.written.content.size
    }

    /// The BLAKE3 hash of the bytes that were read, as the object's [`digest`](ObjectInfo::digest) will have it.
    pub fn digest(&self) -> String {
        hex::encode(&self.written.content.blake3)
    }

    /// Keeps a further checksum with the object. The cluster does not check it.
    pub fn checksum(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.written.content.checksums.insert(name.into(), value.into());
        self
    }

    /// Makes the object the key's current one, atomically and durably. If nodes have been lost since
    /// the shards were stored, this waits for repair, or fails with
    /// [`NotEnoughNodes`](Error::NotEnoughNodes) and leaves the key as it was.
    pub async fn commit(self) -> Result<ObjectInfo> {
        let Self { put, written, bytes_to_repeat, may_ask_for_spare } = self;
        let wants_spare = may_ask_for_spare && put.client.0.spares.note_commit(&put.bucket, Instant::now());
        // The upload of a spare ticket gets its key only from the call that also brings the next.
        let object = if wants_spare || bytes_to_repeat.is_some() {
            match (put.commit_and_begin(&written).await, bytes_to_repeat) {
                (Err(status), Some(bytes)) if v1::Refusal::of(&status).kind() == Kind::StaleTicket => {
                    put.repeat(&bytes, written).await?
                }
                (answer, _) => answer
                    .map_err(Error::from_status)
                    .and_then(|object| required("object", object).map_err(Error::damaged))?,
            }
        } else {
            put.commit(&written).await?
        };
        ObjectInfo::new(&put.key, object).await
    }
}

impl Put {
    fn commit_request(&self, written: &Written) -> v1::CommitRequest {
        v1::CommitRequest {
            record: Some(written.recorder.rest()),
            content: Some(written.content.clone()),
            condition: self.condition.clone().map(Condition::message),
        }
    }

    async fn commit(&self, written: &Written) -> Result<v1::Object> {
        objects!(self.client, written.id, commit, self.commit_request(written)).await
    }

    /// Keeps the spare ticket that comes with the answer.
    async fn commit_and_begin(&self, written: &Written) -> Result<Option<v1::Object>, tonic::Status> {
        let request = v1::CommitAndBeginRequest {
            commit: Some(self.commit_request(written)),
            key: self.key.clone(),
            attributes: Some(self.attributes.clone().message()),
        };
        let asked = Instant::now();
        let send = |channel, request| async move { ObjectsClient::new(channel).commit_and_begin(request).await };
        let answer = self.client.call_for_status(written.id, CALL_DEADLINE, request, send).await?;
        if let Some(spare) = answer.spare {
            self.client.0.spares.add(&self.bucket, spare, asked);
        }
        Ok(answer.object)
    }

    /// Stores an object again and commits it, as its bucket has changed since its spare ticket was given.
    async fn repeat(&self, bytes: &[u8], stale: Written) -> Result<v1::Object> {
        self.client.0.spares.drop_all(&self.bucket);
        let ticket = self.begin(stale.id, Sending::Short { size: bytes.len() as u64 }).await?;
        let written =
            part_writer::write(&self.client, stale.id, ticket, bytes.to_vec(), empty(), &Progress::default()).await?;
        self.commit(&Written { content: stale.content, ..written }).await
    }
}
