//! Telling the operator of clocks that disagree.

use std::time::Duration;

use humantime::format_duration;

use super::StatusReporter;
use crate::decide::{clocks::Outlier, timekeeping::Disagreement};

impl StatusReporter {
    pub(super) fn clock_notice(&self) -> Option<String> {
        Some(match self.term.calendar().disagreement()? {
            Disagreement::Outvoted(outliers) => {
                format!("compared with most hosts, {}. The cluster goes by most hosts: set the clocks", list(&outliers))
            }
            Disagreement::NoMajority(outliers) if outliers.is_empty() => {
                // Every term begins like this.
                if self.term.age() <= self.term.policy().suspect_after {
                    return None;
                }
                "nothing expires for now, as too few hosts are in touch to confirm the time".into()
            }
            Disagreement::NoMajority(outliers) => format!(
                "nothing expires until the clocks of most hosts agree. Compared with the time that the cluster has \
                 recorded, {}",
                list(&outliers)
            ),
            Disagreement::OnProbation { ahead_ms, left_ms } => format!(
                "compared with the time that the cluster has recorded, the clock is {}, as after a jump or a long stop. \
                 Expiry is held back to the earlier of the two for another {}. Check the clock",
                offset(ahead_ms),
                roughly(left_ms.into())
            ),
        })
    }
}

fn list(outliers: &[Outlier]) -> String {
    let describe = |Outlier { host, ahead_ms }: &Outlier| match host {
        Some(host) => format!("the clock of host {host} is {}", offset(*ahead_ms)),
        None => format!("the coordinator's clock is {}", offset(*ahead_ms)),
    };
    outliers.iter().map(describe).collect::<Vec<_>>().join(", ")
}

fn offset(ahead_ms: i128) -> String {
    format!("{} {}", roughly(ahead_ms.unsigned_abs()), if ahead_ms < 0 { "behind" } else { "ahead" })
}

/// In days if it is several, and otherwise to the minute.
fn roughly(time_ms: u128) -> String {
    const MINUTES_A_DAY: u64 = 24 * 60;
    let minutes = time_ms.div_ceil(60_000) as u64;
    if minutes >= 2 * MINUTES_A_DAY {
        format!("{} days", (minutes + MINUTES_A_DAY / 2) / MINUTES_A_DAY)
    } else {
        format_duration(Duration::from_secs(60 * minutes)).to_string()
    }
}
