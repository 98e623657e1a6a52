//! Making sure that no outdated setting or removed S3 key is in force after a recovery.
//!
//! The nodes keep neither settings nor secrets. They know only when each setting last changed, and which keys exist.

use regrow_proto::v1::{RecoveryReport, SettingKind};

use super::buckets::BucketList;
use crate::{
    admin::CatalogRecovery,
    catalog::records::{BucketRecord, KeyRecord},
    error::Result,
    labeller::page_number,
};

const NAMED_SETTINGS: usize = 100;

impl CatalogRecovery {
    /// Names the settings that a bucket's record expects and the catalog lacks. Those count as not set.
    pub(super) async fn report_lost_settings(&self, report: &mut RecoveryReport) -> Result<()> {
        let has_settings = |bucket: &&BucketRecord| !bucket.settings.is_empty();
        let buckets: Vec<_> = self.buckets.pin().await.iter().filter(has_settings).cloned().collect();
        for bucket in buckets {
            let kinds = bucket.settings.keys().filter_map(|&kind| SettingKind::try_from(kind).ok());
            for kind in kinds.filter(|&kind| bucket.setting_stamp(kind).is_some()).collect::<Vec<_>>() {
                if self.buckets.setting_of(&bucket, kind).await?.is_some() {
                    continue;
                }
                report.lost_settings += 1;
                if report.lost_setting_names.len() < NAMED_SETTINGS {
                    report.lost_setting_names.push(format!("{}: {}", bucket.name, kind.noun()));
                }
            }
        }
        Ok(())
    }

    /// Removes the keys that a later version of the list does not have, and names those that only the list has.
    pub(super) async fn reconcile_keys(&self, list: &BucketList, report: &mut RecoveryReport) -> Result<()> {
        let was_removed = |record: &&KeyRecord| {
            list.get(&page_number(&record.key.name)).is_some_and(|page| {
                let is_listed = page.record.keys.iter().any(|listed| listed.access_key == record.key.access_key);
                page.mark.order() > record.made_after.order() && !is_listed
            })
        };
        let keys = self.keyring.pin().await;
        report.removed_keys = keys.iter().filter(was_removed).map(|record| record.key.name.clone()).collect();
        let listed = list.values().flat_map(|page| &page.record.keys);
        let lost = listed.filter(|listed| keys.with_access_key(&listed.access_key).is_none());
        report.lost_keys = lost.map(|listed| listed.name.clone()).collect();
        report.lost_keys.sort();
        drop(keys);
        for name in &report.removed_keys {
            self.keyring.remove(name).await?;
        }
        Ok(())
    }
}
