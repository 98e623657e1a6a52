//! Exporting and importing the catalog.

use std::{mem, sync::Arc};

use futures::Stream;
use regrow_catalog::backend::{Changes, Key};
use regrow_disk::record::{decode, encode};
use regrow_proto::{
    limits::at_most,
    v1::{CatalogChange, CatalogPage, Empty, ImportRequest},
};
use tokio::sync::broadcast::error::TryRecvError;

use super::{Parts, ProgressSaver};
use crate::{
    buckets::Buckets,
    catalog::{Batch, Catalog, change_len, keys, records::ClusterRecord},
    error::{Error, Result},
    keyring::Keyring,
    roster::Roster,
    term::{Term, receipts},
};

const PAGE_BYTES: usize = 512 << 10;
const MAX_RECORD_LEN: usize = 512 << 10;

fn in_a_table(key: &[u8]) -> bool {
    keys::TABLES.iter().any(|table| key.starts_with(table))
}

fn pages(changes: impl IntoIterator<Item = (Key, Option<Vec<u8>>)>) -> Vec<CatalogPage> {
    let mut pages = Vec::new();
    let mut page = CatalogPage::default();
    let mut bytes = 0;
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

pub(crate) struct CatalogTransfer {
    term: Arc<Term>,
    buckets: Arc<Buckets>,
    keyring: Arc<Keyring>,
    roster: Arc<Roster>,
    progress_saver: Arc<ProgressSaver>,
}

impl CatalogTransfer {
    pub fn new(parts: &Parts, progress_saver: Arc<ProgressSaver>) -> Self {
        Self {
            term: parts.term.clone(),
            buckets: parts.buckets.clone(),
            keyring: parts.keyring.clone(),
            roster: parts.roster.clone(),
            progress_saver,
        }
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }

    /// Scans the catalog while writes go on, and sends those writes too. Replayed in order, the
    /// two give the catalog as it was at the last write sent.
    pub fn export(&self) -> impl Stream<Item = Result<CatalogPage>> + use<> {
        let term = self.term.clone();
        async_stream::try_stream! {
            let catalog = term.catalog();
            let mut writes = catalog.follow();
            let mut mark = catalog.mark();
            for table in keys::TABLES {
                let mut scan = catalog.scan(keys::under(table));
                loop {
                    let entries = scan.next_page().await?;
                    let ended = entries.is_empty();
                    if ended {
                        // Any write that the scan has seen is in `writes` after this.
                        catalog.write(Batch::default()).await?;
                    }
                    let mut changes: Vec<_> = entries.into_iter().map(|(key, value)| (key, Some(value))).collect();
                    loop {
                        let write = match writes.try_recv() {
                            Ok(write) => write,
                            Err(TryRecvError::Empty) => break,
                            Err(_) => Err(Error::Refused("the catalog changes faster than the export is read".into()))?,
                        };
                        mark.revision = mark.revision.max(write.revision);
                        changes.extend(write.changes.clone().into_iter().filter(|(key, _)| in_a_table(key)));
                    }
                    for page in pages(changes) {
                        yield page;
                    }
                    if ended {
                        break;
                    }
                }
            }
            let mut cluster = ClusterRecord { exported_clocks: Some(term.export_clocks()), ..term.cluster() };
            cluster.terms.pop();
            cluster.terms.push(mark);
            yield CatalogPage { changes: vec![CatalogChange { key: keys::CLUSTER.into(), value: Some(encode(&cluster)) }] };
        }
    }

    /// Replays one page of an export. The last, the cluster's own record, ends this term, and the
    /// next one starts on the imported catalog.
    pub async fn import(&self, request: ImportRequest) -> Result<Empty> {
        // Before asking for the lock: to wait for that is to stop all repair.
        self.check_may_import(&request).await?;
        let _paused = self.term.pause_background_work().await;
        self.check_may_import(&request).await?;
        let page = match CheckedPage::new(request.page.unwrap_or_default()) {
            Ok(page) => page,
            Err(refusal) => return self.abandon_import().await.and(Err(refusal)),
        };
        if request.first {
            self.term.change_cluster(|cluster| cluster.importing = true).await?;
            // An export has no index, and its records fit together only once all of them are in.
            self.catalog().index().abandon().await?;
            self.clear_tables().await?;
        }
        match page.cluster {
            None => self.catalog().write_in_pieces(page.changes).await?,
            Some(mut cluster) => {
                if let Some(clocks) = cluster.exported_clocks.take() {
                    self.term.import_clocks(clocks).await?;
                }
                self.progress_saver.restart_grace_times().await?;
                let mut last = Batch::of_cluster(&cluster);
                receipts::attach(&mut last, &Empty {});
                self.catalog().write_after(page.changes, last).await?;
                self.term.end();
            }
        }
        Ok(Empty {})
    }

    async fn check_may_import(&self, request: &ImportRequest) -> Result<()> {
        if self.term.is_importing() {
            return Ok(());
        }
        if !request.first {
            return Err(Error::Refused("no import is under way: start it again".into()));
        }
        if !self.is_unused().await? {
            return Err(Error::Refused("this coordinator has a cluster already: import into an empty one".into()));
        }
        Ok(())
    }

    /// Whether the catalog has nothing that another cluster could take for its own, such as the record of a deletion.
    pub(super) async fn is_unused(&self) -> Result<bool> {
        let has_uploads = !self.catalog().range(keys::under(keys::UPLOADS), 1).await?.is_empty();
        Ok(self.roster.is_blank() && self.buckets.is_empty() && self.keyring.is_empty().await && !has_uploads)
    }

    /// Leaves the catalog empty, as it was, so that another export or a recovery can fill it.
    async fn abandon_import(&self) -> Result<()> {
        if self.term.is_importing() {
            self.clear_tables().await?;
            self.term.change_cluster(|cluster| cluster.importing = false).await?;
            // If this term began in the middle of the import, it has nodes and buckets in memory.
            self.term.end();
        }
        Ok(())
    }

    async fn clear_tables(&self) -> Result<()> {
        for table in keys::TABLES {
            self.catalog().clear(keys::under(table)).await?;
        }
        Ok(())
    }
}

/// A page of an export that this release can take.
struct CheckedPage {
    changes: Batch,
    cluster: Option<ClusterRecord>,
}

impl CheckedPage {
    fn new(page: CatalogPage) -> Result<Self> {
        let mut changes = Changes::new();
        let mut cluster = None;
        for CatalogChange { key, value } in page.changes {
            at_most("bytes in a record", change_len((&key, &value)), MAX_RECORD_LEN)?;
            match value {
                Some(value) if key == keys::CLUSTER => cluster = Some(decode(&value)?),
                _ if in_a_table(&key) => {
                    changes.insert(key, value);
                }
                _ => {
                    return Err(Error::invalid(
                        "the export has a table that this release does not know: upgrade regrow",
                    ));
                }
            }
        }
        Ok(Self { changes: changes.into(), cluster })
    }
}
