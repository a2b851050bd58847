//! The changes to journals that are kept until dom0 has read them.
//!
//! A disk keeps one change. Until dom0 takes it, the disk's journals accept no other. So dom0 sees
//! the changes in order, and finds a commit's content in the journal's own tuples.

use alloc::vec::Vec;

use guest_abi::journal::Protect;
use guest_abi::readout::Change;

use crate::{Block, Commit, Error, FsId};

/// One disk's kept change.
#[derive(Clone, Default)]
pub struct Kept {
    disk: u32,
    change: Change,
    sets: Commit,
}

impl Kept {
    pub fn disk(&self) -> u32 {
        self.disk
    }

    pub fn change(&self) -> Change {
        self.change
    }

    /// An entry of the protect set.
    pub fn protect(&self, index: usize) -> Option<Protect> {
        self.sets.protects.get(index).map(|entry| entry.as_given())
    }

    /// An entry of the release set.
    pub fn release(&self, index: usize) -> Option<Block> {
        self.sets.releases.get(index).copied()
    }

    fn clear(&mut self) {
        self.change = Change::default();
        self.sets.clear();
    }
}

/// A place for each disk that keeps its changes.
#[derive(Clone, Default)]
pub struct Changes(Vec<Kept>);

impl Changes {
    pub fn add_disk(&mut self, disk: u32) -> Result<(), Error> {
        if self.place(disk).is_none() {
            self.0.try_reserve(1).map_err(|_| Error::NoMemory)?;
            self.0.push(Kept { disk, ..Kept::default() });
        }
        Ok(())
    }

    /// Those that dom0 has yet to take.
    pub fn iter(&self) -> impl Iterator<Item = &Kept> {
        self.0.iter().filter(|kept| kept.change.number != 0)
    }

    pub fn of(&self, disk: u32) -> Option<&Kept> {
        self.iter().find(|kept| kept.disk == disk)
    }

    /// `Again` if a change that `keeper` must keep has to wait for the one before it.
    pub fn check_room(&self, keeper: Option<u32>) -> Result<(), Error> {
        keeper.and_then(|disk| self.of(disk)).map_or(Ok(()), |_| Err(Error::Again))
    }

    pub fn keep(&mut self, keeper: Option<u32>, change: Change) {
        if let Some(kept) = keeper.and_then(|disk| self.place(disk)) {
            kept.change = change;
        }
    }

    /// Moves a commit's sets to the change that has just been kept, and leaves `sets` empty.
    pub fn keep_sets(&mut self, disk: u32, sets: &mut Commit) {
        if let Some(kept) = self.place(disk) {
            core::mem::swap(&mut kept.sets, sets);
            kept.change.protect_count = kept.sets.protects.len() as u32;
            kept.change.release_count = kept.sets.releases.len() as u32;
        }
    }

    pub fn take(&mut self, disk: u32, number: u64) -> Result<(), Error> {
        let kept = self.place(disk).filter(|kept| number != 0 && kept.change.number == number);
        kept.map(Kept::clear).ok_or(Error::BadState)
    }

    /// Drops the change of a journal that dom0 itself has ended.
    pub fn forget(&mut self, keeper: Option<u32>, fs: FsId) {
        let kept = keeper.and_then(|disk| self.place(disk));
        kept.into_iter().filter(|kept| kept.change.fs == fs.0).for_each(Kept::clear);
    }

    fn place(&mut self, disk: u32) -> Option<&mut Kept> {
        self.0.iter_mut().find(|kept| kept.disk == disk)
    }
}
