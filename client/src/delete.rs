//! Deleting an object.

use regrow_proto::v1::{self, condition::Test};

use crate::{Client, Condition, Error, Result, client::objects};

/// How often a deletion may lose the race with a put before it stops naming a version.
const RACES: usize = 8;

impl Client {
    /// Deletes an object, and says whether there was one. Reads in progress go on to their end.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<bool> {
        match self.delete_current(bucket, key, None).await {
            Err(Error::NoSuchObject(_)) => Ok(false),
            deleted => deleted.map(|()| true),
        }
    }

    /// Deletes an object if the condition holds. Fails with [`Error::NoSuchObject`] if there is none.
    pub async fn delete_if(&self, bucket: &str, key: &str, condition: Condition) -> Result<()> {
        self.delete_current(bucket, key, Some(condition.message())).await
    }

    async fn delete_current(&self, bucket: &str, key: &str, condition: Option<v1::Condition>) -> Result<()> {
        let is_unconditional = condition.is_none();
        let request =
            |condition| v1::DeleteRequest { bucket: bucket.into(), key: key.into(), condition, is_unconditional };
        let callers_test = condition.as_ref().and_then(|condition| condition.test.as_ref());
        for _ in 0..RACES {
            // Naming what was found makes a request that arrives after this has given up harmless to a later object.
            let pin = match self.describe(bucket, key).await.map(|object| object.summary.unwrap_or_default()) {
                Ok(found) if callers_test.is_none_or(|test| test.admits(&found)) => {
                    Test::Upload(found.version_id().to_vec())
                }
                Ok(_) => return Err(Error::ConditionFailed(format!("the condition does not hold for {key:?}"))),
                // The key may still have an object that a recovery has withheld.
                Err(Error::NoSuchObject(_)) if is_unconditional => Test::Absent(v1::Empty {}),
                Err(error) => return Err(error),
            };
            match objects!(self, delete, request(Some(v1::Condition { test: Some(pin) }))).await {
                Err(Error::ConditionFailed(_)) => {}
                answer => return answer.map(drop),
            }
        }
        objects!(self, delete, request(condition.clone())).await.map(drop)
    }
}
