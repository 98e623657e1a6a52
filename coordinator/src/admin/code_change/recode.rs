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
    catalog::{
        Batch, keys,
        records::{BucketRecord, Stamp, State, UploadRecord},
    },
    config::ms,
    decide::copies::StorageScheme,
    error::{Error, Result},
    profiles::{CodeChoice, choice_for},
    uploads::check_undoes_no_widen,
};

/// For the nodes to delete and vacuum the shards whose grace time has ended.
const TIME_TO_FREE_MS: u64 = 120_000;

async fn target(profile: &str) -> Result<CodeChoice> {
    Ok(required("profile", choice_for(profile).await?)?)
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

/// What it takes to move an object to a profile.
enum Change {
    None,
    /// It has the code that `auto` would give it, and only its record has to say so.
    MarkAsAuto,
    Copy(StorageScheme),
}

impl CodeChanger {
    /// One that is coded stays coded, unless each of its shards is a whole copy that `auto` has made.
    fn change_for(&self, object: &UploadRecord, choice: &CodeChoice) -> Result<Change> {
        let present = codes::from_description(&object.code)?;
        let may_be_copies = object.in_copies || (object.is_auto && present.k() == 1 && object.parts.len() == 1);
        let scheme = self.uploads.scheme(choice, may_be_copies.then(|| object.size()))?;
        // Copies that were widened may have another description than as many new ones.
        let has_those_copies = scheme.in_copies && present.n() == scheme.code.n();
        Ok(match has_those_copies || object.code == scheme.code.description() {
            false => Change::Copy(scheme),
            true if scheme.is_auto && !object.is_auto => Change::MarkAsAuto,
            true => Change::None,
        })
    }

    pub async fn survey_recode(&self, request: v1::SurveyRecodeRequest) -> Result<v1::SurveyRecodeResponse> {
        let v1::SurveyRecodeRequest { bucket, prefix, profile, after, only_underprotected } = request;
        let choice = target(&profile).await?;
        let surveyed = Some(self.term.next_stamp().into());
        let (entries, next) = self.page_of_objects(bucket, prefix, after).await?;
        let ids = entries.iter().filter_map(|entry| UploadId::parse(&entry.summary.as_ref()?.upload).ok());
        let objects = try_join_all(ids.map(|id| self.catalog().upload(id)).collect::<Vec<_>>()).await?;

        let view = self.roster.view();
        let mut survey = v1::SurveyRecodeResponse { next, surveyed, ..Default::default() };
        for object in objects.into_iter().flatten() {
            let present_code = codes::from_description(&object.code)?;
            let is_underprotected = || object.is_auto && view.auto().protects_better_than(&present_code.profile());
            let is_left_out = only_underprotected && !is_underprotected();
            match if is_left_out { Change::None } else { self.change_for(&object, &choice)? } {
                Change::None => survey.done += 1,
                Change::MarkAsAuto => survey.pending.push(Pending { key: object.key, ..Pending::default() }),
                Change::Copy(scheme) => survey.pending.push(Pending {
                    size: object.size(),
                    old_shard_bytes: shard_bytes(&object.part_sizes, &present_code, object.stripe_len as usize),
                    new_shard_bytes: shard_bytes_in(&scheme.code, &object),
                    key: object.key,
                }),
            }
        }
        Ok(survey)
    }

    pub async fn prepare_recode(&self, request: v1::PrepareRecodeRequest) -> Result<v1::PrepareRecodeResponse> {
        let v1::PrepareRecodeRequest { bucket, profile, whole_bucket, needed_bytes, resumes, begun } = request;
        let choice = target(&profile).await?;
        self.buckets.get(&bucket).await?;
        let view = self.roster.view();
        let code = view.code_for(&choice);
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
            self.set_bucket_code(&bucket, &choice, begun).await?;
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

    async fn set_bucket_code(&self, name: &str, choice: &CodeChoice, begun: Option<v1::Mark>) -> Result<()> {
        let code = self.roster.view().code_for(choice);
        let recode = |bucket: Option<&BucketRecord>| {
            let bucket = bucket.ok_or_else(|| Error::NoSuchBucket(name.into()))?;
            check_undoes_no_widen(self.id_at(begun), bucket, None, code.description())?;
            let recoded =
                BucketRecord { code: choice.description().to_vec(), recodings: bucket.recodings + 1, ..bucket.clone() };
            Ok((recoded.code != bucket.code).then_some(recoded))
        };
        self.buckets.update(name, recode).await?;
        self.labeller.bucket_pages().spread_change().await;
        Ok(())
    }

    pub async fn begin_recode(&self, request: v1::BeginRecodeRequest) -> Result<v1::BeginRecodeResponse> {
        let choice = target(&request.profile).await?;
        let id = UploadId::parse(&request.original)?;
        let original = self.uploads.original(id).await?;
        let done = v1::BeginRecodeResponse { outcome: Some(Outcome::Done(Empty {})) };
        let scheme = match self.change_for(&original, &choice)? {
            Change::None => return Ok(done),
            Change::MarkAsAuto => return self.mark_as_auto(id).await.map(|()| done),
            Change::Copy(scheme) => scheme,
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
            let original = self.uploads.original(id).await?;
            let bucket = self.buckets.get(&original.bucket).await?;
            check_undoes_no_widen(self.id_at(request.begun), &bucket, Some(&original), code.description())?;
            Outcome::Ticket(ticket)
        };
        Ok(v1::BeginRecodeResponse { outcome: Some(outcome) })
    }

    async fn mark_as_auto(&self, id: UploadId) -> Result<()> {
        let mut upload = self.uploads.lock(id).await?;
        if upload.record.state() != State::Committed {
            return Err(Error::ConditionFailed(upload.record.key.clone()));
        }
        upload.record.is_auto = true;
        // The nodes take a label again only with a later stamp.
        upload.record.amended = Some(self.term.next_stamp().into());
        self.catalog().write(Batch::of(keys::upload(id), &upload.record)).await?;
        drop(upload);
        self.uploads.label_again(id).await
    }
}
