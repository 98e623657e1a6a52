//! Assembling an object from parts that are uploaded separately.

use std::{collections::BTreeMap, time::SystemTime};

use regrow_proto::{id::RequestId, limits::MAX_PAGE, v1};
use tokio::io::AsyncRead;

use crate::{
    Attributes, Client, Condition, Error, ObjectInfo, Result,
    client::objects,
    object::time,
    part_writer::{self, Written},
    transfer::Progress,
};

/// An upload in parts. Parts may be sent in any order, at once, and from several processes.
///
/// ```no_run
/// # async fn example(client: regrow_client::Client) -> regrow_client::Result<()> {
/// let upload = client.put("logs", "all.txt").multipart().await?;
/// let (first, second) = tokio::try_join!(upload.put_part(1, &b"one\n"[..]), upload.put_part(2, &b"two\n"[..]))?;
/// upload.complete(&[(1, first.etag), (2, second.etag)], None).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Multipart {
    client: Client,
    bucket: String,
    key: String,
    id: String,
    checksums: BTreeMap<String, String>,
    pub(crate) part_checksums: Vec<u8>,
}

/// A part of an open upload.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartInfo {
    /// Its number, from 1 to 10,000.
    pub number: u32,
    /// Its length in bytes.
    pub size: u64,
    /// Its MD5, in hexadecimal.
    pub etag: String,
    /// When it was committed.
    pub modified: SystemTime,
    /// Further checksums that its writer vouched for, by name.
    pub checksums: BTreeMap<String, String>,
}

/// A page of an upload's parts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PartsPage {
    /// The parts, by number.
    pub parts: Vec<PartInfo>,
    /// Whether there are more after these.
    pub more: bool,
    /// The attributes that the upload was started with.
    pub attributes: Attributes,
}

/// An upload in parts that is neither completed nor aborted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UploadInfo {
    /// The key that it is for.
    pub key: String,
    /// Its id, for [`Client::multipart`].
    pub id: String,
    /// When it was started.
    pub created: SystemTime,
}

/// A page of a bucket's open uploads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UploadsPage {
    /// The uploads, by key and then by age.
    pub uploads: Vec<UploadInfo>,
    /// Whether there are more after these.
    pub more: bool,
}

/// A part whose shards are all stored, and which is not yet one of its upload's.
#[derive(Debug)]
#[must_use]
pub struct StagedPart {
    client: Client,
    number: u32,
    written: Written,
}

impl Client {
    /// A handle on an upload that [`Put::multipart`](crate::Put::multipart) started, here or elsewhere.
    pub fn multipart(&self, bucket: &str, key: &str, id: &str) -> Multipart {
        Multipart {
            client: self.clone(),
            bucket: bucket.into(),
            key: key.into(),
            id: id.into(),
            checksums: BTreeMap::new(),
            part_checksums: Vec::new(),
        }
    }

    /// Up to 1,000 of a bucket's open uploads whose keys start with `prefix`. `after` is a key,
    /// with the id of one of its uploads to go on after, or none to go on after them all.
    pub async fn uploads(
        &self,
        bucket: &str,
        prefix: &str,
        after: Option<(&str, Option<&str>)>,
    ) -> Result<UploadsPage> {
        let (after_key, after_id) = after.unwrap_or_default();
        let after_upload = hex::decode(after_id.unwrap_or_default());
        let request = v1::ListUploadsRequest {
            bucket: bucket.into(),
            prefix: prefix.into(),
            after_key: after_key.into(),
            after_upload: after_upload.map_err(|_| Error::InvalidInput("that is not an upload's id".into()))?,
            limit: MAX_PAGE as u32,
        };
        let page = objects!(self, list_uploads, request).await?;
        let info = |open: v1::OpenUpload| UploadInfo {
            key: open.key,
            id: hex::encode(open.upload),
            created: time(open.created_ms),
        };
        Ok(UploadsPage { uploads: page.uploads.into_iter().map(info).collect(), more: page.more })
    }
}

