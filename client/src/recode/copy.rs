//! Storing one object again in another profile.

use std::{io, sync::atomic::Ordering, time::Duration};

use futures::TryStreamExt;
use regrow_proto::{
    id::RequestId,
    limits::required,
    v1::{self, begin_recode_response::Outcome},
};
use tokio::{io::AsyncReadExt, time::Instant};
use tokio_util::io::StreamReader;

use super::Run;
use crate::{
    Client, Download, Error, Result,
    admin::admin,
    client::{CALL_DEADLINE, objects},
    part_writer,
    transfer::{Hold, Progress},
};

const ATTEMPTS: usize = 3;
/// Lets the coordinator hear which nodes have filled up or gone.
const PAUSE_FOR_HEARTBEATS: Duration = Duration::from_secs(2);
const ASK_FOR_ROOM_EVERY: Duration = Duration::from_millis(500);

/// When an object came to be in the profile.
pub(super) enum Copied {
    Now,
    Before,
}

impl Run<'_> {
    fn client(&self) -> &Client {
        &self.recode.admin.0
    }

    /// A copy that has lost a node on the way is not committed, and the next one goes round that node.
    pub(super) async fn copy_whole(&self, key: &str) -> Result<Copied> {
        for _ in 1..ATTEMPTS {
            match self.copy(key).await {
                Err(Error::NotEnoughNodes { .. }) => tokio::time::sleep(PAUSE_FOR_HEARTBEATS).await,
                outcome => return outcome,
            }
        }
        self.copy(key).await
    }

    async fn copy(&self, key: &str) -> Result<Copied> {
        let bucket = &self.recode.bucket;
        let download = self.client().get(bucket, key).await?;
        let original = download.upload().to_vec();
        let Some(ticket) = self.begin(&original).await? else { return Ok(Copied::Before) };
        let upload = ticket.upload.clone();
        let id = RequestId::random();
        // A part's own hold may end before it is first renewed.
        let _hold = Hold::new(self.client(), id, upload.clone(), ticket.hold_every_ms);
        let store = async {
            let record = self.write_parts(id, ticket, download).await.map_err(unwrap_read_error)?;
            let request = v1::CommitRecodeRequest { original, record: Some(record) };
            admin!(self.recode.admin, CALL_DEADLINE, commit_recode, request).await
        };
        let stored = store.await;
        if stored.as_ref().is_err_and(|error| !matches!(error, Error::Unavailable(_))) {
            let name = v1::UploadName { bucket: bucket.clone(), key: key.into(), upload };
            let _or_it_expires = objects!(self.client(), id, abort, name).await;
        }
        stored.map(|_| Copied::Now)
    }

    /// Waits for room. Gives no ticket if the object is in the profile already.
    async fn begin(&self, original: &[u8]) -> Result<Option<v1::Ticket>> {
        let mut recoded = self.progress.lock().recoded;
        let mut stalled_since = Instant::now();
        loop {
            let room_to_keep = self.room_to_keep.load(Ordering::Relaxed);
            let request = v1::BeginRecodeRequest {
                original: original.to_vec(),
                profile: self.recode.profile.clone(),
                room_to_keep,
                begun: self.begun,
            };
            let begun = admin!(self.recode.admin, CALL_DEADLINE, begin_recode, request).await?;
            let outcome = required("outcome", begun.outcome).map_err(Error::damaged)?;
            self.report(|progress| progress.waits_for_room = matches!(outcome, Outcome::NoRoom(_)));
            match outcome {
                Outcome::Ticket(ticket) => return Ok(Some(ticket)),
                Outcome::Done(_) => return Ok(None),
                Outcome::NoRoom(_) => {}
            }
            let recoded_by_now = self.progress.lock().recoded;
            if std::mem::replace(&mut recoded, recoded_by_now) != recoded_by_now {
                stalled_since = Instant::now();
            }
            let has_waited_in_vain = stalled_since.elapsed() > self.patience;
            if has_waited_in_vain && room_to_keep == 0 {
                let advice =
                    "the nodes have no room for the next object: add nodes or delete objects, and recode again";
                return Err(Error::Refused(advice.into()));
            }
            if has_waited_in_vain {
                self.room_to_keep.store(0, Ordering::Relaxed);
            }
            tokio::time::sleep(ASK_FOR_ROOM_EVERY).await;
        }
    }

    /// Stores each part under the serial of its position. Returns the stripes that are left to record.
    async fn write_parts(
        &self,
        id: RequestId,
        mut ticket: v1::Ticket,
        download: Download,
    ) -> Result<v1::RecordRequest> {
        let info = download.info().clone();
        let paced = download.and_then(|bytes| async move {
            self.pacer.after_receiving(bytes.len()).await;
            self.report(|progress| progress.copied_bytes += bytes.len() as u64);
            Ok(bytes)
        });
        let mut reader = std::pin::pin!(StreamReader::new(paced.map_err(io::Error::other)));
        let is_in_parts = !info.part_sizes.is_empty();
        let mut hashes = Vec::new();
        let mut unrecorded = v1::RecordRequest::default();
        for (part, size) in (0..).zip(if is_in_parts { info.part_sizes } else { vec![info.size] }) {
            if !unrecorded.stripes.is_empty() {
                objects!(self.client(), id, record, unrecorded).await?;
            }
            let ticket = v1::Ticket { part, placements: ticket.placements.take(), ..ticket.clone() };
            let part_reader = reader.as_mut().take(size);
            let written =
                part_writer::write(self.client(), id, ticket, Vec::new(), part_reader, &Progress::default()).await?;
            unrecorded = written.recorder.rest();
            hashes.extend(written.content.blake3);
        }
        let digest = if is_in_parts { blake3::hash(&hashes).to_string() } else { hex::encode(hashes) };
        if digest != info.digest {
            return Err(Error::damaged("the bytes that were read do not have the object's BLAKE3 hash"));
        }
        Ok(unrecorded)
    }
}

/// The download's own error, from that of the reader that was made of it.
fn unwrap_read_error(error: Error) -> Error {
    match error {
        Error::Io(error) => error.downcast().unwrap_or_else(Error::Io),
        other => other,
    }
}
