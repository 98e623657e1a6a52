//! Copies of the catalog, and the file that holds one.

use std::io::SeekFrom;

use prost::Message;
use regrow_proto::v1;
use regrow_transport::connect::within;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeek, AsyncSeekExt, AsyncWrite, AsyncWriteExt};

use crate::{
    Admin, Error, Result,
    admin::{LONG_DEADLINE, admin},
    client::CALL_DEADLINE,
};

/// An export is this line, then pages that each follow their length as a big-endian u32, then a
/// length of 0 and the BLAKE3 hash of all the pages.
const EXPORT_HEADER: &[u8; 17] = b"regrow catalog 1\n";
const MAX_EXPORT_PAGE_LEN: usize = 4 << 20;

impl Admin {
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
        let start = export.stream_position().await?;
        check_export(&mut export).await.map_err(|error| match error {
            Error::Io(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => bad_export("it is cut short"),
            other => other,
        })?;
        export.seek(SeekFrom::Start(start + EXPORT_HEADER.len() as u64)).await?;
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
