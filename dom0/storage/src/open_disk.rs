//! What can be done with a disk that is open, apart from reading and writing it.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;

use rustix::fs::{Advice, fadvise};

/// The size of a file or block device.
pub fn size_of(mut disk: &File) -> io::Result<u64> {
    disk.seek(SeekFrom::End(0))
}

/// Another open file for the same disk, without its lock.
///
/// Linux reports a failed write-back once to each open file. Two users of one, or of duplicates,
/// could each take the report that was the other's.
pub fn open_again(disk: &File) -> io::Result<File> {
    File::options().read(true).write(true).open(format!("/proc/self/fd/{}", disk.as_raw_fd()))
}

/// Drops the disk's clean pages from dom0's cache.
///
/// A page whose write-back has failed stays there as a clean one, and shows what the disk lacks.
/// The report of that may have gone to a process that is dead, so no cache is above suspicion.
pub fn forget_cache(disk: &File) -> io::Result<()> {
    Ok(fadvise(disk, 0, None, Advice::DontNeed)?)
}
