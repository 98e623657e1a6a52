//! Stopping in good order on a signal, so that no temporary file and no child process stays behind.

use std::io;

use libc::{
    SIGALRM, SIGHUP, SIGINT, SIGIO, SIGPROF, SIGPWR, SIGQUIT, SIGRTMAX, SIGRTMIN, SIGSTKFLT, SIGTERM, SIGUSR1, SIGUSR2,
    SIGVTALRM, SIGXCPU, SIGXFSZ, c_int,
};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// They stop every command, whatever it has inherited.
const REQUESTS_TO_STOP: [c_int; 2] = [SIGTERM, SIGINT];
/// With the real-time signals, these are all the others that would end the process and can be caught, apart from
/// those of a crash.
const OTHER_ENDINGS: [c_int; 12] =
    [SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGXCPU, SIGXFSZ, SIGIO, SIGPWR, SIGSTKFLT];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It survives being killed at any moment, and SIGQUIT should leave a core of it. SIGHUP has it reload.
    Daemon,
    Command,
}

/// A token that is cancelled by the signals that would end the process.
pub fn stop_token(role: Role) -> io::Result<CancellationToken> {
    let others: Vec<c_int> = match role {
        Role::Daemon => {
            // Its handler stays, so a reload that is asked for during the start does not end the process.
            drop(signal(SignalKind::hangup())?);
            Vec::new()
        }
        Role::Command => OTHER_ENDINGS.into_iter().chain(SIGRTMIN()..=SIGRTMAX()).collect(),
    };
    // Under `nohup`, SIGHUP has to stay ignored.
    let ignored = ignored_signals();
    let heeded = others.into_iter().filter(|other| ignored & (1 << (other - 1)) == 0);
    let stop = CancellationToken::new();
    for ending in REQUESTS_TO_STOP.into_iter().chain(heeded) {
        let mut arrivals = signal(SignalKind::from_raw(ending))?;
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
