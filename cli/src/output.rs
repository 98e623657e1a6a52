//! Results to standard output; progress, complaints and logs to standard error.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tracing_subscriber::EnvFilter;

use crate::settings::{Global, LogFormat, Settings};

pub fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout().lock(), "{text}")?)
}

pub fn complain(text: &str) {
    let _ = writeln!(io::stderr().lock(), "{}", printable(text));
}

impl Global {
    /// Prints a result as JSON if that was asked for, and otherwise as text.
    pub fn report(&self, json: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { line(serde_json::to_string_pretty(json)?) } else { line(text) }
    }
}

/// Text from the cluster, with whatever a terminal would act on or reorder spelled out.
pub fn printable(text: &str) -> String {
    let active = |c: char| {
        c.is_control() || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars().map(|c| if active(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub fn seconds(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

/// "1 shard", "2 shards".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Rows with their columns lined up.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
    let lay_out =
        |row: &Vec<String>| row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| lay_out(row).trim_end().to_owned()).collect::<Vec<_>>().join("\n")
}

/// A bar for `total` bytes, or a counter if that is not known. It shows only on a terminal.
pub fn byte_bar(total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => styled(ProgressBar::new(total), "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta} {msg}"),
        None => styled(ProgressBar::no_length(), "{spinner} {bytes} {bytes_per_sec} {msg}"),
    }
}

/// A line of progress that the caller rewrites. It shows only on a terminal.
pub fn spinner() -> ProgressBar {
    styled(ProgressBar::no_length(), "{spinner} {msg}")
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    bar.with_style(ProgressStyle::with_template(template).expect("the templates are valid"))
        .with_finish(ProgressFinish::AndClear)
}

/// They log each call to a member that is away as an error. The catalog logs what matters of that.
const CATALOG_LIBRARIES_OFF: &str = "openraft=off,raft_log=off,chunked_wal=off";

/// Starts logging at the level in the settings, or else at `level` for Regrow's own crates.
pub fn start_logging(settings: &Settings, level: &str) -> Result<()> {
    let level = settings.log.as_deref().unwrap_or(level);
    let is_filter = level.contains(['=', ',']);
    anyhow::ensure!(
        is_filter || level.parse::<tracing::level_filters::LevelFilter>().is_ok(),
        "log: {level:?} is not a level like info or debug"
    );
    // Libraries' own debug logs show headers, and with them tokens, so a bare level is ours alone.
    let filter = if is_filter { level.to_owned() } else { format!("warn,regrow={level},{CATALOG_LIBRARIES_OFF}") };
    // s3s logs the right signature for a wrongly signed request, and every 404 as an error.
    let directives: Vec<_> = filter.split(',').filter(|directive| !directive.trim().starts_with("s3s")).collect();
    let filter = format!("{},s3s=off", directives.join(","));
    let logs =
        tracing_subscriber::fmt().with_env_filter(EnvFilter::try_new(filter).context("log")?).with_writer(io::stderr);
    // A log that cannot be written would be reported to standard error, which is that log, with a panic.
    let logs = logs.log_internal_errors(false);
    match settings.log_format {
        Some(LogFormat::Json) => logs.json().flatten_event(true).with_span_list(false).init(),
        _ => logs.with_ansi(io::stderr().is_terminal()).with_target(false).init(),
    }
    Ok(())
}
