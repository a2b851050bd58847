//! Opens and locks a guest's disks, and recognises them again under any name.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{major, makedev, minor};
use serde::{Deserialize, Serialize};

use crate::lock::Lock;
use crate::open_disk::open_again;

/// How long a killed process may take to let go of its files.
const RELEASE_TIME: Duration = Duration::from_secs(2);

/// What a disk is, whatever path leads to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Identity {
    /// The time of birth tells a file from an earlier one whose inode number it got.
    File { device: u64, inode: u64, born: Option<SystemTime> },
    /// `whole` is the device that it is a partition of.
    Device { number: u64, whole: Option<u64> },
}

impl Identity {
    fn of(metadata: &Metadata) -> Result<Self> {
        if metadata.file_type().is_block_device() {
            return Ok(Self::Device { number: metadata.rdev(), whole: whole_of(metadata.rdev()) });
        }
        ensure!(metadata.is_file(), "it is neither a file nor a block device");
        let born = metadata.created().ok();
        Ok(Self::File { device: metadata.dev(), inode: metadata.ino(), born })
    }

    fn backing(self) -> Option<Self> {
        let Self::Device { number, whole } = self else { return None };
        let path =
            fs::read_to_string(sysfs_node(whole.unwrap_or(number)).join("loop/backing_file"));
        Self::of(&fs::metadata(path.ok()?.strip_suffix('\n')?).ok()?).ok()
    }

    fn overlaps(self, other: Self) -> bool {
        let is_part_of = |part, whole| match (part, whole) {
            (Self::Device { whole, .. }, Self::Device { number, .. }) => whole == Some(number),
            _ => false,
        };
        self == other || is_part_of(self, other) || is_part_of(other, self)
    }
}

fn sysfs_node(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(device), minor(device)).into()
}

fn whole_of(device: u64) -> Option<u64> {
    let node = sysfs_node(device);
    node.join("partition").metadata().ok()?;
    let number = fs::read_to_string(node.join("../dev")).ok()?;
    let (major, minor) = number.trim().split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// A guest's claim on a disk. It is kept in the guest's record, so it outlives any process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub path: PathBuf,
    pub read_only: bool,
    identity: Identity,
    /// What a loop device reads and writes.
    backing: Option<Identity>,
}

impl Claim {
    /// A claim on the disk that is now at `path`.
    pub fn new(path: &Path, read_only: bool) -> Result<Self> {
        let identify = || Identity::of(&path.metadata()?);
        let identity = identify().with_context(|| format!("cannot use disk {}", path.display()))?;
        Ok(Self { path: path.to_owned(), read_only, identity, backing: identity.backing() })
    }

    /// Whether it is for writing to a loop device. Linux's driver reports a write as done when the
    /// file behind it had room for only a part.
    pub fn may_hide_short_writes(&self) -> bool {
        self.backing.is_some() && !self.read_only
    }

    /// A name that is the same whatever path leads to it.
    pub fn key(&self) -> String {
        match self.identity {
            Identity::File { device, inode, .. } => format!("{device}-{inode}"),
            Identity::Device { number, .. } => number.to_string(),
        }
    }

    /// Whether the two cannot both be granted.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let lies_on = |upper: &Self, lower: &Self| {
            upper.backing.is_some_and(|backing| backing.overlaps(lower.identity))
        };
        let overlaps =
            self.identity.overlaps(other.identity) || lies_on(self, other) || lies_on(other, self);
        overlaps && !(self.read_only && other.read_only)
    }

    /// Opens the disk, and locks it against other programs for as long as the file is open.
    pub fn open(&self) -> Result<File> {
        self.open_within(Duration::ZERO)
    }

    /// As [`Claim::open`], for a disk whose last user may only just have died.
    pub fn reopen(&self) -> Result<File> {
        self.open_within(RELEASE_TIME)
    }

    /// An open file that nobody else flushes. `served` is the one that the guest's requests go to,
    /// if the caller has that.
    pub fn open_beside(&self, served: Option<&File>) -> Result<File> {
        let Some(served) = served else { return self.reopen() };
        open_again(served).with_context(|| format!("cannot open disk {}", self.path.display()))
    }

    fn open_within(&self, patience: Duration) -> Result<File> {
        let start = Instant::now();
        let path = self.path.display();
        loop {
            match self.try_open().with_context(|| format!("cannot open disk {path}"))? {
                Some(file) => return Ok(file),
                None if start.elapsed() < patience => thread::sleep(Duration::from_millis(20)),
                None => bail!("disk {path} is mounted, or in use by another program"),
            }
        }
    }

    fn try_open(&self) -> Result<Option<File>> {
        let check = |metadata| {
            let same = Identity::of(&metadata)? == self.identity;
            ensure!(same, "it is no longer the disk that the guest had; put that one back");
            Ok(())
        };
        check(self.path.metadata()?)?;
        // On a block device, O_EXCL fails if it is mounted, and keeps it from being mounted.
        let exclusive = matches!(self.identity, Identity::Device { .. }) && !self.read_only;
        let mut options = File::options();
        options.read(true).write(!self.read_only);
        options.custom_flags(if exclusive { libc::O_EXCL } else { 0 });
        let file = match options.open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Ok(None),
            file => file?,
        };
        check(file.metadata()?)?;
        let lock = if self.read_only { Lock::Shared } else { Lock::Exclusive };
        Ok(lock.try_take(&file)?.then_some(file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn image(directory: &tempfile::TempDir, name: &str) -> PathBuf {
        let path = directory.path().join(name);
        fs::write(&path, [0; 512]).unwrap();
        path
    }

    #[test]
    fn a_disk_is_known_under_any_name_and_only_readers_share_it() {
        let directory = tempfile::tempdir().unwrap();
        let (a, b) = (image(&directory, "a"), image(&directory, "b"));
        let link = directory.path().join("link");
        fs::hard_link(&a, &link).unwrap();
        let claim = |path, read_only| Claim::new(path, read_only).unwrap();

        assert!(claim(&a, false).conflicts_with(&claim(&link, true)));
        assert!(!claim(&a, true).conflicts_with(&claim(&link, true)));
        assert!(!claim(&a, false).conflicts_with(&claim(&b, false)));

        let _readers = [claim(&a, true).open().unwrap(), claim(&link, true).open().unwrap()];
        let error = claim(&link, false).open().unwrap_err();
        assert!(error.to_string().contains("in use by another program"), "{error}");
    }

    #[test]
    fn a_partition_overlaps_its_disk_but_not_its_neighbour() {
        let whole = Identity::Device { number: 8, whole: None };
        let [one, two] = [9, 10].map(|number| Identity::Device { number, whole: Some(8) });
        assert!(one.overlaps(whole) && whole.overlaps(two) && !one.overlaps(two));
    }

    #[test]
    fn another_file_at_the_same_path_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let path = image(&directory, "a");
        let claim = Claim::new(&path, false).unwrap();
        fs::rename(image(&directory, "b"), &path).unwrap();
        assert!(format!("{:#}", claim.reopen().unwrap_err()).contains("no longer the disk"));
    }
}
