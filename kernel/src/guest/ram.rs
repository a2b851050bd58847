//! A guest's RAM: the frames that it owns, and the nested table that maps them.

use crate::frames::{LARGE_FRAMES, Owner, Pool};
use crate::hypercall::CallerMemory;
use crate::hypervisor::Machine;
use crate::nested_table::{LeafBits, NestedTable, PageSize};
use crate::ram::Span;
use crate::{DomainId, GuestFrame, MachineFrame};
use guest_abi::{Error, GUEST_HIGH_RAM_START, GUEST_LOW_RAM_END, PAGE_SIZE};

/// How much one hypercall zeroes or frees, since interrupts are off meanwhile: 8 MiB.
const FRAMES_PER_STEP: u64 = 2048;

/// The guest's frames are mapped in order, and later unmapped in order.
pub struct GuestRam {
    pub(super) pool: &'static Pool,
    pub(super) domain: DomainId,
    pub(super) table: NestedTable,
    leaf_bits: LeafBits,
    page_size: PageSize,
    frames: u64,
    /// The frames after these are only promised.
    populated: u64,
    released: u64,
}

impl GuestRam {
    pub fn new(machine: Machine, domain: DomainId, frames: u64) -> Result<Self, Error> {
        let Machine { pool, vendor, .. } = machine;
        let table = NestedTable::new(pool)?;
        pool.promise(frames)?;
        let (leaf_bits, page_size) = (vendor.guest_leaf_bits(), vendor.guest_page_size());
        Ok(Self { pool, domain, table, leaf_bits, page_size, frames, populated: 0, released: 0 })
    }

    pub fn root(&self) -> MachineFrame {
        self.table.root()
    }

    pub fn frames(&self) -> u64 {
        self.frames
    }

    pub fn contains(&self, page: GuestFrame) -> bool {
        self.table.translate(page).is_some()
    }

    /// Maps more zeroed RAM. `Again` until all is there.
    pub fn populate(&mut self) -> Result<(), Error> {
        let owner = Owner::Guest(self.domain);
        let step_end = self.frames.min(self.populated + FRAMES_PER_STEP);
        while self.populated < step_end {
            let page = nth_page(self.populated);
            let fits = self.page_size != PageSize::Small
                && page.0.is_multiple_of(LARGE_FRAMES)
                && self.frames - self.populated >= LARGE_FRAMES;
            let (first, size) = match fits.then(|| self.pool.take_large(owner)).flatten() {
                Some(first) => (first, PageSize::Large),
                None => (self.pool.take(owner), PageSize::Small),
            };
            let frames = || (first.0..first.0 + size.frames()).map(MachineFrame);
            frames().for_each(|frame| self.pool.content(frame, owner).zero());
            if let Err(error) = self.table.map(page, first, size, self.leaf_bits) {
                frames().for_each(|frame| self.pool.give_back(frame, owner));
                return Err(error);
            }
            self.populated += size.frames();
        }
        if self.populated < self.frames { Err(Error::Again) } else { Ok(()) }
    }

    /// Frees more of a stopped guest's RAM. `Again` until all is gone.
    pub fn release(&mut self) -> Result<(), Error> {
        self.withdraw_unspent();
        let step_end = self.populated.min(self.released + 8 * FRAMES_PER_STEP);
        while self.released < step_end {
            // A frame that is no longer mapped was kept by a journal.
            let Some((first, count)) = self.table.unmap(nth_page(self.released)) else {
                self.released += 1;
                continue;
            };
            for frame in first.0..first.0 + count {
                self.pool.give_back(MachineFrame(frame), Owner::Guest(self.domain));
            }
            self.pool.withdraw(count);
            self.released += count;
        }
        if self.released < self.populated { Err(Error::Again) } else { Ok(()) }
    }

    fn withdraw_unspent(&mut self) {
        self.pool.withdraw(self.frames - self.populated);
        self.populated = self.frames;
    }

    /// Calls `visit` with each page's part of a range, and that part's offset in the range.
    /// Every write that the hypervisor makes to a guest comes through here, so none can reach
    /// a protected frame.
    pub fn visit(
        &self,
        address: u64,
        len: usize,
        write: bool,
        mut visit: impl FnMut(usize, Span<'_>),
    ) -> Result<(), Error> {
        let mut done = 0;
        while done < len {
            let address = address.checked_add(done as u64).ok_or(Error::BadAddress)?;
            let page = GuestFrame(address / PAGE_SIZE);
            let mapping = self.table.translate(page).ok_or(Error::BadAddress)?;
            if write && !mapping.writable {
                return Err(Error::Protected);
            }
            let offset = (address % PAGE_SIZE) as usize;
            let size = (len - done).min(PAGE_SIZE as usize - offset);
            let content = self.pool.content(mapping.frame, Owner::Guest(self.domain));
            visit(done, content.part(offset, size));
            done += size;
        }
        Ok(())
    }
}

impl CallerMemory for GuestRam {
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Error> {
        let len = into.len();
        self.visit(address, len, false, |at, part| part.read(&mut into[at..][..part.size()]))
    }

    fn write(&self, address: u64, from: &[u8]) -> Result<(), Error> {
        self.visit(address, from.len(), true, |at, part| part.write(&from[at..][..part.size()]))
    }
}

impl Drop for GuestRam {
    /// Only a domain that failed to be created still has promises, and none has frames.
    fn drop(&mut self) {
        self.withdraw_unspent();
    }
}

/// Where the guest sees its `n`th frame.
fn nth_page(n: u64) -> GuestFrame {
    match n.checked_sub(GUEST_LOW_RAM_END / PAGE_SIZE) {
        Some(above) => GuestFrame(GUEST_HIGH_RAM_START / PAGE_SIZE + above),
        None => GuestFrame(n),
    }
}
