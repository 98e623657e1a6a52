//! Where a catalog is kept, and how to reach it there.

use std::{fmt, path::PathBuf};

use regrow_transport::connect::{Tls, Token};

/// Where the catalog is kept.
#[derive(Clone, Debug)]
pub enum Place {
    /// In the coordinators' own directories.
    Embedded(Embedded),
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
