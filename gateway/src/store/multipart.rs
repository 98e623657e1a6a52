//! Uploads in parts. All their state is the cluster's, so any gateway can take any step.

use std::collections::HashMap;

use http::HeaderMap;
use regrow_client::{Attributes, Multipart, PartInfo, gateway};
use regrow_proto::limits::MAX_PARTS;
use s3s::{S3ErrorCode, S3Result, dto::*, s3_error};

use super::{
    Admitted, Call, ObjectService, attributes, conditions, intake::Intake, owner, page_len, ranges,
    read::checked_part_number,
};
use crate::{
    budget::Requester,
    checksum::{self, Algorithm, Checksum, Scheme, field, with_checksum},
    error::Translate,
    request::{RequestHead, header},
};

const MIN_PART_LEN: u64 = 5 << 20;
/// An upload's checksum scheme is kept among its attributes, under the names of these headers.
const ALGORITHM: &str = "x-amz-checksum-algorithm";
const SCOPE: &str = "x-amz-checksum-type";

fn scheme_of(attributes: &Attributes) -> S3Result<Option<Scheme>> {
    let scope = attributes.headers.get(SCOPE).map(String::as_str);
    attributes.headers.get(ALGORITHM).map(|name| Scheme::new(Algorithm::parse(name)?, scope)).transpose()
}

/// The attributes of an object in parts, for a copy that is whole.
pub fn without_scheme(mut attributes: Attributes) -> Attributes {
    attributes.headers.retain(|name, _| name != ALGORITHM && name != SCOPE);
    attributes
}

fn algorithm_dto(scheme: Scheme) -> ChecksumAlgorithm {
    scheme.algorithm.name().to_ascii_uppercase().into()
}

