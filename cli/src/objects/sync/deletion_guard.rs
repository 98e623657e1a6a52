//! Refusing a `--delete` that looks like an accident, such as a disk that is not mounted or the wrong folder.
//!
//! Only files count, since a new disk or a bare mount point has folders too.

use std::collections::BTreeMap;

use crate::output::count;

/// This many files may go even if they are most of the destination.
const FEW_FILES: u64 = 100;

/// Counts the source and then the destination. It keeps a number for each folder at the source's top, and no file's name.
#[derive(Default)]
pub struct DeletionGuard {
    source_has_files: bool,
    top_folders: BTreeMap<String, TopFolder>,
    destination_files: u64,
    files_to_delete: u64,
}

#[derive(Default)]
struct TopFolder {
    source_has_files: bool,
    destination_files: u64,
}

impl DeletionGuard {
    /// The name of a folder ends in a slash.
    pub fn add_source(&mut self, name: &str) {
        let is_file = !name.is_empty() && !name.ends_with('/');
        self.source_has_files |= is_file;
        if let Some((top, _)) = name.split_once('/') {
            self.top_folders.entry(top.to_owned()).or_default().source_has_files |= is_file;
        }
    }

    pub fn add_destination_file(&mut self, name: &str, is_in_source: bool) {
        self.destination_files += 1;
        self.files_to_delete += u64::from(!is_in_source);
        if let Some(folder) = name.split_once('/').and_then(|(top, _)| self.top_folders.get_mut(top)) {
            folder.destination_files += 1;
        }
    }

    pub fn check(&self) -> anyhow::Result<()> {
        let Some(cause) = self.objection() else { return Ok(()) };
        anyhow::bail!(
            "nothing was changed, as {cause}; check that the source is the right one and is mounted, \
             and add --allow-mass-delete if this is meant"
        )
    }

    fn objection(&self) -> Option<String> {
        let Self { destination_files, files_to_delete, .. } = *self;
        if !self.source_has_files && destination_files > 0 {
            return Some(format!(
                "the source has no file and the destination has {}",
                count(destination_files, "file")
            ));
        }
        let mut hollow =
            self.top_folders.iter().filter(|(_, folder)| !folder.source_has_files && folder.destination_files > 0);
        if let Some((name, folder)) = hollow.next() {
            let files = count(folder.destination_files, "file");
            let others = match hollow.count() as u64 {
                0 => String::new(),
                more => format!(" (and likewise {})", count(more, "other folder")),
            };
            return Some(format!(
                "the folder {name:?} has no file in the source and {files} in the destination{others}"
            ));
        }
        (files_to_delete > FEW_FILES && files_to_delete > destination_files / 2).then(|| {
            format!(
                "{files_to_delete} of the destination's {destination_files} files would be deleted, which is over half"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn objection(source: &[&str], destination: &[&str]) -> Option<String> {
        let mut guard = DeletionGuard::default();
        source.iter().for_each(|name| guard.add_source(name));
        destination.iter().for_each(|name| guard.add_destination_file(name, source.contains(name)));
        guard.objection()
    }

    #[test]
    fn a_source_or_a_top_folder_without_files_may_not_delete_any() {
        let no_file = "the source has no file and the destination has 1 file";
        assert_eq!(objection(&[], &["a"]).unwrap(), no_file);
        assert_eq!(objection(&["", "lost+found/"], &["a"]).unwrap(), no_file);
        assert_eq!(
            objection(&["a", "b/deep/", "c/", "d/"], &["b/1", "b/deep/2", "c/3"]).unwrap(),
            "the folder \"b\" has no file in the source and 2 files in the destination (and likewise 1 other folder)"
        );

        assert_eq!(objection(&["a/"], &[]), None);
        assert_eq!(objection(&["a"], &["gone/1"]), None);
        assert_eq!(objection(&["a", "b/"], &["b", "bb/1"]), None);
        assert_eq!(objection(&["a/1", "a/emptied/"], &["a/emptied/2"]), None);
    }

    #[test]
    fn over_half_may_go_only_if_that_is_at_most_a_hundred() {
        let is_refused =
            |(kept, deleted)| objection(&["kept"], &[vec!["kept"; kept], vec!["deleted"; deleted]].concat()).is_some();
        assert_eq!([(0, 100), (0, 101), (100, 101), (101, 101)].map(is_refused), [false, true, true, false]);
    }
}
