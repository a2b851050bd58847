//! A domain's disks, which bound what its journals can make dom0 write.

use alloc::vec::Vec;

use guest_abi::PAGE_SIZE;
use guest_abi::control::{DISK_READ_ONLY, Disk, MAX_DISKS, Watch};
use guest_abi::control::{WATCH_KEEP_CHANGES, WATCH_SYNC_NEEDS_FLUSH};
use guest_abi::journal::Init;

use crate::Error;
use crate::changes::Changes;

const SECTOR_SIZE: u64 = 512;

/// A part of a disk that the guest may write. Only [`Disks::extent`] makes one.
#[derive(Clone)]
pub struct Extent {
    disk: u32,
    start: u64,
    end: u64,
    /// Set if dom0 logs the commits.
    pub watch: Option<Watch>,
}

impl Extent {
    pub fn disk(&self) -> u32 {
        self.disk
    }

    /// Where block 0 lies, in bytes.
    pub fn offset(&self) -> u64 {
        self.start
    }

    pub fn blocks(&self) -> u64 {
        (self.end - self.start) / PAGE_SIZE
    }

    /// Its disk, if that keeps the journal's changes for dom0.
    pub fn keeper(&self) -> Option<u32> {
        self.watch.filter(|watch| watch.flags & WATCH_KEEP_CHANGES != 0).map(|_| self.disk)
    }

    pub fn overlaps(&self, other: &Extent) -> bool {
        self.disk == other.disk && self.start < other.end && other.start < self.end
    }
}

/// The disks that dom0 has declared.
#[derive(Clone, Default)]
pub struct Disks(Vec<(Disk, Option<Watch>)>);

impl Disks {
    pub fn add(&mut self, disk: &Disk) -> Result<(), Error> {
        if disk.flags & !DISK_READ_ONLY != 0 || disk.reserved != 0 {
            return Err(Error::Invalid);
        }
        if self.0.iter().any(|(known, _)| known.disk == disk.disk) {
            return Err(Error::Exists);
        }
        if self.0.len() == MAX_DISKS as usize {
            return Err(Error::TooMany);
        }
        self.0.try_reserve(1).map_err(|_| Error::NoMemory)?;
        self.0.push((*disk, None));
        Ok(())
    }

    /// `changes` gets a place for the disk if it needs one.
    pub fn watch(&mut self, watch: &Watch, changes: &mut Changes) -> Result<(), Error> {
        if watch.flags & !(WATCH_SYNC_NEEDS_FLUSH | WATCH_KEEP_CHANGES) != 0
            || watch.largest_commit == 0
        {
            return Err(Error::Invalid);
        }
        let known = self.0.iter_mut().find(|(disk, _)| disk.disk == watch.disk);
        let (_, watched) = known.ok_or(Error::BadDisk)?;
        if watch.flags & WATCH_KEEP_CHANGES != 0 {
            changes.add_disk(watch.disk)?;
        }
        *watched = Some(*watch);
        Ok(())
    }

    /// Checks the part of a disk that `init` names.
    pub fn extent(&self, init: &Init) -> Result<Extent, Error> {
        if u64::from(init.block_size) != PAGE_SIZE {
            return Err(Error::BadBlockSize);
        }
        if !init.offset.is_multiple_of(SECTOR_SIZE) || init.blocks == 0 {
            return Err(Error::Invalid);
        }
        let mut writable = self.0.iter().filter(|(disk, _)| disk.flags & DISK_READ_ONLY == 0);
        let &(disk, watch) =
            writable.find(|(disk, _)| disk.disk == init.disk).ok_or(Error::BadDisk)?;
        let end = init.blocks.checked_mul(PAGE_SIZE).and_then(|size| size.checked_add(init.offset));
        let end = end.filter(|&end| end <= disk.bytes).ok_or(Error::BadBlock)?;
        Ok(Extent { disk: init.disk, start: init.offset, end, watch })
    }
}
