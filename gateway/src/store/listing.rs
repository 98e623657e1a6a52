//! Listing objects and open uploads.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as TOKEN};
use regrow_client::ObjectSummary;
use s3s::{S3Result, dto::*, s3_error};

use super::{Call, NULL_VERSION, ObjectService, check_version, conditions::in_seconds, owner, page_len};
use crate::{error::Translate, request::encode_path};

/// What every listing is asked, and how it writes keys in its answer.
struct Query {
    prefix: String,
    delimiter: Option<String>,
    len: usize,
    url_encoded: bool,
}

/// A page, with its keys and prefixes written as the query asks.
#[derive(Default)]
struct Listing {
    objects: Vec<ObjectSummary>,
    prefixes: Vec<CommonPrefix>,
    /// The last entry as it is stored, if more follow.
    next: Option<String>,
}

impl Query {
    fn new(
        prefix: Option<String>,
        delimiter: Option<String>,
        len: Option<i32>,
        encoding: &Option<EncodingType>,
    ) -> S3Result<Self> {
        if encoding.as_ref().is_some_and(|encoding| encoding.as_str() != EncodingType::URL) {
            return Err(s3_error!(InvalidArgument, "the only encoding-type is url"));
        }
        Ok(Self {
            prefix: prefix.unwrap_or_default(),
            delimiter: delimiter.filter(|delimiter| !delimiter.is_empty()),
            len: page_len(len)?,
            url_encoded: encoding.is_some(),
        })
    }

    fn write(&self, key: &str) -> String {
        if self.url_encoded { encode_path(key) } else { key.into() }
    }

    fn write_some(&self, key: &Option<String>) -> Option<String> {
        key.as_deref().map(|key| self.write(key))
    }

    /// The common prefix that stands for a key, if one does.
    fn folder<'a>(&self, key: &'a str) -> Option<&'a str> {
        let delimiter = self.delimiter.as_ref()?;
        let at = key.strip_prefix(&self.prefix)?.find(delimiter)?;
        Some(&key[..self.prefix.len() + at + delimiter.len()])
    }
}

/// A place in the listing of uploads.
#[derive(Clone)]
struct UploadMarker {
    key: String,
    /// `None` stands after all the uploads of the key.
    id: Option<String>,
}

fn entry(object: ObjectSummary, owner: Option<Owner>) -> Object {
    Object {
        key: Some(object.key),
        size: Some(object.size as i64),
        e_tag: Some(ETag::Strong(object.etag)),
        last_modified: Some(in_seconds(object.modified).into()),
        storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
        owner,
        ..Default::default()
    }
}

impl ObjectService {
    async fn page(&self, bucket: &str, query: &Query, after: &str) -> S3Result<Listing> {
        if query.len == 0 {
            return self.client.bucket(bucket).await.s3().map(|_| Listing::default());
        }
        let list =
            self.client.list(bucket).prefix(&query.prefix).delimiter(query.delimiter.as_deref().unwrap_or_default());
        let mut page = list.after(after).limit(query.len).page().await.s3()?;
        page.objects.iter_mut().for_each(|object| object.key = query.write(&object.key));
        let prefixes = page.prefixes.iter().map(|prefix| CommonPrefix { prefix: Some(query.write(prefix)) }).collect();
        Ok(Listing { objects: page.objects, prefixes, next: page.next })
    }

    pub(super) async fn list_v1(&self, request: Call<ListObjectsInput>) -> S3Result<ListObjectsOutput> {
        let input = request.input;
        let query = Query::new(input.prefix, input.delimiter, input.max_keys, &input.encoding_type)?;
        let marker = input.marker.unwrap_or_default();
        let page = self.page(&input.bucket, &query, &marker).await?;
        Ok(ListObjectsOutput {
            name: Some(input.bucket),
            prefix: Some(query.write(&query.prefix)),
            delimiter: query.write_some(&query.delimiter),
            marker: Some(query.write(&marker)),
            max_keys: Some(query.len as i32),
            encoding_type: input.encoding_type,
            is_truncated: Some(page.next.is_some()),
            next_marker: query.write_some(&page.next),
            contents: Some(page.objects.into_iter().map(|object| entry(object, Some(owner()))).collect()),
            common_prefixes: Some(page.prefixes),
            ..Default::default()
        })
    }

