//! The program's allocator.
//!
//! Each call and each write to sled makes hundreds of small allocations, and glibc's allocator takes an
//! eighth of a small put's time for those. It also keeps the gaps between sled's records for good.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
