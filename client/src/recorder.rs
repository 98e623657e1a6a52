//! Telling the coordinator of a part's stripes while the part is still being written.
//!
//! Repair looks after only the stripes that the coordinator knows of. A put whose source is slow,
//! or that waits to be committed, must not keep its stripes to itself meanwhile.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{id::RequestId, limits::MAX_BATCH, v1};
use tokio_util::task::AbortOnDropHandle;

use crate::{Client, Result, client::objects, stripe_writer::Stored};

/// Most puts are committed sooner than this, and need no call to record anything.
const RECORD_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Recorder {
    ledger: Arc<Ledger>,
    _recording: AbortOnDropHandle<()>,
}

/// The stripes that are stored and not yet recorded.
#[derive(Debug)]
pub(crate) struct Ledger {
    client: Client,
    id: RequestId,
    upload: Vec<u8>,
    unrecorded: Mutex<Unrecorded>,
}

#[derive(Debug, Default)]
struct Unrecorded {
    /// All the stripes before this one are recorded.
    first: u32,
    stripes: BTreeMap<u32, Stored>,
}

impl Recorder {
    pub fn start(client: &Client, id: RequestId, upload: Vec<u8>) -> Self {
        let ledger = Arc::new(Ledger { client: client.clone(), id, upload, unrecorded: Mutex::default() });
        let shared = ledger.clone();
        let recording = tokio::spawn(async move {
            loop {
                tokio::time::sleep(RECORD_EVERY).await;
                // If this fails the stripes stay, and the writer meets the same error when it records them.
                let _ = shared.record().await;
            }
        });
        Self { ledger, _recording: AbortOnDropHandle::new(recording) }
    }

    pub fn ledger(&self) -> Arc<Ledger> {
        self.ledger.clone()
    }

    /// Records stripes until the rest fit in one call, such as the commit.
    pub async fn catch_up(&self) -> Result<()> {
        while self.ledger.next_request().stripes.len() == MAX_BATCH {
            self.ledger.record().await?;
        }
        Ok(())
    }

    /// The stripes that the commit has to take along.
    pub fn rest(&self) -> v1::RecordRequest {
        self.ledger.next_request()
    }
}

impl Ledger {
    pub fn add(&self, stored: Stored) {
        self.unrecorded.lock().stripes.insert(stored.stripe.index, stored);
    }

    /// The stripes that directly follow the recorded ones. Others wait for the gap to be filled.
    fn next_request(&self) -> v1::RecordRequest {
        let unrecorded = self.unrecorded.lock();
        let mut request = v1::RecordRequest { upload: self.upload.clone(), ..Default::default() };
        for stored in (unrecorded.first..=u32::MAX).map_while(|index| unrecorded.stripes.get(&index)).take(MAX_BATCH) {
            request.stripes.push(stored.stripe.clone());
            request.stragglers.extend(&stored.stragglers);
        }
        request.stragglers.sort_unstable();
        request.stragglers.dedup();
        request
    }

    /// Two of these may overlap, as recording a stripe again changes nothing.
    async fn record(&self) -> Result<()> {
        let request = self.next_request();
        let Some(last) = request.stripes.last().map(|stripe| stripe.index) else { return Ok(()) };
        objects!(self.client, self.id, record, request).await?;
        let mut unrecorded = self.unrecorded.lock();
        unrecorded.first = unrecorded.first.max(last.saturating_add(1));
        unrecorded.stripes.retain(|index, _| *index > last);
        Ok(())
    }
}
