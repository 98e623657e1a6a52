//! Making folders in a store's directory.

use std::{fs, io, path::Path};

use regrow_disk::directory;

pub(crate) const VOLUMES: &str = "volumes";

/// Makes a folder in the store's directory, unless that has lost its volumes, as when its disk was unmounted or replaced.
pub(crate) fn create_beside_the_volumes(folder: &Path) -> io::Result<()> {
    fs::metadata(folder.with_file_name(VOLUMES))?;
    directory::create_durably(folder)
}
