//! Watching and reshaping a cluster.

use std::{io::SeekFrom, time::Duration};

use prost::Message;
use regrow_proto::{
    connect::within,
    id::RequestId,
    v1::{self, admin_client::AdminClient},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeek, AsyncSeekExt, AsyncWrite, AsyncWriteExt};

use crate::{
    Client, Error, Result,
    client::CALL_DEADLINE,
    reports::{ClusterStatus, Layout, NodeStatus, RecoveryReport, ScrubReport},
};

/// For calls that read the whole catalog, or every node's inventory.
const LONG_DEADLINE: Duration = Duration::from_secs(24 * 3600);
/// An export is this line, then pages that each follow their length as a big-endian u32, then a
/// length of 0 and the BLAKE3 hash of all the pages.
const EXPORT_HEADER: &[u8; 17] = b"regrow catalog 1\n";
const MAX_EXPORT_PAGE_LEN: usize = 4 << 20;

/// The operator's calls. All but [`status`](Self::status) and [`locate`](Self::locate) need the
/// admin token. A node is named by its id, a unique prefix of that, its name or its address.
#[derive(Clone, Debug)]
pub struct Admin(Client);

macro_rules! admin {
    ($admin:expr, $deadline:expr, $method:ident, $message:expr) => {
        $admin.0.call(RequestId::random(), $deadline, $message, |channel, request| async move {
            AdminClient::new(channel).$method(request).await
        })
    };
}

impl Client {
    /// The operator's calls.
    pub fn admin(&self) -> Admin {
        Admin(self.clone())
    }
}

impl Admin {
    /// The state of the cluster.
    pub async fn status(&self) -> Result<ClusterStatus> {
        admin!(self, CALL_DEADLINE, status, v1::Empty {}).await
    }

    /// Where an object's shards lie, for up to 64 stripes from the one that holds byte `offset`.
    pub async fn locate(&self, bucket: &str, key: &str, offset: u64) -> Result<Layout> {
        admin!(self, CALL_DEADLINE, locate, v1::LocateRequest { bucket: bucket.into(), key: key.into(), offset }).await
    }

    /// Has every node read and check all its shards, at full speed. What they find is repaired.
    pub async fn start_scrub(&self) -> Result<ScrubReport> {
        admin!(self, CALL_DEADLINE, scrub, v1::ScrubRequest { start: true }).await
    }

    /// The progress of the latest scrub.
    pub async fn scrub_progress(&self) -> Result<ScrubReport> {
        admin!(self, CALL_DEADLINE, scrub, v1::ScrubRequest { start: false }).await
    }

    /// Starts moving all shards off a node, which takes no new ones.
    pub async fn drain(&self, node: &str) -> Result<NodeStatus> {
        admin!(self, CALL_DEADLINE, drain, v1::DrainRequest { node: node.into(), cancel: false }).await
    }

    /// Lets a draining node take shards again.
    pub async fn cancel_drain(&self, node: &str) -> Result<NodeStatus> {
        admin!(self, CALL_DEADLINE, drain, v1::DrainRequest { node: node.into(), cancel: true }).await
    }

    /// Removes a node from the cluster for good, unless some object cannot be read without it.
    pub async fn forget(&self, node: &str) -> Result<NodeStatus> {
        admin!(self, LONG_DEADLINE, forget, v1::NodeName { node: node.into() }).await
    }

    /// Raises n for one object, or for a bucket and all its objects, and returns how many objects
    /// that changed. The new shards grow in the background, from helper products alone.
    pub async fn widen(&self, bucket: &str, key: Option<&str>, n: u32) -> Result<u64> {
        let mut request =
            v1::WidenRequest { bucket: bucket.into(), key: key.unwrap_or_default().into(), n, after: String::new() };
        let mut widened = 0;
        loop {
            let page = admin!(self, CALL_DEADLINE, widen, request.clone()).await?;
            widened += page.widened;
            if page.next.is_empty() {
                return Ok(widened);
            }
            request.after = page.next;
        }
    }

