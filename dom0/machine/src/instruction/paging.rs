//! Walks a guest's page tables, in any paging mode (Intel SDM volume 3, "Paging").

use guest_abi::PAGE_SIZE;
use guest_abi::vcpu::Registers;
use zerocopy::IntoBytes;

use crate::Segment;
use crate::guest::Guest;

const CR0_PAGING: u64 = 1 << 31;
const CR4_LARGE_PAGES: u64 = 1 << 4;
const CR4_PAE: u64 = 1 << 5;
const CR4_FIVE_LEVELS: u64 = 1 << 12;
const EFER_LONG_MODE_ACTIVE: u64 = 1 << 10;

const PRESENT: u64 = 1 << 0;
const WRITABLE: u64 = 1 << 1;
const LARGE: u64 = 1 << 7;
const FRAME: u64 = 0x000f_ffff_ffff_f000;

/// Where a linear address leads.
pub struct Translation {
    pub address: u64,
    pub writable: bool,
}

/// The shape of the tables in one paging mode.
struct Mode {
    root: u64,
    levels: u32,
    entry_size: usize,
    large_pages: bool,
    /// The top level of PAE paging has no permission bits.
    plain_root: bool,
}

impl Mode {
    fn of(&Registers { cr0, cr3, cr4, efer, .. }: &Registers) -> Option<Self> {
        let long = Self {
            root: cr3 & FRAME,
            levels: 4,
            entry_size: 8,
            large_pages: true,
            plain_root: false,
        };
        if cr0 & CR0_PAGING == 0 {
            None
        } else if efer & EFER_LONG_MODE_ACTIVE != 0 {
            Some(Self { levels: if cr4 & CR4_FIVE_LEVELS != 0 { 5 } else { 4 }, ..long })
        } else if cr4 & CR4_PAE != 0 {
            Some(Self { root: cr3 & 0xffff_ffe0, levels: 3, plain_root: true, ..long })
        } else {
            Some(Self { levels: 2, entry_size: 4, large_pages: cr4 & CR4_LARGE_PAGES != 0, ..long })
        }
    }
}

pub fn translate(guest: &Guest, registers: &Registers, linear: u64) -> Option<Translation> {
    let Some(mode) = Mode::of(registers) else {
        return Some(Translation { address: linear, writable: true });
    };
    let entries = PAGE_SIZE / mode.entry_size as u64;
    let (mut table, mut writable) = (mode.root, true);
    for level in (0..mode.levels).rev() {
        let span = PAGE_SIZE * entries.pow(level);
        let address = table + linear / span % entries * mode.entry_size as u64;
        let mut entry = 0u64;
        let bytes = &mut entry.as_mut_bytes()[..mode.entry_size];
        if !guest.copy_one(Segment::read(address, bytes)) || entry & PRESENT == 0 {
            return None;
        }
        writable &= entry & WRITABLE != 0 || (mode.plain_root && level == mode.levels - 1);
        table = entry & FRAME;
        if level == 0 || (mode.large_pages && entry & LARGE != 0) {
            return Some(Translation { address: table & !(span - 1) | (linear % span), writable });
        }
    }
    None
}
