//! Why a statement failed, in words that tell the operator what to do.

use std::{error::Error as _, io, net::IpAddr};

use tokio_postgres::error::{DbError, SqlState};

use crate::error::Error;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    /// The server did not answer, so the statement may or may not have taken effect.
    NoAnswer,
    /// There is no connection to spare.
    Crowded,
    ReadOnly,
    /// Another transaction was in the way.
    Contended,
    NoTables,
    DiskFull,
    /// A wrong password, right or setting.
    Setup,
    Certificate,
    Other,
}

impl Cause {
    /// Whether only the operator can mend it.
    pub fn is_of_the_setup(self) -> bool {
        matches!(self, Self::Setup | Self::Certificate)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Failure {
    pub cause: Cause,
    pub message: String,
}

impl Failure {
    /// The messages made here lack their subject until `at` gives them one.
    pub fn no_answer(why: impl std::fmt::Display) -> Self {
        Self { cause: Cause::NoAnswer, message: format!("does not answer: {why}") }
    }

    pub fn crowded(why: &str) -> Self {
        Self { cause: Cause::Crowded, message: format!("has no free connection: {why}") }
    }

    pub fn read_only(sign: &str) -> Self {
        let message = format!("is read-only ({sign}): list the primary in the URL, or promote this server");
        Self { cause: Cause::ReadOnly, message }
    }

    pub fn at(self, server: &str) -> Self {
        Self { message: format!("PostgreSQL at {server} {}", self.message), ..self }
    }

    pub fn at_address(self, address: IpAddr) -> Self {
        Self { message: format!("({address}) {}", self.message), ..self }
    }

    /// One failure for two attempts. A server that was not heard may yet work, whatever another has
    /// refused. A standby is no such hope.
    pub fn and(self, next: Self) -> Self {
        let first_counts = matches!(self.cause, Cause::NoAnswer | Cause::Crowded) || next.cause == Cause::ReadOnly;
        let cause = if first_counts { self.cause } else { next.cause };
        let message = if self.message == next.message { next.message } else { format!("{self}; {next}") };
        Self { cause, message }
    }

    /// One failure for two addresses of one name. A refusal counts whatever the other has done, as a
    /// server often listens on only some of its addresses.
    pub fn and_at_next_address(self, next: Self) -> Self {
        let refusal = [self.cause, next.cause].into_iter().find(|cause| cause.is_of_the_setup());
        let both = self.and(next);
        Self { cause: refusal.unwrap_or(both.cause), ..both }
    }

    /// Whether the same statement may well succeed in a moment.
    pub fn may_pass(&self) -> bool {
        matches!(self.cause, Cause::NoAnswer | Cause::Crowded | Cause::ReadOnly | Cause::Contended)
    }

    fn of_server(error: &DbError) -> Self {
        let said = error.message();
        let failure = |cause, message| Self { cause, message };
        match *error.code() {
            SqlState::READ_ONLY_SQL_TRANSACTION => Self::read_only(said),
            SqlState::DISK_FULL => failure(Cause::DiskFull, format!("has a full disk ({said}): give it more room")),
            SqlState::INSUFFICIENT_PRIVILEGE => failure(
                Cause::Setup,
                format!(
                    "denies the user a right ({said}): grant it CONNECT and CREATE on the database, or make it the \
                     owner of the schema that postgres_schema names and of the tables there"
                ),
            ),
            SqlState::TOO_MANY_CONNECTIONS => Self::crowded(said),
            SqlState::CONFIG_FILE_ERROR => failure(Cause::Setup, format!("is not safe to use: {said}")),
            SqlState::UNDEFINED_TABLE | SqlState::INVALID_SCHEMA_NAME => {
                failure(Cause::NoTables, format!("lacks the catalog's tables: {said}"))
            }
            SqlState::T_R_SERIALIZATION_FAILURE
            | SqlState::T_R_DEADLOCK_DETECTED
            | SqlState::LOCK_NOT_AVAILABLE
            | SqlState::QUERY_CANCELED => failure(Cause::Contended, format!("is busy: {said}")),
            _ if refuses_the_login(error) => failure(Cause::Setup, format!("refuses the login: {said}")),
            _ if ends_the_connection(error) => Self::no_answer(said),
            _ => failure(Cause::Other, format!("reports an error: {said}")),
        }
    }
}

fn refuses_the_login(error: &DbError) -> bool {
    match *error.code() {
        SqlState::INVALID_PASSWORD | SqlState::INVALID_AUTHORIZATION_SPECIFICATION | SqlState::INVALID_CATALOG_NAME => {
            true
        }
        // PgBouncer gives all its errors this one code.
        SqlState::PROTOCOL_VIOLATION => ["authentication failed", "no such user", "no such database", "SSL required"]
            .iter()
            .any(|words| error.message().contains(words)),
        _ => false,
    }
}

/// The classes of connection errors and of shutdowns.
fn ends_the_connection(error: &DbError) -> bool {
    let code = error.code().code();
    code.starts_with("08") || code.starts_with("57P")
}

/// What rustls has objected to, if that is the cause.
pub(super) fn tls_error(error: &tokio_postgres::Error) -> Option<&rustls::Error> {
    error.source()?.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref()
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(error) = error.as_db_error() {
            return Self::of_server(error);
        }
        let Some(source) = error.source() else { return Self::no_answer(error) };
        let Some(io_error) = source.downcast_ref::<io::Error>() else {
            // The driver's own objections, such as a missing password or a server without TLS.
            return Self { cause: Cause::Setup, message: format!("cannot be used: {error}: {source}") };
        };
        match tls_error(&error) {
            Some(rustls::Error::InvalidCertificate(fault)) => Self {
                cause: Cause::Certificate,
                message: format!(
                    "has a certificate that fails the check ({fault}): it must be of X.509 version 3, come from the \
                     authority in sslrootcert and, for verify-full, have the host among its alternative names"
                ),
            },
            Some(fault @ (rustls::Error::AlertReceived(_) | rustls::Error::PeerIncompatible(_))) => Self {
                cause: Cause::Setup,
                message: format!(
                    "does not agree on TLS ({fault}): it must have TLS 1.2 or 1.3, within ssl_min_protocol_version \
                     and ssl_max_protocol_version, and trust the certificate in sslcert if there is one"
                ),
            },
            _ => Self::no_answer(io_error),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(failure.message)
    }
}
