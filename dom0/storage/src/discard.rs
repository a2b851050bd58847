//! Gives the space that a guest has discarded back to the storage.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use guest_abi::PAGE_SIZE;
use rustix::fs::{FallocateFlags, fallocate, ioctl_blksszget, major, minor};
use rustix::io::{Errno, retry_on_intr};
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

/// The one ioctl that a discard can take.
pub const BLKDISCARD: Opcode = opcode::none(0x12, 119);

/// How one disk is told of a discard.
#[derive(Clone, Copy)]
pub enum Discard {
    /// A file gets a hole.
    Hole,
    /// To a block device a hole means "write zeros", which a thin volume refuses.
    Request { sector_bytes: u64, granularity: u64 },
}

impl Discard {
    /// This reads sysfs, so a device model calls it before it enters its sandbox.
    pub fn of(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.file_type().is_block_device() {
            return Ok(Self::Hole);
        }
        let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
        // A partition has its disk's queue.
        let granularity = ["queue", "../queue"].iter().find_map(|queue| {
            let path = format!("/sys/dev/block/{major}:{minor}/{queue}/discard_granularity");
            fs::read_to_string(path).ok()?.trim().parse().ok()
        });
        let sector_bytes = ioctl_blksszget(file)?.into();
        Ok(Self::Request { sector_bytes, granularity: granularity.unwrap_or(0) })
    }

    /// Where a guest should cut a long discard. A thin volume frees no chunk that is cut in two.
    pub fn alignment(self) -> u64 {
        match self {
            Self::Request { granularity, .. } if granularity.is_power_of_two() => {
                granularity.max(PAGE_SIZE)
            }
            _ => PAGE_SIZE,
        }
    }

    /// Frees a range, and says whether the storage has the means. It may then read as anything.
    pub fn free(self, file: &File, offset: u64, len: u64) -> io::Result<bool> {
        let result = match self {
            Self::Hole if len == 0 => Ok(()),
            Self::Hole => punch(file, offset, len),
            Self::Request { sector_bytes, .. } => match whole_sectors(offset, len, sector_bytes) {
                [_, 0] => Ok(()),
                range => request(file, range),
            },
        };
        match result {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }
}

/// Frees a range, which then reads as zeros.
pub fn punch(file: &File, offset: u64, len: u64) -> Result<(), Errno> {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    retry_on_intr(|| fallocate(file, mode, offset, len))
}

/// The offset and length of what a range covers in full. A guest's sectors may be the smaller.
fn whole_sectors(offset: u64, len: u64, sector_bytes: u64) -> [u64; 2] {
    let start = offset.next_multiple_of(sector_bytes);
    [start, (offset + len).saturating_sub(start) / sector_bytes * sector_bytes]
}

fn request(device: &File, range: [u64; 2]) -> Result<(), Errno> {
    // SAFETY: the call reads these two numbers, and writes no memory.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new(range)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sector_that_is_only_partly_discarded_is_kept() {
        assert_eq!(whole_sectors(512, 8192, 4096), [4096, 4096]);
        assert_eq!(whole_sectors(512, 1024, 4096), [4096, 0]);
        assert_eq!(whole_sectors(512, 1024, 512), [512, 1024]);
    }
}
