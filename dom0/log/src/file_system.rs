//! What a disk's ext4 file systems say of themselves, with no log at hand.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::home::Home;
use crate::mark::Mark;
use crate::{BLOCK, Medium, Stream, partitions, superblock};

/// An ext4 file system that fills a disk or one of its partitions.
pub struct FileSystem {
    /// Where it starts on the disk, in bytes.
    pub offset: u64,
    superblock: Vec<u8>,
    mark: Option<Mark>,
}

impl FileSystem {
    pub fn all_on(disk: &dyn Medium) -> io::Result<Vec<Self>> {
        let (size, mut found) = (disk.size()?, Vec::new());
        for offset in partitions::starts(disk)? {
            if size.saturating_sub(offset) < BLOCK as u64 {
                break;
            }
            let mut block = [0; BLOCK];
            disk.read(offset, &mut block)?;
            let superblock = superblock::within(&block);
            if superblock::is_ext4(superblock) {
                found.push(Self { offset, superblock: superblock.into(), mark: Mark::of(&block) });
            }
        }
        Ok(found)
    }

    /// Whether it was unmounted, frozen, recovered or checked since it was last in use.
    pub fn is_clean(&self) -> bool {
        superblock::is_clean(&self.superblock)
    }

    /// Whether it looks as a mount with `data=vma` leaves it, at any level. That takes blocks of
    /// 4096 bytes, as a mark does.
    pub fn looks_mounted(&self) -> bool {
        superblock::has_room_for_mark(&self.superblock)
            && !self.is_clean()
            && superblock::needs_recovery(&self.superblock)
    }

    /// The log that its mark names, by its path on the host that wrote the mark.
    pub fn log(&self) -> Option<&Path> {
        self.mark.as_ref().filter(|_| !self.is_given_up()).map(|it| &*it.log)
    }

    /// Whether the operator has given up the commits that it lacks, with no log at hand.
    pub fn is_given_up(&self) -> bool {
        self.mark.as_ref().is_some_and(|it| it.stream == Mark::default().stream)
    }

    pub fn has_mark(&self) -> bool {
        self.mark.is_some()
    }

    pub fn is_marked_by(&self, stream: &Stream) -> bool {
        self.mark.as_ref().is_some_and(|it| it.stream == stream.id)
    }

    /// Writes the mark that [`Self::is_given_up`] looks for.
    pub fn give_up(&self, disk: Arc<dyn Medium>) -> io::Result<()> {
        self.home(disk)?.mark_after_cut(self.offset, &Mark::default())
    }

    pub fn unmark(&self, disk: Arc<dyn Medium>) -> io::Result<()> {
        self.home(disk)?.unmark_after_cut(self.offset)
    }

    /// The way to write its mark.
    fn home(&self, disk: Arc<dyn Medium>) -> io::Result<Home> {
        if !superblock::has_room_for_mark(&self.superblock) {
            let cause = "only a file system with blocks of 4096 bytes has room for a mark";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        Ok(Home::new(disk))
    }
}
