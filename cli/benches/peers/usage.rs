//! Disk, memory and processor time.

/// Writes out what an earlier measurement left in the page cache.
pub fn settle_disk() {
    rustix::fs::sync();
}

/// The largest peak of resident memory among these processes.
pub fn peak_megabytes(pids: impl IntoIterator<Item = u32>) -> f64 {
    pids.into_iter().filter_map(|pid| megabytes(pid, "VmHWM:")).fold(0.0, f64::max)
}

pub fn resident_megabytes(pid: u32) -> f64 {
    megabytes(pid, "VmRSS:").expect("the process runs")
}

fn megabytes(pid: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes: f64 =
        status.lines().find_map(|line| line.strip_prefix(field))?.trim_end_matches("kB").trim().parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}

/// The time that a process has run for, in user mode and in the kernel.
pub fn processor_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    // In hundredths of a second, as the 12th and 13th fields after the program's name.
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}