impl ObjectService {
    pub(super) async fn start_upload(
        &self,
        request: Call<CreateMultipartUploadInput>,
    ) -> S3Result<CreateMultipartUploadOutput> {
        let Call { input, admitted: Admitted { head: RequestHead { headers, .. }, .. } } = request;
        let mut attributes = attributes::from_request(&headers)?;
        let scheme = match (Algorithm::named_by(&headers, ALGORITHM)?, header(&headers, SCOPE)) {
            (Some(algorithm), scope) => Some(Scheme::new(algorithm, scope)?),
            (None, Some(_)) => return Err(s3_error!(InvalidRequest, "{SCOPE} needs {ALGORITHM}")),
            (None, None) => None,
        };
        if let Some(Scheme { algorithm, scope }) = scheme {
            attributes.headers.insert(ALGORITHM.into(), algorithm.name().into());
            attributes.headers.insert(SCOPE.into(), scope.name().into());
        }
        let upload = self.client.put(&input.bucket, &input.key).attributes(attributes).multipart().await.s3()?;
        Ok(CreateMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(upload.id().into()),
            checksum_algorithm: scheme.map(algorithm_dto),
            checksum_type: scheme.map(|scheme| scheme.scope.dto()),
            ..Default::default()
        })
    }

    pub(super) async fn put_part(&self, request: Call<UploadPartInput>) -> S3Result<UploadPartOutput> {
        let Call { input, admitted: Admitted { head, payload, .. } } = request;
        let intake = Intake::body(payload, &head.headers)?;
        let upload = self.client.multipart(&input.bucket, &input.key, &input.upload_id);
        let part = self.add_part(&head.requester, &upload, input.part_number, intake).await?;
        let output = UploadPartOutput { e_tag: Some(ETag::Strong(part.etag)), ..Default::default() };
        Ok(with_checksum!(Checksum::stored(&part.checksums), output))
    }

    pub(super) async fn copy_part(&self, request: Call<UploadPartCopyInput>) -> S3Result<UploadPartCopyOutput> {
        let Call { input, admitted: Admitted { head, source, .. } } = request;
        let (_, mut source) = self.open_source(source, &head.headers).await?;
        if let Some(range) = head.header("x-amz-copy-source-range") {
            let span = ranges::of_copy(range, source.info().size)?;
            source = source.range(span).s3()?;
        }
        let upload = self.client.multipart(&input.bucket, &input.key, &input.upload_id);
        let part = self.add_part(&head.requester, &upload, input.part_number, Intake::copy(source)?).await?;
        let result = CopyPartResult {
            e_tag: Some(ETag::Strong(part.etag)),
            last_modified: Some(part.modified.into()),
            ..Default::default()
        };
        let result = with_checksum!(Checksum::stored(&part.checksums), result);
        Ok(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
    }

    async fn add_part(
        &self,
        requester: &Requester,
        upload: &Multipart,
        number: i32,
        mut intake: Intake<'_>,
    ) -> S3Result<PartInfo> {
        let number = checked_part_number(number)?;
        let scheme = scheme_of(&upload.parts(MAX_PARTS).await.s3()?.attributes)?;
        intake.checksum_with(scheme.map(|scheme| scheme.algorithm))?;
        let _slot = self.transfers.upload_slot(requester, intake.greatest_len()).await?;
        let mut staged = upload.stage_part(number, intake.reader()).await.s3()?;
        if let Some(checksum) = intake.verify(&staged.md5())? {
            staged = staged.checksum(checksum.algorithm.name(), checksum.value);
        }
        let part = staged.commit().await.s3()?;
        self.transfers.count_received(part.size);
        Ok(part)
    }

    /// The coordinator compares the ETags again as it commits, so a part that is replaced after
    /// the checks here cannot slip in.
    pub(super) async fn complete(
        &self,
        request: Call<CompleteMultipartUploadInput>,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        let Call { input, admitted: Admitted { head, .. } } = request;
        let location = head.url();
        let headers = head.headers;
        let condition = conditions::for_write(&headers)?;
        let named = input.multipart_upload.and_then(|upload| upload.parts).unwrap_or_default();
        let choices = choices(&named)?;
        let mut upload = self.client.multipart(&input.bucket, &input.key, &input.upload_id);
        match stored_parts(&upload).await {
            Ok(StoredParts { parts: stored, scheme }) => {
                let parts = check_parts(named, &choices, &stored)?;
                let size: u64 = parts.iter().map(|(_, size)| size).sum();
                if header(&headers, "x-amz-mp-object-size").is_some_and(|declared| declared.parse() != Ok(size)) {
                    return Err(s3_error!(InvalidRequest, "the parts come to {size} bytes, not x-amz-mp-object-size"));
                }
                if let Some(checksum) = object_checksum(scheme, &headers, &parts)? {
                    upload = upload.checksum(checksum.algorithm.name(), checksum.value);
                    let of_parts = parts.iter().filter_map(|(checksum, _)| checksum.as_ref());
                    gateway::set_part_checksums(&mut upload, checksum::join_digests(of_parts));
                }
            }
            // If this repeats a completion whose answer was lost, the coordinator answers it again.
            Err(error) if *error.code() == S3ErrorCode::NoSuchUpload => {}
            Err(error) => return Err(error),
        }
        let object = upload.complete(&choices, condition).await.s3()?;
        let checksum = Checksum::stored(&object.checksums);
        let output = CompleteMultipartUploadOutput {
            expiration: self.expiration(&input.bucket, &object).await,
            location: Some(location),
            bucket: Some(input.bucket),
            key: Some(input.key),
            e_tag: Some(ETag::Strong(object.etag)),
            checksum_type: checksum.as_ref().map(|checksum| checksum.scope().dto()),
            ..Default::default()
        };
        Ok(with_checksum!(checksum, output))
    }

    pub(super) async fn abort(&self, request: Call<AbortMultipartUploadInput>) -> S3Result<AbortMultipartUploadOutput> {
        let AbortMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
        self.client.multipart(bucket, key, upload_id).abort().await.s3()?;
        Ok(AbortMultipartUploadOutput::default())
    }

    pub(super) async fn parts(&self, request: Call<ListPartsInput>) -> S3Result<ListPartsOutput> {
        let input = request.input;
        let len = page_len(input.max_parts)?;
        let marker = input.part_number_marker.unwrap_or(0);
        let after = u32::try_from(marker).map_err(|_| s3_error!(InvalidArgument, "part-number-marker is negative"))?;
        let page = self.client.multipart(&input.bucket, &input.key, &input.upload_id).parts(after).await.s3()?;
        let scheme = scheme_of(&page.attributes)?;
        let truncated = len > 0 && (page.more || page.parts.len() > len);
        let describe = |part: PartInfo| {
            let listed = Part {
                part_number: Some(part.number as i32),
                size: Some(part.size as i64),
                e_tag: Some(ETag::Strong(part.etag)),
                last_modified: Some(part.modified.into()),
                ..Default::default()
            };
            with_checksum!(Checksum::stored(&part.checksums), listed)
        };
        let parts: Vec<Part> = page.parts.into_iter().take(len).map(describe).collect();
        Ok(ListPartsOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            part_number_marker: Some(marker),
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            max_parts: Some(len as i32),
            is_truncated: Some(truncated),
            parts: Some(parts),
            owner: Some(owner()),
            storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
            checksum_algorithm: scheme.map(algorithm_dto),
            checksum_type: scheme.map(|scheme| scheme.scope.dto()),
            ..Default::default()
        })
    }
}

