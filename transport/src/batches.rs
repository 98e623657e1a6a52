//! Joining concurrent reads and writes of small shards on one node into one call.
//!
//! A call costs far more than a few kilobytes do. Nothing waits for more to come: what is asked while a
//! call is on its way goes in the next.

use futures::{StreamExt, stream::FuturesUnordered};
use regrow_proto::{id::RequestId, limits::MAX_BATCH, v1};
use tokio::sync::{mpsc, oneshot};
use tonic::{Response, Status};

const QUEUED: usize = 4 * MAX_BATCH;
/// This many go without waiting for the calls before them, up to `MAX_CALLS` at once.
const WORTH_A_CALL: usize = 16;
const MAX_CALLS: usize = 8;

type Answer = Result<v1::Frame, Status>;

/// A request that waits for its call.
struct Queued<T> {
    id: RequestId,
    item: T,
    caller: oneshot::Sender<Answer>,
}

/// A queue of one kind of request to one node. Its task ends with the last clone.
#[derive(Debug)]
pub(crate) struct Batches<T>(mpsc::Sender<Queued<T>>);

impl<T: Send + 'static> Batches<T> {
    /// `call` gets the items with their request ids, and must have a deadline.
    pub fn start<F>(call: impl Fn(Vec<(RequestId, T)>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Response<v1::BatchResponse>, Status>> + Send + 'static,
    {
        let (queue, mut queued) = mpsc::channel::<Queued<T>>(QUEUED);
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            let mut calls = FuturesUnordered::new();
            loop {
                let room = MAX_BATCH - waiting.len();
                tokio::select! {
                    Some(()) = calls.next() => {}
                    received = queued.recv_many(&mut waiting, room), if room > 0 => if received == 0 { return },
                }
                waiting.extend(std::iter::from_fn(|| queued.try_recv().ok()).take(MAX_BATCH - waiting.len()));
                waiting.retain(|request| !request.caller.is_closed());
                let worth_a_call = if calls.is_empty() { 1 } else { WORTH_A_CALL };
                if waiting.len() >= worth_a_call && calls.len() < MAX_CALLS {
                    let (items, callers) =
                        waiting.drain(..).map(|Queued { id, item, caller }| ((id, item), caller)).unzip();
                    calls.push(hand_out(call(items), callers));
                }
            }
        });
        Self(queue)
    }

    pub async fn ask(&self, id: RequestId, item: T) -> Answer {
        let (caller, answer) = oneshot::channel();
        // A request that cannot be queued is dropped, which the wait for its answer shows.
        let _ = self.0.send(Queued { id, item, caller }).await;
        answer.await.map_err(|_| Status::internal("the node's answer left a shard out"))?
    }
}

async fn hand_out(
    call: impl Future<Output = Result<Response<v1::BatchResponse>, Status>>,
    callers: Vec<oneshot::Sender<Answer>>,
) {
    match call.await {
        Ok(response) => {
            for (caller, answer) in callers.into_iter().zip(response.into_inner().answers) {
                let _ = caller.send(answer.into());
            }
        }
        Err(status) => callers.into_iter().for_each(|caller| drop(caller.send(Err(status.clone())))),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures::future::join_all;
    use parking_lot::Mutex;
    use tonic::Code;

    use super::*;

    #[tokio::test]
    async fn concurrent_requests_share_calls_and_each_gets_its_own_answer() {
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let noted = sizes.clone();
        let batches = Batches::start(move |items: Vec<(RequestId, u32)>| {
            noted.lock().push(items.len());
            let answer = |(_, number): (_, u32)| match number % 7 {
                0 => Err(Status::not_found(number.to_string())),
                _ => Ok(Some(v1::Frame::new(number.to_string().into()))),
            };
            std::future::ready(Ok(Response::new(items.into_iter().map(answer).collect())))
        });
        let answers = join_all((0..1000).map(|number| batches.ask(RequestId::random(), number))).await;
        for (number, answer) in answers.into_iter().enumerate() {
            match answer {
                Ok(frame) => assert!(number % 7 != 0 && frame.data == number.to_string()),
                Err(status) => {
                    assert_eq!((number % 7, status.code(), status.message()), (0, Code::NotFound, &*number.to_string()))
                }
            }
        }
        assert_eq!(sizes.lock().iter().max(), Some(&MAX_BATCH));
    }
}
