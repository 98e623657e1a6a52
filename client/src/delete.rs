//! Deleting an object.

use std::sync::atomic::{AtomicUsize, Ordering};

use regrow_proto::{
    id::RequestId,
    v1::{self, condition::Test, objects_client::ObjectsClient},
};

use crate::{
    Client, Condition, Error, Result,
    client::{CALL_DEADLINE, objects},
};

/// How often a deletion may lose the race with a put before it stops naming a version.
const RACES: usize = 8;

impl Client {
    /// Deletes an object, and says whether there was one. Reads in progress go on to their end.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<bool> {
        match self.delete_if(bucket, key, Condition::Present).await {
            Err(Error::NoSuchObject(_)) => Ok(false),
            deleted => deleted.map(|()| true),
        }
    }

    /// Deletes an object if the condition holds. Fails with [`Error::NoSuchObject`] if there is none.
    pub async fn delete_if(&self, bucket: &str, key: &str, condition: Condition) -> Result<()> {
        let condition = condition.message();
        let request = |condition| v1::DeleteRequest { bucket: bucket.into(), key: key.into(), condition };
        for _ in 0..RACES {
            let found = self.describe(bucket, key).await?.summary.unwrap_or_default();
            if !condition.test.as_ref().is_some_and(|test| test.admits(&found)) {
                return Err(Error::ConditionFailed(format!("the condition does not hold for {key:?}")));
            }
            // Naming the version makes a retry harmless to an object that was put in the meantime.
            let pinned = v1::Condition { test: Some(Test::Upload(found.version_id().to_vec())) };
            let tries = AtomicUsize::new(0);
            let answer = self.call(RequestId::random(), CALL_DEADLINE, request(Some(pinned)), |channel, request| {
                tries.fetch_add(1, Ordering::Relaxed);
                async move { ObjectsClient::new(channel).delete(request).await }
            });
            match answer.await {
                // An earlier try, whose answer was lost, is taken to be what removed that version.
                Err(Error::NoSuchObject(_) | Error::ConditionFailed(_)) if tries.load(Ordering::Relaxed) > 1 => {
                    return Ok(());
                }
                Err(Error::ConditionFailed(_)) => {}
                answer => return answer.map(drop),
            }
        }
        objects!(self, delete, request(Some(condition))).await.map(drop)
    }
}
