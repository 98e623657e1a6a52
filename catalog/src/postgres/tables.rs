//! A cluster's tables, and the statements that use them. `tables.sql` defines the functions.

use std::{ops::Range, time::Duration};

use tokio_postgres::{
    Row,
    types::{FromSql, Type},
};

use super::{
    connection::{Parameter, Purpose},
    failure::{Cause, Failure},
    servers::Servers,
};
use crate::{
    backend::{Changes, Key},
    error::Error,
};

/// The version that `tables.sql` makes. The first version of the catalog's format had no tables.
const VERSION: i32 = 2;
const MAX_SCHEMA_LEN: usize = 63;
/// For statements that wait for no disk, and that must go on to the next server within a lease.
const SHORT_DEADLINE: Duration = Duration::from_secs(1);
/// For one attempt at a read or a write. It leaves time for others, as a connection may die silently.
const ATTEMPT_DEADLINE: Duration = Duration::from_secs(3);
pub(super) const DEADLINE: Duration = Duration::from_secs(10);

/// The random number that stands for one term in the leader's row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Fence(i64);

impl Fence {
    pub const VACANT: Self = Self(0);

    pub fn random() -> Self {
        Self(rand::random_range(1..=i64::MAX))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct LeaderRow {
    pub fence: Fence,
    pub holder: String,
    renewals: i64,
    writes: i64,
}

/// What a server says of the leader who asks.
#[derive(Clone, Copy)]
pub(super) enum Leadership {
    Leading { stored_writes: i64 },
    Deposed,
}

pub(super) struct Page {
    pub leadership: Leadership,
    pub records: Vec<(Key, Vec<u8>)>,
}

pub(super) struct Tables {
    pub servers: Servers,
    /// Checked to need no escaping. It is the only setting that is put into statements.
    schema: String,
}

impl Tables {
    pub fn new(servers: Servers, schema: String) -> Result<Self, Error> {
        let is_plain = schema.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'));
        if !is_plain || !(1..=MAX_SCHEMA_LEN).contains(&schema.len()) || schema.starts_with("pg_") {
            return Err(Error::invalid(format!(
                "postgres_schema cannot be {schema:?}: use 1 to {MAX_SCHEMA_LEN} small letters, digits, `_` and `-`, \
                 and do not start with `pg_`"
            )));
        }
        Ok(Self { servers, schema })
    }

    /// Makes the tables if there are none, and refuses those of another version.
    pub async fn prepare(&self) -> Result<(), Failure> {
        match self.check_version().await {
            Err(failure) if failure.cause == Cause::NoTables => self.create().await,
            outcome => outcome,
        }
    }

    pub async fn check_version(&self) -> Result<(), Failure> {
        let version: i32 = column(&self.select("max(version)", "regrow_format").await?, 0)?;
        if version != VERSION {
            let message = format!(
                "the tables in the schema {} are of version {version}, and this regrow knows version {VERSION}: run \
                 the release that made them, or a later one",
                self.schema
            );
            return Err(Failure { cause: Cause::Setup, message });
        }
        Ok(())
    }

    /// Of several coordinators that try this at once, one succeeds.
    async fn create(&self) -> Result<(), Failure> {
        let statement = include_str!("tables.sql").replace("SCHEMA_NAME", &self.schema);
        self.servers.call(Purpose::Commit, DEADLINE, &statement, &[]).await?;
        tracing::info!(schema = self.schema, "made the catalog's tables");
        Ok(())
    }

    pub async fn leader(&self) -> Result<LeaderRow, Failure> {
        let row = self.select("fence, holder, renewals, writes", "regrow_leader").await?;
        Ok(LeaderRow {
            fence: Fence(column(&row, 0)?),
            holder: column(&row, 1)?,
            renewals: column(&row, 2)?,
            writes: column(&row, 3)?,
        })
    }

    /// Whether the row was still as it was seen, and so has been taken.
    pub async fn claim(&self, seen: &LeaderRow, fence: Fence, holder: &str) -> Result<bool, Failure> {
        let statement = format!(r#"SELECT "{}".regrow_claim($1, $2, $3, $4, $5)"#, self.schema);
        let parameters: [Parameter; _] = [
            (&seen.fence.0, Type::INT8),
            (&seen.renewals, Type::INT8),
            (&seen.writes, Type::INT8),
            (&fence.0, Type::INT8),
            (&holder, Type::TEXT),
        ];
        column(&self.row(Purpose::Commit, DEADLINE, &statement, &parameters).await?, 0)
    }

    pub async fn renew(&self, fence: Fence) -> Result<Leadership, Failure> {
        let statement = format!(r#"SELECT "{}".regrow_renew($1)"#, self.schema);
        leadership(&self.row(Purpose::Lease, SHORT_DEADLINE, &statement, &[(&fence.0, Type::INT8)]).await?)
    }

    pub async fn release(&self, fence: Fence, writes: i64) -> Result<(), Failure> {
        let statement = format!(r#"SELECT "{}".regrow_release($1, $2)"#, self.schema);
        let parameters: [Parameter; _] = [(&fence.0, Type::INT8), (&writes, Type::INT8)];
        self.row(Purpose::Lease, SHORT_DEADLINE, &statement, &parameters).await.map(drop)
    }

    pub async fn write(&self, fence: Fence, number: i64, changes: &Changes) -> Result<Leadership, Failure> {
        let mut put_keys = Vec::new();
        let mut put_values = Vec::new();
        let mut removed_keys = Vec::new();
        for (key, change) in changes {
            match change {
                Some(value) => {
                    put_keys.push(key);
                    put_values.push(value);
                }
                None => removed_keys.push(key),
            }
        }
        let statement = format!(r#"SELECT "{}".regrow_write($1, $2, $3, $4, $5)"#, self.schema);
        let parameters: [Parameter; _] = [
            (&fence.0, Type::INT8),
            (&number, Type::INT8),
            (&put_keys, Type::BYTEA_ARRAY),
            (&put_values, Type::BYTEA_ARRAY),
            (&removed_keys, Type::BYTEA_ARRAY),
        ];
        leadership(&self.row(Purpose::Commit, ATTEMPT_DEADLINE, &statement, &parameters).await?)
    }

    pub async fn read(&self, fence: Fence, keys: &Range<Key>, limit: usize) -> Result<Page, Failure> {
        let statement = format!(r#"SELECT * FROM "{}".regrow_read($1, $2, $3, $4)"#, self.schema);
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let parameters: [Parameter; _] =
            [(&fence.0, Type::INT8), (&keys.start, Type::BYTEA), (&keys.end, Type::BYTEA), (&limit, Type::INT8)];
        let row = self.row(Purpose::Read, ATTEMPT_DEADLINE, &statement, &parameters).await?;
        let found_keys: Vec<Key> = column(&row, 1)?;
        let found_values: Vec<Vec<u8>> = column(&row, 2)?;
        let mut records: Vec<_> = found_keys.into_iter().zip(found_values).collect();
        // SQL does not promise that an aggregate keeps the order of its input.
        records.sort();
        Ok(Page { leadership: leadership(&row)?, records })
    }

    /// Ends the transactions that hold the leader's row while they wait for their client, as that of
    /// a coordinator does which froze while it sent a write. Returns what all the holders waited for.
    pub async fn evict_stalled_writers(&self) -> Result<Vec<String>, Failure> {
        let statement = "
            SELECT coalesce(wait_event, ''), CASE WHEN wait_event = 'ClientRead' THEN pg_terminate_backend(pid) END
            FROM pg_locks JOIN pg_stat_activity USING (pid)
            WHERE database = datid AND datname = current_database() AND usename = session_user
                AND relation = $1::regclass AND mode = 'RowExclusiveLock' AND granted";
        let table = format!(r#""{}".regrow_leader"#, self.schema);
        let rows = self.servers.call(Purpose::Lease, SHORT_DEADLINE, statement, &[(&table, Type::TEXT)]).await?;
        rows.iter().map(|row| column(row, 0)).collect()
    }

    /// Reads a table that has one row. A plain `SELECT` cannot limit its own wait for a lock, and a
    /// pooler keeps no setting, so a statement that can goes first.
    async fn select(&self, columns: &str, table: &str) -> Result<Row, Failure> {
        let table = format!(r#""{}".{table}"#, self.schema);
        let probe = format!("DO $$ BEGIN SET LOCAL lock_timeout = '500ms'; LOCK {table} IN ACCESS SHARE MODE; END $$");
        self.servers.call(Purpose::Lease, SHORT_DEADLINE, &probe, &[]).await?;
        self.row(Purpose::Lease, SHORT_DEADLINE, &format!("SELECT {columns} FROM {table}"), &[]).await
    }

    async fn row(
        &self,
        purpose: Purpose,
        deadline: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Row, Failure> {
        let mut rows = self.servers.call(purpose, deadline, statement, parameters).await?;
        rows.pop().ok_or_else(|| altered("a row is missing"))
    }
}

fn leadership(row: &Row) -> Result<Leadership, Failure> {
    let stored_writes: Option<i64> = column(row, 0)?;
    Ok(stored_writes.map_or(Leadership::Deposed, |stored_writes| Leadership::Leading { stored_writes }))
}

fn column<'row, T: FromSql<'row>>(row: &'row Row, index: usize) -> Result<T, Failure> {
    row.try_get(index).map_err(altered)
}

fn altered(sign: impl std::fmt::Display) -> Failure {
    let message = format!("the catalog's tables in PostgreSQL are incomplete or have been altered: {sign}");
    Failure { cause: Cause::Other, message }
}
