//! The figures that a run prints.

use std::{collections::BTreeMap, fmt};

pub const ONE_MEMBER: &str = "one member";
pub const THREE_MEMBERS: &str = "three members";
pub const BASELINE: &str = "baseline";
pub const ETCD: &str = "etcd";
pub const POSTGRES: &str = "PostgreSQL";
pub const SMALL_CATALOG: &str = "100,000 records";
pub const LARGE_CATALOG: &str = "10 million records";
pub const FEW_SHARDS: &str = "100,000 shards";
pub const MANY_SHARDS: &str = "12 million shards";
pub const DISK: &str = "disk a user byte";
pub const SENT: &str = "sent a lost byte";
pub const READ: &str = "read a lost byte";
pub const PLANNED_READ: &str = "read, by `regrow plan`";
pub const SENT_FOR_A_DISK: &str = "a disk: between hosts, a lost byte";
pub const HOST_READ: &str = "a disk: read, a lost byte";
pub const SENT_WHEN_LIMITED: &str = "a disk: between hosts at 200 Mbit/s, a lost byte";
pub const HOST_SECONDS: &str = "a disk: seconds at 200 Mbit/s";
pub const SENT_FOR_A_HOST: &str = "a host: between hosts, a user byte";
pub const SERVER: &str = "regrow server";
pub const MINIO: &str = "MinIO";

/// Columns that are printed together.
struct Layout {
    columns: &'static [&'static str],
    /// The figures in these are followed by their ratio to the peer's, where it has one.
    compared: &'static [&'static str],
    peer: &'static str,
}

const LAYOUTS: [Layout; 7] = [
    Layout { columns: &[SERVER, MINIO], compared: &[SERVER], peer: MINIO },
    Layout {
        columns: &["volumes", "spilled", "SeaweedFS", "raw disk"],
        compared: &["volumes", "spilled"],
        peer: "SeaweedFS",
    },
    Layout {
        columns: &[ONE_MEMBER, THREE_MEMBERS, ETCD, POSTGRES, BASELINE],
        compared: &[THREE_MEMBERS, ETCD, POSTGRES, BASELINE],
        peer: ONE_MEMBER,
    },
    Layout { columns: &[SMALL_CATALOG, LARGE_CATALOG], compared: &[LARGE_CATALOG], peer: SMALL_CATALOG },
    Layout { columns: &[FEW_SHARDS, MANY_SHARDS], compared: &[MANY_SHARDS], peer: FEW_SHARDS },
    Layout { columns: &[DISK, SENT, READ, PLANNED_READ], compared: &[READ], peer: PLANNED_READ },
    Layout {
        columns: &[SENT_FOR_A_DISK, HOST_READ, SENT_FOR_A_HOST, SENT_WHEN_LIMITED, HOST_SECONDS],
        compared: &[],
        peer: HOST_SECONDS,
    },
];

type Cells = BTreeMap<&'static str, f64>;

#[derive(Default)]
pub struct Table {
    rows: Vec<(String, Cells)>,
}

impl Table {
    pub fn set(&mut self, measure: &str, column: &'static str, value: f64) {
        eprintln!("{measure}, {column}: {}", figure(value));
        match self.rows.iter_mut().find(|(name, _)| name == measure) {
            Some((_, cells)) => drop(cells.insert(column, value)),
            None => self.rows.push((measure.into(), [(column, value)].into())),
        }
    }
}

/// Three significant digits.
fn figure(value: f64) -> String {
    let decimals = if value == 0.0 { 0 } else { (2 - value.abs().log10().floor() as i32).max(0) as usize };
    format!("{value:.decimals$}")
}

impl Layout {
    /// Nothing, if none of the figures is in these columns.
    fn row(&self, measure: &str, cells: &Cells) -> Option<String> {
        let cell = |column: &&str| match (cells.get(column), cells.get(self.peer)) {
            (Some(&value), Some(peer)) if self.compared.contains(column) => {
                format!("{} ({:.2}×)", figure(value), value / peer)
            }
            (value, _) => value.copied().map(figure).unwrap_or_default(),
        };
        let has_figures = self.columns.iter().any(|column| cells.contains_key(column));
        has_figures
            .then(|| format!("| {measure} | {} |", self.columns.iter().map(cell).collect::<Vec<_>>().join(" | ")))
    }
}

impl fmt::Display for Table {
    /// Markdown.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for layout in LAYOUTS {
            let rows: Vec<_> = self.rows.iter().filter_map(|(measure, cells)| layout.row(measure, cells)).collect();
            if !rows.is_empty() {
                let rule = " --- |".repeat(1 + layout.columns.len());
                writeln!(f, "| measure | {} |\n|{rule}\n{}\n", layout.columns.join(" | "), rows.join("\n"))?;
            }
        }
        Ok(())
    }
}
