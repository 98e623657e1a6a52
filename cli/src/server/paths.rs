//! The paths that a server is given as its disks.

use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use regrow_proto::limits::{MAX_DISK_PATH_LEN, MAX_SERVER_DISKS};

/// Makes them absolute, and refuses a slip before any directory is made for it. No disk is touched, as one may hang.
pub fn check(disks: &[PathBuf], catalog: Option<&Path>) -> Result<(Vec<PathBuf>, Option<PathBuf>)> {
    ensure!(!disks.is_empty(), "name a folder on each disk, as in `regrow server /mnt/disk1 /mnt/disk2`");
    ensure!(disks.len() <= MAX_SERVER_DISKS, "a server can have {MAX_SERVER_DISKS} disks at most");
    let disks: Vec<PathBuf> = disks.iter().map(|disk| absolute(disk)).collect::<Result<_>>()?;
    let catalog = catalog.map(absolute).transpose()?;
    let mut all: Vec<&PathBuf> = disks.iter().chain(&catalog).collect();
    all.sort();
    match all.windows(2).find(|pair| pair[1].starts_with(pair[0])) {
        Some([first, second]) if first == second => bail!("{} is named twice", first.display()),
        Some([outer, inner]) => {
            bail!("{} lies within {}: give each a folder of its own", inner.display(), outer.display())
        }
        _ => Ok((disks, catalog)),
    }
}

fn absolute(given: &Path) -> Result<PathBuf> {
    let text = given.to_str().with_context(|| format!("the path {given:?} is not UTF-8"))?;
    ensure!(!text.contains("://"), "{text} is not a folder: name this host's disks only, and the hosts with --peers");
    ensure!(!text.contains(','), "the path {text} has a comma: put spaces between the disks");
    ensure!(
        !text.contains(['{', '*']) && !text.starts_with('~'),
        "no shell has expanded the path {text}: write out each folder"
    );
    let path: PathBuf =
        path::absolute(given).with_context(|| format!("{given:?} is not a path"))?.components().collect();
    ensure!(
        path.as_os_str().len() <= MAX_DISK_PATH_LEN,
        "the path {} is longer than {MAX_DISK_PATH_LEN} bytes",
        path.display()
    );
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_one_spelling_and_a_slip_is_named() {
        let checked = |disks: &[&str], catalog: Option<&str>| {
            check(&disks.iter().map(PathBuf::from).collect::<Vec<_>>(), catalog.map(Path::new))
        };
        let (disks, _) = checked(&["/mnt//a/./", "/mnt/ab"], None).unwrap();
        assert_eq!(disks.iter().map(|disk| disk.to_str().unwrap()).collect::<Vec<_>>(), ["/mnt/a", "/mnt/ab"]);
        for (disks, catalog, words) in [
            (&[][..], None, "name a folder"),
            (&["/a", "/b", "/a/"], None, "named twice"),
            (&["/a", "/a-b", "/a/b"], None, "lies within"),
            (&["/a"], Some("/a/catalog"), "lies within"),
            (&["/a,/b"], None, "comma"),
            (&["/mnt/disk{1...4}"], None, "write out"),
            (&["~/data"], None, "write out"),
            (&["http://host1/mnt/disk"], None, "--peers"),
            (&[""], None, "not a path"),
        ] {
            let refusal = checked(disks, catalog).unwrap_err().to_string();
            assert!(refusal.contains(words), "{refusal}");
        }
    }
}