/// The number and ETag of each part that a completion names.
fn choices(named: &[CompletedPart]) -> S3Result<Vec<(u32, String)>> {
    let choice =
        |part: &CompletedPart| Some((u32::try_from(part.part_number?).ok()?, part.e_tag.as_ref()?.value().into()));
    let choices =
        named.iter().map(choice).collect::<Option<Vec<(u32, String)>>>().filter(|choices| !choices.is_empty());
    let choices = choices.ok_or_else(|| s3_error!(MalformedXML, "name at least one part, each by number and ETag"))?;
    if !choices.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(s3_error!(InvalidPartOrder, "name the parts in ascending order of number"));
    }
    Ok(choices)
}

struct StoredParts {
    /// By their number.
    parts: HashMap<u32, PartInfo>,
    /// The kind of checksum that the upload was begun with, if any.
    scheme: Option<Scheme>,
}

async fn stored_parts(upload: &Multipart) -> S3Result<StoredParts> {
    let mut parts = HashMap::new();
    let mut after = 0;
    loop {
        let page = upload.parts(after).await.s3()?;
        after = page.parts.last().map_or(MAX_PARTS, |part| part.number);
        parts.extend(page.parts.into_iter().map(|part| (part.number, part)));
        if !page.more {
            return Ok(StoredParts { parts, scheme: scheme_of(&page.attributes)? });
        }
    }
}

/// Compares the named parts with the stored ones, and gives the checksum and size of each.
fn check_parts(
    named: Vec<CompletedPart>,
    choices: &[(u32, String)],
    stored: &HashMap<u32, PartInfo>,
) -> S3Result<Vec<(Option<Checksum>, u64)>> {
    let mut parts = Vec::new();
    for (mut named, (number, etag)) in named.into_iter().zip(choices) {
        let part = stored.get(number).filter(|part| part.etag == *etag);
        let part = part.ok_or_else(|| s3_error!(InvalidPart, "part {number} is missing, or has another ETag"))?;
        for algorithm in Algorithm::ALL {
            let claimed = field!(named, algorithm).take().filter(|value| !value.is_empty());
            if claimed.is_some() && claimed.as_ref() != part.checksums.get(algorithm.name()) {
                return Err(s3_error!(InvalidPart, "part {number} does not have that {}", algorithm.name()));
            }
        }
        if part.size < MIN_PART_LEN && parts.len() + 1 < choices.len() {
            return Err(s3_error!(
                EntityTooSmall,
                "part {number} has {} bytes; all but the last need 5 MiB",
                part.size
            ));
        }
        parts.push((Checksum::stored(&part.checksums), part.size));
    }
    Ok(parts)
}

/// The checksum that the parts add up to, compared with the one that the completion claims.
fn object_checksum(
    started_with: Option<Scheme>,
    headers: &HeaderMap,
    parts: &[(Option<Checksum>, u64)],
) -> S3Result<Option<Checksum>> {
    let claimed = Checksum::sent(headers)?;
    let scope = header(headers, SCOPE);
    let scheme = match (started_with, &claimed) {
        (Some(scheme), _) => scheme,
        (None, Some(claimed)) => Scheme::new(claimed.algorithm, scope.or(Some(claimed.scope().name())))?,
        (None, None) => return Ok(None),
    };
    if scope.is_some_and(|scope| scope != scheme.scope.name()) {
        return Err(s3_error!(BadDigest, "the upload was started with the checksum type {}", scheme.scope.name()));
    }
    let computed = scheme.combine(parts);
    let computed =
        computed.ok_or_else(|| s3_error!(InvalidRequest, "not every part has a {}", scheme.algorithm.name()))?;
    claimed.map_or(Ok(()), |claimed| claimed.confirm(Some(&computed)))?;
    Ok(Some(computed))
}