impl Multipart {
    /// The upload's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Stores a part, in place of any earlier one of its number.
    pub async fn put_part(&self, number: u32, reader: impl AsyncRead + Send) -> Result<PartInfo> {
        self.stage_part(number, reader).await?.commit().await
    }

    /// Stores a part, and leaves committing it to the caller, who can check it first.
    pub async fn stage_part(&self, number: u32, reader: impl AsyncRead + Send) -> Result<StagedPart> {
        regrow_proto::limits::check_part_number(number).map_err(Error::input)?;
        let id = RequestId::random();
        let ticket = objects!(self.client, id, begin_part, self.name()?).await?;
        let written = part_writer::write(&self.client, id, ticket, Vec::new(), reader, &Progress::default()).await?;
        Ok(StagedPart { client: self.client.clone(), number, written })
    }

    /// Up to 1,000 of the parts whose numbers are above `after`.
    pub async fn parts(&self, after: u32) -> Result<PartsPage> {
        let request = v1::ListPartsRequest { name: Some(self.name()?), after, limit: MAX_PAGE as u32 };
        let page = objects!(self.client, list_parts, request).await?;
        let attributes = Attributes::new(page.attributes.unwrap_or_default());
        Ok(PartsPage { parts: page.parts.into_iter().map(PartInfo::new).collect(), more: page.more, attributes })
    }

    /// Keeps a further checksum with the object that [`complete`](Self::complete) makes. The
    /// cluster does not check it.
    #[must_use]
    pub fn checksum(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.checksums.insert(name.into(), value.into());
        self
    }

    /// Commits the object made of these parts, given by number and ETag in ascending order. No
    /// data is rewritten, and parts that are left out are collected. Safe to repeat.
    pub async fn complete(&self, parts: &[(u32, String)], condition: Option<Condition>) -> Result<ObjectInfo> {
        let choice = |(number, etag): &(u32, String)| {
            let md5 =
                hex::decode(etag).map_err(|_| Error::InvalidPart(format!("part {number} has no ETag {etag:?}")))?;
            Ok(v1::complete_request::Choice { number: *number, md5 })
        };
        let request = v1::CompleteRequest {
            name: Some(self.name()?),
            parts: parts.iter().map(choice).collect::<Result<_>>()?,
            condition: condition.map(Condition::message),
            checksums: self.checksums.clone(),
            part_checksums: self.part_checksums.clone(),
        };
        ObjectInfo::new(&self.key, objects!(self.client, complete, request).await?).await
    }

    /// Gives the upload up, and has its parts collected. A completed upload cannot be aborted.
    pub async fn abort(&self) -> Result<()> {
        objects!(self.client, abort, self.name()?).await.map(drop)
    }

    fn name(&self) -> Result<v1::UploadName> {
        let upload = hex::decode(&self.id).ok().filter(|id| id.len() == 16);
        let upload = upload.ok_or_else(|| Error::NoSuchUpload(format!("there is no upload {:?}", self.id)))?;
        Ok(v1::UploadName { bucket: self.bucket.clone(), key: self.key.clone(), upload })
    }
}

impl StagedPart {
    /// The MD5 of the bytes that were read.
    pub fn md5(&self) -> [u8; 16] {
        self.written.md5
    }

    /// Keeps a further checksum with the part. The cluster does not check it.
    pub fn checksum(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.written.content.checksums.insert(name.into(), value.into());
        self
    }

    /// Makes it the upload's part of its number.
    pub async fn commit(self) -> Result<PartInfo> {
        let Written { id, part, recorder, content, hold: _hold, .. } = self.written;
        let request =
            v1::CommitPartRequest { record: Some(recorder.rest()), part, number: self.number, content: Some(content) };
        Ok(PartInfo::new(objects!(self.client, id, commit_part, request).await?))
    }
}

impl PartInfo {
    fn new(part: v1::Part) -> Self {
        let v1::Content { size, md5, checksums, .. } = part.content.unwrap_or_default();
        Self { number: part.number, size, etag: hex::encode(md5), modified: time(part.modified_ms), checksums }
    }
}