    /// Rebuilds a lost or outdated catalog from what the nodes hold.
    pub async fn recover(&self) -> Result<RecoveryReport> {
        admin!(self, LONG_DEADLINE, recover, v1::RecoverRequest { discard_unclaimed: false }).await
    }

    /// Recovers, and then deletes the shards that belong to no object that could be recovered.
    pub async fn recover_and_discard_unclaimed(&self) -> Result<RecoveryReport> {
        admin!(self, LONG_DEADLINE, recover, v1::RecoverRequest { discard_unclaimed: true }).await
    }

    /// Writes a copy of the catalog as of one moment, while the cluster goes on serving.
    pub async fn export_catalog(&self, writer: impl AsyncWrite) -> Result<()> {
        let mut writer = std::pin::pin!(writer);
        let mut pages = admin!(self, CALL_DEADLINE, export, v1::Empty {}).await?;
        let mut hasher = blake3::Hasher::new();
        writer.write_all(EXPORT_HEADER).await?;
        while let Some(page) = within(CALL_DEADLINE, pages.message()).await.map_err(Error::from_status)? {
            let bytes = page.encode_to_vec();
            if !bytes.is_empty() {
                hasher.update(&bytes);
                writer.write_u32(bytes.len() as u32).await?;
                writer.write_all(&bytes).await?;
            }
        }
        writer.write_u32(0).await?;
        writer.write_all(hasher.finalize().as_bytes()).await?;
        Ok(writer.flush().await?)
    }

    /// Loads an export into a coordinator whose catalog is empty. The whole export is checked
    /// before any of it is sent.
    pub async fn import_catalog(&self, mut export: impl AsyncRead + AsyncSeek + Unpin) -> Result<()> {
        check_export(&mut export).await.map_err(|error| match error {
            Error::Io(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => bad_export("it is cut short"),
            other => other,
        })?;
        export.seek(SeekFrom::Start(EXPORT_HEADER.len() as u64)).await?;
        let mut first = true;
        while let Some(bytes) = read_page(&mut export).await? {
            let page = v1::CatalogPage::decode(&bytes[..]).map_err(|_| bad_export("it is damaged"))?;
            admin!(self, LONG_DEADLINE, import, v1::ImportRequest { first, page: Some(page) }).await?;
            first = false;
        }
        Ok(())
    }
}

fn bad_export(why: &str) -> Error {
    Error::InvalidInput(format!("this is not a whole catalog export: {why}"))
}

async fn check_export(export: &mut (impl AsyncRead + Unpin)) -> Result<()> {
    let mut header = [0; EXPORT_HEADER.len()];
    export.read_exact(&mut header).await?;
    if header != *EXPORT_HEADER {
        return Err(match header.strip_prefix(b"regrow catalog ") {
            Some(version) => Error::InvalidInput(format!(
                "the export has format version {}, and this release knows only 1: upgrade regrow",
                String::from_utf8_lossy(version).trim()
            )),
            None => bad_export("it does not start as one"),
        });
    }
    let mut hasher = blake3::Hasher::new();
    while let Some(bytes) = read_page(export).await? {
        hasher.update(&bytes);
    }
    let mut hash = [0; blake3::OUT_LEN];
    export.read_exact(&mut hash).await?;
    if hasher.finalize() != hash { Err(bad_export("it is damaged")) } else { Ok(()) }
}

async fn read_page(export: &mut (impl AsyncRead + Unpin)) -> Result<Option<Vec<u8>>> {
    let len = export.read_u32().await? as usize;
    if len > MAX_EXPORT_PAGE_LEN {
        return Err(bad_export("it is damaged"));
    }
    let mut bytes = vec![0; len];
    export.read_exact(&mut bytes).await?;
    Ok((len > 0).then_some(bytes))
}
