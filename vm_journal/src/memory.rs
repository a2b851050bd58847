//! What journals need from the hypervisor's frames and nested page tables.

use crate::Error;

/// The number of a frame in a guest's physical address space. RAM lies below `u32::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GuestFrame(pub u64);

/// The number of a frame of the machine's RAM, below `u32::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MachineFrame(pub u64);

/// One domain's RAM, and the pool that its journals draw on.
///
/// Only [`promise`](Self::promise) and [`prepare`](Self::prepare) can fail, and a commit is done
/// with both before it changes anything.
pub trait Memory {
    /// Promises `frames` more frames to this domain's journals, or refuses with `NoMemory`.
    fn promise(&mut self, frames: u64) -> Result<(), Error>;

    /// Gives unspent promises back.
    fn withdraw(&mut self, frames: u64);

    /// Checks that `page` is RAM (`BadAddress`) and, if `in_place`, splits its mapping
    /// (`NoMemory`). Harmless if the commit then fails.
    fn prepare(&mut self, page: GuestFrame, in_place: bool) -> Result<(), Error>;

    /// Whether a prepared page is write-protected.
    fn is_protected(&self, page: GuestFrame) -> bool;

    /// Write-protects a prepared page, and returns its frame.
    fn protect(&mut self, page: GuestFrame) -> MachineFrame;

    /// Makes a protected page writable.
    fn unprotect(&mut self, page: GuestFrame);

    /// Returns once no CPU can write, through an old TLB entry, a page protected before this
    /// call. It is dear, so a commit calls it once, and only if it protected a writable page.
    fn flush(&mut self);

    /// Spends one promise.
    fn allocate(&mut self) -> MachineFrame;

    /// Turns a frame back into a promise.
    fn free(&mut self, frame: MachineFrame);

    /// Copies a prepared page into a frame of the journal's.
    fn copy(&mut self, from: GuestFrame, to: MachineFrame);

    /// Takes a protected page's frame away from a dead guest, for the journal. Spends one
    /// promise, as [`allocate`](Self::allocate) does.
    fn retain(&mut self, page: GuestFrame);

    /// Reads the aligned word at a guest-physical address, if that is RAM.
    fn read_u64(&self, address: u64) -> Option<u64>;
}

/// Withdraws the promises by which `charged` exceeds `owed`.
pub(crate) fn refund(memory: &mut impl Memory, charged: u64, owed: u64) {
    if charged > owed {
        memory.withdraw(charged - owed);
    }
}
