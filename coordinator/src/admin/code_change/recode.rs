//! Finding the objects that are to move to another code, and keeping that within the nodes' room.
//! The caller copies their bytes.

use futures::future::try_join_all;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::UploadId,
    limits::required,
    v1::{self, Empty, begin_recode_response::Outcome, survey_recode_response::Pending},
};

use super::CodeChanger;
use crate::{
    catalog::records::{BucketRecord, Stamp, UploadRecord},
    config::ms,
    decide::copies::StorageScheme,
    error::{Error, Result},
    profiles::code_for,
    uploads::check_undoes_no_widen,
};

/// For the nodes to delete and vacuum the shards whose grace time has ended.
const TIME_TO_FREE_MS: u64 = 120_000;

async fn target_code(profile: &str) -> Result<Code> {
    Ok(required("profile", code_for(profile).await?)?)
}

/// Bytes in all the shards of an object with these parts.
fn shard_bytes(part_sizes: &[u64], code: &Code, stripe_len: usize) -> u64 {
    let stripe_len = stripe_len.max(1) as u64;
    let shard_len = |data_len: u64| code.geometry(data_len as usize).shard_len as u64;
    let on_each_node = |size: &u64| size / stripe_len * shard_len(stripe_len) + shard_len(size % stripe_len);
    part_sizes.iter().map(on_each_node).sum::<u64>() * code.n() as u64
}

fn shard_bytes_in(code: &Code, object: &UploadRecord) -> u64 {
    shard_bytes(&object.part_sizes, code, codes::stripe_len(code))
}

impl CodeChanger {
    /// How an object is to be stored when it moves to a code, unless it is so already. One that is coded stays coded.
    fn new_scheme(&self, object: &UploadRecord, code: &Code) -> Result<Option<StorageScheme>> {
        let scheme = if object.in_copies {
            StorageScheme::for_size(code.clone(), object.size(), self.term.policy().copies_up_to)
        } else {
            StorageScheme::coded(code.clone())
        };
        // Copies that were widened may have another description than as many new ones.
        let has_those_copies = scheme.in_copies && codes::from_description(&object.code)?.n() == scheme.code.n();
        let is_so_already = has_those_copies || object.code == scheme.code.description();
        Ok((!is_so_already).then_some(scheme))
    }

    pub async fn survey_recode(&self, request: v1::SurveyRecodeRequest) -> Result<v1::SurveyRecodeResponse> {
        let v1::SurveyRecodeRequest { bucket, prefix, profile, after } = request;
        let code = target_code(&profile).await?;
        let surveyed = Some(self.term.next_stamp().into());
        let (entries, next) = self.page_of_objects(bucket, prefix, after).await?;
        let ids = entries.iter().filter_map(|entry| UploadId::parse(&entry.summary.as_ref()?.upload).ok());
        let objects = try_join_all(ids.map(|id| self.catalog().upload(id)).collect::<Vec<_>>()).await?;

        let mut survey = v1::SurveyRecodeResponse { next, surveyed, ..Default::default() };
        for object in objects.into_iter().flatten() {
            let Some(scheme) = self.new_scheme(&object, &code)? else {
                survey.done += 1;
                continue;
            };
            let present_code = codes::from_description(&object.code)?;
            survey.pending.push(Pending {
                size: object.size(),
                old_shard_bytes: shard_bytes(&object.part_sizes, &present_code, object.stripe_len as usize),
                new_shard_bytes: shard_bytes_in(&scheme.code, &object),
                key: object.key,
            });
        }
        Ok(survey)
    }

    pub async fn prepare_recode(&self, request: v1::PrepareRecodeRequest) -> Result<v1::PrepareRecodeResponse> {
        let v1::PrepareRecodeRequest { bucket, profile, whole_bucket, needed_bytes, resumes, begun } = request;
        let code = target_code(&profile).await?;
        self.buckets.get(&bucket).await?;
        let view = self.roster.view();
        self.uploads.check_enough_nodes(&view, code.n(), 0)?;
        let room = view.room_for(&code);
        // The room that an earlier run has taken comes back when the objects that it replaced are collected.
        let has_garbage = self.catalog().index().usage(&bucket).is_some_and(|usage| usage.garbage_uploads > 0);
        let awaits_room = resumes && has_garbage;
        if room < needed_bytes && !awaits_room {
            return Err(Error::Refused(format!(
                "recoding needs {} on the nodes, and they have room for {} in this profile: add nodes, recode fewer \
                 objects at a time, or delete some and wait for their shards to be freed",
                bytesize::ByteSize(needed_bytes),
                bytesize::ByteSize(room)
            )));
        }
        if whole_bucket {
            self.set_bucket_code(&bucket, &code, begun).await?;
        }
        Ok(v1::PrepareRecodeResponse {
            room_to_keep: room.saturating_sub(needed_bytes) / 2,
            patience_ms: ms(self.term.policy().grace) + TIME_TO_FREE_MS,
        })
    }

    /// The id that an upload would have got when a recode began, or else now.
    fn id_at(&self, begun: Option<v1::Mark>) -> UploadId {
        if begun.is_some() { Stamp::of(begun) } else { self.term.next_stamp() }.upload_id()
    }

    async fn set_bucket_code(&self, name: &str, code: &Code, begun: Option<v1::Mark>) -> Result<()> {
        let recode = |bucket: Option<&BucketRecord>| {
            let bucket = bucket.ok_or_else(|| Error::NoSuchBucket(name.into()))?;
            check_undoes_no_widen(self.id_at(begun), bucket, None, code.description())?;
            let recoded =
                BucketRecord { code: code.description().to_vec(), recodings: bucket.recodings + 1, ..bucket.clone() };
            Ok((recoded.code != bucket.code).then_some(recoded))
        };
        self.buckets.update(name, recode).await?;
        self.labeller.bucket_pages().spread_change().await;
        Ok(())
    }

    pub async fn begin_recode(&self, request: v1::BeginRecodeRequest) -> Result<v1::BeginRecodeResponse> {
        let code = target_code(&request.profile).await?;
        let original = self.uploads.original(UploadId::parse(&request.original)?).await?;
        let Some(scheme) = self.new_scheme(&original, &code)? else {
            return Ok(v1::BeginRecodeResponse { outcome: Some(Outcome::Done(Empty {})) });
        };
        let code = &scheme.code;
        let view = self.roster.view();
        let needed_bytes = shard_bytes_in(code, &original).saturating_add(request.room_to_keep);
        let outcome = if view.open().count() >= code.n() && view.room_for(code) <= needed_bytes {
            Outcome::NoRoom(Empty {})
        } else {
            self.uploads.check_enough_nodes(&view, code.n(), 0)?;
            let ticket = self.uploads.begin_copy(&original, &scheme).await?;
            // Only now, as the commit looks just for a widen that is later than the copy's id.
            let original = self.uploads.original(UploadId::parse(&request.original)?).await?;
            let bucket = self.buckets.get(&original.bucket).await?;
            check_undoes_no_widen(self.id_at(request.begun), &bucket, Some(&original), code.description())?;
            Outcome::Ticket(ticket)
        };
        Ok(v1::BeginRecodeResponse { outcome: Some(outcome) })
    }
}
