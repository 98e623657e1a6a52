//! Changing an object's attributes, while its bytes stay where they are.

use std::mem;

use regrow_proto::{
    id::UploadId,
    limits::{check_attributes, check_name},
    v1::{self, Attributes},
};

use super::{
    Uploads,
    commit::{Published, check_condition},
};
use crate::{
    catalog::{Batch, keys},
    error::Result,
    term::receipts,
};

impl Uploads {
    pub async fn amend(&self, request: v1::AmendRequest) -> Result<v1::Object> {
        let v1::AmendRequest { bucket, key, condition, attributes: new_attributes, tags: new_tags } = request;
        check_name(&bucket, &key)?;
        self.buckets.get(&bucket).await?;
        let mut object = self.lock_object(&bucket, &key).await?;
        check_condition(condition.as_ref(), Some(&object.summary), &bucket, &key)?;
        let mut upload = self.lock(UploadId::parse(&object.summary.upload)?).await?;

        let mut batch = Batch::default();
        let attributes = upload.record.attributes.get_or_insert_default();
        if let Some(new) = new_attributes {
            *attributes = Attributes { tags: mem::take(&mut attributes.tags), ..new };
            let date = self.term.calendar().date();
            object.summary.modified_ms = date.ms;
            upload.record.date_is_unconfirmed = !date.is_confirmed;
            upload.record.summary = Some(object.summary.clone());
            batch.put(keys::object(&bucket, &key), &object.summary);
        }
        if let Some(new) = new_tags {
            attributes.tags = new.tags;
        }
        check_attributes(attributes)?;
        upload.record.amended = Some(self.term.next_stamp().into());
        batch.put(keys::upload(upload.id), &upload.record);
        receipts::attach_with_label(&mut batch, &upload.record.object(), Some(upload.id));
        self.catalog().write(batch).await?;
        drop(object);
        self.acknowledge(upload, Published::default()).await
    }
}
