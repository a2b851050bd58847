//! The journal of a mounted file system: commits and copy-on-write.

use guest_abi::journal::Counters;

use crate::commit::{Commit, Entry};
use crate::intent::Intent;
use crate::memory::refund;
use crate::table::{Content, Mark, Table, Tuple, Tuples};
use crate::{Block, Error, GuestFrame, MachineFrame, Memory};

/// A journal that its guest still commits to.
#[derive(Clone)]
pub struct Open {
    table: Table,
    /// How many tuples are [`Content::Copy`].
    copies: u64,
    guaranteed: u64,
    /// The guest is asked to checkpoint until no more than this many tuples are left.
    checkpoint_to: Option<u64>,
    pub intent: Intent,
}

/// A commit that can no longer fail.
#[must_use]
pub struct Plan<'a> {
    commit: &'a Commit,
    /// The frames promised or spent: enough for the journal both before and after the commit.
    charged: u64,
}

impl Open {
    /// The caller has had `guaranteed` frames promised.
    pub fn new(guaranteed: u64, intent: Intent, seed: u64) -> Self {
        Self { table: Table::new(seed), copies: 0, guaranteed, checkpoint_to: None, intent }
    }

    pub fn tuples(&self) -> u64 {
        self.table.len() as u64
    }

    pub fn tuple(&self, index: usize) -> Option<&Tuple> {
        (index < self.table.len()).then(|| &self.table[index])
    }

    pub fn find(&self, block: Block) -> Option<&Tuple> {
        self.table.find_block(block).map(|index| &self.table[index])
    }

    pub fn copies(&self) -> u64 {
        self.copies
    }

    pub fn charged(&self) -> u64 {
        self.tuples().max(self.guaranteed)
    }

    /// The frames that a full checkpoint would give back.
    pub fn reclaimable(&self) -> u64 {
        self.charged() - self.guaranteed
    }

    pub fn request_checkpoint(&mut self) {
        if self.tuples() > 0 && self.checkpoint_to.is_none() {
            self.checkpoint_to = Some(self.tuples() / 2);
        }
    }

    pub fn should_checkpoint(&self) -> bool {
        self.checkpoint_to.is_some()
    }

