//! Deleting an object.

use regrow_proto::v1::{self, condition::Test};

use crate::{Client, Condition, Error, Result, client::objects};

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
            // Naming the version makes a request that arrives after this has given up harmless to a later object.
            let pinned = v1::Condition { test: Some(Test::Upload(found.version_id().to_vec())) };
            match objects!(self, delete, request(Some(pinned))).await {
                Err(Error::ConditionFailed(_)) => {}
                answer => return answer.map(drop),
            }
        }
        objects!(self, delete, request(Some(condition))).await.map(drop)
    }
}