    pub(super) async fn list_v2(&self, request: Call<ListObjectsV2Input>) -> S3Result<ListObjectsV2Output> {
        let input = request.input;
        let query = Query::new(input.prefix, input.delimiter, input.max_keys, &input.encoding_type)?;
        let after = match input.continuation_token.as_ref().filter(|token| !token.is_empty()) {
            Some(token) => (TOKEN.decode(token).ok())
                .and_then(|key| String::from_utf8(key).ok())
                .ok_or_else(|| s3_error!(InvalidArgument, "that is not a continuation token"))?,
            None => input.start_after.clone().unwrap_or_default(),
        };
        let page = self.page(&input.bucket, &query, &after).await?;
        let with_owner = input.fetch_owner == Some(true);
        Ok(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: Some(query.write(&query.prefix)),
            delimiter: query.write_some(&query.delimiter),
            start_after: query.write_some(&input.start_after),
            continuation_token: input.continuation_token,
            max_keys: Some(query.len as i32),
            encoding_type: input.encoding_type,
            key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.next.is_some()),
            next_continuation_token: page.next.map(|key| TOKEN.encode(key)),
            contents: Some(page.objects.into_iter().map(|object| entry(object, with_owner.then(owner))).collect()),
            common_prefixes: Some(page.prefixes),
            ..Default::default()
        })
    }

    pub(super) async fn list_versions(
        &self,
        request: Call<ListObjectVersionsInput>,
    ) -> S3Result<ListObjectVersionsOutput> {
        let input = request.input;
        let query = Query::new(input.prefix, input.delimiter, input.max_keys, &input.encoding_type)?;
        check_version(input.version_id_marker.as_deref().filter(|marker| !marker.is_empty()))?;
        let marker = input.key_marker.unwrap_or_default();
        let page = self.page(&input.bucket, &query, &marker).await?;
        let version = |object: ObjectSummary| {
            let Object { key, size, e_tag, last_modified, owner, .. } = entry(object, Some(owner()));
            ObjectVersion {
                key,
                size,
                e_tag,
                last_modified,
                owner,
                version_id: Some(NULL_VERSION.into()),
                is_latest: Some(true),
                storage_class: Some(ObjectVersionStorageClass::from_static(ObjectVersionStorageClass::STANDARD)),
                ..Default::default()
            }
        };
        Ok(ListObjectVersionsOutput {
            name: Some(input.bucket),
            prefix: Some(query.write(&query.prefix)),
            delimiter: query.write_some(&query.delimiter),
            key_marker: Some(query.write(&marker)),
            version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
            max_keys: Some(query.len as i32),
            encoding_type: input.encoding_type,
            is_truncated: Some(page.next.is_some()),
            next_key_marker: query.write_some(&page.next),
            next_version_id_marker: page.next.map(|_| NULL_VERSION.into()),
            versions: Some(page.objects.into_iter().map(version).collect()),
            common_prefixes: Some(page.prefixes),
            ..Default::default()
        })
    }

    /// The cluster lists uploads flat, so they are folded into common prefixes here.
    pub(super) async fn list_uploads(
        &self,
        request: Call<ListMultipartUploadsInput>,
    ) -> S3Result<ListMultipartUploadsOutput> {
        let input = request.input;
        let query = Query::new(input.prefix, input.delimiter, input.max_uploads, &input.encoding_type)?;
        let key_marker = input.key_marker.unwrap_or_default();
        let id_marker = input.upload_id_marker.filter(|id| !id.is_empty() && !key_marker.is_empty());
        let mut uploads = Vec::new();
        let mut prefixes = Vec::new();
        // The last entry that was listed, and the last upload that was read.
        let mut listed = UploadMarker { key: key_marker.clone(), id: id_marker.clone() };
        let mut read = listed.clone();
        let truncated = 'pages: loop {
            let page =
                self.client.uploads(&input.bucket, &query.prefix, Some((&read.key, read.id.as_deref()))).await.s3()?;
            for upload in page.uploads {
                read = UploadMarker { key: upload.key.clone(), id: Some(upload.id.clone()) };
                let folder = query.folder(&upload.key);
                if folder.is_some_and(|folder| *folder <= *listed.key) {
                    continue;
                }
                if uploads.len() + prefixes.len() == query.len {
                    break 'pages query.len > 0;
                }
                if let Some(folder) = folder {
                    prefixes.push(CommonPrefix { prefix: Some(query.write(folder)) });
                    listed = UploadMarker { key: folder.into(), id: None };
                    continue;
                }
                uploads.push(MultipartUpload {
                    key: Some(query.write(&upload.key)),
                    upload_id: Some(upload.id),
                    initiated: Some(upload.created.into()),
                    owner: Some(owner()),
                    storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
                    ..Default::default()
                });
                listed = read.clone();
            }
            if !page.more {
                break false;
            }
        };
        Ok(ListMultipartUploadsOutput {
            bucket: Some(input.bucket),
            prefix: Some(query.write(&query.prefix)),
            delimiter: query.write_some(&query.delimiter),
            key_marker: Some(query.write(&key_marker)),
            upload_id_marker: Some(id_marker.unwrap_or_default()),
            max_uploads: Some(query.len as i32),
            encoding_type: input.encoding_type,
            is_truncated: Some(truncated),
            next_key_marker: truncated.then(|| query.write(&listed.key)),
            next_upload_id_marker: truncated.then(|| listed.id.unwrap_or_default()),
            uploads: Some(uploads),
            common_prefixes: Some(prefixes),
            ..Default::default()
        })
    }
}
