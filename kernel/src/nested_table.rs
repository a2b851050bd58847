//! Nested page tables: what a domain's physical addresses mean on the machine.
//!
//! NPT and EPT agree on all that is used here. Bit 0 allows reading, bit 1 writing, bit 2 user
//! access (NPT) or execution (EPT), and bit 7 marks a large page. The vendor supplies the rest.

use crate::frames::Pool;
use crate::{GuestFrame, MachineFrame};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use guest_abi::{Error, PAGE_SIZE};

const WRITABLE: u64 = 1 << 1;
const ALL_RIGHTS: u64 = 0b111;
const LARGE: u64 = 1 << 7;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
const ENTRIES: u64 = 512;
const ROOT_LEVEL: u32 = 3;

/// Four levels map this many frames: 256 TiB.
pub const MAPPABLE_FRAMES: u64 = ENTRIES.pow(ROOT_LEVEL + 1);

type Table = [AtomicU64; ENTRIES as usize];

/// The size of a mapping. The number is its level in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageSize {
    Small = 0,
    Large = 1,
    Huge = 2,
}

impl PageSize {
    pub const fn frames(self) -> u64 {
        ENTRIES.pow(self as u32)
    }
}

/// The vendor's own bits of a leaf entry, such as its memory type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeafBits(pub u64);

/// Where one frame is mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub frame: MachineFrame,
    pub writable: bool,
}

/// One domain's tree of tables. It owns the tables, not the frames that they map.
///
/// Nothing here flushes a TLB: whoever takes a right away must.
pub struct NestedTable {
    pool: &'static Pool,
    root: MachineFrame,
}

impl NestedTable {
    pub fn new(pool: &'static Pool) -> Result<Self, Error> {
        Ok(Self { pool, root: pool.allocate()? })
    }

    pub fn root(&self) -> MachineFrame {
        self.root
    }

    pub fn translate(&self, page: GuestFrame) -> Option<Mapping> {
        if page.0 >= MAPPABLE_FRAMES {
            return None;
        }
        let (slot, level) = self.deepest_entry(page);
        let entry = slot.load(SeqCst);
        (entry != 0).then(|| Mapping {
            frame: MachineFrame(frame_of(entry).0 + page.0 % ENTRIES.pow(level)),
            writable: entry & WRITABLE != 0,
        })
    }

    /// Maps an aligned page that is not mapped yet, with all rights.
    pub fn map(
        &mut self,
        page: GuestFrame,
        frame: MachineFrame,
        size: PageSize,
        bits: LeafBits,
    ) -> Result<(), Error> {
        assert!(page.0.is_multiple_of(size.frames()) && frame.0.is_multiple_of(size.frames()));
        loop {
            let (slot, level) = self.deepest_entry(page);
            assert!(slot.load(SeqCst) == 0 && level >= size as u32, "{page:?} is mapped already");
            if level == size as u32 {
                let large = if size == PageSize::Small { 0 } else { LARGE };
                slot.store((frame.0 * PAGE_SIZE) | ALL_RIGHTS | large | bits.0, SeqCst);
                return Ok(());
            }
            slot.store((self.pool.allocate()?.0 * PAGE_SIZE) | ALL_RIGHTS, SeqCst);
        }
    }

    /// Gives a mapped frame an entry of its own. No translation changes.
    pub fn split(&mut self, page: GuestFrame) -> Result<(), Error> {
        loop {
            let (slot, level) = self.deepest_entry(page);
            let entry = slot.load(SeqCst);
            assert_ne!(entry, 0, "{page:?} is not mapped");
            let Some(below) = level.checked_sub(1) else { return Ok(()) };
            let first = if below == 0 { entry & !LARGE } else { entry };
            let table = self.pool.allocate()?;
            for (index, part) in (0..).zip(self.table(table)) {
                part.store(first + index * ENTRIES.pow(below) * PAGE_SIZE, SeqCst);
            }
            slot.store((table.0 * PAGE_SIZE) | ALL_RIGHTS, SeqCst);
        }
    }

    /// Changes a frame that has an entry of its own, and returns the machine frame behind it.
    pub fn set_writable(&mut self, page: GuestFrame, writable: bool) -> MachineFrame {
        let slot = self.own_entry(page);
        frame_of(match writable {
            true => slot.fetch_or(WRITABLE, SeqCst),
            false => slot.fetch_and(!WRITABLE, SeqCst),
        })
    }

    /// Points a frame that has an entry of its own elsewhere, with the same rights.
    pub fn remap(&mut self, page: GuestFrame, frame: MachineFrame) {
        let slot = self.own_entry(page);
        slot.store((slot.load(SeqCst) & !ADDRESS) | (frame.0 * PAGE_SIZE), SeqCst);
    }

    /// Removes the mapping that starts at `page`, if any, and returns its first frame and how
    /// many frames it had.
    pub fn unmap(&mut self, page: GuestFrame) -> Option<(MachineFrame, u64)> {
        let (slot, level) = self.deepest_entry(page);
        let entry = slot.swap(0, SeqCst);
        assert!(entry == 0 || page.0.is_multiple_of(ENTRIES.pow(level)));
        (entry != 0).then(|| (frame_of(entry), ENTRIES.pow(level)))
    }

    fn own_entry(&self, page: GuestFrame) -> &AtomicU64 {
        let (slot, level) = self.deepest_entry(page);
        assert!(level == 0 && slot.load(SeqCst) != 0, "{page:?} has no entry of its own");
        slot
    }

    /// The entry at which a walk for `page` ends, a leaf or an empty one, and its level.
    fn deepest_entry(&self, page: GuestFrame) -> (&AtomicU64, u32) {
        assert!(page.0 < MAPPABLE_FRAMES);
        let (mut table, mut level) = (self.root, ROOT_LEVEL);
        loop {
            let slot = &self.table(table)[((page.0 >> (9 * level)) % ENTRIES) as usize];
            let Some(below) = table_below(slot.load(SeqCst), level) else { return (slot, level) };
            (table, level) = (below, level - 1);
        }
    }

    fn table(&self, frame: MachineFrame) -> &Table {
        // SAFETY: callers pass frames of this tree, which it owns until it is dropped. The CPU
        // sets accessed bits in them, hence the atomics.
        unsafe { &*self.pool.ram().pointer(frame.0 * PAGE_SIZE).cast() }
    }

    fn free(&self, table: MachineFrame, level: u32) {
        let below = |slot: &AtomicU64| table_below(slot.load(SeqCst), level);
        self.table(table).iter().filter_map(below).for_each(|below| self.free(below, level - 1));
        // SAFETY: the tree is being dropped, and the tables under this one are gone.
        unsafe { self.pool.deallocate(table) }
    }
}

impl Drop for NestedTable {
    fn drop(&mut self) {
        self.free(self.root, ROOT_LEVEL);
    }
}

fn frame_of(entry: u64) -> MachineFrame {
    MachineFrame((entry & ADDRESS) / PAGE_SIZE)
}

fn table_below(entry: u64, level: u32) -> Option<MachineFrame> {
    (level > 0 && entry != 0 && entry & LARGE == 0).then(|| frame_of(entry))
}
