//! The one table that a run prints.

use std::{collections::BTreeMap, fmt};

const COLUMNS: [&str; 4] = ["volumes", "spilled", "SeaweedFS", "raw disk"];

#[derive(Default)]
pub struct Table {
    rows: Vec<(String, BTreeMap<&'static str, f64>)>,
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

impl fmt::Display for Table {
    /// Markdown. Where SeaweedFS has a figure, ours are followed by their ratio to it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| measure | {} |\n|{}", COLUMNS.join(" | "), " --- |".repeat(1 + COLUMNS.len()))?;
        for (measure, cells) in &self.rows {
            let cell = |column: &&str| match (cells.get(column), cells.get("SeaweedFS")) {
                (Some(&value), Some(peer)) if COLUMNS[..2].contains(column) => {
                    format!("{} ({:.2}×)", figure(value), value / peer)
                }
                (value, _) => value.copied().map(figure).unwrap_or_default(),
            };
            writeln!(f, "| {measure} | {} |", COLUMNS.iter().map(cell).collect::<Vec<_>>().join(" | "))?;
        }
        Ok(())
    }
}
