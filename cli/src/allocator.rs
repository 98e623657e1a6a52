//! Tuning glibc's allocator for buffers that pass from thread to thread.

/// By default glibc gives freed frames straight back to the kernel, and a sixth of a download's
/// time goes to faulting them in again. So it is told to keep more. It keeps that much in each of
/// its arenas, of which it would make eight a core, so their number is bounded too.
///
/// An operator's own `GLIBC_TUNABLES` or `MALLOC_ARENA_MAX` stand. Call this before any thread starts.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "mallopt has no safe wrapper")]
pub fn tune() {
    if ["GLIBC_TUNABLES", "MALLOC_ARENA_MAX"].into_iter().any(|name| std::env::var_os(name).is_some()) {
        return;
    }
    for (setting, value) in
        [(libc::M_ARENA_MAX, 2), (libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 32 << 20)]
    {
        // SAFETY: mallopt takes only numbers, and no other thread is allocating yet.
        unsafe { libc::mallopt(setting, value) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn tune() {}
