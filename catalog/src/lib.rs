//! Where Regrow's catalog is kept: an ordered map with one writer, and its three back ends.
//!
//! This crate serves the other Regrow crates and may change with them.

pub mod backend;
mod embedded;
mod error;
#[cfg(feature = "etcd")]
mod etcd;
pub mod keys;
mod place;
mod postgres;
#[cfg(test)]
mod suite;

use std::sync::Arc;

use regrow_transport::connect::Connector;

use crate::backend::CatalogService;
pub use crate::{
    embedded::wanted_members,
    error::{Error, Result},
    place::{CatalogDisk, Embedded, Etcd, InServer, Login, Place, Postgres, Secret, ServerDisks},
};

/// The coordinator that uses a catalog, as the others see it.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Where it listens.
    pub listen_url: String,
    /// Where the others reach it, if the operator has said so.
    pub advertise: Option<String>,
    /// With the cluster's token and certificates.
    pub connector: Connector,
}

impl Caller {
    fn name(self) -> String {
        self.advertise.unwrap_or(self.listen_url)
    }
}

/// Opens the catalog in a place. A database is not called yet.
pub async fn open(place: Place, caller: Caller) -> Result<Arc<dyn CatalogService>> {
    Ok(match place {
        Place::Embedded(embedded) => Arc::new(embedded::open(embedded, caller).await?),
        Place::Server(server) => Arc::new(embedded::open_in_server(server, caller).await?),
        #[cfg(feature = "etcd")]
        Place::Etcd(etcd) => Arc::new(etcd::Shared::new(etcd, caller.name())?),
        #[cfg(not(feature = "etcd"))]
        Place::Etcd(_) => {
            return Err(Error::invalid(
                "this regrow was built without etcd: install protoc and build it with `--features etcd`, or use the \
                 Docker image",
            ));
        }
        Place::Postgres(postgres) => Arc::new(postgres::Shared::new(&postgres, caller.name())?),
    })
}
