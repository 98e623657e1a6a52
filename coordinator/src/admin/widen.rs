//! Raising n for stored objects. Only the code's description changes here; repair then finds each
//! stripe short of shards that have no digest, and grows them.

use futures::future::try_join_all;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::UploadId,
    limits::Invalid,
    v1::{self, WidenResponse},
};

use crate::{
    catalog::{Batch, keys, records::State},
    error::{Error, Result},
    leader::Leader,
    survey::Occasion,
};

const OBJECTS_AT_ONCE: u32 = 256;

/// The code with `n` shards; none if it has that many already.
fn widened(description: &[u8], n: usize) -> Result<Option<Code>, Invalid> {
    let code = codes::from_description(description)?;
    if code.n() >= n {
        return Ok(None);
    }
    codes::from_description(code.widen(n)?.description()).map(Some)
}

fn check_not_narrowing(description: &[u8], n: usize) -> Result<()> {
    let now = codes::from_description(description)?.n();
    if n < now { Err(Error::invalid(format!("n is {now} already, and can only be raised"))) } else { Ok(()) }
}

impl Leader {
    pub async fn widen(&self, request: v1::WidenRequest) -> Result<WidenResponse> {
        let v1::WidenRequest { bucket, key, n, after } = request;
        let (n, nodes) = (n as usize, self.view().open().count());
        if n > nodes {
            return Err(Error::Refused(format!("n = {n} needs {n} nodes, and there are {nodes}: add nodes first")));
        }
        if !key.is_empty() {
            let id = self.current(&bucket, &key).await?;
            check_not_narrowing(&self.catalog.upload(id).await?.ok_or(Error::NoSuchUpload)?.code, n)?;
            return Ok(WidenResponse { widened: self.widen_upload(id, n).await?, next: String::new() });
        }
        if after.is_empty() {
            self.widen_bucket(&bucket, n).await?;
        }
        let page = self.list(v1::ListRequest { bucket, after, limit: OBJECTS_AT_ONCE, ..Default::default() }).await?;
        let uploads = page.objects.iter().filter_map(|entry| UploadId::parse(&entry.summary.as_ref()?.upload).ok());
        let widened = try_join_all(uploads.map(|id| self.widen_upload(id, n)).collect::<Vec<_>>()).await?.iter().sum();
        let next = page.objects.last().filter(|_| page.more).map(|entry| entry.key.clone()).unwrap_or_default();
        Ok(WidenResponse { widened, next })
    }

    async fn widen_bucket(&self, name: &str, n: usize) -> Result<()> {
        let mut buckets = self.buckets.write().await;
        let mut bucket = buckets.get(name).cloned().ok_or_else(|| Error::NoSuchBucket(name.into()))?;
        check_not_narrowing(&bucket.code, n)?;
        if let Some(code) = widened(&bucket.code, n)? {
            codes::geometry(&code, codes::stripe_len(&code))?;
            bucket.code = code.description().to_vec();
            self.catalog.write(Batch::of(keys::bucket(name), &bucket)).await?;
            buckets.insert(name.into(), bucket);
            self.bucket_pages.note_change();
        }
        Ok(())
    }

    /// Returns 1 if the upload was widened.
    async fn widen_upload(&self, id: UploadId, n: usize) -> Result<u64> {
        let (_lock, mut upload) = self.lock_upload(id).await?;
        let named = |invalid: Invalid| Error::invalid(format!("cannot widen {:?}: {invalid}", upload.key));
        let Some(code) = widened(&upload.code, n).map_err(named)?.filter(|_| upload.state() == State::Committed) else {
            return Ok(0);
        };
        codes::geometry(&code, upload.stripe_len as usize).map_err(named)?;
        upload.code = code.description().to_vec();
        self.catalog.write(Batch::of(keys::upload(id), &upload)).await?;
        self.surveys.ask(Occasion::ShardsLost);
        Ok(1)
    }
}
