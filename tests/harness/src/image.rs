//! An ext4 file system in a file, which a test can fill, freeze or cut the power to. It needs root.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::ioctl::{Setter, ioctl, opcode};

use super::Cluster;

/// A file system of its own, which is unmounted when this is dropped.
pub struct Image {
    image: PathBuf,
    pub mount_point: PathBuf,
}

/// Returns its output.
pub(crate) fn must_succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

impl Image {
    /// Makes one of this size in the cluster's folder.
    pub fn mounted(cluster: &Cluster, len: u64) -> Self {
        Self::made_with(cluster, len, &[])
    }

    /// As [`Image::mounted`], with further arguments for `mkfs.ext4`.
    pub fn made_with(cluster: &Cluster, len: u64, arguments: &[&str]) -> Self {
        Self::make(cluster.path("image"), cluster.path("disk"), len, arguments)
    }

    /// Makes one, and mounts it at this path.
    pub fn mounted_at(mount_point: &Path, len: u64) -> Self {
        let image = mount_point.with_extension(format!("{:08x}.image", rand::random::<u32>()));
        Self::make(image, mount_point.into(), len, &[])
    }

    fn make(image: PathBuf, mount_point: PathBuf, len: u64, arguments: &[&str]) -> Self {
        let disk = Self { image, mount_point };
        fs::create_dir_all(&disk.mount_point).unwrap();
        File::create(&disk.image).unwrap().set_len(len).unwrap();
        must_succeed(Command::new("mkfs.ext4").args(["-q", "-m0"]).args(arguments).arg(&disk.image));
        disk.mount();
        disk
    }

    pub fn mount(&self) {
        must_succeed(Command::new("mount").args(["-o", "loop"]).arg(&self.image).arg(&self.mount_point));
    }

    /// Shuts the file system down without a flush of its journal, which drops whatever was not synced.
    #[allow(unsafe_code, reason = "this ioctl has no safe wrapper")]
    pub fn cut_power(&self) {
        const SHUTDOWN: rustix::ioctl::Opcode = opcode::read::<u32>(b'X', 125);
        const NO_LOG_FLUSH: u32 = 2;
        let root = File::open(&self.mount_point).unwrap();
        // SAFETY: EXT4_IOC_SHUTDOWN reads one u32, and writes nothing.
        unsafe { ioctl(&root, Setter::<SHUTDOWN, u32>::new(NO_LOG_FLUSH)) }.unwrap();
    }

    /// Takes all the room that is left with one file, and returns that.
    pub fn fill(&self) -> PathBuf {
        let path = self.mount_point.join("filler");
        let mut filler = File::create(&path).unwrap();
        for len in [1 << 20, 1 << 10, 1] {
            while filler.write_all(&vec![0; len]).is_ok() {}
            filler.sync_all().unwrap();
        }
        path
    }

    /// Makes every write hang, until the result is dropped.
    pub fn freeze(&self) -> Frozen<'_> {
        must_succeed(Command::new("fsfreeze").arg("--freeze").arg(&self.mount_point));
        Frozen(self)
    }

    /// Takes it from its path while it is in use, as pulling out a disk does.
    pub fn detach(&self) {
        must_succeed(Command::new("umount").arg("--lazy").arg(&self.mount_point));
    }

    pub fn unmount(&self) {
        must_succeed(Command::new("umount").arg(&self.mount_point));
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.mount_point).output();
    }
}

pub struct Frozen<'a>(&'a Image);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0.mount_point).output();
    }
}
