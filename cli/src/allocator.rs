//! Tuning glibc's allocator for buffers that pass from thread to thread.

/// Left alone, glibc gives freed frames straight back to the kernel, and a sixth of a download's
/// time goes to faulting them in again. Yet it never gives back the gaps between sled's small
/// records, which grow with the data written. So it is told to keep freed memory, in two arenas
/// rather than eight a core, and to return all that is unused every few seconds.
///
/// An operator's own `GLIBC_TUNABLES` or `MALLOC_ARENA_MAX` stand. Call this before any thread starts.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "these calls have no safe wrapper")]
pub fn tune() {
    const TRIM_EVERY: std::time::Duration = std::time::Duration::from_secs(2);
    const SETTINGS: [(i32, i32); 3] =
        [(libc::M_ARENA_MAX, 2), (libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 32 << 20)];

    if ["GLIBC_TUNABLES", "MALLOC_ARENA_MAX"].into_iter().all(|name| std::env::var_os(name).is_none()) {
        for (setting, value) in SETTINGS {
            // SAFETY: it takes only numbers, and no other thread is allocating yet.
            unsafe { libc::mallopt(setting, value) };
        }
    }
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(TRIM_EVERY);
            // SAFETY: it takes only a number, and locks each arena itself.
            unsafe { libc::malloc_trim(0) };
        }
    });
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn tune() {}
