//! Raising n for stored objects. Only the code's description changes here; repair then finds each
//! stripe short of shards that have no digest, and grows them.
//!
//! An object that is stored as whole copies gets as many as outlast the same losses: n−k+1, with its bucket's k.

use futures::future::join_all;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    limits::Invalid,
    v1::{self, WidenResponse},
};

use super::CodeChanger;
use crate::{
    agenda::SurveyReason,
    catalog::{Batch, keys, records::BucketRecord},
    decide::copies,
    error::{Error, Result},
};

/// What an object is to have of each stripe, by how it is stored.
#[derive(Clone, Copy)]
struct Width {
    shards: usize,
    copies: usize,
}

impl Width {
    fn in_bucket(bucket: &BucketRecord, n: usize) -> Result<Self> {
        Ok(Self { shards: n, copies: copies::count_for(n, codes::from_description(&bucket.code)?.k()) })
    }
}

/// What a widen was asked for. That gets a stamp even if it is wide enough, so that no earlier recode narrows it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Bucket,
    Object,
}

/// The code with `n` shards; none if it has that many already.
fn widened(description: &[u8], n: usize) -> Result<Option<Code>, Invalid> {
    let code = codes::from_description(description)?;
    if code.n() >= n {
        return Ok(None);
    }
    codes::from_description(code.widen(n)?.description()).map(Some)
}

impl CodeChanger {
    pub async fn widen(&self, request: v1::WidenRequest) -> Result<WidenResponse> {
        let v1::WidenRequest { bucket, key, n, after, pass_over } = request;
        let n = n as usize;
        if self.buckets.get(&bucket).await?.code_choice()?.is_auto() {
            return Err(Error::Refused(format!(
                "{bucket} has the profile auto, which follows the cluster: `regrow recode {bucket} --profile auto` \
                 moves its objects to the present choice"
            )));
        }
        if !key.is_empty() {
            let width = self.width_of_object(&bucket, &key, n).await?;
            let widened = self.widen_object(&bucket, &key, width, Scope::Object).await?.into();
            return Ok(WidenResponse { widened, ..Default::default() });
        }
        if after.is_empty() {
            self.widen_bucket(&bucket, n).await?;
        }
        let width = Width::in_bucket(&self.buckets.get(&bucket).await?, n)?;
        let (entries, next) = self.page_of_objects(bucket.clone(), String::new(), after).await?;
        let mut response = WidenResponse { next, ..Default::default() };
        let widenings: Vec<_> =
            entries.iter().map(|entry| self.widen_object(&bucket, &entry.key, width, Scope::Bucket)).collect();
        for outcome in join_all(widenings).await {
            match outcome {
                Err(Error::Invalid(refusal)) if pass_over => response.refusals.push(refusal.0),
                outcome => response.widened += u64::from(outcome?),
            }
        }
        Ok(response)
    }

    /// Refuses an n that this object cannot have.
    async fn width_of_object(&self, bucket: &str, key: &str, n: usize) -> Result<Width> {
        let id = self.uploads.current(bucket, key).await?;
        let upload = self.catalog().upload(id).await?.ok_or(Error::NoSuchUpload)?;
        let bucket = self.buckets.get(bucket).await?;
        self.check_can_widen(if upload.in_copies { &bucket.code } else { &upload.code }, n)?;
        Width::in_bucket(&bucket, n)
    }

    /// What the code forbids comes first, as no further node would help with that.
    fn check_can_widen(&self, description: &[u8], n: usize) -> Result<()> {
        let code = codes::from_description(description)?;
        if n < code.n() {
            return Err(Error::invalid(format!("n is {} already, and can only be raised", code.n())));
        }
        code.check_cluster_can_widen(n.min(code.n() + 1)).map_err(Invalid::from)?;
        let nodes = self.roster.view().open().count();
        if n > nodes {
            return Err(Error::Refused(format!("n = {n} needs {n} nodes, and there are {nodes}: add nodes first")));
        }
        Ok(())
    }

    async fn widen_bucket(&self, name: &str, n: usize) -> Result<()> {
        let widen = |bucket: Option<&BucketRecord>| {
            let bucket = bucket.ok_or_else(|| Error::NoSuchBucket(name.into()))?;
            self.check_can_widen(&bucket.code, n)?;
            let mut bucket = BucketRecord { widened: Some(self.term.next_stamp()), ..bucket.clone() };
            if let Some(code) = widened(&bucket.code, n)? {
                codes::geometry(&code, codes::stripe_len(&code))?;
                bucket.code = code.description().to_vec();
            }
            Ok(Some(bucket))
        };
        self.buckets.update(name, widen).await
    }

    /// Says whether the key's object was widened. It is not if it is wide enough, or has been deleted.
    async fn widen_object(&self, bucket: &str, key: &str, width: Width, scope: Scope) -> Result<bool> {
        let mut upload = match self.uploads.lock_current(bucket, key).await {
            Err(Error::NoSuchObject(..)) => return Ok(false),
            locked => locked?,
        };
        let record = &mut upload.record;
        let n = if record.in_copies { width.copies } else { width.shards };
        let named = |invalid: Invalid| Error::invalid(format!("cannot widen {key:?}: {invalid}"));
        let wider = widened(&record.code, n).map_err(named)?;
        if let Some(code) = &wider {
            codes::geometry(code, record.stripe_len as usize).map_err(named)?;
            if self.roster.view().open().count() < n {
                return Err(named(Invalid(format!("fewer than {n} nodes can take its shards"))));
            }
            record.code = code.description().to_vec();
        }
        if scope == Scope::Bucket && wider.is_none() {
            return Ok(false);
        }
        // The bucket's stamp is not enough: a recode may have begun its copy since.
        record.widened = Some(self.term.next_stamp());
        self.catalog().write(Batch::of(keys::upload(upload.id), record)).await?;
        self.agenda.surveys().ask(SurveyReason::RedundancyChanged);
        Ok(wider.is_some())
    }
}
