//! The arguments of one commit, copied out of the guest's reach.

use guest_abi::PAGE_SIZE;
use guest_abi::journal::{
    MAX_COMMIT_ENTRIES, PROTECT_COPY, PROTECT_IN_PLACE, PROTECT_NEW, Protect,
};

use crate::chunks::{Chunks, per_page};
use crate::{Block, Error, GuestFrame};

/// One member of the protect set.
#[derive(Clone, Copy, Default)]
pub(crate) struct Entry {
    pub block: Block,
    page: u32,
    /// The page is to be protected where it lies, not copied.
    pub in_place: bool,
    /// Its `PROTECT_*` flags.
    flags: u16,
}

impl Entry {
    pub fn page(&self) -> GuestFrame {
        GuestFrame(self.page.into())
    }

    pub fn as_given(&self) -> Protect {
        Protect { block: self.block.0, page: self.page().0 * PAGE_SIZE + u64::from(self.flags) }
    }
}

/// A set of pages to protect and a set of blocks to release. It can serve many commits in turn.
#[derive(Clone, Default)]
pub struct Commit {
    pub(crate) protects: Chunks<Entry, { per_page::<Entry>() }>,
    pub(crate) releases: Chunks<Block, { per_page::<Block>() }>,
    /// Whether an entry has a flag that is for dom0's log.
    pub(crate) has_hints: bool,
}

impl Commit {
    /// Empties both sets, and frees all but one page of each.
    pub fn clear(&mut self) {
        self.protects.truncate(0);
        self.protects.trim(1);
        self.releases.truncate(0);
        self.releases.trim(1);
        self.has_hints = false;
    }

    /// Adds to the protect set. Of two entries for one block, the later wins.
    pub fn push_protect(&mut self, protect: Protect) -> Result<(), Error> {
        if self.protects.len() == MAX_COMMIT_ENTRIES as usize {
            return Err(Error::TooMany);
        }
        let flags = protect.page % PAGE_SIZE;
        if flags & !(PROTECT_COPY | PROTECT_NEW | PROTECT_IN_PLACE) != 0 {
            return Err(Error::Invalid);
        }
        self.has_hints |= flags & !PROTECT_COPY != 0;
        let page = u32::try_from(protect.page / PAGE_SIZE).map_err(|_| Error::BadAddress)?;
        self.protects.push(Entry {
            block: Block(protect.block),
            page,
            in_place: flags & PROTECT_COPY == 0,
            flags: flags as u16,
        })
    }

    /// Adds to the release set.
    pub fn push_release(&mut self, block: Block) -> Result<(), Error> {
        if self.releases.len() == MAX_COMMIT_ENTRIES as usize {
            return Err(Error::TooMany);
        }
        self.releases.push(block)
    }
}
