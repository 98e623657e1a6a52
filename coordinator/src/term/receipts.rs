//! Receipts, by which a change that is sent several times is made once, and every attempt gets the same answer.
//!
//! A client gives all attempts at a call one id. The part that makes the change adds the receipt to the same write,
//! with [`attach`], so no crash can keep one without the other.

use std::{any::TypeId, cell::RefCell, sync::Arc, time::Duration};

use prost::Message;
use regrow_catalog::backend::Key;
use regrow_disk::record::{Unreadable, decode};
use regrow_proto::{
    id::{Attempt, UploadId},
    refusal::is_transient,
    v1::{Refusal, refusal::Kind},
};
use tonic::Status;

use super::Term;
use crate::{
    catalog::{
        Batch, keys,
        records::{ReceiptRecord, RefusalRecord},
    },
    error::{Error, Result},
};

/// By the stopwatch. Clients give up long before.
const RETENTION: Duration = Duration::from_secs(15 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(5 * 60);

tokio::task_local! {
    /// The receipt of the call that this task serves, until it has been attached to a write.
    static UNWRITTEN: RefCell<Option<Unwritten>>;
}

struct Unwritten {
    key: Key,
    blank: ReceiptRecord,
    answer_type: TypeId,
}

/// Adds the receipt for the call that is being served, if there is one, to the write that makes its change.
/// A step of a larger change, such as a bucket's deletion in a recovery, has another kind of answer and adds nothing.
pub(crate) fn attach<T: Message + 'static>(batch: &mut Batch, answer: &T) {
    attach_with_label(batch, answer, None);
}

/// As [`attach`], for a change that is not complete until the nodes have the new label of an upload.
pub(crate) fn attach_with_label<T: Message + 'static>(batch: &mut Batch, answer: &T, upload: Option<UploadId>) {
    let is_for_this_answer = |unwritten: &mut Unwritten| unwritten.answer_type == TypeId::of::<T>();
    let taken = UNWRITTEN.try_with(|unwritten| unwritten.borrow_mut().take_if(is_for_this_answer));
    if let Ok(Some(Unwritten { key, blank, .. })) = taken {
        let upload = upload.map(UploadId::to_vec).unwrap_or_default();
        batch.put(key, &ReceiptRecord { answer: answer.encode_to_vec(), upload, ..blank });
    }
}

/// The answer to a change that was not refused.
pub(crate) enum Answer<T> {
    Executed(T),
    /// An earlier attempt has made the change, but may have ended before it told the nodes of this upload, or of the
    /// buckets and keys.
    Replayed {
        answer: T,
        upload: Option<UploadId>,
    },
}

impl Term {
    /// Runs a change, unless an attempt at the same call has left a receipt.
    pub async fn execute_once<T: Message + Default + 'static>(
        &self,
        method: &str,
        attempt: Attempt,
        change: impl Future<Output = Result<T>>,
    ) -> Result<Answer<T>, Status> {
        let key = keys::receipt(attempt.call, method);
        let _one_attempt_at_a_time = self.lock(key.clone()).await;
        if let Some(receipt) = self.catalog.get(key.clone()).await? {
            return replay(receipt);
        }
        let blank = ReceiptRecord { issued_ms: self.stopwatch.read(), ..ReceiptRecord::default() };
        let run = async { (change.await.map_err(Status::from), UNWRITTEN.with(RefCell::take)) };
        let unwritten = Unwritten { key, blank, answer_type: TypeId::of::<T>() };
        let (outcome, unwritten) = UNWRITTEN.scope(RefCell::new(Some(unwritten)), run).await;
        if let Some(Unwritten { key, blank, .. }) = unwritten
            && let Some(receipt) = late_receipt(blank, &outcome, attempt)
        {
            // The answer is true even if this fails.
            let _ = self.catalog.write(Batch::of(key, &receipt)).await;
        }
        outcome.map(Answer::Executed)
    }

    /// Removes the receipts that no client can ask for any more.
    pub fn start_sweeping_receipts(self: &Arc<Self>) {
        self.repeat("receipts", self.time_between_sweeps(), self, |term| async move {
            term.sweep_receipts().await.map(|()| term.time_between_sweeps())
        });
    }

    fn time_between_sweeps(&self) -> Duration {
        SWEEP_EVERY.min(self.policy.audit_every)
    }

    async fn sweep_receipts(&self) -> Result<()> {
        let is_needed = |receipt: ReceiptRecord| self.when_elapsed_ms(receipt.issued_ms, RETENTION) > self.now_ms();
        let mut scan = self.catalog.scan(keys::under(keys::RECEIPTS));
        loop {
            let page = scan.next_page().await?;
            if page.is_empty() {
                return Ok(());
            }
            let mut removals = Batch::default();
            for (key, _) in page.into_iter().filter(|(_, value)| !decode(value).is_ok_and(is_needed)) {
                removals.remove(key);
            }
            self.catalog.write_in_pieces(removals).await?;
        }
    }
}

/// The receipt for a call that has attached none: it took several writes, or changed nothing.
fn late_receipt(
    blank: ReceiptRecord,
    outcome: &Result<impl Message, Status>,
    attempt: Attempt,
) -> Option<ReceiptRecord> {
    match outcome {
        Ok(answer) => Some(ReceiptRecord { answer: answer.encode_to_vec(), ..blank }),
        // An earlier attempt may still be on its way, and must not do what the client has been told was not done.
        Err(status) if attempt.is_retry && !is_transient(status) && !Refusal::of(status).healing => {
            let refusal = RefusalRecord {
                code: status.code().into(),
                message: status.message().into(),
                detail: Refusal::of(status),
            };
            Some(ReceiptRecord { refusal: Some(refusal), ..blank })
        }
        Err(_) => None,
    }
}

fn replay<T: Message + Default>(receipt: ReceiptRecord) -> Result<Answer<T>, Status> {
    match receipt.refusal {
        Some(RefusalRecord { code, message, detail }) if detail.kind() == Kind::Unspecified => {
            Err(Status::new(code.into(), message))
        }
        Some(RefusalRecord { message, detail, .. }) => Err(detail.status(message)),
        None => {
            let answer = T::decode(&receipt.answer[..]).map_err(|_| Error::from(Unreadable::Damaged))?;
            Ok(Answer::Replayed { answer, upload: UploadId::parse(&receipt.upload).ok() })
        }
    }
}
