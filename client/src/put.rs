//! Putting an object whole.

use regrow_proto::{id::RequestId, v1};
use tokio::io::AsyncRead;

use crate::{
    Attributes, Client, Condition, Multipart, ObjectInfo, Profile, Result,
    client::objects,
    part_writer::{self, Written},
    transfer::Progress,
};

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
    profile: Option<Profile>,
    condition: Option<Condition>,
    progress: Progress,
}

/// An object whose shards are all stored, and which nobody can see until it is committed.
/// If it is dropped, its shards are collected.
#[derive(Debug)]
#[must_use]
pub struct Staged {
    client: Client,
    key: String,
    condition: Option<Condition>,
    written: Written,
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

    /// Sets the content type, metadata and headers at once.
    pub fn attributes(mut self, attributes: Attributes) -> Self {
        self.attributes = attributes;
        self
    }

    /// Stores this object in another code than its bucket's.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = Some(profile);
        self
    }

    /// Commits only if the condition holds at that moment.
    pub fn condition(mut self, condition: Condition) -> Self {
        self.condition = Some(condition);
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
        let id = RequestId::random();
        let ticket = self.begin(id, Sending::Whole).await?;
        let written = part_writer::write(&self.client, id, ticket, reader, &self.progress).await?;
        Ok(Staged { client: self.client, key: self.key, condition: self.condition, written })
    }

    /// Starts an upload in parts, with these attributes and this profile. Its condition is given
    /// to [`Multipart::complete`], and its parts report no progress.
    pub async fn multipart(self) -> Result<Multipart> {
        if self.condition.is_some() {
            return Err(crate::Error::InvalidInput(
                "an upload in parts takes its condition when it is completed".into(),
            ));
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
        };
        objects!(self.client, id, begin, request).await
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sending {
    Whole,
    InParts,
}

impl Staged {
    /// The MD5 of the bytes that were read.
    pub fn md5(&self) -> [u8; 16] {
        self.written.md5
    }

    /// Keeps a further checksum with the object. The cluster does not check it.
    pub fn checksum(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.written.content.checksums.insert(name.into(), value.into());
        self
    }

    /// Makes the object the key's current one, atomically and durably. If nodes have been lost since
    /// the shards were stored, this waits for repair, or fails with
    /// [`NotEnoughNodes`](crate::Error::NotEnoughNodes) and leaves the key as it was.
    pub async fn commit(self) -> Result<ObjectInfo> {
        let Written { id, recorder, content, hold: _hold, .. } = self.written;
        let condition = self.condition.map(Condition::message);
        let request = v1::CommitRequest { record: Some(recorder.rest()), content: Some(content), condition };
        ObjectInfo::new(&self.key, objects!(self.client, id, commit, request).await?).await
    }
}
