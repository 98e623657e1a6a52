//! Where a catalog is kept, and how to reach it there.

use std::{fmt, path::PathBuf, time::Duration};

use regrow_proto::v1::MemberSite;
use regrow_transport::connect::{Tls, Token};
use tokio::sync::watch;

/// Where the catalog is kept.
#[derive(Clone, Debug)]
pub enum Place {
    /// In the coordinators' own directories.
    Embedded(Embedded),
    /// The same, on those disks of the servers that its leader chooses.
    Server(InServer),
    /// In etcd.
    Etcd(Etcd),
    /// In PostgreSQL.
    Postgres(Postgres),
}

/// One coordinator's part in the embedded catalog.
#[derive(Clone, Debug)]
pub struct Embedded {
    /// Where its copy lies.
    pub dir: PathBuf,
    /// The addresses of the first members. With none, it founds a group of one.
    pub peers: Vec<String>,
}

/// One server's part in the embedded catalog.
#[derive(Clone, Debug)]
pub struct InServer {
    /// As they come and go.
    pub disks: watch::Receiver<ServerDisks>,
    /// As in [`Embedded`].
    pub peers: Vec<String>,
    /// How long a member may be away before another takes its place.
    pub lost_after: Duration,
}

/// The disks on which a server can keep a member.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ServerDisks {
    /// The most suitable first.
    pub usable: Vec<CatalogDisk>,
    /// False if the disks show that a cluster exists, or may hide that. Only an operator can begin a catalog then.
    pub may_found: bool,
}

/// A disk on which a server can keep a member.
#[derive(Clone, Debug, PartialEq)]
pub struct CatalogDisk {
    /// What the group knows it by.
    pub site: MemberSite,
    /// Where the member's copy lies.
    pub dir: PathBuf,
    /// Changes when another disk takes its path.
    pub generation: u64,
    /// A member is moved off a disk that is not, if there is another.
    pub is_fit: bool,
}

/// How to reach PostgreSQL.
#[derive(Clone, Debug)]
pub struct Postgres {
    /// In libpq's form. It may hold a password.
    pub url: Secret,
    /// The schema of this cluster's tables.
    pub schema: String,
    /// Takes the place of any password that the URL, libpq's variables or its file give.
    pub password: Option<Secret>,
}

/// Any text that must reach no log.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// Wraps the text.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// How to reach etcd.
#[derive(Clone, Debug)]
pub struct Etcd {
    /// Its members.
    pub urls: Vec<String>,
    /// What all of this cluster's keys start with.
    pub prefix: String,
    /// Who to log in as, if it asks.
    pub login: Option<Login>,
    /// The authority of its certificates, and a client certificate if it wants one.
    pub tls: Option<Tls>,
}

/// A user of etcd.
#[derive(Clone, Debug)]
pub struct Login {
    /// The user's name.
    pub user: String,
    /// The user's password.
    pub password: Token,
}
