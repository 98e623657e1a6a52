//! Stopping in good order on a signal, so that no temporary file and no child process stays behind.

use std::io;

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// They stop every command, whatever it has inherited.
const REQUESTS_TO_STOP: [Signal; 2] = [Signal::TERM, Signal::INT];
/// The other signals that would end the process and can be caught, apart from those of a crash.
const OTHER_ENDINGS: [Signal; 7] =
    [Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2, Signal::ALARM, Signal::XCPU, Signal::XFSZ];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It survives being killed at any moment, and SIGQUIT should leave a core of it.
    Daemon,
    Command,
}

/// A token that is cancelled by the signals that would end the process.
pub fn stop_token(role: Role) -> io::Result<CancellationToken> {
    let others: &[Signal] = if role == Role::Daemon { &[Signal::HUP] } else { &OTHER_ENDINGS };
    // Under `nohup`, SIGHUP has to stay ignored.
    let ignored = ignored_signals();
    let heeded = others.iter().filter(|other| ignored & (1 << (other.as_raw() - 1)) == 0);
    let stop = CancellationToken::new();
    for ending in REQUESTS_TO_STOP.iter().chain(heeded) {
        let mut arrivals = signal(SignalKind::from_raw(ending.as_raw()))?;
        let stop = stop.clone();
        tokio::spawn(async move {
            arrivals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

/// A bit for each signal that the process has inherited as ignored. Where the system does not say, all count as that.
fn ignored_signals() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(u64::MAX)
}
