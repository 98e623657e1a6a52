//! Exporting and importing the catalog.

use std::{mem, sync::Arc};

use futures::Stream;
use regrow_daemon::record::{decode, encode};
use regrow_proto::{
    limits::at_most,
    v1::{CatalogChange, CatalogPage, Empty, ImportRequest},
};
use tokio::sync::broadcast::error::TryRecvError;

use crate::{
    catalog::{Batch, backend::Key, change_len, keys, records::ClusterRecord},
    error::{Error, Result},
    leader::Leader,
};

const PAGE_BYTES: usize = 512 << 10;
const MAX_RECORD_LEN: usize = 256 << 10;

fn in_a_table(key: &[u8]) -> bool {
    keys::TABLES.iter().any(|table| key.starts_with(table))
}

fn pages(changes: impl IntoIterator<Item = (Key, Option<Vec<u8>>)>) -> Vec<CatalogPage> {
    let (mut pages, mut page, mut bytes) = (Vec::new(), CatalogPage::default(), 0);
    for (key, value) in changes {
        bytes += change_len((&key, &value));
        page.changes.push(CatalogChange { key, value });
        if bytes > PAGE_BYTES {
            pages.push(mem::take(&mut page));
            bytes = 0;
        }
    }
    pages.extend((!page.changes.is_empty()).then_some(page));
    pages
}

impl Leader {
    /// Scans the catalog while writes go on, and sends those writes too. Replayed in order, the
    /// two give the catalog as it was at the last write sent.
    pub fn export(self: Arc<Self>) -> impl Stream<Item = Result<CatalogPage>> {
        async_stream::try_stream! {
            let mut writes = self.catalog.follow();
            let mut mark = self.catalog.mark();
            for table in keys::TABLES {
                let mut scan = self.catalog.scan(keys::under(table));
                loop {
                    let entries = scan.next_page().await?;
                    let ended = entries.is_empty();
                    if ended {
                        // Any write that the scan has seen is in `writes` after this.
                        self.catalog.write(Batch::default()).await?;
                    }
                    let mut changes: Vec<_> = entries.into_iter().map(|(key, value)| (key, Some(value))).collect();
                    loop {
                        let write = match writes.try_recv() {
                            Ok(write) => write,
                            Err(TryRecvError::Empty) => break,
                            Err(_) => Err(Error::Refused("the catalog changes faster than the export is read".into()))?,
                        };
                        mark.revision = mark.revision.max(write.0);
                        changes.extend(write.1.clone().into_iter().filter(|(key, _)| in_a_table(key)));
                    }
                    for page in pages(changes) {
                        yield page;
                    }
                    if ended {
                        break;
                    }
                }
            }
            let mut cluster = self.cluster.lock().clone();
            cluster.terms.pop();
            cluster.terms.push(mark);
            yield CatalogPage { changes: vec![CatalogChange { key: keys::CLUSTER.into(), value: Some(encode(&cluster)) }] };
        }
    }

    /// Replays one page of an export. The last, the cluster's own record, ends this term, and the
    /// next one starts on the imported catalog.
    pub async fn import(&self, request: ImportRequest) -> Result<Empty> {
        let _alone = self.background.write().await;
        let importing = self.cluster.lock().importing;
        if request.first {
            let empty = self.buckets.read().await.is_empty() && self.members.lock().is_empty();
            if !importing && !empty {
                return Err(Error::Refused("this coordinator has a cluster already: import into an empty one".into()));
            }
            self.change_cluster(|cluster| cluster.importing = true).await?;
            for table in keys::TABLES {
                self.catalog.clear(keys::under(table)).await?;
            }
        } else if !importing {
            return Err(Error::Refused("no import is under way: start it again".into()));
        }

        let (mut batch, mut cluster) = (Batch::default(), None);
        for CatalogChange { key, value } in request.page.unwrap_or_default().changes {
            at_most("bytes in a record", change_len((&key, &value)), MAX_RECORD_LEN)?;
            match value {
                Some(value) if key == keys::CLUSTER => cluster = Some(decode::<ClusterRecord>(&value)?),
                _ if in_a_table(&key) => drop(batch.0.insert(key, value)),
                _ => {
                    return Err(Error::invalid(
                        "the export has a table that this release does not know: upgrade regrow",
                    ));
                }
            }
        }
        let last = cluster.as_ref().map_or_else(Batch::default, |cluster| Batch::of(keys::CLUSTER.into(), cluster));
        self.catalog.write_after(batch, last).await?;
        if cluster.is_some() {
            self.ended.cancel();
        }
        Ok(Empty {})
    }
}
