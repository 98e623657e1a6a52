//! Writing to a file through `mmap`. Only the first write to a clean page moves the file's times.

#![allow(unsafe_code, reason = "mmap has no safe wrapper")]

use std::{fs::File, os::fd::AsRawFd, path::Path, ptr};

pub struct MappedFile(*mut libc::c_void);

impl MappedFile {
    /// The file must not be empty.
    pub fn new(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        // SAFETY: The kernel chooses the address, so no memory that is in use is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), 1, libc::PROT_WRITE, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self(start)
    }

    pub fn set_first_byte(&mut self, byte: u8) {
        // SAFETY: The byte is mapped for writing until this is dropped, and no reference points to it.
        unsafe { self.0.cast::<u8>().write_volatile(byte) }
    }
}

impl Drop for MappedFile {
    fn drop(&mut self) {
        // SAFETY: This is the mapping that `new` made, and nothing uses it any more.
        unsafe { libc::munmap(self.0, 1) };
    }
}