    /// Does all of a commit that can fail, or nothing. The journal has `blocks` blocks, and its
    /// charge may rise by `headroom`.
    pub fn plan<'a>(
        &mut self,
        memory: &mut impl Memory,
        commit: &'a Commit,
        blocks: u64,
        headroom: u64,
    ) -> Result<Plan<'a>, Error> {
        for entry in commit.protects.iter() {
            if entry.block.0 >= blocks {
                return Err(Error::BadBlock);
            }
            memory.prepare(entry.page(), entry.in_place)?;
        }
        let (len, charged) = (self.table.len(), self.charged());
        let plan = self.stage(commit).and_then(|()| {
            let more = self.shortfall(commit, charged);
            if more > headroom {
                return Err(Error::NoMemory);
            }
            if more > 0 {
                memory.promise(more)?;
            }
            Ok(Plan { commit, charged: charged + more })
        });
        plan.inspect_err(|_| self.unstage(commit, len))
    }

    /// Gives every block of the protect set a marked tuple. New ones go at the table's end.
    fn stage(&mut self, commit: &Commit) -> Result<(), Error> {
        for entry in commit.protects.iter() {
            let index = match self.table.find_block(entry.block) {
                Some(index) => index,
                None => self.table.insert(entry.block)?,
            };
            self.table.mark(index, Mark::Recorded);
        }
        Ok(())
    }

    /// How many tuples past `charged` a staged commit will leave. The marks keep a block that
    /// is released twice, or released and recorded again, from being miscounted.
    fn shortfall(&mut self, commit: &Commit, charged: u64) -> u64 {
        let mut shortfall = self.tuples().saturating_sub(charged);
        for &block in commit.releases.iter() {
            if shortfall == 0 {
                break;
            }
            if let Some(index) = self.table.find_block(block)
                && self.table[index].is_marked(Mark::Untouched)
            {
                self.table.mark(index, Mark::Dropped);
                shortfall -= 1;
            }
        }
        shortfall
    }

    /// Takes the table back to the `len` unmarked tuples that it had.
    fn unstage(&mut self, commit: &Commit, len: usize) {
        for index in (len..self.table.len()).rev() {
            self.table.remove(index);
        }
        let recorded = commit.protects.iter().map(|entry| entry.block);
        for block in recorded.chain(commit.releases.iter().copied()) {
            if let Some(index) = self.table.find_block(block) {
                self.table.mark(index, Mark::Untouched);
            }
        }
        self.table.trim();
    }

    /// Carries a commit out. `vacate_elsewhere` is [`Self::vacate`] for the other journals.
    pub fn apply<M: Memory>(
        &mut self,
        memory: &mut M,
        Plan { commit, charged }: Plan,
        counters: &mut Counters,
        mut vacate_elsewhere: impl FnMut(&mut M, GuestFrame) -> Option<MachineFrame>,
    ) {
        for &block in commit.releases.iter() {
            let Some(index) = self.table.find_block(block) else { continue };
            counters.pages_released += u64::from(self.table[index].content() != Content::Missing);
            self.drop_content(memory, index);
            if !self.table[index].is_marked(Mark::Recorded) {
                self.table.remove(index);
            }
        }

        let mut tlbs_are_stale = false;
        for entry in commit.protects.iter() {
            let index = self.table.find_block(entry.block).expect("the block is staged");
            self.table.mark(index, Mark::Untouched);
            if entry.in_place {
                tlbs_are_stale |= self.share(memory, index, entry, &mut vacate_elsewhere);
                counters.pages_protected += 1;
            } else {
                self.drop_content(memory, index);
                self.copy(memory, index, entry.page());
                counters.pages_copied += 1;
            }
        }
        if tlbs_are_stale {
            memory.flush();
        }
        counters.commits += u64::from(commit.protects.len() > 0);

        self.table.trim();
        refund(memory, charged, self.charged());
        self.checkpoint_to = self.checkpoint_to.filter(|&goal| self.tuples() > goal);
    }

    /// Points a tuple at the entry's page. Returns whether that page was writable until now.
    fn share<M: Memory>(
        &mut self,
        memory: &mut M,
        index: usize,
        entry: &Entry,
        vacate_elsewhere: &mut impl FnMut(&mut M, GuestFrame) -> Option<MachineFrame>,
    ) -> bool {
        let page = entry.page();
        if matches!(self.table[index].content(), Content::Shared(old, _) if old == page) {
            return false;
        }
        self.drop_content(memory, index);
        // A page that passes from one tuple to another stays protected throughout, so an earlier
        // commit's content cannot change under the copy. If it was this commit that protected
        // the page, no TLB is flushed yet, and the first tuple gets what `PROTECT_COPY` would.
        let vacated = if memory.is_protected(page) {
            self.vacate(memory, page).or_else(|| vacate_elsewhere(memory, page))
        } else {
            None
        };
        let frame = vacated.unwrap_or_else(|| memory.protect(page));
        self.table.set_content(index, Content::Shared(page, frame));
        vacated.is_none()
    }

    /// The block whose committed content is in `page`.
    pub fn block_in(&self, page: GuestFrame) -> Option<Block> {
        self.table.find_page(page).map(|index| self.table[index].block())
    }

    /// Moves the committed content out of `page`, if it has any, and returns the page's frame.
    /// The page stays protected.
    pub fn vacate(&mut self, memory: &mut impl Memory, page: GuestFrame) -> Option<MachineFrame> {
        let index = self.table.find_page(page)?;
        let frame = self.table[index].frame();
        self.copy(memory, index, page);
        Some(frame)
    }

    /// Gives a tuple that has no frame of its own a copy of `page`.
    fn copy(&mut self, memory: &mut impl Memory, index: usize, page: GuestFrame) {
        let frame = memory.allocate();
        memory.copy(page, frame);
        self.table.set_content(index, Content::Copy(frame));
        self.copies += 1;
    }

    fn drop_content(&mut self, memory: &mut impl Memory, index: usize) {
        match self.table[index].content() {
            Content::Missing => return,
            Content::Shared(page, _) => memory.unprotect(page),
            Content::Copy(frame) => {
                memory.free(frame);
                self.copies -= 1;
            }
        }
        self.table.set_content(index, Content::Missing);
    }

    /// Moves every shared tuple to a copy, and gives the guest its pages back.
    pub fn vacate_all(&mut self, memory: &mut impl Memory) {
        for index in 0..self.table.len() {
            if let Content::Shared(page, _) = self.table[index].content() {
                self.copy(memory, index, page);
                memory.unprotect(page);
            }
        }
    }

    /// Ends the journal, and returns its tuples. Their frames, taken from the guest where they
    /// were shared, are all that stays charged.
    pub fn retain_all(&mut self, memory: &mut impl Memory) -> Tuples {
        refund(memory, self.charged(), self.tuples());
        let tuples = self.table.take();
        for tuple in tuples.iter() {
            if let Content::Shared(page, _) = tuple.content() {
                memory.retain(page);
            }
        }
        tuples
    }

    /// Ends the journal, and gives back all that it had.
    pub fn discard(mut self, memory: &mut impl Memory) {
        for index in 0..self.table.len() {
            self.drop_content(memory, index);
        }
        refund(memory, self.charged(), 0);
    }
}
